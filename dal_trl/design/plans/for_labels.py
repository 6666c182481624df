"""The plan for the right verdict on each pair of the pool."""

from dal_trl.design.arrays import Array
from dal_trl.design.config import LearnerConfig
from dal_trl.design.model.fitted import FittedModel
from dal_trl.design.plans.batch import Batch, Budget, History
from dal_trl.design.plans.rating import add_checks, add_random_pairs_for_accuracy
from dal_trl.design.selection.for_labels import ForLabels

# A pool's error is measured on so many random pairs, and on this share of the trusted labels besides.
PILOT_LABELS = 60
LATER_RANDOM_SHARE = 0.05
# Those take at most this share of the spend.
MEASURING_SHARE = 0.2


def is_for_labels(config: LearnerConfig) -> bool:
    """A tuned backbone learns each pair's verdict, so there too a judge is worth what it adds to the verdicts."""
    if config.rule.name != "dual":
        return False
    return config.goal == "labels" or (config.rule.tuned and config.has_judges)


def plan_for_labels(model: FittedModel, history: History, budget: Budget) -> Array:
    """The queries [k, 2] that are expected to put the most verdicts right."""
    config = model.config
    # A flagged judge may still be of use in one category, or when it is read backwards.
    batch = Batch(model, history, budget.without_flagged(model, among=config.trusted))
    if config.is_anchored and config.trusted.any():
        batch.grow_fair_sample_to(_pairs_to_measure_the_error_on(batch))
    if config.goal == "reward":
        add_random_pairs_for_accuracy(batch, batch.counts.by_teacher[config.trusted].sum())
    add_checks(batch)
    batch.add(ForLabels(model.verdicts, history.labels, batch.rng))
    return batch.picks


def _pairs_to_measure_the_error_on(batch: Batch) -> float:
    trusted = batch.config.trusted
    price = batch.config.terms.price[trusted].min()
    # The whole batch may go to the trusted, and it may be the last.
    spend = min(batch.counts.spend + batch.room * price, batch.availability.cost_limit)
    wanted = PILOT_LABELS + LATER_RANDOM_SHARE * batch.counts.by_teacher[trusted].sum()
    return min(wanted, MEASURING_SHARE * spend / price)
