"""A prompt with n responses: what the features miss belongs to each response, so a vote speaks of other pairs too.

    u_ab = mu_ab + e_b - e_a        e ~ N(0, 1/2)        P(b wins) = P(u_ab > 0)

This is Thurstone's model. Each pair's votes become a Gaussian site on its u, by one step of expectation propagation,
as in TrueSkill. Arrays here are [prompts, pairs], or [prompts, n], for prompts with the same n.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, ndtri, softmax

from dal_trl.design.arrays import Array
from dal_trl.design.pair_numbers import PairNumbers

CHUNK_ELEMENTS = 1_000_000
RESIDUAL_PRECISION = 2
# One pair's votes leave at least this share of the variance of its u.
LEAST_VARIANCE_LEFT = 0.05
# It turns a response's lead, in standard deviations, into the logit of its being the prompt's best.
SOFTMAX_SHARPNESS = 1.8


@dataclass(frozen=True)
class Sites:
    """Each pair's votes as a factor exp(shift f - precision f^2 / 2) on f = e_b - e_a."""

    precision: Array
    shift: Array


@dataclass(frozen=True)
class Residuals:
    """The posterior mean of each response's e, and the mean and the variance of each pair's e_b - e_a."""

    of_responses: Array
    mean: Array
    variance: Array


def within_prompts(numbers: PairNumbers, unvoted: Array, voted: Array, is_trusted: Array) -> tuple[Array, Array]:
    """Each pair's log odds given all votes on its prompt, and how much it bears on that prompt's best or worst.

    The arguments are [pairs]: the log odds from the features alone, those with the pair's own votes, and whether a
    trusted teacher gave one of them.
    """
    log_odds = voted.copy()
    relevance = np.ones(len(voted))
    for size in np.unique(numbers.sizes[numbers.sizes > 2]).tolist():
        prompts = np.flatnonzero(numbers.sizes == size)
        for some in np.array_split(prompts, len(prompts) * size**2 // CHUNK_ELEMENTS + 1):
            pairs = numbers.first_pair[some, None] + np.arange(size * (size - 1) // 2)
            log_odds[pairs], relevance[pairs] = _of_one_size(size, unvoted[pairs], voted[pairs], is_trusted[pairs])
    return log_odds, relevance


def best_and_worst(size: int, for_b: Array) -> tuple[int, int]:
    """From the verdicts on one prompt's pairs: the responses expected to win most and least often."""
    a, b = np.triu_indices(size, 1)
    expected_wins = np.bincount(b, for_b, size) + np.bincount(a, 1 - for_b, size)
    order = np.argsort(expected_wins, kind="stable")
    return int(order[-1]), int(order[0])


def _of_one_size(size: int, unvoted: Array, voted: Array, is_trusted: Array) -> tuple[Array, Array]:
    mu = ndtri(_away_from_certainty(unvoted))
    sites = _sites(size, mu, unvoted, voted, is_trusted)
    residuals = _posterior(size, sites)
    from_others = _cavity_log_odds(mu, sites, residuals)
    # A pair's own votes are put back exactly. The other pairs never overturn a trusted teacher's.
    limit = np.abs(voted) / 2
    if_trusted = voted + (from_others - unvoted).clip(-limit, limit)
    if_judged = from_others + (voted - unvoted)
    return np.where(is_trusted, if_trusted, if_judged), _relevance(size, mu, residuals)


def _sites(size: int, mu: Array, unvoted: Array, voted: Array, is_trusted: Array) -> Sites:
    """By matching moments. The votes have reweighed the two halves u < 0 and u > 0 of N(mu, 1)."""
    before = _away_from_certainty(unvoted)
    density_at_zero = np.exp(-(mu**2) / 2) / np.sqrt(2 * np.pi)
    mean_move = (expit(voted) - expit(unvoted)) * density_at_zero / (before * (1 - before))
    variance_left = np.maximum(1 - mu * mean_move - mean_move**2, LEAST_VARIANCE_LEFT)
    precision = np.maximum(1 / variance_left - 1, 0)

    # A judge that misreads a response does so in all its pairs, so those count as few between them.
    a, b = np.triu_indices(size, 1)
    is_judged = (np.abs(voted - unvoted) > 1e-9) & ~is_trusted
    judged_pairs = _as_matrices(size, is_judged).sum(2)
    weight = np.where(is_judged, 1 / np.maximum((judged_pairs[:, a] + judged_pairs[:, b]) / 2, 1), 1)
    return Sites(weight * precision, weight * mean_move * (1 + precision))


def _posterior(size: int, sites: Sites) -> Residuals:
    """The precision of e is the prior's, plus the Laplacian of the graph whose edges are the sites."""
    a, b = np.triu_indices(size, 1)
    edges = _as_matrices(size, sites.precision)
    covariance = np.linalg.inv((RESIDUAL_PRECISION + edges.sum(2))[..., None] * np.eye(size) - edges)
    e = np.einsum("prs,ps->pr", covariance, _as_matrices(size, sites.shift, sign=-1).sum(2))
    return Residuals(e, e[:, b] - e[:, a], covariance[:, a, a] + covariance[:, b, b] - 2 * covariance[:, a, b])


def _cavity_log_odds(mu: Array, sites: Sites, residuals: Residuals) -> Array:
    """That b wins, with each pair's own site taken out."""
    variance = residuals.variance / (1 - sites.precision * residuals.variance)
    mean = variance * (residuals.mean / residuals.variance - sites.shift)
    standardised = (mu + mean) / np.sqrt(variance)
    return log_ndtr(standardised) - log_ndtr(-standardised)


def _relevance(size: int, mu: Array, residuals: Residuals) -> Array:
    """A pair matters as far as both of its responses may be the prompt's best, or both its worst."""
    a, b = np.triu_indices(size, 1)
    lead = _as_matrices(size, mu, sign=-1).mean(2) + residuals.of_responses
    logits = SOFTMAX_SHARPNESS * lead / np.sqrt(residuals.variance.mean(1, keepdims=True))
    is_best = softmax(logits, axis=1)
    is_worst = softmax(-logits, axis=1)
    return 2 * np.sqrt(is_best[:, a] * is_best[:, b]) + 2 * np.sqrt(is_worst[:, a] * is_worst[:, b])


def _as_matrices(size: int, of_pairs: Array, sign: int = 1) -> Array:
    """[prompts, pairs] to [prompts, n, n], with a pair's value at [b, a], and `sign` times it at [a, b]."""
    a, b = np.triu_indices(size, 1)
    matrices = np.zeros((len(of_pairs), size, size))
    matrices[:, b, a] = of_pairs
    matrices[:, a, b] = sign * of_pairs
    return matrices


def _away_from_certainty(log_odds: Array) -> Array:
    return expit(log_odds).clip(1e-4, 1 - 1e-4)
