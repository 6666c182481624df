"""z' H^-1 z for the whole pool and for the labelled pairs, which are too costly to compute anew in every round."""

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.covariance import Covariance
from dal_trl.design.pool import Pool


class Variances:
    """The variances under one H. Each set is computed when it is first wanted, and then remembered.

    When H gains a few labels, `after` hands on what is known, so that only the fall in variance is left to compute.
    """

    def __init__(
        self,
        covariance: Covariance,
        of_pool: Tensor | None = None,
        of_labels: Array | None = None,
        downdates: tuple[Tensor, ...] = (),
    ) -> None:
        self._covariance = covariance
        self._of_pool = of_pool
        self._of_labels = of_labels
        self._downdates = downdates  # those that `_of_pool` has yet to take in

    def of_pool(self, pool: Pool, theta: Tensor) -> tuple[Tensor, Tensor]:
        """theta . z and z' H^-1 z for this rank's pairs. Theta rides along, so that a round makes one pass."""
        if self._of_pool is None:
            self._of_pool = pool.variances(self._covariance)
        downdates = torch.cat([theta.new_empty(0, pool.width), *self._downdates])
        margins, fall = pool.margins_and_squared_norms(theta, downdates.T)
        self._of_pool = (self._of_pool - fall).clamp_min_(0)
        self._downdates = ()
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
        return Variances(covariance, self._of_pool, of_labels, downdates)
