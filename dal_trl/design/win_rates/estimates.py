"""Win rates as the trusted teachers would judge them, by prediction-powered inference.

The method is PPI++ (Angelopoulos, Duchi and Zrnic 2023). The judges' votes are a control variate: they make the
estimate less noisy where they are right, and leave it unbiased however wrong they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dal_trl.design.arrays import Array

# A 90% interval reaches this many standard errors to each side.
Z_90 = 1.6448536269514722
# A few labels may all agree by chance. So the variance counts so many more, which are each half a win off.
PRIOR_LABELS = 2
# The judges' coefficients are drawn towards each other about as much as by 40 labels, and their sum towards 0 as by 4.
RIDGE_BETWEEN_JUDGES = 10.0
RIDGE_OF_THE_SUM = 1.0


@dataclass(frozen=True)
class Votes:
    """On one policy's comparisons with the baseline. A vote is 1 for the policy, 0.5 for a tie, and NaN if not cast.

    Attributes:
        trusted: [comparisons]. Those that have one are a random sample of all.
        judges: [comparisons, judges].
        equal: on how many further prompts the two responses are the same, which is a tie that nobody is asked about.
    """

    trusted: Array
    judges: Array
    equal: int = 0

    @property
    def total(self) -> int:
        return len(self.trusted) + self.equal

    @cached_property
    def labels(self) -> Array:
        """The trusted votes that were cast."""
        return self.trusted[~np.isnan(self.trusted)]

    @cached_property
    def judges_means(self) -> Array:
        """[judges], NaN for one who has not voted."""
        counts = (~np.isnan(self.judges)).sum(0)
        return np.nansum(self.judges, axis=0) / np.where(counts > 0, counts, np.nan)

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """Each vote less that judge's mean, on the labelled comparisons and on the others that a judge voted on.

        A vote that was not cast counts as 0, so judges who saw different shares of the prompts bias nothing.
        """
        deviations = self.judges - self.judges_means
        has_a_vote = ~np.isnan(deviations).all(1)
        is_labelled = ~np.isnan(self.trusted)
        deviations[np.isnan(deviations)] = 0
        return deviations[is_labelled], deviations[has_a_vote & ~is_labelled]

    def by_the_judges(self, weights: Array | None = None) -> float:
        """Their own win rate, as a weighted mean over those who have voted. It is NaN if none has."""
        has_voted = ~np.isnan(self.judges_means)
        if not has_voted.any():
            return math.nan
        own_weights = None if weights is None else weights[has_voted]
        return self.with_the_equal(float(np.average(self.judges_means[has_voted], weights=own_weights)))

    def with_the_equal(self, rate: float) -> float:
        """The win rate over all prompts, from that over the comparisons."""
        return (self.equal / 2 + len(self.trusted) * rate) / self.total


@dataclass(frozen=True)
class WinRate:
    """`low` and `high` are the ends of a 90% interval. With no label to go by, the `variance` is infinite."""

    value: float
    variance: float
    low: float
    high: float


def win_rates(policies: Sequence[Votes]) -> list[WinRate]:
    coefficients = judges_coefficients(policies)
    return [_win_rate(votes, coefficients) for votes in policies]


def ppi_mean(labels: Array, predicted: Array, unlabelled: Array, weight: float) -> tuple[float, float]:
    """The estimate of the labels' mean, and its variance. `weight` is PPI++'s lambda.

    `predicted` has a prediction for each of the `labels`, and `unlabelled` one for each of some other items.
    """
    rectifier = labels - weight * predicted
    estimate = rectifier.mean()
    variance = rectifier.var() / len(labels)
    if weight:
        estimate += weight * unlabelled.mean()
        variance += weight**2 * unlabelled.var() / len(unlabelled)
    return float(estimate), float(variance)


def judges_coefficients(policies: Sequence[Votes]) -> Array:
    """[judges], 0 or more: a ridge regression of the trusted vote on theirs, within each policy.

    All policies share them, since one's own labels are too few to tell them.
    """
    count = policies[0].judges.shape[1]
    if not count:
        return np.empty(0)
    between_judges = np.eye(count) - 1 / count
    gram = RIDGE_BETWEEN_JUDGES * between_judges + RIDGE_OF_THE_SUM
    covariance = np.zeros(count)
    for votes in policies:
        if len(votes.labels):
            centred = votes.deviations[0] - votes.deviations[0].mean(0)
            gram += centred.T @ centred
            covariance += centred.T @ votes.labels
    return np.maximum(np.linalg.solve(gram, covariance), 0)


def wilson_interval(share: float, size: float) -> tuple[float, float]:
    """At 90%, for a share of so many independent trials. Unlike share ± z se, it holds near 0 and 1."""
    spread = Z_90**2 / size
    centre = (share + spread / 2) / (1 + spread)
    radius = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    return max(centre - radius, 0.0), min(centre + radius, 1.0)


def _win_rate(votes: Votes, coefficients: Array) -> WinRate:
    count = len(votes.labels)
    if not len(votes.trusted):
        # Every response was the baseline's. On other prompts, a few might not be.
        radius = wilson_interval(0.0, votes.total)[1] / 2
        return WinRate(0.5, (radius / Z_90) ** 2, 0.5 - radius, 0.5 + radius)
    if not count:
        return WinRate(math.nan, math.inf, votes.with_the_equal(0.0), votes.with_the_equal(1.0))

    predicted, unlabelled = (deviations @ coefficients for deviations in votes.deviations)
    weight = len(unlabelled) / (len(unlabelled) + count)
    estimate, variance = ppi_mean(votes.labels, predicted, unlabelled, weight)
    estimate = min(max(estimate, 0.0), 1.0)
    variance = (count**2 * variance + PRIOR_LABELS / 4) / (count * (count - 1 + PRIOR_LABELS))

    # The share of equal responses is itself that of a sample of prompts.
    differ = len(votes.trusted) / votes.total
    variance += (1 - differ) / differ * (estimate - 0.5) ** 2 / votes.total
    smoothed = (count * estimate + PRIOR_LABELS / 2) / (count + PRIOR_LABELS)
    effective_size = smoothed * (1 - smoothed) / variance
    low, high = wilson_interval(estimate, effective_size)
    return WinRate(
        value=votes.with_the_equal(estimate),
        variance=differ**2 * variance,
        low=votes.with_the_equal(low),
        high=votes.with_the_equal(high),
    )
