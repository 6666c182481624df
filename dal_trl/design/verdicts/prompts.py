"""A prompt with n responses: what the features miss belongs to each response, so a vote speaks of other pairs too.

    u_ab = mu_ab + e_b - e_a        e ~ N(0, 1/2)        P(b wins) = P(u_ab > 0)

Each pair's votes become a Gaussian site on its u, by one step of expectation propagation.
"""

import numpy as np
from scipy.special import expit, log_ndtr, ndtri, softmax

from dal_trl.design.arrays import Array
from dal_trl.design.pair_numbers import PairNumbers

CHUNK_ELEMENTS = 1_000_000


def within_prompts(numbers: PairNumbers, unvoted: Array, voted: Array, is_trusted: Array) -> tuple[Array, Array]:
    """Each pair's log odds given all votes on its prompt, and how much it bears on that prompt's best or worst.

    The arguments are [pairs]: the log odds from the features alone, those with the pair's own votes, and whether a
    trusted teacher gave one of them.
    """
    log_odds, relevance = voted.copy(), np.ones(len(voted))
    for size in np.unique(numbers.sizes[numbers.sizes > 2]).tolist():
        prompts = np.flatnonzero(numbers.sizes == size)
        for some in np.array_split(prompts, len(prompts) * size**2 // CHUNK_ELEMENTS + 1):
            pairs = numbers.first_pair[some, None] + np.arange(size * (size - 1) // 2)
            log_odds[pairs], relevance[pairs] = _spread(size, unvoted[pairs], voted[pairs], is_trusted[pairs])
    return log_odds, relevance


def best_and_worst(size: int, for_b: Array) -> tuple[int, int]:
    """From the verdicts on one prompt's pairs: the responses expected to win most and least often."""
    a, b = np.triu_indices(size, 1)
    order = np.argsort(np.bincount(b, for_b, size) + np.bincount(a, 1 - for_b, size), kind="stable")
    return int(order[-1]), int(order[0])


def _spread(size: int, unvoted: Array, voted: Array, is_trusted: Array) -> tuple[Array, Array]:
    a, b = np.triu_indices(size, 1)

    def table(values: Array, sign: int = 1) -> Array:
        full = np.zeros((len(values), size, size))
        full[:, b, a], full[:, a, b] = values, sign * values
        return full

    before = expit(unvoted).clip(1e-4, 1 - 1e-4)
    mu, is_judged = ndtri(before), (np.abs(voted - unvoted) > 1e-9) & ~is_trusted
    shift = (expit(voted) - expit(unvoted)) * np.exp(-(mu**2) / 2) / np.sqrt(2 * np.pi) / (before * (1 - before))
    precision = np.maximum(1 / np.maximum(1 - mu * shift - shift**2, 0.05) - 1, 0)
    # A judge that misreads a response does so in all its pairs, so those count as few between them.
    degree = table(is_judged).sum(2)
    share = np.where(is_judged, 1 / np.maximum((degree[:, a] + degree[:, b]) / 2, 1), 1)
    precision, pull = share * precision, share * shift * (1 + precision)
    links = table(precision)
    covariance = np.linalg.inv((2 + links.sum(2))[..., None] * np.eye(size) - links)
    e = np.einsum("prs,ps->pr", covariance, table(pull, -1).sum(2))
    variance = covariance[:, a, a] + covariance[:, b, b] - 2 * covariance[:, a, b]
    # A pair's own votes are taken out as a site, and put back exactly.
    others = variance / (1 - precision * variance)
    lead = (mu + others * ((e[:, b] - e[:, a]) / variance - pull)) / np.sqrt(others)
    around = log_ndtr(lead) - log_ndtr(-lead)
    own = voted - unvoted
    log_odds = np.where(
        is_trusted, voted + (around - unvoted).clip(-np.abs(voted) / 2, np.abs(voted) / 2), around + own
    )
    standing = 1.8 * (table(mu, -1).mean(2) + e) / np.sqrt(variance.mean(1, keepdims=True))
    ends = (softmax(sign * standing, axis=1) for sign in (1, -1))
    return log_odds, sum(2 * np.sqrt(chance[:, a] * chance[:, b]) for chance in ends)
