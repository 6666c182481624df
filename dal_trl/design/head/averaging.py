"""The head's covariance when the prior's variance is itself uncertain: Bayesian model averaging over a grid.

The Laplace approximation to the marginal likelihood favours too strong a prior while labels are few. So each variance
is weighed by expectation propagation (EP; Rasmussen and Williams 2006, section 3.6), which replaces every label by a
Gaussian *site* in its margin.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import Covariance, cholesky
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.prior import Prior

# The grid's step in the log variance. It ends where the log probability has fallen this far below the best.
GRID_STEP = 0.6
NEGLIGIBLE_LOG_PROBABILITY = 4.0
MOST_GRID_STEPS = 12
# The prior standard deviation of the log variance. A fit does better with less, and intervals with this.
LOG_VARIANCE_STD = 1.4
MOST_SWEEPS = 20
# The share of each site's update that is taken, and the mismatch of moments at which the sweeps end.
DAMPING = 0.8
CONVERGED = 2e-5
# Past this many multiplications a sweep, the posterior is left as Laplace's at the fitted variance.
MOST_WORK = 1e10
# Gauss-Hermite quadrature, for the moments of a label's likelihood times a normal.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_LOG_NODE_WEIGHTS = np.log(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())


@dataclass(frozen=True)
class Sites:
    """[t] each. A site is exp(shift f - precision f^2 / 2), where f = z . (theta - the prior's mean)."""

    precision: Array
    shift: Array


@dataclass(frozen=True)
class Normals:
    """[t] each: a normal distribution for each label's f."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Approximation:
    """EP's normal posterior of theta less the prior's mean, with the log marginal likelihood."""

    mean: Tensor
    covariance: Covariance
    log_evidence: float
    sites: Sites


def is_affordable(labels: int, width: int) -> bool:
    return labels > 0 and labels * width * min(labels, width) <= MOST_WORK


def averaged_factor(likelihood: Likelihood, prior: Prior, theta: Tensor) -> Tensor:
    """L [d, d], with (L L')^-1 = E[(true - theta)(true - theta)'], over the head and its first block's variance."""
    prior_margins = likelihood.margins(prior.mean)
    central_sites = _laplace_sites(likelihood, theta, prior_margins)
    second_moment = theta.new_zeros(len(theta), len(theta))
    log_total = -math.inf
    best = -math.inf
    # The grid is walked up from the fitted variance and then down, and each point starts from its neighbour's sites.
    for steps in (range(MOST_GRID_STEPS), range(-1, -MOST_GRID_STEPS, -1)):
        sites = central_sites
        for step in steps:
            variance = np.r_[prior.variance[0] * math.exp(step * GRID_STEP), prior.variance[1:]]
            found = propagate(likelihood, prior_margins, replace(prior, variance=variance), sites)
            sites = found.sites
            if step == 0:
                central_sites = sites
            log_hyperprior = -((math.log(variance[0] / prior.expected_variance[0]) / LOG_VARIANCE_STD) ** 2) / 2
            log_weight = found.log_evidence + log_hyperprior
            log_total = float(np.logaddexp(log_total, log_weight))
            offset = prior.mean + found.mean - theta
            second_moment.lerp_(found.covariance.matrix().addr_(offset, offset), math.exp(log_weight - log_total))
            best = max(best, log_weight)
            if log_weight < best - NEGLIGIBLE_LOG_PROBABILITY:
                break
    return cholesky(torch.cholesky_inverse(cholesky(second_moment)))


def propagate(likelihood: Likelihood, prior_margins: Array, prior: Prior, sites: Sites) -> Approximation:
    """Parallel EP with damping. `prior_margins` [t] is each label's margin under the prior's mean."""
    rows = likelihood.rows
    for _ in range(MOST_SWEEPS):
        covariance = Covariance.of(likelihood.weighted_rows(sites.precision), prior)
        mean = covariance.times(like(sites.shift, rows) @ rows)
        marginal = Normals(host(rows @ mean), np.maximum(host(covariance.variance(rows)), 1e-12))
        cavity = _cavity(marginal, sites)
        tilted, log_normalisers = _tilted(likelihood, prior_margins, cavity)
        log_gaussian = (sites.shift @ marginal.mean - prior.log_det - covariance.log_det) / 2
        log_evidence = float((log_normalisers - _log_site_normalisers(marginal, cavity)).sum() + log_gaussian)
        if _mismatch(tilted, marginal) < CONVERGED:
            break
        sites = _moved_sites(sites, tilted, cavity)
    return Approximation(mean, covariance, log_evidence, sites)


def _laplace_sites(likelihood: Likelihood, theta: Tensor, prior_margins: Array) -> Sites:
    """The sites that give the Laplace approximation: each label's loss to second order at `theta`."""
    margins = likelihood.margins(theta)
    gradient, curvature = likelihood.derivatives(margins)
    return Sites(curvature, curvature * (margins - prior_margins) - gradient)


def _cavity(marginal: Normals, sites: Sites) -> Normals:
    """Each margin's distribution without its own site."""
    variance = marginal.variance / np.maximum(1 - sites.precision * marginal.variance, 1e-6)
    return Normals(variance * (marginal.mean / marginal.variance - sites.shift), variance)


def _tilted(likelihood: Likelihood, prior_margins: Array, cavity: Normals) -> tuple[Normals, Array]:
    """The moments of the cavity times the label's true likelihood, and the log of that product's integral."""
    points = cavity.mean[:, None] + np.sqrt(cavity.variance)[:, None] * _NODES
    log_density = _LOG_NODE_WEIGHTS - likelihood.losses_at(prior_margins[:, None] + points)
    density = softmax(log_density, axis=1)
    mean = (density * points).sum(1)
    variance = (density * (points - mean[:, None]) ** 2).sum(1)
    return Normals(mean, np.maximum(variance, 1e-3 * cavity.variance)), logsumexp(log_density, axis=1)


def _log_site_normalisers(marginal: Normals, cavity: Normals) -> Array:
    """The log of the integral of the cavity times its site."""
    squares = marginal.mean**2 / marginal.variance - cavity.mean**2 / cavity.variance
    return (squares + np.log(marginal.variance / cavity.variance)) / 2


def _mismatch(tilted: Normals, marginal: Normals) -> float:
    in_mean = (tilted.mean - marginal.mean) ** 2 / marginal.variance
    in_variance = np.log(tilted.variance / marginal.variance) ** 2
    return float(np.mean(in_mean + in_variance))


def _moved_sites(sites: Sites, tilted: Normals, cavity: Normals) -> Sites:
    """Moment matching: towards the sites that would turn each cavity into its tilted distribution."""
    precision = np.maximum(1 / tilted.variance - 1 / cavity.variance, 0)
    shift = tilted.mean * (precision + 1 / cavity.variance) - cavity.mean / cavity.variance
    return Sites(
        sites.precision + DAMPING * (precision - sites.precision),
        sites.shift + DAMPING * (shift - sites.shift),
    )
