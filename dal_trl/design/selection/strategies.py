"""The rules for choosing a pair and a teacher. Arrays are [pairs, teachers] unless they say otherwise."""

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import information_weight


class Strategy:
    """A pair is scored by its gain at `weights`; by default the teacher is drawn at random afterwards."""

    scores_pairs = True
    chooses_teachers = False
    has_initial_design = False
    uses_likelihood = True

    def weights(self, beta: Array, margin: Array) -> Array:
        """The w at which a pair is scored; `margin` is [pairs, 1]."""
        return information_weight(beta, margin)

    def eligible(self, beta: Array, is_open: Array) -> Array:
        """Those of the open teachers that the rule would consider."""
        return is_open


class Dual(Strategy):
    """Pair and teacher together, by gain per cost."""

    chooses_teachers = has_initial_design = True


class Conversation(Strategy):
    """The pair by its gain at beta = 1."""

    has_initial_design = True

    def weights(self, beta: Array, margin: Array) -> Array:
        return information_weight(np.ones_like(beta), margin)


class TeacherOnly(Strategy):
    """A random pair, and the teacher with the largest w per cost."""

    scores_pairs, chooses_teachers = False, True


class BestTeacher(Dual):
    """The teacher with the largest beta, and the pair by its gain with that teacher."""

    def eligible(self, beta: Array, is_open: Array) -> Array:
        return is_open & (beta == np.where(is_open, beta, -np.inf).max(1, keepdims=True))


class Apo(Strategy):
    """The pair with the largest z' H^-1 z (Das et al. 2024)."""

    def weights(self, beta: Array, margin: Array) -> Array:
        return np.ones_like(beta)


class Linear(Apo):
    """D-optimal on sum z z', whatever the labels say (Mukherjee et al. 2024)."""

    uses_likelihood = False


class Random(Strategy):
    """A random pair and a random teacher."""

    scores_pairs = False


STRATEGIES: dict[str, Strategy] = {
    "dual": Dual(),
    "conversation": Conversation(),
    "teacher": TeacherOnly(),
    "best_teacher": BestTeacher(),
    "apo": Apo(),
    "linear": Linear(),
    "random": Random(),
}
