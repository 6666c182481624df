"""The head and its covariance, kept up to date as labels arrive."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import Covariance, cholesky, lower_gram
from dal_trl.design.head.averaging import STRENGTH_DOUBT, Prior, averaged_covariance, inverse_factor, is_affordable
from dal_trl.design.head.likelihood import MAX_NEWTON_STEPS, Likelihood, fit_map
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool

# The automatic prior has a log-normal hyperprior, centred where logits have this standard deviation.
# Without it a few labels send the evidence's optimum to zero or to infinity.
EXPECTED_LOGIT_SPREAD = 1.5
HYPERPRIOR_SPREAD = 1.0
TUNING_STRIDE, MOST_TRIALS = 0.6, 16
# Labels grow by these factors between retunings of the prior.
EXACT_GROWTH, FAST_GROWTH = 1.2, 2.0
# Fast mode rebuilds H then, and also after this growth once labels exceed half the features: by then their
# weights, which go stale, count for more in H than the prior does.
STALE_GROWTH = 1.42
FLOAT32_CONDITION_LIMIT = 1e6


class HeadFit:
    """MAP head and Laplace covariance, in the pool's scaled units.

    In exact mode H is rebuilt in float64 after every fit. In fast mode the head is still refitted each time, but a
    label keeps the weight it entered H with until the next rebuild, so the pool's variances follow by low-rank
    updates.
    """

    _pool_variance: Array | None
    _label_variance: Array | None
    _unapplied: list[Tensor]  # downdates that `_pool_variance` has yet to take in

    def __init__(
        self,
        pool: Pool,
        prior_precision: float | None,
        prior_mean: Array | None,
        typical_beta: float,
        exact: bool,
        cautious: bool,
    ) -> None:
        self.pool, self.exact, self._cautious = pool, exact, cautious
        self._tunes_prior = prior_precision is None
        self._expected_precision = (typical_beta / EXPECTED_LOGIT_SPREAD) ** 2
        self.prior_precision = prior_precision / pool.scale**2 if prior_precision else self._expected_precision
        float32_will_do = (
            typical_beta**2 * min(pool.size, 10 * pool.width) / self.prior_precision < FLOAT32_CONDITION_LIMIT
            and 1e-12 < pool.scale < 1e12
        )
        self.dtype = torch.float32 if float32_will_do and not exact else torch.float64
        self._buffer = torch.empty(0, pool.width, dtype=self.dtype, device=pool.device)
        self.prior_mean = like(
            np.zeros(pool.width) if prior_mean is None else prior_mean * host(pool.units), self._buffer
        )
        self.theta = self.prior_mean
        self.likelihood = Likelihood.of(self._buffer, Labels(), np.empty(0))
        self._pairs: Array = np.empty(0, np.int64)
        self._tuned_at = 0
        self._rebuild()

    def add(self, labels: Labels, beta: Array) -> None:
        """Take in new labels. The arguments cover all labels so far, the new ones last."""
        self._pairs = labels.pairs
        old, new = len(self.likelihood.y), len(labels)
        if new > len(self._buffer):
            grown = self._buffer.new_empty(max(new, 2 * old), self.pool.width)
            grown[:old] = self._buffer[:old]
            self._buffer = grown
        self._buffer[old:new] = self.pool.rows(labels.pairs[old:], self.dtype)
        self.likelihood = Likelihood.of(self._buffer[:new], labels, beta)
        self._fit()
        if new == old:
            return
        due = new >= self._tuned_at * (EXACT_GROWTH if self.exact else FAST_GROWTH)
        is_stale = new >= STALE_GROWTH * max(self._built_at, self.pool.width / 2)
        if due or is_stale or self.exact:
            self._rebuild()
        else:
            self._absorb(old)
        if due:
            self._tuned_at = new
            self._tune_prior()

    def reweigh(self, beta: Array) -> None:
        """Refit after the teachers' rationality has changed."""
        self.likelihood.beta = beta
        self._fit()
        if self.exact or self._tuned_at == len(beta):
            self._rebuild()

    def current_weights(self) -> Array:
        return self.likelihood.derivatives(self.likelihood.margins(self.theta))[1]

    def pool_state(self) -> tuple[Array, Array]:
        """theta . z and z' H^-1 z for this rank's pairs."""
        if self._pool_variance is None:
            self._pool_variance, self._unapplied = self.pool.variances(self.covariance), []
        # Theta rides along with each downdate, so a round makes one pass over the pool.
        for lost in self._unapplied or [self._buffer[:0]]:
            margin, fall = self.pool.margins_and_squared_norms(self.theta, lost.T)
            self._pool_variance = np.maximum(self._pool_variance - fall, 0)
        self._unapplied = []
        return margin, self._pool_variance

    def margins_under(self, prior_precision: float) -> Array:
        """theta . z for this rank's pairs, had the head been fitted with another prior; roughly, on a large pool."""
        steps = 1 if self.pool.is_large and not self.exact else MAX_NEWTON_STEPS
        theta = fit_map(self.likelihood, self.prior_mean, prior_precision, self.theta, self.covariance, steps)
        return self.pool.margins(theta)

    def left_out(self) -> tuple[Array, Array]:
        """Mean and variance of each label's margin as if no label on its pair had been seen."""
        margins = self.likelihood.margins(self.theta)
        return self.likelihood.left_out(margins, self._variance_of_labels(), self._weights, self._pairs)

    def solve(self, likelihood: Likelihood) -> Tensor:
        """The MAP head for another likelihood, in float64, under this prior."""
        return fit_map(likelihood, self.prior_mean.double(), self.prior_precision, self.theta.double())

    def precision_factor(self, theta: Tensor, scale_variance: float = 0.0) -> Tensor:
        """L [d, d] in float64, with L L' the posterior's precision: H at `theta`, unless the prior is automatic.

        Then it allows for doubt about the prior, and for `scale_variance`, the relative doubt about theta's size.
        """
        likelihood = replace(self.likelihood, rows=self.likelihood.rows.to(torch.float64, copy=True))
        if self._tunes_prior and is_affordable(*likelihood.rows.shape):
            covariance = averaged_covariance(likelihood, self.prior_mean.double(), self.theta.double(), self._prior_at)
            return inverse_factor(covariance.addr_(theta, theta, alpha=scale_variance))
        weights = likelihood.derivatives(likelihood.margins(theta))[1]
        likelihood.rows *= like(np.sqrt(weights), theta)[:, None]
        gram = lower_gram(likelihood.rows)
        del likelihood
        return cholesky(gram, self.prior_precision)

    def _fit(self) -> None:
        self.theta = fit_map(self.likelihood, self.prior_mean, self.prior_precision, self.theta, self.covariance)

    def _rebuild(self) -> None:
        self._weights = self.current_weights()
        self._built_at = len(self._weights)
        self.covariance = Covariance.of(self.likelihood.weighted_rows(self._weights), self.prior_precision)
        self._pool_variance, self._label_variance, self._unapplied = None, None, []

    def _absorb(self, old: int) -> None:
        rows, weights = self.likelihood.rows, self.current_weights()[old:]
        self._weights = np.r_[self._weights, weights]
        self.covariance, lost = self.covariance.observing(
            rows[old:] * like(np.sqrt(weights), rows)[:, None], in_place=True
        )
        self._unapplied.append(lost)
        if self._label_variance is not None:
            fallen = self._label_variance - host((rows[:old] @ lost.T).square().sum(1))
            self._label_variance = np.r_[np.maximum(fallen, 0), host(self.covariance.variance(rows[old:]))]

    def _tune_prior(self) -> None:
        """Climb the evidence in log lambda: stride until it falls, then take the top of a parabola."""
        if not self._tunes_prior:
            return
        start = math.log(self.prior_precision)
        tried = {0: (self._log_evidence(), self.theta)}
        while len(tried) < MOST_TRIALS:
            best = max(tried, key=lambda stride: tried[stride][0])
            untried = [stride for stride in (best - 1, best + 1) if stride not in tried]
            if not untried:
                below, at, above = (tried[best + side][0] for side in (-1, 0, 1))
                self.theta = tried[best][1]
                self._set_prior(start + TUNING_STRIDE * (best + (above - below) / (2 * (2 * at - above - below) or 1)))
                return
            self.theta = tried[best][1]
            self._set_prior(start + TUNING_STRIDE * untried[0])
            tried[untried[0]] = self._log_evidence(), self.theta

    def _set_prior(self, log_precision: float) -> None:
        self.prior_precision = math.exp(log_precision)
        self._fit()
        self._rebuild()

    def _log_evidence(self) -> float:
        """log p(labels | lambda) + log p(lambda), up to a constant.

        Laplace's value alone favours too strong a prior while labels are fewer than features, so it is corrected
        pair by pair. A `cautious` fit, whose weights are themselves guesses, keeps that lean: it measured better.
        """
        likelihood, precision = self.likelihood, self.prior_precision
        margins = likelihood.margins(self.theta)
        laplace = -likelihood.loss(margins) - precision * float((self.theta - self.prior_mean).square().sum()) / 2
        laplace += (self.pool.width * math.log(precision) - self.covariance.log_det) / 2
        hyperprior = self._log_hyperprior(precision)
        if self._cautious:
            return laplace + hyperprior
        return (
            laplace + likelihood.laplace_correction(margins, self._variance_of_labels(), self._numbered()) + hyperprior
        )

    def _prior_at(self, log_change: float) -> Prior:
        precision = self.prior_precision * math.exp(log_change)
        return Prior(precision, self._log_hyperprior(precision, STRENGTH_DOUBT))

    def _log_hyperprior(self, precision: float, spread: float = HYPERPRIOR_SPREAD) -> float:
        return -((math.log(precision / self._expected_precision) / spread) ** 2) / 2

    def _numbered(self) -> Array:
        """Each label's pair, numbered from 0 among the labelled ones."""
        return np.unique(self._pairs, return_inverse=True)[1]

    def _variance_of_labels(self) -> Array:
        if self._label_variance is None:
            self._label_variance = host(self.covariance.variance(self.likelihood.rows))
        return self._label_variance
