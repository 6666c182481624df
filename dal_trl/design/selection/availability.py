"""Which queries can be made now, given those that have been, the teachers' capacity and the money."""

from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.selection.counts import QueryCounts
from dal_trl.design.terms import Terms

MONEY_ROUNDING = 1e-12
# So many queries are looked at in one go.
CHUNK_ELEMENTS = 250_000


@dataclass(frozen=True)
class Openings:
    """For k pairs: the `teachers` in their slots and whether each `is_open`, [k, c], and their `categories` [k, 1]."""

    teachers: Array
    is_open: Array
    categories: Array

    def of(self, table: Array) -> Array:
        """A table's value for each query, [m, g] to [k, c]."""
        return table[self.teachers, self.categories]


@dataclass(frozen=True)
class Availability:
    """`cost_limit` is the most that all the counted queries may cost. `among` [m] always marks teachers."""

    counts: QueryCounts
    cost_limit: float

    @property
    def terms(self) -> Terms:
        return self.counts.config.terms

    def chunks(self, pairs: Array) -> list[Array]:
        size = max(CHUNK_ELEMENTS // self.terms.is_offered.shape[1], 1)
        return np.array_split(pairs, len(pairs) // size + 1)

    def has_room(self) -> Array:
        """[m]: whether capacity and money allow each teacher one more query."""
        return (self.counts.by_teacher + 1 <= self.terms.capacity) & self._is_affordable(self.terms.cost)

    def has_room_among(self, among: Array) -> bool:
        return bool((among & self.has_room()).any())

    def least_price(self, among: Array) -> float:
        """Of those of them who have room for a query, if any has."""
        working = among & self.has_room() & self.terms.can_be_asked
        return float(self.terms.price[working if working.any() else among].min())

    def openings(self, pairs: Array, among: Array) -> Openings:
        teachers = self.terms.slot_teachers[pairs]
        categories = self.counts.config.categories[pairs][:, None]
        is_working = (among & self.has_room())[:, None] & ~self.counts.has_given_up
        return Openings(teachers, self.counts.is_untaken(pairs) & is_working[teachers, categories], categories)

    def open_pairs(self, pairs: Array, among: Array) -> Array:
        """Those of `pairs` that one of these teachers may be asked about."""
        return np.concatenate([some[self.openings(some, among).is_open.any(1)] for some in self.chunks(pairs)])

    def how_many_fit(self, teachers: Array) -> int:
        """How many queries to these teachers, from the first on, money and capacity can bear."""
        asked = self.counts.by_teacher
        capacity = self.terms.capacity
        fits = self._is_affordable(np.cumsum(self.terms.cost[teachers]))
        for teacher in np.flatnonzero(asked + np.bincount(teachers, minlength=len(asked)) > capacity):
            fits &= asked[teacher] + np.cumsum(teachers == teacher) <= capacity[teacher]
        return int(fits.sum())

    def _is_affordable(self, costs: Array) -> Array:
        return self.counts.spend + costs <= self.cost_limit * (1 + MONEY_ROUNDING)
