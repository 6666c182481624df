"""Named teachers, pairs and categories as the arrays that the learner takes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dal_trl.data.records import Pair, Record
from dal_trl.data.shapes.pairs import aligned
from dal_trl.errors import InputError, PoolExhaustedError
from dal_trl.labelling.settings import LabellingSettings
from dal_trl.ledger.schema import ANSWERED, Entry
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher

UNNAMED_TEACHER = "existing"


@dataclass(frozen=True)
class ExistingLabel:
    pair_id: str
    teacher: str | None
    preference: float


def merge_existing(pool: list[Record], existing: Iterable[Record]) -> list[ExistingLabel]:
    """The labels in `existing`, matched to the pool by id or by text. Pairs that the pool lacks are added to it."""
    by_id = {record.pair.id: record.pair for record in pool}
    by_text = {record.pair.digest: record.pair for record in reversed(pool) if not record.tokens}
    labels = []
    for record in existing:
        own = record.pair
        swapped = replace(own, response_a=own.response_b, response_b=own.response_a)
        pair = by_id.get(own.id) or by_text.get(own.digest) or by_text.get(swapped.digest)
        if pair is None:
            pair = by_id[own.id] = own
            pool.append(replace(record, label=None, votes={}))
        fitted = aligned(record, pair)
        if fitted is None:
            raise InputError(f"The id {own.id!r} has one text in the pool and another in `existing_labels`. Mend one.")
        unnamed = {} if fitted.label is None else {None: fitted.label}
        labels += [ExistingLabel(pair.id, teacher, y) for teacher, y in [*fitted.votes.items(), *unnamed.items()]]
    if not labels:
        raise InputError("`existing_labels` holds no label. Give it `chosen`/`rejected`, `preference` or `votes`.")
    return labels


def check_teachers(teachers: Sequence[Teacher]) -> None:
    if not teachers or not all(isinstance(teacher, Teacher) for teacher in teachers):
        raise InputError("`teachers` must be a list of Teacher objects, such as [Teacher('judge', ask_judge)].")
    for name, count in Counter(teacher.name for teacher in teachers).items():
        if count > 1:
            raise InputError(f"{count} teachers are named {name!r}. Give each its own name.")


def most_labels(available: Any, capacity: Any, repeats: str) -> float:
    """An upper bound on the labels that a pool can yield; `available` is [n, m]."""
    offered = available.sum(0).astype(float)
    total = np.minimum(np.where(offered > 0, np.inf, 0) if repeats == "always" else offered, capacity).sum()
    return float(min(total, available.any(1).sum()) if repeats == "never" else total)


class RunIndex:
    """Teachers that appear only in the ledger get a seat too: their labels are weighed, but they are not asked."""

    def __init__(self, records: Sequence[Record], teachers: Sequence[Teacher], entries: Sequence[Entry]) -> None:
        self.records, self.teachers, self._entries = records, list(teachers), entries
        self.place = {record.pair.id: place for place, record in enumerate(records)}
        self.categories = sorted({record.pair.category for record in records}, key=lambda name: (name is None, name))
        past = (name for entry in entries for name in (entry.teacher, entry.answered_by) if name)
        self.names = list(dict.fromkeys([*(teacher.name for teacher in teachers), *past]))
        self.seat = {name: seat for seat, name in enumerate(self.names)}
        self._check_categories()
        self.available = np.zeros((len(records), len(self.names)), bool)
        for seat, teacher in enumerate(teachers):
            self.available[:, seat] = [teacher.can_answer(record) for record in records]
        self.cost = np.array([teacher.cost for teacher in teachers] + [1.0] * (len(self.names) - len(teachers)))
        self.capacity = np.full(len(self.names), np.inf)
        self.capacity[: len(teachers)] = [np.inf if t.capacity is None else t.capacity for t in teachers]

    def pair(self, place: int) -> Pair:
        return self.records[place].pair

    def learner_arguments(self) -> dict[str, Any]:
        known = np.full((len(self.names), len(self.categories)), np.nan)
        known[: len(self.teachers)] = [teacher.rationality_in(self.categories) for teacher in self.teachers]
        # The learner counts the labels it is shown against capacity; the ledger knows which were really bought.
        capacity = self.capacity.copy()
        for entry in self._entries:
            if entry.is_committed or entry.status == ANSWERED:
                capacity[self.seat[entry.teacher]] += (entry.pair_id in self.place) - entry.is_committed
        column = {name: number for number, name in enumerate(self.categories)}
        return {
            "categories": [column[record.pair.category] for record in self.records],
            "rationality": known,
            "cost": self.cost,
            "capacity": np.maximum(capacity, 0),
            "available": self.available,
            "gold": [np.nan if record.gold is None else record.gold for record in self.records],
        }

    def label_budget(self, args: LabellingSettings) -> float:
        """The limit on labels, checked against what pool and teachers can supply. Infinite if only cost limits."""
        if args.cost_budget is not None and args.cost_budget < min(teacher.cost for teacher in self.teachers):
            raise InputError(f"`cost_budget` is {args.cost_budget:g}, less than any teacher's cost. Raise it.")
        most = self._most_labels(args.repeats)
        if not most:
            raise PoolExhaustedError("No teacher can answer any pair. Check their `capacity` and `categories`.")
        if args.label_budget is None and args.cost_budget is None:
            if not all(isinstance(teacher, RecordedTeacher) for teacher in self.teachers):
                raise InputError("There is no budget. Set `label_budget`, `cost_budget` or both.")
            return min(most, len(self.records))
        if args.label_budget is None:
            if most == math.inf and not all(teacher.cost for teacher in self.teachers):
                raise InputError("A free teacher with repeats='always' would never stop. Set `label_budget`.")
            return math.inf
        if args.label_budget > most:
            raise PoolExhaustedError(
                f"`label_budget` is {args.label_budget}, but the pool of {len(self.records)} pairs and its teachers "
                f"can give at most {most:.0f} labels. Lower the budget, or add pairs, teachers or capacity."
            )
        return args.label_budget

    def planned_labels(self, args: LabellingSettings) -> int:
        """About how many labels the budgets will buy, which sets the number of rounds."""
        price = np.mean([teacher.cost for teacher in self.teachers])
        affordable = math.inf if args.cost_budget is None or not price else args.cost_budget / price
        return math.ceil(min(self.label_budget(args), affordable, self._most_labels(args.repeats)))

    def _most_labels(self, repeats: str) -> float:
        available, capacity, bought = self.available.copy(), self.capacity.copy(), 0
        for entry in self._entries:
            seat, place = self.seat[entry.teacher], self.place.get(entry.pair_id)
            if entry.is_committed:
                bought, capacity[seat] = bought + 1, max(capacity[seat] - 1, 0)
            if place is not None and repeats != "always" and (entry.is_committed or not entry.requested):
                available[place, slice(None) if repeats == "never" else seat] = False
        return bought + most_labels(available, capacity, repeats)

    def _check_categories(self) -> None:
        for teacher in self.teachers:
            named = teacher.named_categories()
            # A table that covers the whole pool may name more; otherwise a stray name is likely a misspelling.
            for name in named - set(self.categories) if set(self.categories) - named else ():
                have = ", ".join(map(repr, self.categories[:50])) if self.categories != [None] else "no `category`"
                raise InputError(f"Teacher {teacher.name!r} names the category {name!r}, but the pool has {have}.")
