"""A head whose prior is made of what is known before the trusted labels: the judges' head, and the signals' sum.

    theta = a w + b s + e

w is the judges' head, known from their votes as N(mean, S), and s is the signals' equal sum. How far each carries
over is learned from the trusted labels, and so is the size of each block of e: the features, the signals, and the
signals within a category. However many votes the judges give, they take away only E[a^2] S of the prior's covariance.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import cholesky
from dal_trl.design.head.averaging import STRENGTH_DOUBT, Prior, averaged_covariance, inverse_factor, is_affordable
from dal_trl.design.head.blocks import Block, BlockFit
from dal_trl.design.head.fit import EXPECTED_LOGIT_SPREAD, HeadFit
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool

FEATURE, SIGNAL, SIGNAL_IN_CATEGORY = range(3)
# The prior's sizes, as shares of the trusted logits' expected spread. The features are left all of it, and less as the
# judges and the signals explain more: the least, once those give this much of it.
LEAST_LEFT, WELL_EXPLAINED = 0.35, 0.6
# The signals' differences from their equal sum, and their differences by category.
UNEVEN, BY_CATEGORY = 0.4, 0.6
# The standard deviation of b, whose mean is 1; and that of the log of one signal's own sigma.
SUM_DOUBT, TAIL = 0.7, 1.0
# Gold counts as a label from a teacher this many times as rational as a typical one.
GOLD_RATIONALITY = 2.0


@dataclass
class Carried:
    """The judges' `head`, with the mean and the standard deviation of a before the trusted labels."""

    head: HeadFit
    mean: float
    spread: float


class CarriedFit:
    """Stands where a `HeadFit` does. `kinds` [d] says what each column is; `gold` counts among the labels."""

    exact, dtype = True, torch.float64

    def __init__(
        self,
        pool: Pool,
        kinds: Array,
        prior_precision: float | None,
        prior_mean: Array | None,
        typical_beta: float,
        gold: Labels,
        carried: Carried | None = None,
    ) -> None:
        self.pool, self.carried, self._gold = pool, carried, gold
        self._gold_beta = np.full(len(gold), GOLD_RATIONALITY * typical_beta)
        self._logit_spread = spread = EXPECTED_LOGIT_SPREAD / typical_beta
        features, signals, in_category = (np.flatnonzero(kinds == kind) for kind in range(3))
        self._sample = sample = host(pool.rows(pool.sample(1024), self.dtype))
        self._is_signal = kinds != FEATURE

        def unit(columns: Array) -> float:
            """The sigma at which these columns give logits of the expected spread."""
            return spread / (math.sqrt((sample[:, columns] ** 2).sum(1).mean()) or 1.0)

        self._whole = unit(features) ** 2
        self._blocks = [Block(features, (LEAST_LEFT if len(signals) else 1) * unit(features))]
        if prior_precision:
            self._blocks = [Block(features, pool.scale / math.sqrt(prior_precision), 0.0)]
        # One signal may be noise or upside down, so each has a long tail of its own.
        self._blocks += [Block(np.array([one]), UNEVEN * unit(signals), TAIL) for one in signals]
        self._blocks += [Block(in_category, BY_CATEGORY * unit(in_category))]
        rows = pool.rows(gold.pairs, self.dtype)
        self._sum = like((kinds == SIGNAL) * spread / (np.sqrt((sample[:, signals].sum(1) ** 2).mean()) or 1), rows)
        self._origin = like(np.zeros(pool.width) if prior_mean is None else prior_mean * host(pool.units), rows)
        self.theta, self.pairs, self._fitted_at = self._origin, gold.pairs, 0
        self.carry_over = 0.0, 0.0  # E[a] and E[a^2], in the units of the judges' head
        self.likelihood = Likelihood.of(rows, gold, self._gold_beta)
        self._refit()

    @property
    def prior_precision(self) -> float:
        return 1 / self._blocks[0].variance

    def add(self, labels: Labels, beta: Array) -> None:
        """Refit on all the trusted labels so far, and on the judges' head as it now is."""
        labels, known = self._gold + labels, self.likelihood.rows
        rows = torch.cat([known, self.pool.rows(labels.pairs[len(known) :], self.dtype)])
        self.pairs, self.likelihood = labels.pairs, Likelihood.of(rows, labels, np.r_[self._gold_beta, beta])
        self._refit()

    def reweigh(self, beta: Array) -> None:
        self.likelihood.beta = np.r_[self._gold_beta, beta]
        self._fit()

    def left_out(self, with_gold: bool = False) -> tuple[Array, Array]:
        likelihood, first = self.likelihood, 0 if with_gold else len(self._gold)
        margins, fitted = likelihood.margins(self.theta), host(self.covariance.variance(likelihood.rows))
        mean, variance = likelihood.left_out(margins, fitted, likelihood.derivatives(margins)[1], self.pairs)
        return mean[first:], variance[first:]

    def pool_state(self) -> tuple[Array, Array]:
        return self.pool.margins(self.theta), self.pool.variances(self.covariance)

    def margins_under(self, prior_precision: float) -> Array:
        return self.pool.margins(self.theta)

    def still_to_learn(self, rows: Tensor) -> Tensor:
        """X H^-1 C^-1: how the fitted rewards of `rows` X [p, d] move with the prior's mean."""
        return rows - (rows @ self.covariance.downdates.T) @ self._found.evidence

    def solve(self, likelihood: Likelihood) -> Tensor:
        return self._found.solve(likelihood)

    def precision_factor(self, theta: Tensor, scale_variance: float = 0.0) -> Tensor:
        """The fit uses the median of the features' sigma. Intervals are averaged over it, unless it was given."""
        likelihood = self.likelihood
        # Each strength also turns the rows by a d x d matrix.
        if self._blocks[0].doubt and is_affordable(len(likelihood.y), len(theta), len(theta) ** 3 / 3):
            covariance = averaged_covariance(likelihood, self._found.mean, self.theta, self._prior_at)
            return inverse_factor(covariance.addr_(theta, theta, alpha=scale_variance))
        rows = likelihood.weighted_rows(likelihood.derivatives(likelihood.margins(theta))[1])
        return cholesky(torch.cholesky_inverse(self._found.root) + rows.T @ rows, 0.0)

    def _prior_at(self, log_change: float) -> Prior:
        """Intervals do not presume that judges or signals see any of the reward, so sigma is centred on all of it."""
        block, prior = self._blocks[0], self._found.prior.clone()
        missed = block.variance * math.exp(-log_change)
        prior.diagonal().add_(like(np.isin(range(len(prior)), block.columns) * (missed - block.variance), prior))
        return Prior(1.0, -((math.log(missed / self._whole) / STRENGTH_DOUBT) ** 2) / 2, cholesky(prior, 0.0))

    def _refit(self) -> None:
        # After a large batch, the head and its prior need a few turns to agree.
        news = len(self.pairs) - self._fitted_at
        for _ in range(4 if news > 50 else int(news > 0)):
            self._fit()
            self._blocks[0].median = math.sqrt(self._whole * self._share_left())
            self._found.retune()
        self._fit()
        self._fitted_at = len(self.pairs)

    def _share_left(self) -> float:
        """Of the logits' variance, for the features to explain. So a useless judge or signal takes none from them."""
        told = host(self.theta) * self._is_signal
        if self.carried:
            told += self.carry_over[0] * host(self.carried.head.theta[: len(told)])
        explained = (np.einsum("pd,d->p", self._sample, told) ** 2).mean() / (WELL_EXPLAINED * self._logit_spread) ** 2
        return 1 - (1 - LEAST_LEFT**2) * min(float(explained), 1.0)

    def _fit(self) -> None:
        mean, fixed, width = (
            self._origin + self._sum,
            SUM_DOUBT**2 * torch.outer(self._sum, self._sum),
            self.pool.width,
        )
        if carried := self.carried:
            unit = self._logit_spread * math.sqrt(carried.head.prior_precision)
            a, spread, head = unit * carried.mean, unit * carried.spread, carried.head.theta[:width].double()
            size = self.carry_over[1] if len(self.pairs) and self.carry_over[1] else a**2 + spread**2
            fixed.addr_(head, head, alpha=spread**2).add_(carried.head.covariance.matrix()[:width, :width], alpha=size)
            mean = mean + a * head
        self._found = found = BlockFit(self.likelihood, mean, fixed, self._blocks, self.theta)
        self.theta, self.covariance = found.theta, found.covariance
        if carried:
            a += spread**2 * float(found.pull @ head)
            self.carry_over = a, a**2 + spread**2 - spread**4 * float((found.evidence @ head).square().sum())


Fit = HeadFit | CarriedFit
