"""What is believed of the true win rates, from the trusted estimates and the judges' own rates.

    true rate - 0.5 = level + slope * (the judges' rate - 0.5) + residual

The prior is a mixture of normals. Either the judges are fair, or they are wrong about one policy, which may have
been trained against them, or they tell nothing. The trusted labels decide between those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dal_trl.design.arrays import Array
from dal_trl.design.win_rates.estimates import Votes, WinRate, judges_coefficients

# Where the judges are fair.
LEVEL_STD = 0.06
SLOPE = 1.0
SLOPE_STD = 0.25
RESIDUAL_STD = 0.045
# Where they are wrong about a policy, and where they tell nothing.
WRONG_RESIDUAL_STD = 0.25
UNINFORMED_STD = 0.12
UNINFORMED_LEVEL_STD = 0.25
# The prior chances of those three cases.
FAIR = 0.7
WRONG_ABOUT_ONE = 0.2
UNINFORMED = 0.1
# The judges count by their coefficients, with so much shared evenly between them, as all that there is at first.
LEAST_COEFFICIENT = 0.05
# It stands for the infinite variance of an estimate from no label.
NO_INFORMATION = 1e4
DRAWS = 10_000
WIDER = 3


@dataclass(frozen=True)
class Normal:
    """One part of a mixture."""

    log_weight: float
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Belief:
    """[policies + 1] each. The baseline is last, with a win rate of a half.

    `outside_chance` is the chance of being the best if everything were `WIDER` times as uncertain.
    """

    mean: Array
    chance_best: Array
    outside_chance: Array

    @property
    def best(self) -> int:
        """It loses least in expectation. The baseline wins a draw."""
        return len(self.mean) - 1 - int(self.mean[::-1].round(9).argmax())


def belief_from(policies: Sequence[Votes], rates: Sequence[WinRate]) -> Belief:
    """A policy whose every response is the baseline's counts as the baseline itself."""
    differs = np.array([len(votes.trusted) > 0 for votes in policies])
    mean = np.full(len(policies) + 1, 0.5)
    draws = np.tile(mean, (DRAWS, 1))
    if differs.any():
        estimates = np.array([rate.value for rate in rates])[differs]
        variances = np.array([rate.variance for rate in rates])[differs]
        coefficients = judges_coefficients(policies)
        judges_weights = coefficients + LEAST_COEFFICIENT / max(len(coefficients), 1)
        by_the_judges = np.array([votes.by_the_judges(judges_weights) for votes in policies])[differs]
        parts = [updated(part, estimates, variances) for part in prior_parts(by_the_judges)]
        weights = softmax([part.log_weight for part in parts])
        places = np.flatnonzero(differs)
        mean[places] = weights @ [part.mean for part in parts]
        draws[:, places] = _drawn(parts, weights)
    takes_part = np.r_[differs, True]
    return Belief(mean, _share_of_wins(draws, takes_part), _share_of_wins(mean + WIDER * (draws - mean), takes_part))


def prior_parts(by_the_judges: Array) -> list[Normal]:
    """`by_the_judges` [k] is NaN for a policy that they have not voted on."""
    count = len(by_the_judges)
    uninformed = Normal(
        np.log(UNINFORMED), np.full(count, 0.5), UNINFORMED_LEVEL_STD**2 + UNINFORMED_STD**2 * np.eye(count)
    )
    is_judged = ~np.isnan(by_the_judges)
    if not is_judged.any():
        return [uninformed]

    lead = np.where(is_judged, by_the_judges - 0.5, 0)
    mean = 0.5 + SLOPE * lead
    residual_std = np.where(is_judged, RESIDUAL_STD, WRONG_RESIDUAL_STD)
    fair = LEVEL_STD**2 + SLOPE_STD**2 * np.outer(lead, lead) + np.diag(residual_std**2)
    parts = [uninformed, Normal(np.log(FAIR), mean, fair)]
    for only_this in np.eye(count):
        parts.append(Normal(np.log(WRONG_ABOUT_ONE / count), mean, fair + np.diag(WRONG_RESIDUAL_STD**2 * only_this)))
    return parts


def updated(prior: Normal, estimates: Array, variances: Array) -> Normal:
    """Bayes' rule for independent normal estimates. The weight takes on their marginal likelihood."""
    surprise = np.nan_to_num(estimates - prior.mean)
    marginal = prior.covariance + np.diag(np.minimum(variances, NO_INFORMATION))
    inverse = np.linalg.inv(marginal)
    gain = prior.covariance @ inverse
    log_likelihood = -(surprise @ inverse @ surprise + np.linalg.slogdet(marginal)[1]) / 2
    return Normal(
        log_weight=prior.log_weight + log_likelihood,
        mean=prior.mean + gain @ surprise,
        covariance=prior.covariance - gain @ prior.covariance,
    )


def _share_of_wins(draws: Array, takes_part: Array) -> Array:
    winners = np.where(takes_part, draws, -np.inf).argmax(1)
    return np.bincount(winners, minlength=len(takes_part)) / len(draws)


def _drawn(parts: Sequence[Normal], weights: Array) -> Array:
    """[DRAWS, k], the same at every call."""
    rng = np.random.default_rng(0)
    counts = rng.multinomial(DRAWS, weights)
    draws = [
        rng.multivariate_normal(part.mean, part.covariance, count, method="eigh", check_valid="ignore")
        for part, count in zip(parts, counts, strict=True)
    ]
    return np.concatenate(draws)
