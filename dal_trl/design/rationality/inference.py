"""Each teacher's rationality by category, with its uncertainty, from the votes alone or with a head's help.

A pair has a true margin u that the head sees only in part:

    u ~ N(c mean, c^2 variance + tau^2)

The mean and the variance come from a head that was fitted without that pair. tau is the standard deviation of the
*residual*, which is what the features miss. Each vote is held against what all else says of its u: the head, the
other votes on the pair, or gold. `propagation.py` has the iteration.
"""

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Ratings
from dal_trl.design.rationality.propagation import Estimate, Margins, Votes, propagate

# tau, in logits. It is 0, as in the paper, unless the votes are likelier by these log odds with it.
RESIDUAL_STD = 3.0
LOG_ODDS_AGAINST_RESIDUAL = 1.5
# The teachers' consensus starts as right on this many gold pairs.
CONSENSUS_PRIOR_PAIRS = 5
# Votes on pairs without gold are weighed by this power of the slope of gold on the consensus.
DISCOUNT_POWER = 4
# Ratings are divided by the mean of |beta|, but by no less than this, so that a table of guessers stays near 0.
LEAST_MEAN_RATIONALITY = 0.2
# A vote this near to 0.5 is a tie. Each teacher starts with so many votes that are none.
TIE_WIDTH = 0.025
DECIDED_PRIOR_VOTES = 4


def typical_rationality(known: Array) -> float:
    """The unit of beta: the mean size of those that are known, or else 1."""
    given = np.abs(known[~np.isnan(known)])
    return float(given.mean()) if given.any() else 1.0


def estimate_rationality(
    labels: Labels,
    categories: Array,
    known: Array,
    gold: Array,
    margins: tuple[Array, Array] | None = None,
    informs: Array | bool = True,
    against_head: bool = True,
) -> Ratings:
    """The posterior of the table [m, g]. `categories`, `gold`, `margins` and `informs` have an entry for each label.

    Args:
        known: [m, g], NaN where rationality is to be learned. Known cells set the scale; with none, the mean of
            |beta| over the table is 1.
        gold: 1 if b is truly better, 0 if a is, else NaN.
        margins: the out-of-sample mean and variance.
        informs: whether the vote tells of its pair's margin, or is only held against it.
        against_head: give rationality against the head's margin, which is what the loss needs, rather than
            against the true margin. The two differ when tau is not 0.
    """
    unit = typical_rationality(known)
    pairs, pair_of_vote = np.unique(labels.pairs, return_inverse=True)
    votes = Votes(labels, pair_of_vote, labels.teachers * known.shape[1] + categories, known / unit, informs)
    gold_sign = np.nan_to_num(np.trunc(2 * gold - 1))

    if margins is None:
        # With no head, the residual is all of the margin.
        residual_stds = [RESIDUAL_STD]
    elif len(pairs) < len(labels) or gold_sign.any():
        residual_stds = [0.0, RESIDUAL_STD]
    else:
        # Only gold, or votes that share a pair, can show a residual.
        residual_stds = [0.0]
    mean, variance = margins or (np.zeros(len(labels)), np.zeros(len(labels)))
    estimates = {}
    for tau in residual_stds:
        scale = unit * _stretch(tau)
        estimates[tau] = _estimate(votes, Margins(scale * mean, scale**2 * variance + tau**2), gold_sign)
    tau = max(estimates, key=lambda tau: estimates[tau].log_likelihood - (LOG_ODDS_AGAINST_RESIDUAL if tau else 0))

    ratings = estimates[tau].ratings
    if against_head and margins is not None:
        attenuation = moderated(1, (ratings.mean * tau) ** 2)
        ratings = ratings.times(_stretch(tau) * attenuation)
    ratings = ratings.times(_decisiveness(labels, len(known))[:, None])
    return _in_units_of(known, ratings)


def _estimate(votes: Votes, prior: Margins, gold_sign: Array) -> Estimate:
    """Teachers can be wrong together, and that does not average out over pairs.

    So their consensus is first found without the gold. Where gold contradicts it, all other evidence is discounted.
    """
    without_gold = propagate(votes, prior, np.zeros(len(gold_sign)))
    if not gold_sign.any():
        return without_gold
    slope = _slope_of_gold(votes, without_gold.consensus, gold_sign)
    return propagate(votes, prior, gold_sign, float(np.clip(slope, 0, 1)) ** DISCOUNT_POWER)


def _slope_of_gold(votes: Votes, consensus: Array, gold_sign: Array) -> float:
    """Least squares through the origin, with each gold pair counted once. It is 1 for a calibrated consensus."""
    weight = np.abs(gold_sign) / np.bincount(votes.pair)[votes.pair]
    covariance = (weight * consensus) @ gold_sign + CONSENSUS_PRIOR_PAIRS
    variance = (weight * consensus) @ consensus + CONSENSUS_PRIOR_PAIRS
    return float(covariance / variance)


def _stretch(tau: float) -> float:
    """c, chosen so that a teacher with beta = 1 agrees with the head equally often whatever tau is."""
    return float(np.sqrt(1 + np.pi / 8 * tau**2))


def _decisiveness(labels: Labels, teachers: int) -> Array:
    """[m]: 1, falling to 0 as a teacher's ties go from half of its votes to all.

    A tie fits a close pair under any beta, so on close pairs the likelihood alone would let such a teacher pass.
    """
    ties = np.bincount(labels.teachers, np.abs(labels.y - 0.5) < TIE_WIDTH, teachers)
    votes = np.bincount(labels.teachers, minlength=teachers) + DECIDED_PRIOR_VOTES
    return np.minimum(1, 2 - 2 * ties / votes)


def _in_units_of(known: Array, ratings: Ratings) -> Ratings:
    """With the known cells as they were given."""
    if np.isnan(known).all():
        return ratings.times(1 / max(np.abs(ratings.mean).mean(), LEAST_MEAN_RATIONALITY))
    learned = ratings.times(np.isnan(known) * typical_rationality(known))
    return learned._replace(mean=learned.mean + np.nan_to_num(known))
