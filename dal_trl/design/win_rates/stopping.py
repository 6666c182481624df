"""Whether the winner is clear, in a way that stays valid however often it is asked.

Each policy has a confidence sequence by betting (Waudby-Smith and Ramdas 2024), from its trusted labels alone. With
the stated chance, such a bound holds after every label at once.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from dal_trl.design.arrays import Array
from dal_trl.design.win_rates.estimates import Votes

# The capital is split evenly between gamblers, who each stake one of these shares of theirs on every label.
STAKES = np.array([0.04, 0.08, 0.14, 0.22, 0.33, 0.48, 0.66, 0.85])
SMALLEST_MEAN = 1e-6


def log_capital(labels: Array, mean: float) -> float:
    """From betting that the labels' mean is above `mean`. If it is not, the capital is a supermartingale."""
    by_gambler = np.log1p(STAKES[:, None] * (labels / mean - 1)).sum(1)
    return float(np.logaddexp.reduce(by_gambler)) - math.log(len(STAKES))


def lower_bound(labels: Array, alpha: float) -> float:
    """By Ville's inequality, the chance that it is ever above the mean of labels in [0, 1] is at most `alpha`."""

    def excess(mean: float) -> float:
        return log_capital(labels, mean) + math.log(alpha)

    return brentq(excess, SMALLEST_MEAN, 1.0, xtol=1e-5) if excess(SMALLEST_MEAN) > 0 else 0.0


def bounds(policies: Sequence[Votes], confidence: float) -> tuple[Array, Array]:
    """The lower and the upper bounds [policies + 1], with the baseline last.

    To name a wrong winner, the true winner's upper bound must fail, or another policy's lower bound. That is one
    bound for each policy, so they share the chance of error.
    """
    alpha = (1 - confidence) / len(policies)
    lower = [votes.with_the_equal(lower_bound(votes.labels, alpha)) for votes in policies]
    upper = [votes.with_the_equal(1 - lower_bound(1 - votes.labels, alpha)) for votes in policies]
    return np.array([*lower, 0.5]), np.array([*upper, 0.5])


def still_in_the_running(policies: Sequence[Votes], confidence: float) -> Array:
    """[policies + 1]: whether each could be the best. One that is the baseline on every prompt is not counted."""
    lower, upper = bounds(policies, confidence)
    differs = np.array([*(len(votes.trusted) > 0 for votes in policies), True])
    return differs & (upper >= lower.max())
