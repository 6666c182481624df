"""The rules for choosing a pair and a teacher, and the settings that vary them. docs/method.md says what each is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dal_trl.design.arrays import Values, check_choice, library_of
from dal_trl.design.head.likelihood import information_weight
from dal_trl.errors import InputError

GOALS = ("reward", "labels")
# Labels are *few* up to this many for each feature. The initial design lasts that long, but for at most so many.
FEW_LABELS_PER_FEATURE = 4
LONGEST_INITIAL_DESIGN = 200


def weight_at_unit_rationality(beta: Values, margin: Values) -> Values:
    return information_weight(library_of(beta).ones_like(beta), margin)


def equal_weight(beta: Values, margin: Values) -> Values:
    return library_of(beta).ones_like(beta)


@dataclass(frozen=True)
class Strategy:
    """
    Attributes:
        weights: the w at which a query is scored, from its teacher's beta and its pair's margin.
        scores_pairs, chooses_teachers: what is not chosen is drawn at random.
        uses_likelihood: whether H has the labels' information weights in it, or a weight of 1 for each.
        sharpest_only: whether a pair always goes to its most rational teacher.
    """

    weights: Callable[[Any, Any], Any] = information_weight
    scores_pairs: bool = True
    chooses_teachers: bool = False
    has_initial_design: bool = False
    uses_likelihood: bool = True
    sharpest_only: bool = False


STRATEGIES = {
    "dual": Strategy(chooses_teachers=True, has_initial_design=True),
    "conversation": Strategy(weight_at_unit_rationality, has_initial_design=True),
    "teacher": Strategy(scores_pairs=False, chooses_teachers=True),
    "best_teacher": Strategy(chooses_teachers=True, has_initial_design=True, sharpest_only=True),
    "apo": Strategy(equal_weight),
    "linear": Strategy(equal_weight, uses_likelihood=False),
    "random": Strategy(scores_pairs=False),
}


@dataclass(frozen=True)
class SelectionRule:
    """`DualActiveLearner` describes each. `name` is its `strategy`."""

    name: str
    criterion: str
    batch: str
    focus: float | None
    initial_design: int | None = None
    tie_tolerance: float = 0.0
    goal: str = "reward"
    random_share: float = 0.0
    tuned: bool = False

    def __post_init__(self) -> None:
        if self.focus is not None and not 0 < self.focus <= 1:
            raise InputError(f"`focus` is a share of the pool, above 0 and at most 1; got {self.focus}.")
        if not 0 <= self.random_share <= 1:
            raise InputError(f"`random_share` is a share of the trusted labels, from 0 to 1; got {self.random_share}.")
        check_choice("goal", self.goal, GOALS)
        check_choice("strategy", self.name, STRATEGIES)
        check_choice("criterion", self.criterion, ("d_optimal", "i_optimal"))
        check_choice("batch", self.batch, ("greedy", "top_k"))

    @property
    def strategy(self) -> Strategy:
        return STRATEGIES[self.name]

    def initial_labels(self, width: int) -> int:
        """How many labels the initial design has, with `width` features."""
        if self.initial_design is not None:
            return self.initial_design
        return min(LONGEST_INITIAL_DESIGN, FEW_LABELS_PER_FEATURE * width)
