"""The posterior of the teachers' rationality, under a hierarchical normal model.

    beta[j, k] = 1 + level[j] + deviation[j, k]

Teacher j has a level, and deviates from it in each category k. So a category with few votes borrows from the others,
which is known as partial pooling.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from dal_trl.design.arrays import Array

# The prior standard deviation of a level.
LEVEL_STD = 0.7
# The standard deviations that the deviations may have, each with its prior probability.
DEVIATION_STDS = {0.1: 0.2, 0.25: 0.25, 0.5: 0.4, 0.9: 0.15}


class Ratings(NamedTuple):
    """A normal distribution for each teacher and category, [m, g] each.

    `shared_std` is the part of `std` that one teacher's categories have in common.
    """

    mean: Array
    std: Array
    shared_std: Array

    def times(self, factor: Array | float) -> "Ratings":
        return Ratings(self.mean * factor, self.std * factor, self.shared_std * factor)

    def quantile(self, level: float) -> Array:
        return self.mean + ndtri(level) * self.std

    def overall(self, category_share: Array) -> "Ratings":
        """[m]: each teacher's mean over the categories, weighed by `category_share`, which is [g] or [m, g]."""
        weighted = self.times(category_share)
        shared_std = weighted.shared_std.sum(1)
        independent_variance = np.abs(weighted.std**2 - weighted.shared_std**2).sum(1)
        return Ratings(weighted.mean.sum(1), np.sqrt(shared_std**2 + independent_variance), shared_std)


def pooled(precision: Array, shift: Array) -> Ratings:
    """The posterior, where each cell's votes have the log likelihood shift x - precision x^2 / 2 in x = beta - 1.

    Both arguments are [m, g]. The result is averaged over `DEVIATION_STDS`, which run along a leading axis here.
    """
    deviation_variance = np.array(list(DEVIATION_STDS))[:, None, None] ** 2
    # How far each cell is shrunk to its teacher's level: 1 with no votes, and 0 with very many.
    shrinkage = 1 / (1 + deviation_variance * precision)
    level_shift = (shrinkage * shift).sum(-1, keepdims=True)
    level_precision = (shrinkage * precision).sum(-1, keepdims=True)
    level_variance = 1 / (1 / LEVEL_STD**2 + level_precision)

    log_evidence_of_cells = (np.log(shrinkage) + deviation_variance * shrinkage * shift**2).sum((1, 2)) / 2
    log_evidence_of_levels = (np.log(level_variance) + level_variance * level_shift**2).sum((1, 2)) / 2
    log_prior = np.log(list(DEVIATION_STDS.values()))
    probability = softmax(log_evidence_of_cells + log_evidence_of_levels + log_prior)[:, None, None]

    means = shrinkage * (level_variance * level_shift + deviation_variance * shift)
    mean = (probability * means).sum(0)
    shared_variance = (probability * (shrinkage**2 * level_variance + (means - mean) ** 2)).sum(0)
    own_variance = (probability * deviation_variance * shrinkage).sum(0)
    return Ratings(1 + mean, np.sqrt(shared_variance + own_variance), np.sqrt(shared_variance))
