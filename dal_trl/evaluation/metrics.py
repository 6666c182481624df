"""Held-out figures. A `lead` is the better response's reward minus the worse one's."""

import math
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array


def hits(lead: Array) -> Array:
    """1 where the better response leads, 0 where it trails, and half where they are level."""
    return (np.sign(lead) + 1) / 2


def log_losses(lead: Array) -> Array:
    return np.logaddexp(0, -lead)


def mean_and_error(values: Any, groups: Any = None) -> tuple[float, float]:
    """The mean and its standard error; values in one of `groups`, such as a prompt, are not independent."""
    values = np.asarray(values, float)
    members = np.arange(len(values)) if groups is None else np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(members, values - values.mean())
    count = len(totals)
    return float(values.mean()), math.sqrt((totals**2).sum() * count / max(count - 1, 1)) / len(values)
