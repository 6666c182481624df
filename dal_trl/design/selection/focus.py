"""Which pairs are close enough to be worth asking about while labels are thin."""

from functools import cached_property

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.head.carried import Fit

# With few labels to a feature the prior shrinks every margin, w is nearly level, and gain follows the length of z
# rather than doubt about the winner. Looking only at the closest pairs puts that doubt back.
DEFAULT_FOCUS, SAMPLE = 0.06, 2048
# The share of its gain that a pair out of focus keeps.
OUT_OF_FOCUS = 0.02
# Closeness is judged by a head with this many times the prior, which follows less of the labels' noise.
STEADINESS = 4.0


class Focus:
    """For one batch. `priority` is a uniform draw for each pair of the pool, the same on every rank."""

    def __init__(self, fit: Fit, priority: Array) -> None:
        self._fit, self._priority = fit, priority

    def members(self, focus: float, unasked: Array, count: int) -> Array:
        """For this rank's pairs: whether each is as close as the closest `focus` of the unasked ones, which are never
        so few that a batch of `count` has no choice.
        """
        pool = self._fit.pool
        share = max(focus, 4 * count / max(unasked.sum(), 1))
        if share >= 1:
            return np.ones_like(unasked[pool.local])
        sampled = (unasked & (self._priority < SAMPLE / unasked.sum()))[pool.local]
        return self._distance <= np.quantile(np.concatenate(pool.group.gather(self._distance[sampled])), share)

    @cached_property
    def _distance(self) -> Array:
        return np.abs(self._fit.margins_under(STEADINESS * self._fit.prior_precision))
