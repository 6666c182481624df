"""Which teacher may still be asked about which pair, and at what price."""

from typing import Any

import numpy as np

from dal_trl.design.arrays import Array, check_choice, host
from dal_trl.errors import InputError

REPEATS = ("other_teacher", "never", "always")
MONEY_ROUNDING = 1e-12
# A teacher that has passed this often in a category, and never answered there, is not taken through all of it.
PASSES_BEFORE_GIVING_UP = 100


class Availability:
    """Counts of queries that are answered or outstanding, held against repeats and capacity."""

    def __init__(
        self, categories: Array, shape: tuple[int, int], repeats: str, cost: Any, capacity: Any, available: Any
    ) -> None:
        check_choice("repeats", repeats, REPEATS)
        pairs, teachers = len(categories), shape[0]
        self.categories, self.repeats = categories, repeats
        self.cost = _per_teacher(cost, teachers, "cost", 1.0)
        if not np.isfinite(self.cost).all():
            raise InputError("`cost` must be finite.")
        # A free teacher is ranked as very cheap, so that gain still orders its pairs.
        self.price = np.maximum(self.cost, 1e-6 * (self.cost.max() or 1.0))
        self.capacity = _per_teacher(capacity, teachers, "capacity", np.inf)
        self.allowed = np.ones((pairs, teachers), bool) if available is None else host(available, bool).copy()
        if self.allowed.shape != (pairs, teachers):
            raise InputError(f"`available` must be [{pairs} pairs, {teachers} teachers], got {self.allowed.shape}.")
        self.barred = np.zeros(shape, bool)
        self._passes = np.zeros(shape, np.int64)
        self.asked = np.zeros((pairs, teachers), np.int32)
        self.asked_of_pair = np.zeros(pairs, np.int64)
        self.load = np.zeros(teachers, np.int64)
        self.cost_limit = np.inf

    @property
    def spend(self) -> float:
        return float((self.load * self.cost).sum())

    def count(self, pairs: Any, teachers: Any, change: int = 1) -> None:
        np.add.at(self.asked, (pairs, teachers), change)
        np.add.at(self.asked_of_pair, pairs, change)
        np.add.at(self.load, teachers, change)

    def withdraw(self, pairs: Array, teachers: Array) -> None:
        """These teachers passed on these pairs."""
        self.allowed[pairs, teachers] = False
        np.add.at(self._passes, (teachers, self.categories[pairs]), 1)
        for teacher, category in np.argwhere(self._passes >= PASSES_BEFORE_GIVING_UP):
            members = self.categories == category
            if not self.asked[members, teacher].any():
                self.allowed[members, teacher] = False

    def open(self, pairs: Array) -> Array:
        """[k, m]: whether each teacher may be asked about each of `pairs`."""
        affordable = self.spend + self.cost <= self.cost_limit * (1 + MONEY_ROUNDING)
        working = (self.load + 1 <= self.capacity) & affordable
        result = self.allowed[pairs] & (working[:, None] & ~self.barred).T[self.categories[pairs]]
        if self.repeats == "never":
            return result & (self.asked_of_pair[pairs] == 0)[:, None]
        return result if self.repeats == "always" else result & (self.asked[pairs] == 0)


def most_labels(available: Array, capacity: Array, repeats: str) -> float:
    """An upper bound on the labels that a pool can yield; `available` is [n, m]."""
    offered = available.sum(0).astype(float)
    total = np.minimum(np.where(offered > 0, np.inf, 0) if repeats == "always" else offered, capacity).sum()
    return float(min(total, available.any(1).sum()) if repeats == "never" else total)


def _per_teacher(values: Any, teachers: int, name: str, default: float) -> Array:
    if values is None:
        return np.full(teachers, default)
    if isinstance(values, list | tuple):
        values = [default if value is None else value for value in values]
    array = host(values)
    if array.shape != (teachers,) or not (array >= 0).all():
        raise InputError(f"`{name}` must be one number, 0 or more, for each of the {teachers} teachers; got {values}.")
    return array
