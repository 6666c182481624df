"""How a batch is put together: which criterion picks how many queries, and among whom."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dal_trl.design.arrays import Array, check_choice
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.model import TeacherModel
from dal_trl.design.rationality.screening import SUSPECTED, USELESS_AGREEMENT
from dal_trl.design.selection.at_random import AtRandom, ForJudgesHead
from dal_trl.design.selection.availability import NO_PICKS, Availability
from dal_trl.design.selection.checks import Checks
from dal_trl.design.selection.for_labels import ForLabels
from dal_trl.design.selection.for_reward import ForReward
from dal_trl.design.selection.loop import Criterion, Search, select
from dal_trl.design.selection.strategies import STRATEGIES
from dal_trl.errors import InputError

GOALS = ("reward", "labels")
LONGEST_INITIAL_DESIGN, THIN_LABELS_PER_FEATURE, DEFAULT_FOCUS = 200, 4, 0.06
# Checks take at most this share of the spend. So do a pool's random pairs, by which its error is measured.
RATING_SHARE, PILOT_LABELS = 0.2, 60
# A teacher is asked about so many pairs with a known answer: the most, if it may be the best judge.
FEWEST_CHECKS, MOST_CHECKS = 20, 150
# Past this many random pairs, accuracy is known well enough, and only a small share more are drawn.
ENOUGH_AT_RANDOM, LATER_SHARE = 140, 0.1
# Pairs that signals or judges call close cannot show whether those are right, so this share of picks is unfocused.
TESTING_SHARE = 0.3
# The odds of money going to the judges are this power of what it buys from them, over what it buys from the trusted.
DECISIVENESS = 3
# Beside a teacher of known rationality, ratings can be relied on in the end. So the discount on later labels stops at
# these numbers, for the known and for the others.
DISCOUNTED_BESIDE_KNOWN = 30, 60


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


@dataclass
class Batch:
    """Up to `count` queries. `drawn` is the pool in a random order, and `pending` [k, 2] what is in hand already.

    With `audit`, the trusted are asked about those pairs and nothing else.
    """

    rule: SelectionRule
    model: TeacherModel
    labels: Labels
    availability: Availability
    drawn: Array
    pending: Array
    count: int
    rng: np.random.Generator
    audit: Array | None = None

    def picks(self, allowed: Array) -> Array:
        """[k, 2]: pairs and teachers, among those that are `allowed` [m]. They are counted in the availability."""
        model, rule, trusted = self.model, self.rule, self.model.setting.trusted
        self._strategy, self._picks = STRATEGIES[rule.strategy], NO_PICKS
        self._table = np.maximum(model.belief.mean, 0)
        # A tuned backbone learns each pair's verdict, so a judge is worth what it adds to that, and not to the head.
        for_labels = rule.strategy == "dual" and (rule.goal == "labels" or (rule.tuned and not trusted.all()))
        if self._strategy.chooses_teachers:
            # For the pool's labels a flagged judge's worth is known by category, and a wrong one is read backwards.
            flagged = [seat for seat, why in model.flagged.items() if why != SUSPECTED]
            allowed = allowed & ~(
                np.isin(range(len(allowed)), flagged) & (trusted | (not for_labels)) & (self.audit is None)
            )
        pool, self._allowed = model.head.pool, allowed | (not allowed.any())
        search = Search(pool, self.availability, allowed, self.rng.random(pool.size), rule.tie_tolerance)
        for criterion, among, most in self._for_labels() if for_labels else self._for_reward(allowed):
            if (most := int(min(most, self._left))) > 0:
                pending = np.r_[self.pending, self._picks]
                found = select(criterion, replace(search, among=allowed & among), most, pending)
                self._picks = np.r_[self._picks, found]
        return self._picks

    def _for_labels(self) -> Iterator[tuple[Criterion, Array, float]]:
        trusted, availability = self.model.setting.trusted, self.availability
        given, price = availability.load[trusted], availability.price[trusted]
        if self.audit is not None:
            yield AtRandom(self.model.head, self._table, True, self.rng, self.audit, False), trusted, math.inf
            return
        if trusted.any() and self.model.setting.is_anchored:
            # The whole batch may go to the trusted, and it may be the last.
            spend = min(availability.spend + self._left * price.min(), availability.cost_limit)
            wanted = min(RATING_SHARE * spend / price.min(), PILOT_LABELS + LATER_SHARE / 2 * given.sum())
            yield self._fair_sample(), trusted, math.ceil(wanted) - len(availability.fair_sample(self.drawn))
        yield self._fair_sample(), trusted, self._owed_at_random(0)
        yield from self._checks()
        yield ForLabels(self.model.verdicts, self.labels, self.rng), trusted | True, math.inf

    def _for_reward(self, allowed: Array) -> Iterator[tuple[Criterion, Array, float]]:
        trusted, model = self.model.setting.trusted, self.model
        splits = self.rule.strategy == "dual" and not trusted.all()
        if self._strategy.chooses_teachers:
            yield from self._checks()
        if splits:
            yield ForJudgesHead(model.judge_worth, self.rng), ~trusted, self._judges_part(allowed)
        yield self._fair_sample(), trusted, self._owed_at_random(self._left)
        if self._strategy.scores_pairs:
            yield from self._by_design(trusted | (not splits))
        else:
            yield (
                AtRandom(model.head, self._table, self._strategy.chooses_teachers, self.rng),
                trusted | True,
                math.inf,
            )
        if splits:
            yield ForJudgesHead(model.judge_worth, self.rng), ~trusted, math.inf

    def _by_design(self, among: Array) -> Iterator[tuple[Criterion, Array, float]]:
        rule, model, strategy, head = self.rule, self.model, self._strategy, self.model.head
        is_learned = model.setting.is_learned or model.setting.has_judges
        is_wary = is_learned and strategy.chooses_teachers and len(among) > 1
        is_known = ~np.isnan(model.setting.known).any(1)
        discounted = np.where(is_known, *DISCOUNTED_BESIDE_KNOWN) if is_known.any() else np.full(len(among), np.inf)

        def criterion(i_optimal: bool, focus: float) -> ForReward:
            wary, top_k = discounted if is_wary else None, rule.batch == "top_k"
            return ForReward(head, self._table, strategy, i_optimal, focus, wary, top_k, self.rng)

        if strategy.has_initial_design and len(head.prior.directions) and not rule.focus:
            yield criterion(True, 1.0), among, math.ceil(TESTING_SHARE * self._left)
        given, focus = int(self.availability.load[among].sum()), 1.0
        if strategy.has_initial_design:
            yield criterion(True, rule.focus or DEFAULT_FOCUS), among, rule.initial_labels(head.pool.width) - given
            # A known table gets the literal rule with one teacher, with a given initial design, and in fast mode.
            focuses = is_learned or (len(among) > 1 and rule.initial_design is None and head.exact)
            focus = rule.focus or (
                DEFAULT_FOCUS if focuses and given < THIN_LABELS_PER_FEATURE * head.pool.width else 1.0
            )
        yield criterion(rule.criterion == "i_optimal", focus), among, math.inf

    def _checks(self) -> Iterator[tuple[Criterion, Array, float]]:
        setting, availability = self.model.setting, self.availability
        wanted = np.where(np.isnan(setting.known).any(1) & (len(setting.known) > 1), FEWEST_CHECKS, 0)
        if setting.has_judges:
            mean, error = self.model.verdicts.overall
            may_be_best = mean + error >= max((mean - error).max(), USELESS_AGREEMENT)
            wanted = np.where(may_be_best, MOST_CHECKS, FEWEST_CHECKS) * ~setting.trusted
        # Where all share the reward, a second vote on a pair was measured to teach less than a first on another.
        is_known = (availability.trusted_of_pair > 0) & ~setting.trusted.all()
        is_known[setting.gold.pairs] = True
        pairs, teachers = np.r_[np.c_[self.labels.pairs, self.labels.teachers], self.pending].T
        done = np.bincount(teachers[is_known[pairs]], minlength=len(wanted))
        if (done < wanted).any() and is_known.any():
            first = np.r_[setting.gold.pairs, self.drawn[is_known[self.drawn]], np.flatnonzero(is_known)]
            pairs = first[np.sort(np.unique(first, return_index=True)[1])][: 8 * wanted.max()]
            yield Checks(pairs, wanted, done, RATING_SHARE * self._spend, self.rng), wanted > 0, math.inf

    def _judges_part(self, allowed: Array) -> float:
        """The money is split between the two sides in proportion to what it buys of the reward from each."""
        availability, setting = self.availability, self.model.setting
        theirs = (self.model.judge_worth / availability.price[:, None] * allowed[:, None]).max(
            0
        ) @ setting.category_share
        if not (theirs and availability.is_working(allowed & setting.trusted)):
            return math.inf if theirs else 0
        dear, cheap = (availability.price[allowed & side].min() for side in (setting.trusted, ~setting.trusted))
        odds = (theirs * dear) ** DECISIVENESS * dear / cheap
        return math.floor(self._left * odds / (1 + odds) + self.rng.spawn(1)[0].random())

    def _owed_at_random(self, coming: int) -> int:
        given = self.availability.load[self.model.setting.trusted].sum() + coming
        share = self.rule.random_share * (self.rule.goal == "reward")
        wanted = min(share * given, ENOUGH_AT_RANDOM + LATER_SHARE * given)
        return math.ceil(wanted) - len(self.availability.fair_sample(self.drawn)) if wanted else 0

    def _fair_sample(self) -> AtRandom:
        return AtRandom(self.model.head, self._table, True, self.rng, self.drawn)

    @property
    def _left(self) -> int:
        return self.count - len(self._picks)

    @property
    def _spend(self) -> float:
        """What will be spent at least, once this batch is."""
        return float(
            self.availability.load @ self.availability.price
            + self._left * self.availability.least_price(self._allowed)
        )
