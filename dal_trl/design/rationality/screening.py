"""Teachers who are not worth paying."""

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.rationality.belief import Belief, Votes

FEWEST_VOTES = 15
ONE_SIDED_SHARE = 0.95
# A teacher guesses when, with this confidence, its rationality is below this share of the best teacher's.
CONFIDENCE, USELESS_SHARE = 0.9, 0.25

GUESSES, ONE_SIDED, WRONG = "is little better than guessing", "always picks one side", "is reliably wrong"
UNLIKE = "follows a taste that the trusted teachers do not share"
# Selection soon leaves a poor teacher alone, often before the evidence is firm. That is pointed out, and not acted on.
SUSPECTED = "may be guessing"


def screen_teachers(votes: Votes, belief: Belief, category_share: Array) -> dict[int, str]:
    """The reason against each teacher who has one. It takes a better teacher to show one up."""
    count = len(belief.counts)
    if count == 1:
        return {}
    totals = belief.counts.sum(1)
    overall = (belief.mean * category_share).sum(1)
    best = int(overall.argmax())
    # Draws are the costly part, and in a crowd few have votes enough to be judged.
    judged = np.flatnonzero((totals >= FEWEST_VOTES) & (belief.std > 1e-6).any(1))
    reasons = one_sided(votes, judged, count)
    for start in range(0, len(judged), 64):
        seats = np.r_[best, judged[start : start + 64]]
        some = belief.of_teachers(seats)
        draws = some.overall_draws(np.broadcast_to(category_share, belief.counts.shape)[seats])
        is_specialist = (some.quantile(0.1) > USELESS_SHARE * overall[best]).any(1)
        for place, teacher in enumerate(seats.tolist()):
            if teacher == best or teacher in reasons or is_specialist[place]:
                continue
            if (draws[:, place] < -0.1 * overall[best]).mean() > CONFIDENCE:
                reasons[teacher] = WRONG
            elif (draws[:, place] < USELESS_SHARE * draws[:, 0]).mean() > CONFIDENCE:
                reasons[teacher] = GUESSES
            elif overall[teacher] < USELESS_SHARE * overall[best]:
                reasons[teacher] = SUSPECTED
    return dict(sorted(reasons.items()))


def one_sided(votes: Votes, judged: Array, count: int) -> dict[int, str]:
    """Where the better response is nearly always on one side, picking it is no fault."""
    totals = np.bincount(votes.teacher, minlength=count)
    for_a, for_b = (np.bincount(votes.teacher, side, count) for side in (votes.y < 0.5, votes.y > 0.5))
    lopsided = np.maximum(for_a, for_b) >= ONE_SIDED_SHARE * totals
    others_vary = np.minimum(for_a.sum() - for_a, for_b.sum() - for_b) > 0.2 * (totals.sum() - totals)
    return {teacher: ONE_SIDED for teacher in judged.tolist() if lopsided[teacher] and others_vary[teacher]}
