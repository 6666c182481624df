"""Queries that tell how good something is: checks of the teachers, and random pairs for the reward's accuracy."""

import numpy as np

from dal_trl.design.arrays import Array, distinct_in_order
from dal_trl.design.plans.batch import Batch
from dal_trl.design.rationality.screening import USELESS_AGREEMENT
from dal_trl.design.selection.checks import Checks

# Checks take at most this share of the spend.
RATING_SHARE = 0.2
# A teacher is asked about so many pairs with a known answer: the most, if it may be the best judge.
FEWEST_CHECKS = 20
MOST_CHECKS = 150
# There are so many pairs to choose from for each check, since not every teacher can answer every pair.
PAIRS_PER_CHECK = 8
# Past this many random pairs, accuracy is known well enough, and only this share of the labels are more of them.
ENOUGH_RANDOM_PAIRS = 140
LATER_RANDOM_SHARE = 0.1


def add_checks(batch: Batch) -> None:
    """Ask the teachers who are not yet rated about pairs whose answer is known."""
    config = batch.config
    wanted = _checks_wanted(batch)
    is_known = np.zeros(len(config.categories), bool)
    is_known[config.gold.pairs] = True
    # Where all share the reward, a second vote on a pair was measured to teach less than a first on another.
    if config.has_judges:
        is_known |= batch.counts.trusted_by_pair > 0

    labels = batch.history.labels
    pairs, teachers = np.r_[np.c_[labels.pairs, labels.teachers], batch.history.pending].T
    done = np.bincount(teachers[is_known[pairs]], minlength=len(wanted))
    if (done >= wanted).all() or not is_known.any():
        return
    # Random pairs come before chosen ones, since agreement on them is a fair figure.
    known_at_random = config.random_order[is_known[config.random_order]]
    known = distinct_in_order(np.r_[config.gold.pairs, known_at_random, np.flatnonzero(is_known)])
    money = RATING_SHARE * _least_spend_after(batch)
    batch.add(Checks(known[: PAIRS_PER_CHECK * wanted.max()], wanted, done, money, batch.rng), among=wanted > 0)


def add_random_pairs_for_accuracy(batch: Batch, trusted_labels: int) -> None:
    """Keep the rule's share of that many trusted labels random."""
    at_most = ENOUGH_RANDOM_PAIRS + LATER_RANDOM_SHARE * trusted_labels
    batch.grow_fair_sample_to(min(batch.config.rule.random_share * trusted_labels, at_most))


def _checks_wanted(batch: Batch) -> Array:
    """[m]."""
    config = batch.config
    if not config.has_judges:
        is_unknown = np.isnan(config.known_rationality).any(1) & (len(config.trusted) > 1)
        return np.where(is_unknown, FEWEST_CHECKS, 0)
    agreement = batch.model.verdicts.overall_agreement
    to_beat = max((agreement.mean - agreement.std).max(), USELESS_AGREEMENT)
    may_be_best = agreement.mean + agreement.std >= to_beat
    return np.where(config.trusted, 0, np.where(may_be_best, MOST_CHECKS, FEWEST_CHECKS))


def _least_spend_after(batch: Batch) -> float:
    """What will have been spent at least, once this batch is full."""
    teachers = batch.budget.teachers if batch.budget.teachers.any() else ~batch.budget.teachers
    so_far = batch.counts.by_teacher @ batch.config.terms.price
    return float(so_far + batch.room * batch.availability.least_price(teachers))
