"""How a shortlist's variances change as its members are picked."""

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.covariance import Covariance


class Kernel:
    """For a few rows z [s, d], under rank-one updates of H. It is a pivoted Cholesky factorisation of z H^-1 z'.

    It works on the host. Products use einsum, since numpy's BLAS threads would fight torch's for the same cores.

    Attributes:
        variance: [s], z' H^-1 z.
        influence: [s], the mean of (x' H^-1 z)^2 over the pool's x, or None if it is not wanted.
    """

    def __init__(self, rows: Tensor, covariance: Covariance, targets: Tensor | None) -> None:
        """`targets` [d, p] is H^-1 X' / sqrt(p), for a sample X of the pool."""
        self._kernel = host(covariance.kernel(rows))
        self.variance = np.maximum(self._kernel.diagonal(), 0)
        # With each pick the kernel loses a a', and the overlap a b' + b a'. These hold each a and b, [picks, s].
        self._factors = np.empty((0, len(rows)))
        self._partners = np.empty((0, len(rows)))
        self._overlap: Array | None = None
        self.influence: Array | None = None
        if targets is not None:
            covariances = rows @ targets
            self._overlap = host(covariances @ covariances.T)
            self.influence = self._overlap.diagonal().copy()

    def observe(self, member: int, weight: float) -> None:
        """Account for H += w z z', by the Sherman-Morrison formula."""
        scale = np.sqrt(weight / (1 + weight * self.variance[member]))
        factor = scale * (self._kernel[member] - _combined(self._factors[:, member], self._factors))
        if self._overlap is not None:
            overlap = self._overlap[member] - _combined(self._factors[:, member], self._partners)
            overlap -= _combined(self._partners[:, member], self._factors)
            partner = scale * overlap - scale**2 * overlap[member] * factor / 2
            self._partners = np.r_[self._partners, partner[None]]
            self.influence = np.maximum(self.influence - 2 * factor * partner, 0)
        self._factors = np.r_[self._factors, factor[None]]
        self.variance = np.maximum(self.variance - factor**2, 0)


def _combined(coefficients: Array, rows: Array) -> Array:
    return np.einsum("t,ts->s", coefficients, rows)
