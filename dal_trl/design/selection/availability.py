"""Which teacher may still be asked about which pair, and at what price."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dal_trl.design.arrays import Array, check_choice, host
from dal_trl.design.group import Group
from dal_trl.errors import InputError

REPEATS = ("other_teacher", "never", "always")
MONEY_ROUNDING = 1e-12
# A teacher that has passed this often in a category, and never answered there, is not taken through all of it.
PASSES_BEFORE_GIVING_UP = 100
CHUNK_ELEMENTS = 1_000_000

Pick = tuple[int, int]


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
        self._teachers, self._allowed = _laid_out(available, pairs, teachers)
        self.barred, self._given_up = np.zeros(shape, bool), np.zeros(shape, bool)
        self._passes, self._asked_in_category = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        self._asked: dict[int, Counter[int]] = defaultdict(Counter)
        self._passed: set[Pick] = set()
        self._closed = np.zeros(self._allowed.shape, bool)  # untouched pages take no memory
        self.asked_of_pair = np.zeros(pairs, np.int32)
        self.load = np.zeros(teachers, np.int64)
        self.cost_limit = np.inf

    @property
    def spend(self) -> float:
        return float((self.load * self.cost).sum())

    @property
    def chunk(self) -> int:
        """How many pairs to look at in one go."""
        return max(CHUNK_ELEMENTS // self._allowed.shape[1], 1)

    def count(self, pairs: Any, teachers: Any, change: int = 1) -> None:
        for pair, teacher in zip(np.atleast_1d(pairs).tolist(), np.atleast_1d(teachers).tolist(), strict=True):
            self._asked[pair][teacher] += change
            self.asked_of_pair[pair] += change
            self.load[teacher] += change
            self._asked_in_category[teacher, self.categories[pair]] += change
            self._reconsider(pair, teacher)

    def decided_on_main(self, group: Group, choose: Callable[[], list[Pick]]) -> list[Pick]:
        """`choose` counts its picks. One rank runs it, so that rounding on different devices cannot part the ranks."""
        picks = group.on_main(choose)
        if not group.is_main:
            self.count(*np.array(picks, np.int64).reshape(-1, 2).T)
        return picks

    def withdraw(self, pairs: Array, teachers: Array) -> None:
        """These teachers passed on these pairs."""
        for pair, teacher in zip(pairs.tolist(), teachers.tolist(), strict=True):
            self._passed.add((pair, teacher))
            self._reconsider(pair, teacher)
        np.add.at(self._passes, (teachers, self.categories[pairs]), 1)
        self._given_up |= (self._passes >= PASSES_BEFORE_GIVING_UP) & (self._asked_in_category == 0)

    def openings(self, pairs: Array) -> Openings:
        teachers, categories = self._teachers[pairs], self.categories[pairs][:, None]
        affordable = self.spend + self.cost <= self.cost_limit * (1 + MONEY_ROUNDING)
        working = ((self.load + 1 <= self.capacity) & affordable)[:, None] & ~self.barred & ~self._given_up
        is_open = self._allowed[pairs] & ~self._closed[pairs] & working[teachers, categories]
        if self.repeats == "never":
            is_open &= (self.asked_of_pair[pairs] == 0)[:, None]
        return Openings(teachers, is_open, categories)

    def asked(self) -> tuple[Array, Array]:
        """The pair and the teacher of each query that is answered or outstanding, in that order."""
        found = sorted((pair, one) for pair, counts in self._asked.items() for one, times in counts.items() if times)
        pairs, teachers = np.array(found, np.int64).reshape(-1, 2).T
        return pairs, teachers

    def was_asked(self, pairs: Array, among: Array) -> Array:
        """[k]: whether one of the teachers marked in `among` has answered each pair, or has it in hand."""
        found = self.asked_of_pair[pairs] > 0
        found[found] = [any(among[one] for one in +self._asked[pair]) for pair in pairs[found].tolist()]
        return found

    def could_ask(self, pairs: Array, among: Array) -> Array:
        """[k]: whether one of them would take each pair, if there were money and room for it."""
        teachers, is_free = self._teachers[pairs], self.repeats != "never" or self.asked_of_pair[pairs, None] == 0
        willing = (among & (self.capacity > 0))[teachers] & ~self._given_up[teachers, self.categories[pairs, None]]
        return np.any(self._allowed[pairs] & ~self._closed[pairs] & willing & is_free, axis=1)

    def open_pairs(self, pairs: Array, among: Array | None = None) -> Array:
        """Those of `pairs` that someone may be asked about; with `among` [m], someone who is marked there."""
        found = [pairs[:0]]
        for start in range(0, len(pairs), self.chunk):
            some = pairs[start : start + self.chunk]
            openings = self.openings(some)
            found.append(some[(openings.is_open & (among is None or among[openings.teachers])).any(1)])
        return np.concatenate(found)

    def sample(self, size: int, among: Array, rng: np.random.Generator) -> Array:
        """Up to `size` pairs at random that are open to one of the teachers marked in `among`."""
        count = len(self.categories)
        found = self.open_pairs(rng.choice(count, min(count, 4 * size), replace=False), among)
        return found[:size] if len(found) >= size else rng.permutation(self.open_pairs(np.arange(count), among))[:size]

    def _reconsider(self, pair: int, teacher: int) -> None:
        is_used = self.repeats != "always" and self._asked[pair][teacher] > 0
        self._closed[pair, self._teachers[pair] == teacher] = is_used or (pair, teacher) in self._passed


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
