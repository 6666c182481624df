"""z' H^-1 z for the whole pool and for the labelled pairs, which are too costly to compute anew in every round."""

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, at, host, sample_of
from dal_trl.design.covariance import Covariance
from dal_trl.design.pool import Pool

# After a rebuild of H, so many pairs are checked. One factor serves for the whole pool if it brings this share of them
# to within this distance of their new log variance.
CHECKED_PAIRS = 256
SHARE_WITHIN = 0.95
LOG_VARIANCE_TOLERANCE = 0.05


class Variances:
    """The variances under one H. Each set is computed when it is first wanted, and then remembered.

    When H gains a few labels, `after` hands on what is known, so that only the fall in variance is left to compute.
    When H is rebuilt, `after_a_rebuild` does.
    """

    def __init__(
        self,
        covariance: Covariance,
        of_pool: Tensor | None = None,
        of_labels: Array | None = None,
        downdates: tuple[Tensor, ...] = (),
        labelled_at_rebuild: Array | None = None,
    ) -> None:
        self._covariance = covariance
        self._of_pool = of_pool
        self._of_labels = of_labels
        # What `_of_pool` has yet to take in.
        self._downdates = downdates
        self._labelled_at_rebuild = labelled_at_rebuild

    def of_pool(self, pool: Pool, theta: Tensor) -> tuple[Tensor, Tensor]:
        """theta . z and z' H^-1 z for this rank's pairs. Theta rides along, so that a round makes one pass."""
        if self._of_pool is None:
            self._of_pool = pool.variances(self._covariance)
        downdates = torch.cat([theta.new_empty(0, pool.width), *self._downdates])
        margins, fall = pool.margins_and_squared_norms(theta, downdates.T)
        self._of_pool = (self._of_pool - fall).clamp_min_(0)
        self._downdates = ()
        if self._labelled_at_rebuild is not None:
            self._of_pool = _rescaled(self._of_pool, pool, self._covariance, self._labelled_at_rebuild)
            self._labelled_at_rebuild = None
        return margins, self._of_pool

    def of_labels(self, rows: Tensor) -> Array:
        """[t], for the `rows` [t, d] of all labels that are in H."""
        if self._of_labels is None:
            self._of_labels = host(self._covariance.variance(rows))
        return self._of_labels

    def after(self, covariance: Covariance, downdate: Tensor, rows: Tensor) -> "Variances":
        """Under the `covariance` that is this one less D'D, for the `downdate` D. `rows` has the new labels too."""
        of_labels = None
        if self._of_labels is not None:
            old = len(self._of_labels)
            fallen = self._of_labels - host((rows[:old] @ downdate.T).square().sum(1))
            of_labels = np.r_[np.maximum(fallen, 0), host(covariance.variance(rows[old:]))]
        downdates = () if self._of_pool is None else (*self._downdates, downdate)
        return Variances(covariance, self._of_pool, of_labels, downdates, self._labelled_at_rebuild)

    def after_a_rebuild(self, covariance: Covariance, labelled: Array) -> "Variances":
        """The pool's are then good to a few per cent, which is enough to draw up a shortlist."""
        if self._of_pool is None:
            return Variances(covariance)
        return Variances(covariance, self._of_pool, None, self._downdates, labelled)


def _rescaled(earlier: Tensor, pool: Pool, covariance: Covariance, labelled: Array) -> Tensor:
    """A rebuild changes the variances of unlabelled pairs by nearly one factor. If not so, all are redone."""

    def exact(places: Array) -> Tensor:
        return covariance.variance(pool.own_rows(places, covariance.downdates.dtype)).to(earlier)

    labelled = np.unique(labelled[(labelled >= pool.local.start) & (labelled < pool.local.stop)]) - pool.start
    sample = np.setdiff1d(sample_of(len(earlier), CHECKED_PAIRS), labelled)
    if len(sample) < CHECKED_PAIRS / 2:
        return pool.variances(covariance)
    log_ratios = (exact(sample) / at(earlier, sample)).log()
    log_factor = log_ratios.nanmedian()
    # A pair of equal responses has no variance before or after.
    distances = (log_ratios - log_factor).abs().nan_to_num(nan=0.0)
    if (distances <= LOG_VARIANCE_TOLERANCE).double().mean() < SHARE_WITHIN or not log_factor.isfinite():
        return pool.variances(covariance)
    variances = earlier * log_factor.exp()
    for places in np.array_split(labelled, len(labelled) // pool.chunk_rows + 1):
        variances[torch.from_numpy(places).to(variances.device)] = exact(places)
    return variances
