"""A head whose prior is made of what is known before the trusted labels: the judges' head, and the signals' sum.

    theta = a w + b s + e

w is the judges' head, known from their votes as N(mean, S), and s is the signals' equal sum. How far each carries
over is learned from the trusted labels, and so is the size of each block of e: the features, the signals, and the
signals within a category. However many votes the judges give, they take away only E[a^2] S of the prior's covariance.
"""

import math
from dataclasses import dataclass
from functools import partial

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
# Where signals explain little, all of their prior shrinks, down to this share: its noise would drown a weak head.
LEAST_HEEDED = 1 / 16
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
        self._heeded = 1.0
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
        """The fit uses the median of the features' sigma. Intervals are averaged over it, unless it was given, and
        leave weak signals all of their doubt.
        """
        likelihood, found = self.likelihood, self._found if self._heeded == 1 else self._block_fit(1.0)
        # Each strength also turns the rows by a d x d matrix.
        if self._blocks[0].doubt and is_affordable(len(likelihood.y), len(theta), len(theta) ** 3 / 3):
            covariance = averaged_covariance(likelihood, found.mean, self.theta, partial(self._prior_at, found.prior))
            return inverse_factor(covariance.addr_(theta, theta, alpha=scale_variance))
        rows = likelihood.weighted_rows(likelihood.derivatives(likelihood.margins(theta))[1])
        return cholesky(torch.cholesky_inverse(found.root) + rows.T @ rows, 0.0)

    def _prior_at(self, fitted: Tensor, log_change: float) -> Prior:
        """Intervals do not presume that judges or signals see any of the reward, so sigma is centred on all of it."""
        block, prior = self._blocks[0], fitted.clone()
        missed = block.variance * math.exp(-log_change)
        prior.diagonal().add_(like(np.isin(range(len(prior)), block.columns) * (missed - block.variance), prior))
        return Prior(1.0, -((math.log(missed / self._whole) / STRENGTH_DOUBT) ** 2) / 2, cholesky(prior, 0.0))

    def _refit(self) -> None:
        # After a large batch, the head and its prior need a few turns to agree.
        news = len(self.pairs) - self._fitted_at
        for _ in range(4 if news > 50 else int(news > 0)):
            # Signals are measured while heeded in full, so that those which began badly can come back.
            self._heeded = 1.0
            self._fit()
            told = host(self.theta) * self._is_signal
            if self._is_signal.any():
                self._heeded = max(self._explained(told) ** 2, LEAST_HEEDED)
            if self.carried:
                told += self.carry_over[0] * host(self.carried.head.theta[: len(told)])
            self._blocks[0].median = math.sqrt(self._whole * (1 - (1 - LEAST_LEFT**2) * self._explained(told)))
            self._found.retune()
        self._fit()
        self._fitted_at = len(self.pairs)

    def _explained(self, theta: Array) -> float:
        """From 0 to 1: the variance of these logits, as a share of what counts as well explained."""
        variance = (np.einsum("pd,d->p", self._sample, theta) ** 2).mean()
        return min(float(variance) / (WELL_EXPLAINED * self._logit_spread) ** 2, 1.0)

    def _fit(self) -> None:
        self._found = found = self._block_fit(self._heeded)
        self.theta, self.covariance = found.theta, found.covariance
        if self.carried:
            a, spread, head = self._judges_part(self.carried)
            a += spread**2 * float(found.pull @ head)
            self.carry_over = a, a**2 + spread**2 - spread**4 * float((found.evidence @ head).square().sum())

    def _block_fit(self, heeded: float) -> BlockFit:
        equal_sum, blocks, width = heeded * self._sum, self._blocks, self.pool.width
        mean, fixed = self._origin + equal_sum, SUM_DOUBT**2 * torch.outer(equal_sum, equal_sum)
        if heeded < 1:
            blocks = [blocks[0], *(Block(one.columns, heeded * math.sqrt(one.variance)) for one in blocks[1:])]
        if carried := self.carried:
            a, spread, head = self._judges_part(carried)
            size = self.carry_over[1] if len(self.pairs) and self.carry_over[1] else a**2 + spread**2
            fixed.addr_(head, head, alpha=spread**2).add_(carried.head.covariance.matrix()[:width, :width], alpha=size)
            mean = mean + a * head
        return BlockFit(self.likelihood, mean, fixed, blocks, self.theta)

    def _judges_part(self, carried: Carried) -> tuple[float, float, Tensor]:
        """The prior mean and standard deviation of a, and w."""
        unit = self._logit_spread * math.sqrt(carried.head.prior_precision)
        return unit * carried.mean, unit * carried.spread, carried.head.theta[: self.pool.width].double()


Fit = HeadFit | CarriedFit
