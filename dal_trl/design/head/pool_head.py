"""A head on a pool's features, kept up to date as labels arrive."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import cholesky, lower_gram
from dal_trl.design.head.averaging import averaged_factor, is_affordable
from dal_trl.design.head.fit import Fit
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.prior import Prior

# Labels grow by these factors between retunings of the prior.
EXACT_GROWTH, FAST_GROWTH = 1.2, 2.0
# Fast mode rebuilds H then, and also after this growth once labels exceed half the features: by then their
# weights, which go stale, count for more in H than the prior does.
STALE_GROWTH = 1.42


class Head(Fit):
    """In the pool's scaled units, and in the float type of its prior.

    In exact mode H is rebuilt after every fit. In fast mode the head is still refitted each time, but a label keeps
    the weight it entered H with until the next rebuild, so the pool's variances follow by low-rank updates.
    """

    _pool_variance: Array | None
    _label_variance: Array | None
    _unapplied: list[Tensor]  # downdates that `_pool_variance` has yet to take in

    def __init__(self, pool: Pool, prior: Prior, exact: bool) -> None:
        self.pool, self.exact, self.dtype = pool, exact, prior.mean.dtype
        self.pairs: Array = np.empty(0, np.int64)
        self._buffer, self._tuned_at = prior.mean.new_empty(0, pool.width), 0
        super().__init__(Likelihood.of(self._buffer, Labels(), np.empty(0)), prior)

    def learn(self, labels: Labels, beta: Array, prior: Prior | None = None) -> None:
        """The arguments cover all labels so far, the new ones last. Their values, and the prior, may have changed."""
        old, new = len(self.pairs), len(labels)
        if new > len(self._buffer):
            grown = self._buffer.new_empty(max(new, 2 * old), self.pool.width)
            grown[:old] = self._buffer[:old]
            self._buffer = grown
        self._buffer[old:new] = self.rows(labels.pairs[old:])
        self.pairs, self.likelihood = labels.pairs, Likelihood.of(self._buffer[:new], labels, beta)
        self.prior = prior or self.prior
        self.solve(self.covariance)
        is_due = new > old and new >= self._tuned_at * (EXACT_GROWTH if self.exact else FAST_GROWTH)
        is_stale = new >= STALE_GROWTH * max(self._built_at, self.pool.width / 2) or new - old > self.pool.width
        if self.exact or prior or is_due or is_stale or new == self._tuned_at:
            self.rebuild()
        elif new > old:
            self._absorb(old)
        if is_due:
            self._tuned_at = new
            self.retune()

    def rebuild(self) -> None:
        super().rebuild()
        self._built_at, self._pool_variance, self._label_variance, self._unapplied = len(self.pairs), None, None, []

    def rows(self, pairs: Array) -> Tensor:
        return self.pool.rows(pairs, self.dtype)

    def pool_state(self) -> tuple[Array, Array]:
        """theta . z and z' H^-1 z for this rank's pairs."""
        if self._pool_variance is None:
            self._pool_variance = self.pool.variances(self.covariance)
        # Theta rides along with the downdates, so a round makes one pass over the pool.
        margin, fall = self.pool.margins_and_squared_norms(
            self.theta, torch.cat([self._buffer[:0], *self._unapplied]).T
        )
        self._pool_variance, self._unapplied = np.maximum(self._pool_variance - fall, 0), []
        return margin, self._pool_variance

    def left_out(self) -> tuple[Array, Array]:
        """Mean and variance of each label's margin as if no label on its pair had been seen."""
        if self._label_variance is None:
            self._label_variance = host(self.covariance.variance(self.likelihood.rows))
        margins = self.likelihood.margins(self.theta)
        return self.likelihood.leave_pair_out(margins, self._label_variance, self.weights, self.pairs)

    def precision_factor(self, theta: Tensor, prior: Prior, averaged: bool = False) -> Tensor:
        """L [d, d] in float64, with L L' the posterior's precision: H at `theta`.

        If `averaged`, doubt about an automatic prior is added.
        """
        likelihood = replace(self.likelihood, rows=self.likelihood.rows.to(torch.float64, copy=True))
        if averaged and prior.log_variance_std[0] and is_affordable(*likelihood.rows.shape):
            return averaged_factor(likelihood, prior.to(torch.float64), self.theta.double())
        likelihood.rows.mul_(like(np.sqrt(likelihood.curvature_at(theta)), theta)[:, None])
        gram = lower_gram(likelihood.rows)
        del likelihood
        return cholesky(prior.to(torch.float64).add_precision_to(gram))

    def _absorb(self, old: int) -> None:
        rows, weights = self.likelihood.rows, self.weights_at(self.theta)[old:]
        self.weights = np.r_[self.weights, weights]
        covariance, lost = self.covariance.observing(rows[old:], weights)
        self.covariance = covariance.folded()
        if self._pool_variance is not None:
            self._unapplied.append(lost)
        if self._label_variance is not None:
            fallen = self._label_variance - host((rows[:old] @ lost.T).square().sum(1))
            self._label_variance = np.r_[np.maximum(fallen, 0), host(self.covariance.variance(rows[old:]))]
