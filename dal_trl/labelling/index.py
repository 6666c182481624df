"""Named teachers, pairs and categories as the numbers and arrays that the learner takes."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.style import STYLES, style_of
from dal_trl.design.arrays import Array
from dal_trl.errors import InputError, PoolExhaustedError
from dal_trl.labelling.copies import Copies
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher
from dal_trl.teachers.trust import trusted_among

# Past this many teachers, who can be asked about what is kept as a sparse matrix.
CROWD = 32


def check_teachers(teachers: Sequence[Teacher]) -> None:
    if not teachers or not all(isinstance(teacher, Teacher) for teacher in teachers):
        raise InputError("`teachers` must be a list of Teacher objects, such as [Teacher('judge', ask_judge)].")
    for name, count in Counter(teacher.name for teacher in teachers).items():
        if count > 1:
            raise InputError(f"{count} teachers are named {name!r}. Give each its own name.")


class RunIndex:
    """Teachers that appear only in the ledger get a seat too: their labels are weighed, but they are not asked.

    `offered` is [records, seats].
    """

    def __init__(
        self, pool: PairPool, teachers: Sequence[Teacher], entries: Sequence[Entry], grows: bool = False
    ) -> None:
        self.pool, self.teachers, self._entries, self._grows = pool, list(teachers), entries, grows
        self.categories = sorted({record.pair.category for record in pool}, key=lambda name: (name is None, name))
        past = (name for entry in entries for name in (entry.teacher, entry.answered_by) if name)
        self.names = list(dict.fromkeys([*(teacher.name for teacher in teachers), *past]))
        self.seat = {name: seat for seat, name in enumerate(self.names)}
        self._styles = np.full((sum(pool.sizes), len(STYLES)), np.nan)  # of each response, once it is wanted
        if not grows:
            self._check_categories()
        column = {name: number for number, name in enumerate(self.categories)}
        self.category_of_row = np.array([column[record.pair.category] for record in pool], np.int32)
        rows = [teacher.rows_in(pool) for teacher in teachers]
        with_votes = [own for teacher, own in zip(teachers, rows, strict=True) if teacher.kind == RecordedTeacher.kind]
        self.copies = Copies(pool, set().union(*with_votes))
        cells = (
            np.concatenate([np.array(own, np.int64) for own in rows]),
            np.repeat(range(len(rows)), list(map(len, rows))),
        )
        self.offered = sparse.csr_array((np.ones(len(cells[0]), bool), cells), shape=(len(pool), len(self.names)))
        self.cost = np.array([teacher.cost for teacher in teachers] + [1.0] * (len(self.names) - len(teachers)))
        self.capacity = np.full(len(self.names), np.inf)
        self.capacity[: len(teachers)] = [np.inf if t.capacity is None else t.capacity for t in teachers]

    def askable_categories(self) -> Array:
        """[seats, categories] booleans."""
        rows, seats = self.offered.nonzero()
        found = np.zeros((len(self.names), len(self.categories)), bool)
        found[seats, self.category_of_row[rows]] = True
        return found

    def learner_arguments(
        self, worthless: Sequence[int], trusted: Sequence[str], remembered: Mapping[str, bool | None]
    ) -> dict[str, Any]:
        """Nobody is asked about the records `worthless`. `remembered` is the trust of teachers who have left."""
        known = np.full((len(self.names), len(self.categories)), np.nan)
        known[: len(self.teachers)] = [teacher.rationality_in(self.categories) for teacher in self.teachers]
        # The learner counts the labels it is shown against capacity; the ledger knows which were really bought.
        capacity = self.capacity.copy()
        for entry in self._entries:
            if entry.is_committed or entry.preference is not None:
                is_shown = self.pool.place(entry.pair_id) is not None and not entry.withdrawn
                capacity[self.seat[entry.teacher]] += is_shown - entry.is_committed
        counts = np.array(self.pool.counts)
        rows_per_record = self.copies.rows_per_record * ~np.isin(np.arange(len(self.pool)), worthless)
        offered = sparse.csr_array(self.offered.multiply(rows_per_record[:, None] > 0))
        is_crowd, gold = len(self.names) > CROWD, [record.gold for record in self.pool]
        trust = trusted_among(self.names, self.teachers, trusted, remembered)
        # A judge whose labels came with the run has cost nothing.
        is_free = (np.arange(len(self.names)) >= len(self.teachers)) & ~np.array(trust if any(trust or []) else True)
        self.cost[is_free] = 0
        return {
            "categories": np.repeat(self.category_of_row, counts),
            "rationality": known,
            "cost": self.cost,
            "capacity": np.maximum(capacity, 0),
            "available": offered[np.repeat(np.arange(len(counts)), counts)]
            if is_crowd
            else np.repeat(offered.toarray(), counts, 0),
            "gold": np.repeat(np.array(gold, float), counts) if set(gold) != {None} else None,
            "copies": np.repeat(rows_per_record, counts),
            "trusted": trust,
            "style": self._style,
        }

    def label_budget(self, args: RunSettings) -> float:
        """The limit on labels, checked against what can be supplied. Infinite if only cost limits."""
        if args.cost_budget is not None and args.cost_budget < min(teacher.cost for teacher in self.teachers):
            raise InputError(f"`cost_budget` is {args.cost_budget:g}, less than any teacher's cost. Raise it.")
        most = self._most_labels(args.repeats)
        if not most:
            raise PoolExhaustedError("No teacher can answer any pair. Check their `capacity` and `categories`.")
        if args.label_budget is None and args.cost_budget is None and args.max_error is None:
            if self._grows or not all(isinstance(teacher, RecordedTeacher) for teacher in self.teachers):
                raise InputError(
                    "There is no budget. Set `label_budget`, `cost_budget` or both."
                    + " Or set `max_error`." * (args.goal == "labels")
                )
            return min(most, sum(self.pool.sizes) - len(self.pool))
        if args.label_budget is None:
            if most == math.inf and not all(teacher.cost for teacher in self.teachers):
                raise InputError("A free teacher would never run out of pairs to be asked. Set `label_budget`.")
            return math.inf
        if args.label_budget > most and args.max_error is None:
            raise PoolExhaustedError(
                f"`label_budget` is {args.label_budget}, but the pool of {self.pool.pair_count} pairs and its "
                f"teachers can give at most {most:.0f} labels. Lower the budget, or add pairs, teachers or capacity."
            )
        return args.label_budget

    def planned_labels(self, args: RunSettings) -> int:
        """About how many labels the budgets will buy, which sets the number of rounds."""
        costs = np.array([teacher.cost for teacher in self.teachers])
        # A backbone needs steps for all the cheap labels too, so its plan has each teacher take an equal spend.
        price = len(costs) / (1 / costs).sum() if args.tune != "head" and costs.all() else costs.mean()
        affordable = math.inf if args.cost_budget is None or not price else args.cost_budget / price
        return math.ceil(min(self.label_budget(args), affordable, self._most_labels(args.repeats)))

    def labels_left(self, repeats: str) -> Array:
        """[seats]: the most that each teacher could still give, whatever the budget."""
        left, capacity = self.offered.T @ np.array(self.pool.counts, float), self.capacity.copy()
        for _, teacher in self._used:
            left[self.seat[teacher]] -= 1
        bought = [self.seat[entry.teacher] for entry in self._entries if entry.is_committed]
        capacity -= np.bincount(bought, minlength=len(capacity))
        left = np.where(self.offered.sum(0) > 0, np.inf, 0) if repeats == "always" else left
        return np.maximum(np.minimum(left, capacity), 0)

    @cached_property
    def _used(self) -> set[tuple[str, str]]:
        entries = [entry for entry in self._entries if not entry.may_be_asked_again]
        used = {(entry.pair_id, entry.teacher) for entry in entries if entry.is_committed or not entry.requested}
        return {(pair_id, teacher) for pair_id, teacher in used if self.pool.place(pair_id) is not None}

    def _most_labels(self, repeats: str) -> float:
        """An upper bound on the labels that the pool can yield, those that are bought included."""
        if self._grows:
            return math.inf
        total = float(self.labels_left(repeats).sum())
        if repeats == "never":
            offered = float(self.pool.numbers.counts @ (np.diff(self.offered.indptr) > 0))
            total = min(total, max(offered - len(dict(self._used)), 0))
        return sum(entry.is_committed for entry in self._entries) + total

    def _style(self, places: Array) -> Array:
        rows, a, b = self.pool.numbers.located(places)
        first = self.pool.numbers.first_response
        for row in np.unique(rows[np.isnan(self._styles[first[rows], 0])]).tolist():
            self._styles[first[row] : first[row] + self.pool.sizes[row]] = list(map(style_of, self.pool[row].sides))
        return self._styles[first[rows] + b] - self._styles[first[rows] + a]

    def _check_categories(self) -> None:
        for teacher in self.teachers:
            named = teacher.named_categories()
            # A table that covers the whole pool may name more; otherwise a stray name is likely a misspelling.
            for name in named - set(self.categories) if set(self.categories) - named else ():
                have = ", ".join(map(repr, self.categories[:50])) if self.categories != [None] else "no `category`"
                raise InputError(f"Teacher {teacher.name!r} names the category {name!r}, but the pool has {have}.")
