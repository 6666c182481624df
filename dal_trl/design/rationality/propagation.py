"""Rationality and the pairs' true margins, each estimated in turn from the other.

    u ~ N(mean, variance)        P(a vote is for b) = sigmoid(scale beta u)

One sweep has three steps, as in the EM algorithm of Dawid and Skene:

1. Expectation propagation gives each vote the distribution of its pair's u from all the other evidence.
2. Fisher scoring moves each beta towards what its votes say, held against those distributions.
3. The scale, which the betas cannot tell from their own size, is moved to keep them in their unit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import cross_entropy, moderated, sigmoid_slope
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Ratings, pooled

FEWEST_SWEEPS = 4
MOST_SWEEPS = 40
# The share of each update that is taken, the largest step in a beta or in the log scale, and the step that ends it.
DAMPING = 0.7
LONGEST_STEP = 0.5
CONVERGED = 0.01
# The prior standard deviation of the log scale.
LOG_SCALE_STD = 0.25


@dataclass(frozen=True)
class Votes:
    """What is fixed during the sweeps. The arrays have an entry for each vote, but for `known`.

    Attributes:
        pair: numbers the voted pairs from 0.
        cell: the place of the vote's teacher and category in the flattened table.
        known: [m, g], NaN where beta is to be learned.
        informs: whether the vote tells of its pair's margin, or is only held against it.
    """

    labels: Labels
    pair: Array
    cell: Array
    known: Array
    informs: Array | bool

    def sum_over_others(self, values: Array) -> Array:
        """For each vote, the sum over the other votes on its pair."""
        return np.bincount(self.pair, values)[self.pair] - values

    def sum_by_cell(self, values: Array) -> Array:
        return np.bincount(self.cell, values, self.known.size).reshape(self.known.shape)


@dataclass(frozen=True)
class Margins:
    """A normal distribution of u for each vote."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Sites:
    """Each vote as a factor exp(shift u - precision u^2 / 2) on its pair's u."""

    precision: Array
    shift: Array


@dataclass(frozen=True)
class Prediction:
    """Each vote as it is predicted from all else.

    Attributes:
        attenuation: how far the uncertainty about u flattens the sigmoid, from 0 to 1.
        residual: the vote less its predicted probability, times the vote's weight.
        slope: the sigmoid's slope there, times that weight.
    """

    beta: Array
    logit: Array
    attenuation: Array
    residual: Array
    slope: Array

    @property
    def gradient(self) -> Array:
        """Of the vote's log likelihood in u."""
        return self.residual * self.attenuation * self.beta

    @property
    def curvature(self) -> Array:
        return self.slope * (self.attenuation * self.beta) ** 2


@dataclass(frozen=True)
class Estimate:
    """`log_likelihood` is of each vote given all else. `consensus` is each vote's expected sign of u, from -1 to 1."""

    ratings: Ratings
    log_likelihood: float
    consensus: Array


def propagate(votes: Votes, prior: Margins, gold: Array, weight_without_gold: float = 1.0) -> Estimate:
    """`gold` is 1 where b is truly better, -1 where a is, and else 0."""
    is_learned = np.isnan(votes.known)
    beta = np.where(is_learned, 1.0, votes.known)
    beta_std = np.zeros(beta.shape)
    log_scale = 0.0
    sites = Sites(np.zeros(len(gold)), np.zeros(len(gold)))
    vote_weight = np.where(gold, 1, weight_without_gold)
    for sweep in range(1, MOST_SWEEPS + 1):
        scale = np.exp(log_scale)
        cavity = _cavity(votes, prior, sites, gold)
        prediction = _predicted(votes, cavity, scale * beta, scale * beta_std)
        sites = _moved_sites(votes, sites, cavity, prediction)

        score, information = _score_and_information(votes, cavity, prediction, scale, vote_weight)
        ratings = pooled(is_learned * information, is_learned * (score + information * (beta - 1)))
        beta_step = np.where(is_learned, ratings.mean - beta, 0)
        scale_step = _log_scale_step(votes, ratings, score, information, log_scale)

        beta = beta + DAMPING * beta_step.clip(-LONGEST_STEP, LONGEST_STEP)
        beta_std = np.where(is_learned, ratings.std, 0)
        log_scale += DAMPING * np.clip(scale_step, -LONGEST_STEP, LONGEST_STEP)
        if sweep >= FEWEST_SWEEPS and max(np.abs(beta_step).max(), abs(scale_step)) < CONVERGED:
            break
    log_likelihood = -float(votes.labels.weight @ cross_entropy(prediction.logit, votes.labels.y))
    with_own_vote = cavity.mean + cavity.variance * prediction.gradient
    return Estimate(ratings, log_likelihood, np.tanh(moderated(with_own_vote, cavity.variance) / 2))


def _cavity(votes: Votes, prior: Margins, sites: Sites, gold: Array) -> Margins:
    """The distribution of each vote's u without that vote. With gold, u has its sign and a typical size."""
    precision = votes.sum_over_others(sites.precision)
    shift = votes.sum_over_others(sites.shift)
    variance = prior.variance / (1 + prior.variance * precision)
    mean = prior.mean + variance * (shift - precision * prior.mean)
    typical_size = np.sqrt(2 / np.pi * (prior.mean**2 + prior.variance))
    return Margins(np.where(gold, gold * typical_size, mean), np.where(gold, 0, variance))


def _predicted(votes: Votes, cavity: Margins, table: Array, table_std: Array) -> Prediction:
    """The log odds of b, averaged over the uncertainty in both u and beta."""
    beta = table.ravel()[votes.cell]
    beta_std = table_std.ravel()[votes.cell]
    logit = moderated(beta * cavity.mean, beta**2 * cavity.variance + (beta_std * cavity.mean) ** 2)
    return Prediction(
        beta=beta,
        logit=logit,
        attenuation=moderated(1, beta**2 * cavity.variance),
        residual=votes.labels.weight * (votes.labels.y - expit(logit)),
        slope=votes.labels.weight * sigmoid_slope(logit),
    )


def _moved_sites(votes: Votes, sites: Sites, cavity: Margins, prediction: Prediction) -> Sites:
    """EP's update. With g and h the gradient and the curvature, and m and v the cavity's mean and variance:

    precision = h / (1 - h v)        shift = (g + h m) / (1 - h v)
    """
    curvature = prediction.curvature
    denominator = 1 - curvature * cavity.variance
    precision = votes.informs * curvature / denominator
    shift = votes.informs * (prediction.gradient + curvature * cavity.mean) / denominator
    return Sites(
        sites.precision + DAMPING * (precision - sites.precision),
        sites.shift + DAMPING * (shift - sites.shift),
    )


def _score_and_information(
    votes: Votes, cavity: Margins, prediction: Prediction, scale: float, vote_weight: Array
) -> tuple[Array, Array]:
    """[m, g]: the gradient of the log likelihood in each beta, and its Fisher information."""
    logit_per_beta = scale * prediction.attenuation**3 * cavity.mean
    score = votes.sum_by_cell(vote_weight * prediction.residual * logit_per_beta)
    information = votes.sum_by_cell(vote_weight * prediction.slope * logit_per_beta**2)
    return score, information


def _log_scale_step(votes: Votes, ratings: Ratings, score: Array, information: Array, log_scale: float) -> float:
    """Learned betas fit whatever scale the margins have, so the known ones set it, by a Fisher step.

    With none known, the scale follows the mean of |beta|. A head that predicts nothing then shrinks, and its noise is
    not read as differences in skill.
    """
    if np.isnan(votes.known).all():
        return float(np.log(np.abs(ratings.mean).mean()))
    known = np.nan_to_num(votes.known)
    prior_precision = 1 / LOG_SCALE_STD**2
    gradient = (known * score).sum() - prior_precision * log_scale
    return float(gradient / ((known**2 * information).sum() + prior_precision))
