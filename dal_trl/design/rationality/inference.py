"""Each teacher's rationality by category, with its uncertainty, from the votes alone or with a head's help.

A pair has a true margin u that the head sees only in part: u ~ N(c mean, c^2 variance + tau^2), where mean and
variance come from the head fitted without that pair and tau is what the features miss. A vote is b with probability
sigmoid(beta u). Each vote is held against what all else says of its u: the head, the other votes on the pair, or gold.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import entropy, moderated, sigmoid_slope
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Belief, pooled
from dal_trl.design.setting import typical_rationality

# tau, in logits. It is 0, as in the paper, unless votes that share a pair are likelier by these log odds with it.
RESIDUAL, LOG_ODDS_AGAINST_RESIDUAL = 3.0, 1.5
# Teachers' consensus starts as right on this many gold pairs.
CREDIT = 5
# The prior spread of one correction to the log of the margins' scale.
SCALE_DOUBT = 0.25
MOST_SWEEPS, DAMPING = 40, 0.7


def estimate_rationality(
    votes: Labels,
    categories: Array,
    known: Array,
    gold: Array,
    margins: tuple[Array, Array] | None = None,
    informs: Array | bool = True,
    against_head: bool = True,
) -> Belief:
    """The posterior of the table. `categories`, `gold`, `margins` and `informs` have an entry for each vote.

    Args:
        known: [m, g], NaN where rationality is to be learned. Known cells set the scale; with none, the mean of
            |beta| over the table is 1.
        gold: 1 if b is truly better, 0 if a is, else NaN.
        margins: the out-of-sample mean and variance.
        informs: whether the vote tells of its pair's margin, or is only held against it.
        against_head: give rationality against the head's margin, which is what the loss needs, rather than
            against the true margin. The two differ when tau is not 0.
    """
    unit, (pairs, pair) = typical_rationality(known), np.unique(votes.pairs, return_inverse=True)
    cell, sign = votes.teachers * known.shape[1] + categories, np.nan_to_num(np.trunc(2 * gold - 1))
    evidence = _Evidence(votes, pair, cell, known / unit, sign, informs)
    mean, variance = margins or (np.zeros(len(votes)), np.zeros(len(votes)))
    # Only gold, or votes that share a pair, can show a residual. With no head, it is all of the margin.
    can_tell = len(pairs) < len(votes) or sign.any()
    taus, found = [0.0, RESIDUAL] if can_tell else [0.0], {}
    for tau in taus if margins else [RESIDUAL]:
        scale = unit * _stretch(tau)
        found[tau] = evidence.settled(scale * mean, scale**2 * variance + tau**2)
    tau = max(found, key=lambda tau: found[tau][1] - LOG_ODDS_AGAINST_RESIDUAL * bool(tau))
    belief = found[tau][0]
    if against_head and margins:
        kept = moderated(1, (belief.mean * tau) ** 2)
        belief = belief.times(_stretch(tau) * kept)
    belief = belief.times(_decisiveness(votes, len(known))[:, None])
    if np.isnan(known).all():
        return belief.times(1 / max(np.abs(belief.mean).mean(), 0.2))
    belief = belief.times(np.isnan(known) * unit)
    return belief._replace(mean=belief.mean + np.nan_to_num(known))


@dataclass
class _Evidence:
    """`pair` numbers the voted pairs from 0, and `gold` is 1, -1 or, for none, 0."""

    votes: Labels
    pair: Array
    cell: Array
    known: Array
    gold: Array
    informs: Array | bool

    def settled(self, mean: Array, variance: Array) -> tuple[Belief, float]:
        """The belief under this prior of each vote's u, and the log likelihood of each vote given all else."""
        belief, fit, consensus = self._propagated(mean, variance, 0 * self.gold, 1.0)
        if not self.gold.any():
            return belief, fit
        # Teachers can be wrong together, and that does not average out over pairs. So all other evidence is
        # discounted steeply as the slope of gold on their consensus falls below 1.
        said = consensus * np.abs(self.gold) / np.bincount(self.pair)[self.pair]
        slope = (said @ self.gold + CREDIT) / (said @ consensus + CREDIT)
        return self._propagated(mean, variance, self.gold, float(np.clip(slope, 0, 1)) ** 4)[:2]

    def _propagated(self, mean: Array, variance: Array, gold: Array, trust: float) -> tuple[Belief, float, Array]:
        """Expectation propagation for the margins, in turn with Fisher scoring for beta and for the margins' scale."""
        y, weight, is_learned = self.votes.y, self.votes.weight, np.isnan(self.known)
        given, sites = np.nan_to_num(self.known), np.zeros((2, len(y)))
        table, spread, log_scale = given + is_learned, 0 * given, 0.0
        for sweep in range(MOST_SWEEPS):
            # Each vote is a normal site on its pair's u. Without its own, u has this `margin` and `doubt`.
            precision, shift = (np.bincount(self.pair, site)[self.pair] - site for site in sites)
            doubt = variance / (1 + variance * precision) * (gold == 0)
            margin = mean + doubt * (shift - precision * mean)
            margin = np.where(gold, gold * np.sqrt(2 / np.pi * (mean**2 + variance)), margin)
            beta, unsure = (np.exp(log_scale) * part.ravel()[self.cell] for part in (table, spread))
            logit = moderated(beta * margin, beta**2 * doubt + (unsure * margin) ** 2)
            kept = moderated(1, beta**2 * doubt)
            surprise, slope = weight * (y - expit(logit)), weight * sigmoid_slope(logit)
            pull, curvature = surprise * kept * beta, slope * (kept * beta) ** 2
            new = self.informs * np.stack([curvature, pull + curvature * margin]) / (1 - curvature * doubt)
            sites += DAMPING * (new - sites)
            along, heed = np.exp(log_scale) * kept**3 * margin, np.where(gold, 1, trust)
            information, score = (
                np.bincount(self.cell, heed * part, given.size).reshape(given.shape)
                for part in (slope * along**2, surprise * along)
            )
            belief = pooled(is_learned * information, is_learned * (score + information * (table - 1)))
            # Learned cells fit whatever scale the head has, so the known ones set it. With none it follows their mean:
            # a head that foresees nothing then shrinks, and its noise is not read as differences in skill.
            if is_learned.all():
                rescaling = np.log(np.abs(belief.mean).mean())
            else:
                firmness = 1 / SCALE_DOUBT**2
                rescaling = ((given * score).sum() - firmness * log_scale) / (
                    (given**2 * information).sum() + firmness
                )
            step, spread = is_learned * (belief.mean - table), is_learned * belief.std
            table, log_scale = table + DAMPING * step.clip(-0.5, 0.5), log_scale + DAMPING * rescaling.clip(-0.5, 0.5)
            if sweep > 2 and max(np.abs(step).max(), abs(rescaling)) < 0.01:
                break
        return belief, -float(weight @ entropy(logit, y)), np.tanh(moderated(margin + doubt * pull, doubt) / 2)


def _stretch(tau: float) -> float:
    """c, chosen so that a teacher with beta = 1 agrees with the head equally often whatever tau is."""
    return float(np.sqrt(1 + np.pi / 8 * tau**2))


def _decisiveness(votes: Labels, teachers: int) -> Array:
    """[m]: 1, falling to 0 as a teacher's ties go from half of its votes to all.

    A tie fits a close pair under any beta, so on close pairs the likelihood alone would let such a teacher pass.
    """
    ties = np.bincount(votes.teachers, np.abs(votes.y - 0.5) < 0.025, teachers)
    return np.minimum(1, 2 - 2 * ties / (np.bincount(votes.teachers, minlength=teachers) + 4))
