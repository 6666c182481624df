"""Bayesian logistic regression by the Laplace approximation. Every head and regression here is one such fit."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array
from dal_trl.design.covariance import Covariance
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.head.newton import fit_map
from dal_trl.design.prior import Prior

# The prior is retuned until no block's log variance would move by more than this, or so many times.
SETTLED_LOG_VARIANCE = 0.2
MOST_RETUNINGS = 6


@dataclass(frozen=True)
class Fit:
    """N(theta, H^-1), where theta [d] is the MAP estimate and H = C^-1 + sum w z z'. `weights` [t] holds each w."""

    likelihood: Likelihood
    prior: Prior
    theta: Tensor
    weights: Array
    covariance: Covariance


def laplace_fit(likelihood: Likelihood, prior: Prior) -> Fit:
    return laplace_at(fit_map(likelihood, prior, prior.mean), likelihood, prior)


def laplace_at(theta: Tensor, likelihood: Likelihood, prior: Prior) -> Fit:
    """The approximation around a MAP estimate that has been found already."""
    weights = likelihood.curvature_at(theta)
    return Fit(likelihood, prior, theta, weights, Covariance.of(likelihood.weighted_rows(weights), prior))


def with_tuned_prior(fit: Fit) -> Fit:
    """Empirical Bayes: a step in the prior's variances and a new fit, in turn, until the two agree."""
    if not fit.prior.log_variance_std.any():
        return fit
    for _ in range(MOST_RETUNINGS):
        prior = retuned_prior(fit)
        if np.abs(np.log(prior.variance / fit.prior.variance)).max() < SETTLED_LOG_VARIANCE:
            break
        fit = laplace_at(fit_map(fit.likelihood, prior, fit.theta, fit.covariance), fit.likelihood, prior)
    return fit


def retuned_prior(fit: Fit) -> Prior:
    """After one step."""
    if fit.covariance.dense is None:
        return fit.prior.retuned_in_low_rank(fit.theta, fit.covariance.downdates)
    return fit.prior.retuned(fit.theta, fit.covariance.matrix())
