"""What is believed of each teacher's rationality: a normal distribution for each cell, around the teacher's level.

beta[j, k] = 1 + level[j] + own[j, k]
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from dal_trl.design.arrays import Array

# The standard deviation of a level; and those that a cell's own part may have, with their chances.
LEVEL_SPREAD = 0.7
CATEGORY_SPREADS = {0.1: 0.2, 0.25: 0.25, 0.5: 0.4, 0.9: 0.15}


class Belief(NamedTuple):
    """Each is [m, g]. `shared` is the part of `std` that a teacher's cells have in common."""

    mean: Array
    std: Array
    shared: Array

    def times(self, factor: Array | float) -> "Belief":
        return Belief(*(part * factor for part in self))

    def quantile(self, level: float) -> Array:
        return self.mean + ndtri(level) * self.std

    def overall(self, share: Array) -> "Belief":
        """[m]: of each teacher's mean over categories, weighed by `share`, which is [g] or [m, g]."""
        mean, std, shared = self.times(share)
        return Belief(mean.sum(1), np.sqrt(shared.sum(1) ** 2 + np.abs(std**2 - shared**2).sum(1)), shared.sum(1))


def pooled(precision: Array, pull: Array) -> Belief:
    """The posterior, where each cell's votes have the log likelihood pull d - precision d^2 / 2 in d = beta - 1.

    It is averaged over the categories' spread, which runs along a leading axis here.
    """
    own_prior = np.array(list(CATEGORY_SPREADS))[:, None, None] ** 2
    borrowed = 1 / (1 + own_prior * precision)
    level_pull, level_precision = ((borrowed * part).sum(-1, keepdims=True) for part in (pull, precision))
    level_variance = 1 / (1 / LEVEL_SPREAD**2 + level_precision)
    evidence = (np.log(borrowed) + own_prior * borrowed * pull**2).sum((1, 2))
    evidence += (np.log(level_variance) + level_variance * level_pull**2).sum((1, 2))
    weight = softmax(evidence / 2 + np.log(list(CATEGORY_SPREADS.values())))[:, None, None]
    away = borrowed * (level_variance * level_pull + own_prior * pull)
    mean = (weight * away).sum(0)
    shared = (weight * (borrowed**2 * level_variance + (away - mean) ** 2)).sum(0)
    return Belief(1 + mean, np.sqrt(shared + (weight * own_prior * borrowed).sum(0)), np.sqrt(shared))
