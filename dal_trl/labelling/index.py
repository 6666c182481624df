"""Named teachers, pairs and categories as numbers."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from dal_trl.data.pair_pool import PairPool
from dal_trl.design.arrays import Array
from dal_trl.errors import InputError
from dal_trl.labelling.copies import Copies
from dal_trl.ledger.schema import Entry
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher

MOST_CATEGORIES_NAMED = 50


def check_teachers(teachers: Sequence[Teacher]) -> None:
    if not teachers or not all(isinstance(teacher, Teacher) for teacher in teachers):
        raise InputError("`teachers` must be a list of Teacher objects, such as [Teacher('judge', ask_judge)].")
    for name, count in Counter(teacher.name for teacher in teachers).items():
        if count > 1:
            raise InputError(f"{count} teachers are named {name!r}. Give each its own name.")


class RunIndex:
    """The given `teachers` come first. Those that appear only in the ledger's `entries` are numbered after them:
    their labels are weighed, but they are not asked.

    Attributes:
        names, teacher_index: each teacher's name by its index, and its index by its name.
        category_of_row: [records].
        offered: [records, teachers], a sparse matrix of who can be asked about what.
        capacity: [teachers], less the answers that were bought and are `unlisted` among the entries.
    """

    def __init__(
        self,
        pool: PairPool,
        teachers: Sequence[Teacher],
        entries: Sequence[Entry],
        grows: bool = False,
        unlisted: Mapping[str, int] | None = None,
    ) -> None:
        self.pool = pool
        self.teachers = list(teachers)
        self.entries = entries
        self.grows = grows
        for teacher in teachers:
            teacher.size_up(pool)
        earlier_names = [name for entry in entries for name in (entry.teacher, entry.answered_by) if name]
        self.names = list(dict.fromkeys([*(teacher.name for teacher in teachers), *earlier_names]))
        self.teacher_index = {name: index for index, name in enumerate(self.names)}

        self.categories = sorted({record.pair.category for record in pool}, key=lambda name: (name is None, name))
        if not grows:
            _check_categories(teachers, self.categories)
        category_index = {name: index for index, name in enumerate(self.categories)}
        self.category_of_row = np.array([category_index[record.pair.category] for record in pool], np.int32)

        rows_by_teacher = [teacher.rows_in(pool) for teacher in teachers]
        self.offered = _as_matrix(rows_by_teacher, shape=(len(pool), len(self.names)))
        self.capacity = np.full(len(self.names), np.inf)
        self.capacity[: len(teachers)] = [np.inf if one.capacity is None else one.capacity for one in teachers]
        self.capacity -= [(unlisted or {}).get(name, 0) for name in self.names]

        rows_with_votes: set[int] = set()
        for teacher, rows in zip(teachers, rows_by_teacher, strict=True):
            if teacher.kind == RecordedTeacher.kind:
                rows_with_votes.update(rows)
        self.copies = Copies(pool, kept_apart=rows_with_votes)

    def kind_of(self, teacher_index: int) -> str:
        return self.teachers[teacher_index].kind if teacher_index < len(self.teachers) else "recorded"

    def known_rationality(self) -> Array:
        """[teachers, categories], NaN where it is to be learned."""
        known = np.full((len(self.names), len(self.categories)), np.nan)
        known[: len(self.teachers)] = [teacher.rationality_in(self.categories) for teacher in self.teachers]
        return known

    def askable_categories(self) -> Array:
        """[teachers, categories] booleans."""
        rows, teachers = self.offered.nonzero()
        found = np.zeros((len(self.names), len(self.categories)), bool)
        found[teachers, self.category_of_row[rows]] = True
        return found


def _as_matrix(rows_by_teacher: list[Sequence[int]], shape: tuple[int, int]) -> sparse.csr_array:
    rows = np.concatenate([np.array(own, np.int64) for own in rows_by_teacher])
    teachers = np.repeat(range(len(rows_by_teacher)), [len(own) for own in rows_by_teacher])
    return sparse.csr_array((np.ones(len(rows), bool), (rows, teachers)), shape=shape)


def _check_categories(teachers: Sequence[Teacher], categories: list[str | None]) -> None:
    for teacher in teachers:
        named = teacher.named_categories()
        # A table that covers the whole pool may name more; otherwise a stray name is likely a misspelling.
        if named >= set(categories):
            continue
        for name in named - set(categories):
            have = (
                "no `category`" if categories == [None] else ", ".join(map(repr, categories[:MOST_CATEGORIES_NAMED]))
            )
            raise InputError(
                f"Teacher {teacher.name!r} names the category {name!r}, but the pool has {have}. Correct the name in "
                "that teacher's settings, or take it out."
            )
