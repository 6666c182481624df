"""What a query gains, and how a shortlist's gains change as its members are picked."""

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.covariance import Covariance

# tau, in logits: what the features are taken to miss in a pair, until teachers who share pairs show otherwise.
USUAL_RESIDUAL = 4.0


def novelty(times_asked: Array, residual: float = USUAL_RESIDUAL) -> Array:
    """The share of its gain that a pair keeps after n votes, which share its own term e ~ N(0, tau^2).

    Together they weigh n w / (1 + n w tau^2), with w = 1/4.
    """
    shared = residual**2 / 4
    return (1 + shared) / (1 + times_asked * shared) / (1 + (times_asked + 1) * shared)


def gain(weight: Array, variance: Array, reach: Array | None) -> Array:
    """D-optimal: log(1 + w v), with v = z' H^-1 z.

    I-optimal, given reach = mean over the pool's x of (x' H^-1 z)^2: w reach / (1 + w v), the fall in mean variance.
    """
    if reach is None:
        return np.log1p(weight * variance[:, None])
    return weight * reach[:, None] / (1 + weight * variance[:, None])


class Shortlist:
    """Variance and reach of a few rows, on the host, under rank-one updates of H.

    Products use einsum: numpy's BLAS threads would fight torch's for the same cores.
    """

    def __init__(self, rows: Tensor, covariance: Covariance, targets: Tensor | None, most_picks: int) -> None:
        """`targets` [d, p] is H^-1 X' / sqrt(p) for a sample X of the pool, or None for the D criterion."""
        self._kernel = host(covariance.kernel(rows))
        self.variance = np.maximum(self._kernel.diagonal(), 0)
        self.reach: Array | None = None
        self._lost = np.empty((most_picks, len(rows)))
        self._picks = 0
        if targets is not None:
            cross = rows @ targets
            self._overlap = host(cross @ cross.T)
            self._lost_overlap = np.empty_like(self._lost)
            self.reach = self._overlap.diagonal().copy()

    def observe(self, member: int, weight: float) -> None:
        """Account for H += w z z'."""
        lost = self._lost[: self._picks]
        column = self._kernel[member] - np.einsum("t,ts->s", lost[:, member], lost)
        share = np.sqrt(weight / (1 + weight * self.variance[member]))
        self._lost[self._picks] = new = share * column
        self.variance = np.maximum(self.variance - new**2, 0)
        if self.reach is not None:
            # The overlap matrix loses a b' + b a' with each pick: a is `new`, b is `partner`.
            partners = self._lost_overlap[: self._picks]
            overlap = self._overlap[member] - np.einsum("t,ts->s", lost[:, member], partners)
            overlap -= np.einsum("t,ts->s", partners[:, member], lost)
            self._lost_overlap[self._picks] = partner = share * overlap - share**2 * overlap[member] * new / 2
            self.reach = np.maximum(self.reach - 2 * new * partner, 0)
        self._picks += 1
