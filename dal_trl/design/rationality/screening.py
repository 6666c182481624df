"""Teachers who are not worth paying."""

import numpy as np
from scipy.special import ndtri

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Ratings

# Nothing is said of a teacher with fewer votes.
FEWEST_VOTES = 15
# A teacher is one-sided from this share of its votes, if the others give each side at least that share of theirs.
ONE_SIDED_SHARE = 0.95
OTHERS_LEAST_SHARE = 0.2
# A trusted teacher is useless when, with this confidence, its rationality is below this share of the best one's.
CONFIDENCE = 0.9
USELESS_SHARE = 0.25
# For a judge, it is when its agreement with the trusted is below this.
USELESS_AGREEMENT = 0.15
# A teacher is wrong once it is surely below zero by this share of that threshold.
WRONG_SHARE = 1 / 3

GUESSES = "is little better than guessing"
ONE_SIDED = "always picks one side"
WRONG = "is reliably wrong"
UNLIKE = "follows a taste that the trusted teachers do not share"
# Selection soon leaves a poor teacher alone, often before the evidence is firm. That is pointed out, and not acted on.
SUSPECTED = "may be guessing"


def screen_teachers(
    labels: Labels, ratings: Ratings, category_share: Array, trusted: Array, unit: float = 1
) -> dict[int, str]:
    """The reason against each teacher who has one, by its index. `unit` is the trusted teachers' rationality."""
    overall = ratings.overall(category_share)
    best = overall.mean[np.where(trusted, overall.mean, -np.inf).argmax()]
    threshold = np.where(trusted, USELESS_SHARE * best, USELESS_AGREEMENT * unit)
    # One category in which a teacher is surely of use saves it.
    estimate = np.maximum(overall.mean, (ratings.mean - ratings.std).max(1))
    upper_bound = estimate + ndtri(CONFIDENCE) * overall.std
    votes = np.bincount(labels.teachers, minlength=len(trusted))
    is_one_sided = _is_one_sided(labels, votes)

    reasons = {}
    for teacher in np.flatnonzero((votes >= FEWEST_VOTES) & (overall.std > 0)).tolist():
        if is_one_sided[teacher]:
            reasons[teacher] = ONE_SIDED
        elif trusted[teacher] and overall.mean[teacher] == best:
            continue  # it takes a better teacher to show one up
        elif upper_bound[teacher] < -WRONG_SHARE * threshold[teacher]:
            reasons[teacher] = WRONG
        elif upper_bound[teacher] < threshold[teacher]:
            reasons[teacher] = GUESSES if trusted[teacher] else UNLIKE
        elif trusted[teacher] and estimate[teacher] < threshold[teacher]:
            reasons[teacher] = SUSPECTED
    return reasons


def _is_one_sided(labels: Labels, votes: Array) -> Array:
    """[m]. Where the better response is nearly always on one side, picking that side is no fault."""
    for_a = np.bincount(labels.teachers, labels.y < 0.5, len(votes))
    for_b = np.bincount(labels.teachers, labels.y > 0.5, len(votes))
    others_rarer_side = np.minimum(for_a.sum() - for_a, for_b.sum() - for_b)
    others_vary = others_rarer_side > OTHERS_LEAST_SHARE * (len(labels) - votes)
    return (np.maximum(for_a, for_b) >= ONE_SIDED_SHARE * votes) & others_vary
