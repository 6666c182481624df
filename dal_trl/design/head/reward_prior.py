"""What is believed of a reward's head before its labels.

    theta = start + a v + b s + rest

v is the judges' head and s the signals' equal sum, where there are any. The labels settle a and b. The rest has a
block of the prior for the features, one for the signals within categories, and one for each signal.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.head.fit import Fit
from dal_trl.design.pool import Pool
from dal_trl.design.prior import Prior

# The kinds of column.
FEATURE, SIGNAL, SIGNAL_IN_CATEGORY = range(3)
# Logits are expected to have this standard deviation. With no such anchor, a few labels would send the prior's
# variance to zero or to infinity.
LOGIT_STD = 1.5
# The hyperprior's standard deviation of a block's log variance. A signal may be noise or upside down, so it has more.
FEATURES_LOG_VARIANCE_STD = 1.0
SIGNAL_LOG_VARIANCE_STD = 2.0
# How far the signals may be from their equal sum, as a share of the logits' standard deviation.
UNEVENNESS = 0.4
# The standard deviation of b, as a share of its mean.
EQUAL_SUM_STD = 0.7
# Signals get their full weight once they give this share of the logits' standard deviation, and never less than that.
WELL_EXPLAINED = 0.6
LEAST_SIGNAL_WEIGHT = 1 / 16
# So many pairs tell the size of the signals.
SAMPLE = 1024
# float32 does for a fit whose Hessian is expected to have a condition number below this.
FLOAT32_CONDITION_LIMIT = 1e6


@dataclass(frozen=True)
class Direction:
    """A `vector` [d] that theta is expected to have in it, with a normal prior on its coefficient."""

    vector: Tensor
    mean: float
    std: float

    def coefficient_in(self, fit: Fit) -> float:
        """The coefficient's posterior mean, where this is the first direction of the fit's prior."""
        prior = fit.prior
        return self.mean + self.std * float(prior.directions[0] @ prior.solve(fit.theta - prior.mean))


@dataclass(frozen=True)
class Signals:
    """s [d], and a `sample` [k, d] of the pool with all columns but the signals set to 0."""

    equal_sum: Tensor
    sample: Tensor


@dataclass(frozen=True)
class RewardPrior:
    """`plain` has no direction yet. `margin_std` is the standard deviation that theta . z is expected to have."""

    plain: Prior
    margin_std: float
    signals: Signals | None

    def signal_weight(self, theta: Tensor) -> float:
        """The mean of b, from a head that was fitted with b = 1. Weak signals would drown a weak head."""
        assert self.signals is not None
        explained = float((self.signals.sample @ theta).square().mean()) / (WELL_EXPLAINED * self.margin_std) ** 2
        return float(np.clip(explained**2, LEAST_SIGNAL_WEIGHT, 1))

    def with_directions(self, judges: Direction | None, last: Prior, signal_weight: float = 1.0) -> Prior:
        """With the judges' head and the signals' sum, and with the variances that `last` has learned."""
        directions = [judges] if judges else []
        if self.signals:
            directions.append(Direction(self.signals.equal_sum, signal_weight, EQUAL_SUM_STD * signal_weight))
        expected_variance = self.plain.expected_variance.copy()
        expected_variance[1:] *= signal_weight**2
        return replace(
            self.plain,
            mean=self.plain.mean + sum(direction.mean * direction.vector for direction in directions),
            directions=torch.stack([direction.std * direction.vector for direction in directions]),
            expected_variance=expected_variance,
            variance=last.variance * expected_variance / last.expected_variance,
        )


def reward_prior(
    pool: Pool, column_kinds: Array, precision: float | None, start: Array | None, typical_beta: float, exact: bool
) -> RewardPrior:
    """`precision` and `start` [d] are in the units of z. With no precision, the features' variance is learned."""
    margin_std = LOGIT_STD / typical_beta
    sample = host(pool.rows(pool.sample(SAMPLE), torch.float64)) if column_kinds.any() else None
    # The pool is scaled so that its rows have a mean square of 1.
    mean_squares = np.ones(1) if sample is None else _mean_squares_by_block(sample, column_kinds)
    is_features = np.arange(len(mean_squares)) == 0
    block_std = margin_std * np.where(is_features, 1, UNEVENNESS)
    variance = block_std**2 / np.where(mean_squares > 0, mean_squares, 1)
    log_variance_std = np.where(is_features, FEATURES_LOG_VARIANCE_STD, SIGNAL_LOG_VARIANCE_STD)
    if precision is not None:
        variance[0] = pool.scale**2 / precision
        log_variance_std[0] = 0

    mean = torch.from_numpy(np.zeros(pool.width) if start is None else start).to(pool.device) * pool.units
    condition_number = typical_beta**2 * min(pool.size, 10 * pool.width) * variance.max()
    if not exact and condition_number < FLOAT32_CONDITION_LIMIT and pool.fits_float32:
        mean = mean.float()
    plain = Prior(mean, mean.new_empty(0, pool.width), _blocks(column_kinds), variance, variance, log_variance_std)
    if sample is None:
        return RewardPrior(plain, margin_std, None)
    equal_sum = _equal_sum(sample, column_kinds, margin_std)
    return RewardPrior(
        plain, margin_std, Signals(like(equal_sum, mean), like(sample * (column_kinds != FEATURE), mean))
    )


def _blocks(column_kinds: Array) -> Array:
    """[d]: 0 for the features, 1 for the signals within categories, and from 2 on one for each signal."""
    blocks = np.where(column_kinds == SIGNAL_IN_CATEGORY, 1, 0)
    blocks[column_kinds == SIGNAL] = 2 + np.arange((column_kinds == SIGNAL).sum())
    return blocks


def _mean_squares_by_block(sample: Array, column_kinds: Array) -> Array:
    """[blocks]: the mean squared norm of all columns of the block's kind."""
    by_kind = np.bincount(column_kinds, (sample**2).mean(0), 3)
    return by_kind[[FEATURE, SIGNAL_IN_CATEGORY, *[SIGNAL] * (column_kinds == SIGNAL).sum()]]


def _equal_sum(sample: Array, column_kinds: Array, margin_std: float) -> Array:
    """s [d], at the size at which it alone would give the margins all of their standard deviation."""
    is_signal = column_kinds == SIGNAL
    size = np.sqrt((sample[:, is_signal].sum(1) ** 2).mean())
    return is_signal * margin_std / (size or 1)
