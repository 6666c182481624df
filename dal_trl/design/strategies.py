"""The rules for choosing a pair and a teacher. docs/method.md says what each is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import information_weight


@dataclass(frozen=True)
class Strategy:
    """A pair is scored by its gain at `weights(beta, margin)`, and by default its teacher is drawn at random."""

    weights: Callable[[Array, Array], Array] = information_weight
    scores_pairs: bool = True
    chooses_teachers: bool = False
    has_initial_design: bool = False
    uses_likelihood: bool = True
    sharpest_only: bool = False


STRATEGIES = {
    "dual": Strategy(chooses_teachers=True, has_initial_design=True),
    "conversation": Strategy(lambda beta, u: information_weight(np.ones_like(beta), u), has_initial_design=True),
    "teacher": Strategy(scores_pairs=False, chooses_teachers=True),
    "best_teacher": Strategy(chooses_teachers=True, has_initial_design=True, sharpest_only=True),
    "apo": Strategy(lambda beta, _: np.ones_like(beta)),
    "linear": Strategy(lambda beta, _: np.ones_like(beta), uses_likelihood=False),
    "random": Strategy(scores_pairs=False),
}
