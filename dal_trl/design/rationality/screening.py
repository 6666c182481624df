"""Teachers who are not worth paying."""

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.rationality.belief import Belief, Votes

FEWEST_VOTES = 15
ONE_SIDED_SHARE = 0.95
# A teacher guesses when, with this confidence, its rationality is below this share of the best teacher's.
CONFIDENCE, USELESS_SHARE = 0.9, 0.25

GUESSES, ONE_SIDED, WRONG = "is little better than guessing", "always picks one side", "is reliably wrong"
# Selection soon leaves a poor teacher alone, often before the evidence is firm. That is pointed out, and not acted on.
SUSPECTED = "may be guessing"


def screen_teachers(votes: Votes, belief: Belief, category_share: Array) -> dict[int, str]:
    """The reason against each teacher who has one. It takes a better teacher to show one up."""
    count = len(belief.counts)
    if count == 1:
        return {}
    totals = belief.counts.sum(1)
    for_a, for_b = (np.bincount(votes.teacher, side, count) for side in (votes.y < 0.5, votes.y > 0.5))
    lopsided = np.maximum(for_a, for_b) / np.maximum(totals, 1)
    draws = belief.overall_draws(category_share)
    overall = draws.mean(0)
    best = int(overall.argmax())
    is_specialist = (belief.quantile(0.1) > USELESS_SHARE * overall[best]).any(1)
    reasons = {}
    for teacher in np.flatnonzero((totals >= FEWEST_VOTES) & (belief.std > 1e-6).any(1)).tolist():
        others = np.arange(count) != teacher
        # Where the better response is nearly always on one side, picking it is no fault.
        sides_vary = min(for_a[others].sum(), for_b[others].sum()) > 0.2 * totals[others].sum()
        if lopsided[teacher] >= ONE_SIDED_SHARE and sides_vary:
            reasons[teacher] = ONE_SIDED
        elif teacher == best or is_specialist[teacher]:
            continue
        elif (draws[:, teacher] < -0.1 * overall[best]).mean() > CONFIDENCE:
            reasons[teacher] = WRONG
        elif (draws[:, teacher] < USELESS_SHARE * draws[:, best]).mean() > CONFIDENCE:
            reasons[teacher] = GUESSES
        elif overall[teacher] < USELESS_SHARE * overall[best]:
            reasons[teacher] = SUSPECTED
    return reasons
