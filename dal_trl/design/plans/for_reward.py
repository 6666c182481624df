"""The plan for a good reward. With a known table and no initial design, it is the paper's Algorithm 1."""

import math

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.config import LearnerConfig
from dal_trl.design.model.fitted import FittedModel
from dal_trl.design.plans.batch import Batch, Budget, History
from dal_trl.design.plans.rating import add_checks, add_random_pairs_for_accuracy
from dal_trl.design.selection.at_random import ForJudgesHead, RandomPairs
from dal_trl.design.selection.for_reward import ForReward
from dal_trl.design.strategies import FEW_LABELS_PER_FEATURE

# While labels are few, only this share of the pairs is considered: those with the smallest margins.
DEFAULT_FOCUS = 0.06
# Pairs that signals or judges call close cannot show whether those are right, so this share of picks is unfocused.
UNFOCUSED_SHARE = 0.3
# The odds of money going to the judges are this power of what it buys from them, over what it buys from the trusted.
SPLIT_SHARPNESS = 3
# Beside a teacher of known rationality, ratings can be relied on in the end. So the discount on a teacher's later
# labels stops at these numbers.
DISCOUNTED_IF_KNOWN = 30
DISCOUNTED_BESIDE_KNOWN = 60


def plan_for_reward(model: FittedModel, history: History, budget: Budget) -> Array:
    """The queries [k, 2] that tell most of the reward."""
    config = model.config
    strategy = config.rule.strategy
    # The judges' labels teach their own head, so they have their own share of the money, and their own pairs.
    judges_are_apart = config.rule.name == "dual" and config.has_judges
    batch = Batch(model, history, budget.without_flagged(model) if strategy.chooses_teachers else budget)

    if strategy.chooses_teachers:
        add_checks(batch)
    if judges_are_apart:
        batch.add(ForJudgesHead(model.judge_worth, batch.rng), among=~config.trusted, most=_queries_for_judges(batch))
    if config.goal == "reward":
        add_random_pairs_for_accuracy(batch, batch.counts.by_teacher[config.trusted].sum() + batch.room)

    if not strategy.scores_pairs:
        batch.add(RandomPairs(model.head, batch.rationality, batch.rng, weighs_cost=strategy.chooses_teachers))
    elif not judges_are_apart:
        _add_by_optimal_design(batch, among=np.ones(len(config.trusted), bool))
    else:
        _add_by_optimal_design(batch, among=config.trusted)
        # Whatever room the trusted could not fill.
        batch.add(ForJudgesHead(model.judge_worth, batch.rng), among=~config.trusted)
    return batch.picks


def _add_by_optimal_design(batch: Batch, among: Array) -> None:
    """D-optimal selection starts by chasing outliers, so the first labels are an I-optimal *initial design*."""
    rule = batch.config.rule
    head = batch.model.head
    discounted_labels = _discounted_labels(batch.config)

    def add(i_optimal: bool, focus: float, most: float = math.inf) -> None:
        batch.add(
            ForReward(head, batch.rationality, rule, batch.rng, i_optimal, focus, discounted_labels), among, most
        )

    if not rule.strategy.has_initial_design:
        add(i_optimal=rule.criterion == "i_optimal", focus=1.0)
        return
    has_judges_or_signals = len(head.prior.directions) > 0
    if has_judges_or_signals and rule.focus is None:
        add(i_optimal=True, focus=1.0, most=math.ceil(UNFOCUSED_SHARE * batch.room))
    labels = int(batch.counts.by_teacher[among].sum())
    add(i_optimal=True, focus=rule.focus or DEFAULT_FOCUS, most=rule.initial_labels(head.pool.width) - labels)
    add(i_optimal=rule.criterion == "i_optimal", focus=_focus_after_the_initial_design(batch, labels))


def _focus_after_the_initial_design(batch: Batch, labels: int) -> float:
    """A known table gets the paper's literal rule with one teacher, with a given initial design, and in fast mode."""
    config = batch.config
    if config.rule.focus is not None:
        return config.rule.focus
    if labels >= FEW_LABELS_PER_FEATURE * batch.model.pool.width:
        return 1.0
    is_literal = len(config.trusted) == 1 or config.rule.initial_design is not None or not config.exact
    return DEFAULT_FOCUS if _learns_rationality(config) or not is_literal else 1.0


def _discounted_labels(config: LearnerConfig) -> Array | None:
    """[m]: how many of a teacher's labels each lower the worth of its next. None where there is no such discount."""
    if not (_learns_rationality(config) and config.rule.strategy.chooses_teachers and len(config.trusted) > 1):
        return None
    is_known = ~np.isnan(config.known_rationality).any(1)
    if not is_known.any():
        return np.full(len(config.trusted), np.inf)
    return np.where(is_known, DISCOUNTED_IF_KNOWN, DISCOUNTED_BESIDE_KNOWN)


def _learns_rationality(config: LearnerConfig) -> bool:
    return config.rates_the_trusted or config.has_judges


def _queries_for_judges(batch: Batch) -> float:
    """The money is split between the two sides by what it buys of the reward from each."""
    config = batch.config
    price = config.terms.price
    allowed = batch.budget.teachers
    worth_per_cost = np.where(allowed[:, None], batch.model.judge_worth / price[:, None], 0)
    from_judges = worth_per_cost.max(0) @ config.category_share
    if not from_judges:
        return 0
    if not batch.availability.has_room_among(allowed & config.trusted):
        return math.inf
    trusted_price = price[allowed & config.trusted].min()
    judge_price = price[allowed & ~config.trusted].min()
    # Worth is counted in trusted labels, so money buys 1 / trusted_price from the trusted.
    odds_of_money = (from_judges * trusted_price) ** SPLIT_SHARPNESS
    odds_of_a_query = odds_of_money * trusted_price / judge_price
    rounding = batch.rng.spawn(1)[0].random()
    return math.floor(batch.room * odds_of_a_query / (1 + odds_of_a_query) + rounding)
