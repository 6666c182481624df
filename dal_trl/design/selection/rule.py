"""The settings that say how queries are chosen, and which way of choosing them applies."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dal_trl.design.arrays import Array, check_choice
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.screening import SUSPECTED
from dal_trl.design.rationality.shared import SharedReward
from dal_trl.design.rationality.trusted import TrustedReward
from dal_trl.design.selection.at_random import select_at_random
from dal_trl.design.selection.availability import Availability, Pick
from dal_trl.design.selection.batch import Stage, select_batch
from dal_trl.design.selection.criteria import USUAL_RESIDUAL
from dal_trl.design.selection.focus import DEFAULT_FOCUS
from dal_trl.design.selection.for_labels import select_for_labels
from dal_trl.design.selection.for_trust import select_for_trust
from dal_trl.design.selection.owed import Owed
from dal_trl.design.selection.scoring import Scoring
from dal_trl.design.selection.strategies import STRATEGIES
from dal_trl.errors import InputError

GOALS = ("reward", "labels")
LONGEST_INITIAL_DESIGN = 200
THIN_LABELS_PER_FEATURE = 4

Model = SharedReward | TrustedReward


@dataclass(frozen=True)
class SelectionRule:
    """The arguments are `DualActiveLearner`'s."""

    strategy: str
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
        check_choice("strategy", self.strategy, STRATEGIES)
        check_choice("criterion", self.criterion, ("d_optimal", "i_optimal"))
        check_choice("batch", self.batch, ("greedy", "top_k"))

    def initial_labels(self, width: int) -> int:
        default = min(LONGEST_INITIAL_DESIGN, THIN_LABELS_PER_FEATURE * width)
        return default if self.initial_design is None else self.initial_design

    def select(
        self,
        model: Model,
        labels: Labels,
        availability: Availability,
        count: int,
        outstanding: list[Pick],
        drawn: Array,
        rng: np.random.Generator,
    ) -> list[Pick]:
        """Up to `count` queries, which are counted in `availability`. `drawn` is the pool in a random order."""
        owed = Owed(model, availability, count, drawn, np.random.default_rng(int(availability.load.sum())))
        # A tuned backbone learns each pair's verdict, so a judge is worth what it adds to that, and not to the head.
        teaches_verdicts = self.tuned and isinstance(model, TrustedReward)
        for_labels = (self.goal == "labels" or teaches_verdicts) and self.strategy == "dual"
        if STRATEGIES[self.strategy].chooses_teachers:
            # For the pool's labels a flagged judge's worth is known by category, and a wrong one is read backwards.
            flagged = [seat for seat, why in model.flagged.items() if why != SUSPECTED]
            availability.barred[[seat for seat in flagged if not for_labels or model.setting.trusted[seat]]] = True
            owed.pilot() if for_labels else owed.anchor()
            owed.checks()
        count, outstanding = count - len(owed.picks), outstanding + owed.picks
        if for_labels:
            pool = model.fit.pool
            choose = partial(select_for_labels, model.verdicts, labels, availability, pool.numbers, count, outstanding)
            picks = availability.decided_on_main(pool.group, partial(choose, rng))
        else:
            picks = self._for_reward(model, availability, count, outstanding, rng)
        return owed.picks + owed.with_fair_sample(picks, self.random_share * (self.goal == "reward"))

    def _for_reward(
        self, model: Model, availability: Availability, count: int, outstanding: list[Pick], rng: np.random.Generator
    ) -> list[Pick]:
        strategy, residual = STRATEGIES[self.strategy], 0.0
        if isinstance(model, TrustedReward) and self.strategy == "dual":
            return select_for_trust(model, availability, count, outstanding, self.focus, rng)
        if strategy.chooses_teachers and model.ratings.is_learned and len(model.table) > 1:
            residual = USUAL_RESIDUAL
        # With no known teacher, ratings favour whoever the features predict best. So no one teacher is relied on.
        has_leans = residual > 0 and bool(np.isnan(model.ratings.known).all())
        scoring = Scoring(strategy, availability, np.maximum(model.table, 0), residual, self.tie_tolerance, has_leans)
        if not strategy.scores_pairs:
            return select_at_random(model.fit, scoring, count, rng)
        stages = self._stages(model, count, int(availability.load.sum()))
        return select_batch(model.fit, scoring, stages, outstanding, self.batch == "top_k", rng)

    def _stages(self, model: Model, count: int, committed: int) -> list[Stage]:
        i_optimal, width = self.criterion == "i_optimal", model.fit.pool.width
        if not STRATEGIES[self.strategy].has_initial_design:
            return [Stage(count, i_optimal, 1.0)]
        initial_labels = self.initial_labels(width)
        is_learned = isinstance(model, SharedReward) and model.ratings.is_learned
        # A known table gets the literal rule with one teacher, with a given initial design, and in fast mode,
        # where focus would cost a second fit and a second pass each round.
        focuses = is_learned or (len(model.table) > 1 and self.initial_design is None and model.fit.exact)
        later = DEFAULT_FOCUS if focuses and committed < THIN_LABELS_PER_FEATURE * width else 1.0
        initial = Stage(initial_labels - committed, True, self.focus or DEFAULT_FOCUS)
        return [initial, Stage(count, i_optimal, self.focus or later)]
