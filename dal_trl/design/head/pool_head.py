"""A head on a pool's features, and how it is brought up to date as labels arrive.

In exact mode H is rebuilt after every fit. In fast mode theta is still refitted each time, but a label keeps the
weight that it entered H with until the next rebuild. The pool's variances then follow by low-rank updates.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, like
from dal_trl.design.covariance import cholesky, lower_gram
from dal_trl.design.head.averaging import averaged_factor, is_affordable
from dal_trl.design.head.fit import Fit, laplace_at, laplace_fit, with_tuned_prior
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.head.newton import fit_map
from dal_trl.design.head.row_store import RowStore
from dal_trl.design.head.variances import Variances
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.prior import Prior

# The prior is retuned once the labels have grown by this factor.
RETUNING_GROWTH_WHEN_EXACT = 1.2
RETUNING_GROWTH_WHEN_FAST = 2.0
# Fast mode also rebuilds H after this growth, once labels exceed half the features. By then their weights, which go
# stale, count for more in H than the prior does.
REBUILDING_GROWTH = 1.42


@dataclass(frozen=True)
class Head(Fit):
    """A fit in the pool's scaled units, and in the float type of its prior.

    Attributes:
        pairs: [t], the pair of each label.
        tuned_at, built_at: how many labels there were when the prior was last retuned, and H last rebuilt.
    """

    pool: Pool
    exact: bool
    pairs: Array
    row_store: RowStore
    variances: Variances
    tuned_at: int
    built_at: int

    @property
    def dtype(self) -> torch.dtype:
        return self.theta.dtype

    def rows(self, pairs: Array) -> Tensor:
        """z [k, d]."""
        return self.pool.rows(pairs, self.dtype)

    def margins_and_variances(self) -> tuple[Tensor, Tensor]:
        """theta . z and z' H^-1 z for this rank's pairs."""
        return self.variances.of_pool(self.pool, self.theta)

    def leave_pair_out(self) -> tuple[Array, Array]:
        """The mean and variance [t] of each label's margin, as if no label on its pair had been seen."""
        variances = self.variances.of_labels(self.likelihood.rows)
        return self.likelihood.leave_pair_out(self.likelihood.margins(self.theta), variances, self.weights, self.pairs)

    def precision_factor(self, theta: Tensor, prior: Prior, averaged: bool = False) -> Tensor:
        """L [d, d] in float64, with L L' the posterior's precision: H at `theta`.

        If `averaged`, the uncertainty about an automatic prior is added.
        """
        likelihood = replace(self.likelihood, rows=self.likelihood.rows.to(torch.float64, copy=True))
        if averaged and prior.log_variance_std[0] and is_affordable(*likelihood.rows.shape):
            return averaged_factor(likelihood, prior.to(torch.float64), self.theta.double())
        # The copy of the rows may be large, so it is weighted in place and let go before H is factorised.
        gram = lower_gram(likelihood.rows.mul_(like(np.sqrt(likelihood.curvature_at(theta)), theta)[:, None]))
        del likelihood
        return cholesky(prior.to(torch.float64).add_precision_to(gram))


def unlabelled_head(pool: Pool, prior: Prior, exact: bool) -> Head:
    no_rows = prior.mean.new_empty(0, pool.width)
    fit = laplace_fit(Likelihood.of(no_rows, Labels(), np.empty(0)), prior)
    return Head(
        **vars(fit),
        pool=pool,
        exact=exact,
        pairs=np.empty(0, np.int64),
        row_store=RowStore(no_rows),
        variances=Variances(fit.covariance),
        tuned_at=0,
        built_at=0,
    )


def fit_head(previous: Head, labels: Labels, beta: Array, new_prior: Prior | None = None) -> Head:
    """`labels` and `beta` [t] cover all labels so far, the new ones last. The values of the old may have changed."""
    old = len(previous.pairs)
    count = len(labels)
    row_store = previous.row_store.appended(old, previous.rows(labels.pairs[old:]))
    likelihood = Likelihood.of(row_store.first(count), labels, beta)
    prior = new_prior or previous.prior
    theta = fit_map(likelihood, prior, previous.theta, previous.covariance)
    head = replace(previous, likelihood=likelihood, prior=prior, theta=theta, pairs=labels.pairs, row_store=row_store)

    growth = RETUNING_GROWTH_WHEN_EXACT if head.exact else RETUNING_GROWTH_WHEN_FAST
    if count > old and count >= growth * head.tuned_at:
        head = _rebuilt(head, with_tuned_prior(laplace_at(theta, likelihood, prior)))
        return replace(head, tuned_at=count)
    if head.exact or new_prior is not None or _is_stale(head, old):
        return _rebuilt(head, laplace_at(theta, likelihood, prior))
    if count > old:
        return _with_new_labels_in_h(head, old)
    return head


def _is_stale(head: Head, old: int) -> bool:
    count = len(head.pairs)
    has_grown = count >= REBUILDING_GROWTH * max(head.built_at, head.pool.width / 2)
    is_cheaper_anew = count - old > head.pool.width
    # The same labels come again when their teachers have been rated anew, which changes their weights.
    is_fitted_again = count == head.tuned_at
    return has_grown or is_cheaper_anew or is_fitted_again


def _rebuilt(head: Head, fit: Fit) -> Head:
    variances = Variances(fit.covariance)
    if head.pool.is_large and not head.exact:
        variances = head.variances.after_a_rebuild(fit.covariance, head.pairs)
    return replace(head, **vars(fit), variances=variances, built_at=len(head.pairs))


def _with_new_labels_in_h(head: Head, old: int) -> Head:
    """A low-rank update, for the labels from number `old` on."""
    rows = head.likelihood.rows
    new_weights = head.likelihood.curvature_at(head.theta)[old:]
    covariance, downdate = head.covariance.observing(rows[old:], new_weights)
    covariance = covariance.folded()
    variances = head.variances.after(covariance, downdate, rows)
    return replace(head, weights=np.r_[head.weights, new_weights], covariance=covariance, variances=variances)
