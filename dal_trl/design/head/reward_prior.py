"""What is believed of a reward's head before its labels.

    theta = start + a w + b s + rest

w is the judges' head and s the signals' equal sum, where there are any. The labels settle a and b. The rest has a
block for the features, one for each signal, and one for the signals within a category.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.head.fit import Fit
from dal_trl.design.pool import Pool
from dal_trl.design.prior import Prior

FEATURE, SIGNAL, SIGNAL_IN_CATEGORY = range(3)
# Logits are expected to have this standard deviation. With no such anchor, a few labels would send the prior's
# strength to zero or to infinity.
LOGIT_SPREAD = 1.5
# The standard deviation of a block's log variance. A signal may be noise or upside down, so each has a long tail.
DOUBT, SIGNAL_DOUBT = 1.0, 2.0
# How far signals may be from their equal sum, as a share of the logits' spread. b is 1, give or take so much.
UNEVEN, SUM_DOUBT = 0.4, 0.7
# Signals are heeded in full once they give this share of the spread, and never less than the least.
WELL_EXPLAINED, LEAST_HEEDED = 0.6, 1 / 16
FLOAT32_CONDITION_LIMIT = 1e6


@dataclass(frozen=True)
class Hint:
    """A direction [d] that theta is expected to have in it, with a coefficient of this mean and standard deviation."""

    direction: Tensor
    mean: float
    spread: float

    def weight_in(self, fit: Fit) -> float:
        """The coefficient's posterior mean, where this is the first direction of the fit's prior."""
        prior = fit.prior
        return self.mean + self.spread * float(prior.directions[0] @ prior.solve(fit.theta - prior.mean))


class RewardPrior:
    """`kinds` [d] says what each column is. `precision` and `start` are in the units of z; None is automatic."""

    def __init__(
        self, pool: Pool, kinds: Array, precision: float | None, start: Array | None, typical_beta: float, exact: bool
    ) -> None:
        self.spread, self.has_signals = LOGIT_SPREAD / typical_beta, bool(kinds.any())
        signals = np.flatnonzero(kinds == SIGNAL)
        blocks = np.where(kinds == SIGNAL, 1 + np.cumsum(kinds == SIGNAL), kinds // SIGNAL_IN_CATEGORY)
        sizes: Array = np.ones(1)
        equal, sample = np.zeros(pool.width), np.empty((0, pool.width))
        if self.has_signals:
            sample = host(pool.rows(pool.sample(1024), torch.float64))
            sizes = np.bincount(kinds, (sample**2).mean(0), 3)[[FEATURE, SIGNAL_IN_CATEGORY, *[SIGNAL] * len(signals)]]
            equal[signals] = self.spread / (np.sqrt((sample[:, signals].sum(1) ** 2).mean()) or 1)
        is_rest = np.arange(len(sizes)) == 0
        expected = (self.spread * np.where(is_rest, 1, UNEVEN)) ** 2 / np.where(sizes > 0, sizes, 1)
        doubt = np.where(is_rest, DOUBT, SIGNAL_DOUBT)
        if precision:
            expected[0], doubt[0] = pool.scale**2 / precision, 0
        condition = typical_beta**2 * min(pool.size, 10 * pool.width) * expected.max()
        float32_will_do = not exact and condition < FLOAT32_CONDITION_LIMIT and 1e-12 < pool.scale < 1e12
        mean = torch.from_numpy(np.zeros(pool.width) if start is None else start).to(pool.device) * pool.units
        mean = mean.float() if float32_will_do else mean
        self.plain = replace(
            Prior.isotropic(mean, 1.0),
            blocks=blocks,
            variance=expected,
            expected_variance=expected,
            log_variance_std=doubt,
        )
        self._sum, self._of_signals = like(equal, mean), like(sample * (kinds > 0), mean)

    def heed(self, theta: Tensor) -> float:
        """How far to heed the signals, from a head that heeds them in full. Weak ones would drown a weak head."""
        explained = float((self._of_signals @ theta).square().mean()) / (WELL_EXPLAINED * self.spread) ** 2
        return float(np.clip(explained**2, LEAST_HEEDED, 1))

    def given(self, judges: Hint | None, last: Prior, heed: float = 1.0) -> Prior:
        """With the judges' head and the signals' sum, and the strengths that `last` has learned."""
        plain, hints = self.plain, [judges] if judges else []
        if self.has_signals:
            hints.append(Hint(self._sum, heed, SUM_DOUBT * heed))
        expected = plain.expected_variance * np.where(np.arange(len(plain.log_variance_std)), heed**2, 1)
        return replace(
            plain,
            mean=plain.mean + sum(hint.mean * hint.direction for hint in hints),
            directions=torch.stack([hint.spread * hint.direction for hint in hints]),
            expected_variance=expected,
            variance=last.variance * expected / last.expected_variance,
        )
