"""The trusted head, with a prior that is made of the judges' heads.

    theta = sum_j a_j w_j + e        e ~ N(0, sigma^2 I)

w_j is judge j's own head, known from its labels as N(mean_j, S_j). How far it carries over, a_j, and the size of what
no judge sees, sigma, are learned from the trusted labels alone. So theta has the Gaussian prior

    N(W E[a], C)        C = sigma^2 I + sum_j E[a_j^2] S_j + W Cov(a) W'        W = [mean_1 ... mean_m]

and however many labels a judge gives, they take away only its own S_j.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import Covariance, cholesky, factor_log_det
from dal_trl.design.head.averaging import STRENGTH_DOUBT, Prior, averaged_covariance, inverse_factor
from dal_trl.design.head.fit import EXPECTED_LOGIT_SPREAD, HeadFit
from dal_trl.design.head.likelihood import Likelihood, fit_map
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool

# Priors, in units of the trusted logits' expected spread: the part that judges see together, and the part they miss.
CARRIED_MEAN, CARRIED_SPREAD = 0.5, 0.5
MISSED_MEDIAN, MISSED_LOG_SPREAD = 0.5, 0.7
# Gold counts as a label from a teacher this many times as rational as a typical one.
GOLD_RATIONALITY = 2.0
_MISSED_GRID = np.linspace(-3, 3, 49)


class CarriedFit:
    """Stands where a `HeadFit` does. `gold` counts among the trusted labels from the start."""

    exact, dtype = True, torch.float64

    def __init__(
        self,
        pool: Pool,
        judges: Sequence[HeadFit],
        prior_precision: float | None,
        prior_mean: Array | None,
        typical_beta: float,
        gold: Labels,
    ) -> None:
        self.pool, self._judges, self._gold = pool, judges, gold
        self._gold_beta = np.full(len(gold), GOLD_RATIONALITY * typical_beta)
        self._logit_spread = EXPECTED_LOGIT_SPREAD / typical_beta
        self._tunes_prior = prior_precision is None
        self._missed = (
            (MISSED_MEDIAN * self._logit_spread) ** 2 if prior_precision is None else pool.scale**2 / prior_precision
        )
        rows = pool.rows(gold.pairs, self.dtype)
        self._origin = like(np.zeros(pool.width) if prior_mean is None else prior_mean * host(pool.units), rows)
        self.theta, self._pairs, self._fitted_at = self._origin, gold.pairs, 0
        self.likelihood = Likelihood.of(rows, gold, self._gold_beta)
        count = len(judges)
        self._prior_share = np.full(count, CARRIED_MEAN / count)
        self._prior_share_covariance = CARRIED_SPREAD**2 * (np.eye(count) + 1) / (2 * count)
        self._share, self._share_covariance = self._prior_share, self._prior_share_covariance
        self._refit()

    @property
    def prior_precision(self) -> float:
        return 1 / self._missed

    @property
    def carry_over(self) -> tuple[Array, Array]:
        """E[a] and E[a^2], each [m]."""
        return self._unit * self._share, self._unit**2 * (self._share**2 + self._share_covariance.diagonal())

    def add(self, labels: Labels, beta: Array) -> None:
        """Refit on all the trusted labels so far, and on the judges' heads as they now are."""
        labels, known = self._gold + labels, self.likelihood.rows
        rows = torch.cat([known, self.pool.rows(labels.pairs[len(known) :], self.dtype)])
        self._pairs, self.likelihood = labels.pairs, Likelihood.of(rows, labels, np.r_[self._gold_beta, beta])
        self._refit()

    def reweigh(self, beta: Array) -> None:
        self.likelihood.beta = np.r_[self._gold_beta, beta]
        self._fit()

    def left_out(self) -> tuple[Array, Array]:
        likelihood = self.likelihood
        margins, fitted = likelihood.margins(self.theta), host(self.covariance.variance(likelihood.rows))
        mean, variance = likelihood.left_out(margins, fitted, likelihood.derivatives(margins)[1], self._pairs)
        return mean[len(self._gold) :], variance[len(self._gold) :]

    def pool_state(self) -> tuple[Array, Array]:
        return self.pool.margins(self.theta), self.pool.variances(self.covariance)

    def margins_under(self, prior_precision: float) -> Array:
        return self.pool.margins(self.theta)

    def still_to_learn(self, rows: Tensor) -> Tensor:
        """X H^-1 C^-1: how the fitted rewards of `rows` X [p, d] move with the prior's mean."""
        return rows - (rows @ self.covariance.downdates.T) @ self._evidence

    def solve(self, likelihood: Likelihood) -> Tensor:
        """With C = L L', theta = L u has the prior N(L^-1 mean, I)."""
        mean, start = torch.linalg.solve_triangular(
            self._root, torch.stack([self.prior_mean, self.theta], 1), upper=False
        ).T
        return self._root @ fit_map(replace(likelihood, rows=likelihood.rows @ self._root), mean, 1.0, start)

    def precision_factor(self, theta: Tensor, scale_variance: float = 0.0) -> Tensor:
        """The fit uses sigma's median. Intervals are averaged over it, unless it was given."""
        likelihood = self.likelihood
        if self._tunes_prior and len(likelihood.y):
            covariance = averaged_covariance(likelihood, self.prior_mean, self.theta, self._prior_at)
            return inverse_factor(covariance.addr_(theta, theta, alpha=scale_variance))
        rows = likelihood.weighted_rows(likelihood.derivatives(likelihood.margins(theta))[1])
        return cholesky(torch.cholesky_inverse(self._root) + rows.T @ rows, 0.0)

    def _prior_at(self, log_change: float) -> Prior:
        """Intervals do not presume that the judges see any of the reward, so sigma is centred on all of it."""
        missed = self._missed * math.exp(-log_change)
        away = math.log(missed / self._logit_spread**2) / STRENGTH_DOUBT
        return Prior(1.0, -(away**2) / 2, cholesky(self._prior.clone(), missed - self._missed))

    def _refit(self) -> None:
        width = self.pool.width
        self._heads = torch.stack([judge.theta[:width] for judge in self._judges], dim=1).double()
        self._doubts = [judge.covariance.matrix()[:width, :width] for judge in self._judges]
        self._unit = self._logit_spread * np.sqrt([judge.prior_precision for judge in self._judges])
        # After a large batch, the head and its prior need a few turns to agree.
        news = len(self._pairs) - self._fitted_at
        for _ in range(4 if news > 50 else 1):
            self._fit()
            self._update_priors()
        if news:
            self._fit()
        self._fitted_at = len(self._pairs)

    def _fit(self) -> None:
        heads = self._heads * like(self._unit, self._heads)
        self.prior_mean = self._origin + heads @ like(self._prior_share, heads)
        self._prior = heads @ like(self._prior_share_covariance, heads) @ heads.T
        for doubt, size in zip(self._doubts, self.carry_over[1], strict=True):
            self._prior.add_(doubt, alpha=size)
        self._root = cholesky(self._prior, self._missed)
        self.theta = self.solve(self.likelihood)
        slope, weights = self.likelihood.derivatives(self.likelihood.margins(self.theta))
        rows = self.likelihood.weighted_rows(weights)
        rows = torch.linalg.qr(rows, mode="r").R if len(rows) > self.pool.width else rows
        # With X these rows and F = chol(I + X C X')^-1 X, the posterior's covariance is C - C F'F C.
        spread = rows @ self._prior
        factor = cholesky(spread @ rows.T, 1.0)
        self._evidence, lost = (torch.linalg.solve_triangular(factor, part, upper=False) for part in (rows, spread))
        self.covariance = Covariance(1.0, self._prior, lost, factor_log_det(factor) - factor_log_det(self._root))
        self._pull = -like(slope, rows) @ self.likelihood.rows  # C^-1 (theta - prior mean)

    def _update_priors(self) -> None:
        """The posterior of a, and of sigma on a grid, with the labels' likelihood taken as Gaussian around the fit."""
        heads, prior = self._heads * like(self._unit, self._heads), self._prior_share_covariance
        seen = host(self._evidence @ heads) @ prior
        self._share = self._prior_share + prior @ host(self._pull @ heads)
        self._share_covariance = prior - seen.T @ seen
        if not self._tunes_prior:
            return
        values, vectors = torch.linalg.eigh(self._evidence @ self._evidence.T)
        pulls, values = host(vectors.T @ (self._evidence @ self._pull)) ** 2, np.maximum(host(values), 0)
        log_missed = 2 * (math.log(MISSED_MEDIAN * self._logit_spread) + MISSED_LOG_SPREAD * _MISSED_GRID)
        change = (np.exp(log_missed) - self._missed)[:, None]
        growth = np.maximum(1 + change * values, 1e-9)
        fit = change[:, 0] * float(self._pull @ self._pull) - (change**2 * pulls / growth).sum(1)
        posterior = softmax((fit - np.log(growth).sum(1) - _MISSED_GRID**2) / 2)
        self._missed = math.exp(posterior @ log_missed)


Fit = HeadFit | CarriedFit
