"""Teachers who are not worth paying."""

import numpy as np
from scipy.special import ndtri

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Belief

FEWEST_VOTES = 15
ONE_SIDED_SHARE = 0.95
# A teacher is useless when, with this confidence, its rationality is below this share of the best teacher's.
CONFIDENCE, USELESS_SHARE = 0.9, 0.25
# For a judge, it is when its agreement with the trusted is below this.
USELESS_AGREEMENT = 0.15

GUESSES, ONE_SIDED, WRONG = "is little better than guessing", "always picks one side", "is reliably wrong"
UNLIKE = "follows a taste that the trusted teachers do not share"
# Selection soon leaves a poor teacher alone, often before the evidence is firm. That is pointed out, and not acted on.
SUSPECTED = "may be guessing"


def screen_teachers(votes: Labels, belief: Belief, share: Array, trusted: Array, typical: float = 1) -> dict[int, str]:
    """The reason against each teacher who has one. One category in which it is surely of use saves it."""
    mean, error, _ = belief.overall(share)
    best = np.where(trusted, mean, -np.inf).argmax()
    bar = np.where(trusted, USELESS_SHARE * mean[best], USELESS_AGREEMENT * typical)
    case = np.maximum(mean, (belief.mean - belief.std).max(1))
    at_most = case + ndtri(CONFIDENCE) * error
    totals = np.bincount(votes.teachers, minlength=len(mean))
    # Where the better response is nearly always on one side, picking it is no fault.
    sides = np.stack([np.bincount(votes.teachers, side, len(mean)) for side in (votes.y < 0.5, votes.y > 0.5)])
    others_vary = (sides.sum(1, keepdims=True) - sides).min(0) > 0.2 * (len(votes) - totals)
    faults = {
        SUSPECTED: trusted & (case < bar),
        GUESSES: trusted & (at_most < bar),
        UNLIKE: ~trusted & (at_most < bar),
        WRONG: at_most < -bar / 3,
    }
    # It takes a better teacher to show one up.
    faults = {reason: found & ~(trusted & (mean == mean[best])) for reason, found in faults.items()}
    faults[ONE_SIDED] = (sides.max(0) >= ONE_SIDED_SHARE * totals) & others_vary
    is_rated = (totals >= FEWEST_VOTES) & (error > 0)
    reasons = {seat: reason for reason, found in faults.items() for seat in np.flatnonzero(found & is_rated).tolist()}
    return dict(sorted(reasons.items()))
