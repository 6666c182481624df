"""The plan for keeping a promise: label the pool until its verdicts can be frozen, and then audit them."""

from dataclasses import replace

from dal_trl.design.arrays import Array
from dal_trl.design.audit.answers import trusted_answers
from dal_trl.design.audit.promise import Promise
from dal_trl.design.model.fitted import FittedModel
from dal_trl.design.plans.batch import Batch, Budget, History
from dal_trl.design.plans.for_labels import plan_for_labels
from dal_trl.design.selection.at_random import ListedPairs

# Before the freezing, a batch costs at most this share of what the trusted alone would need to get there, so that it
# does not run far past it. It may always cost as much as the fewest trusted labels.
SHARE_OF_THE_WAY = 1 / 3
FEWEST_LABELS = 10


def plan_for_audit(model: FittedModel, history: History, budget: Budget, promise: Promise) -> Array:
    """The queries [k, 2] that the promise needs next. There are none once it is kept."""
    config = model.config
    answers = trusted_answers(history.labels, history.counts)
    if promise.audit is None:
        until_frozen = promise.labels_until_frozen(model.log_odds(history.labels), answers)
        money = max(SHARE_OF_THE_WAY * until_frozen, FEWEST_LABELS) * config.terms.price[config.trusted].max()
        return plan_for_labels(model, history, replace(budget, money=min(budget.money, money)))
    batch = Batch(model, history, budget)
    wanted = promise.pairs_wanted(answers)
    batch.add(ListedPairs(model.head, batch.rationality, batch.rng, wanted, asks_after_a_pass=True), config.trusted)
    return batch.picks
