"""Which teacher may still be asked about which pair, and at what price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dal_trl.design.arrays import Array, check_choice, host
from dal_trl.design.setting import Setting
from dal_trl.errors import InputError

REPEATS = ("other_teacher", "never", "always")
MONEY_ROUNDING = 1e-12
# A teacher that has passed this often in a category, and never answered there, is not taken through all of it.
PASSES_BEFORE_GIVING_UP = 100
CHUNK_ELEMENTS = 250_000

NO_PICKS = np.empty((0, 2), np.int64)


@dataclass(frozen=True)
class Openings:
    """For k pairs, the teachers who could be asked about each and whether they may be, [k, c]; `categories` is [k, 1].

    In a crowd c is the most that any pair has, so that work follows the votes and not pairs times teachers.
    """

    teachers: Array
    is_open: Array
    categories: Array

    def of(self, table: Array) -> Array:
        """[m, g] to [k, c]."""
        return table[self.teachers, self.categories]


class Availability:
    """Counts of queries that are answered or outstanding, held against repeats and capacity."""

    def __init__(self, setting: Setting, repeats: str, cost: Any, capacity: Any, available: Any) -> None:
        check_choice("repeats", repeats, REPEATS)
        pairs, teachers, shape = len(setting.categories), len(setting.trusted), setting.shape
        self.categories, self.trusted, self.repeats = setting.categories, setting.trusted, repeats
        self.cost = _per_teacher(cost, teachers, "cost", 1.0)
        if not np.isfinite(self.cost).all():
            raise InputError("`cost` must be finite.")
        # A free teacher is ranked as very cheap, so that gain still orders its pairs.
        self.price = np.maximum(self.cost, 1e-6 * (self.cost.max() or 1.0))
        self.capacity = _per_teacher(capacity, teachers, "capacity", np.inf)
        self._teachers, self._allowed = _laid_out(available, pairs, teachers)
        self._given_up = np.zeros(shape, bool)
        self._passes, self._asked_in_category = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        # Untouched pages take no memory.
        self._times, self._passed = np.zeros(self._allowed.shape, np.int32), np.zeros(self._allowed.shape, bool)
        self.trusted_of_pair, self.judged_of_pair = np.zeros((2, pairs), np.int32)
        self.load = np.zeros(teachers, np.int64)
        self.cost_limit = np.inf
        self.can_be_asked = (
            np.bincount(self._teachers[self._allowed], minlength=teachers) > 0
            if available is not None
            else np.ones(teachers, bool)
        )

    @property
    def spend(self) -> float:
        return float((self.load * self.cost).sum())

    @property
    def queries(self) -> int:
        """All that have been put, whatever came of them."""
        return int(self.load.sum() + self._passes.sum())

    @property
    def trusted_passes(self) -> int:
        return int(self._passes[self.trusted].sum())

    @property
    def chunk(self) -> int:
        """How many pairs to look at in one go."""
        return max(CHUNK_ELEMENTS // self._allowed.shape[1], 1)

    def count(self, pairs: Array, teachers: Array, change: int = 1) -> None:
        np.add.at(self._times, self._places(pairs, teachers), change)
        np.add.at(self.trusted_of_pair, pairs[self.trusted[teachers]], change)
        np.add.at(self.judged_of_pair, pairs[~self.trusted[teachers]], change)
        np.add.at(self._asked_in_category, (teachers, self.categories[pairs]), change)
        np.add.at(self.load, teachers, change)

    def withdraw(self, pairs: Array, teachers: Array) -> None:
        """These teachers passed on these pairs."""
        self._passed[self._places(pairs, teachers)] = True
        np.add.at(self._passes, (teachers, self.categories[pairs]), 1)
        self._given_up |= (self._passes >= PASSES_BEFORE_GIVING_UP) & (self._asked_in_category == 0)

    def least_price(self, among: Array) -> float:
        """Of those of them who have room for a query, if any has."""
        working = among & self._has_room() & self.can_be_asked
        return float(self.price[working if working.any() else among].min())

    def is_working(self, among: Array) -> bool:
        return bool((among & self._has_room()).any())

    def openings(self, pairs: Array, among: Array) -> Openings:
        teachers, categories = self._teachers[pairs], self.categories[pairs][:, None]
        working = (among & self._has_room())[:, None] & ~self._given_up
        return Openings(teachers, self._is_untaken(pairs) & working[teachers, categories], categories)

    def open_pairs(self, pairs: Array, among: Array) -> Array:
        """Those of `pairs` that one of the teachers marked in `among` may be asked about."""
        chunks = np.array_split(pairs, len(pairs) // self.chunk + 1)
        return np.concatenate([some[self.openings(some, among).is_open.any(1)] for some in chunks])

    def fitting(self, teachers: Array) -> int:
        """How many of these queries, from the first on, money and capacity can bear. The first is known to fit."""
        fits = self._is_affordable(np.cumsum(self.cost[teachers]))
        for teacher in np.flatnonzero(self.load + np.bincount(teachers, minlength=len(self.load)) > self.capacity):
            fits &= self.load[teacher] + np.cumsum(teachers == teacher) <= self.capacity[teacher]
        return int(fits.sum())

    def are_new_to_the_trusted(self, pairs: Array) -> Array:
        """Whether none of them has had each pair, or passed on it."""
        return (self.trusted_of_pair[pairs] == 0) & ~(self._passed[pairs] & self.trusted[self._teachers[pairs]]).any(1)

    def fair_sample(self, drawn: Array) -> Array:
        """The pairs of `drawn` that the trusted were asked, up to the first that they could have been and were not."""
        is_past_a_gap = np.cumsum(self.are_new_to_the_trusted(drawn) & self.may_get_a_trusted_label(drawn)) > 0
        return drawn[(self.trusted_of_pair[drawn] > 0) & ~is_past_a_gap]

    def may_get_a_trusted_label(self, pairs: Array) -> Array:
        """Whether a trusted teacher has each pair, or could be asked about it if there were money."""
        teachers = self._teachers[pairs]
        willing = (self.trusted & (self.capacity > 0))[teachers] & ~self._given_up[
            teachers, self.categories[pairs, None]
        ]
        return (self.trusted_of_pair[pairs] > 0) | (willing & self._is_untaken(pairs)).any(1)

    def _is_untaken(self, pairs: Array) -> Array:
        is_open = self._allowed[pairs] & ~self._passed[pairs]
        if self.repeats == "never":
            return is_open & (self.trusted_of_pair[pairs] + self.judged_of_pair[pairs] == 0)[:, None]
        return is_open if self.repeats == "always" else is_open & (self._times[pairs] == 0)

    def _has_room(self) -> Array:
        return (self.load + 1 <= self.capacity) & self._is_affordable(self.cost)

    def _is_affordable(self, costs: Array) -> Array:
        return self.spend + costs <= self.cost_limit * (1 + MONEY_ROUNDING)

    def _places(self, pairs: Array, teachers: Array) -> tuple[Array, Array]:
        rows, columns = np.nonzero(self._teachers[pairs] == teachers[:, None])
        return pairs[rows], columns


def _laid_out(available: Any, pairs: int, teachers: int) -> tuple[Array, Array]:
    """Teachers [n, c], and whether each is on offer. A sparse matrix keeps only its entries."""
    if available is not None and not sparse.issparse(available):
        available = host(available, bool)
    if available is not None and available.shape != (pairs, teachers):
        raise InputError(f"`available` must be [{pairs} pairs, {teachers} teachers], got {available.shape}.")
    if not sparse.issparse(available):
        allowed = np.broadcast_to(True, (pairs, teachers)) if available is None else available.copy()
        return np.broadcast_to(np.arange(teachers), (pairs, teachers)), allowed
    matrix = sparse.csr_array(available, dtype=bool, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    counts = np.diff(matrix.indptr)
    allowed = np.arange(max(counts.max(), 1)) < counts[:, None]
    seats = np.zeros(allowed.shape, np.int32)
    seats[allowed] = matrix.indices
    return seats, allowed


def _per_teacher(values: Any, teachers: int, name: str, default: float) -> Array:
    if values is None:
        return np.full(teachers, default)
    if isinstance(values, list | tuple):
        values = [default if value is None else value for value in values]
    array = host(values)
    if array.shape != (teachers,) or not (array >= 0).all():
        raise InputError(f"`{name}` must be one number, 0 or more, for each of the {teachers} teachers; got {values}.")
    return array
