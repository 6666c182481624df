"""Records that hold the same question, so that it is paid for once and every row gets the answer."""

from collections import defaultdict
from collections.abc import Collection, Hashable

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record, Text, serialised
from dal_trl.design.arrays import Array


class Copies:
    """One record of each text is its original. Only that one is asked about, and labels on the others count for it.

    The records `kept_apart` are nobody's copy, since the file holds votes of their own that can be bought.

    Attributes:
        original: [records], the row of each record's original, which is its own row for most.
        is_swapped: [records], whether its a is the original's b.
    """

    def __init__(self, pool: PairPool, kept_apart: Collection[int] = ()) -> None:
        self._pool = pool
        self.original = np.arange(len(pool))
        self.is_swapped = np.zeros(len(pool), bool)
        rows_by_question: dict[Hashable, list[int]] = defaultdict(list)
        for row, record in enumerate(pool):
            if row not in kept_apart and any(record.sides):
                rows_by_question[_question(record)].append(row)
        for rows in rows_by_question.values():
            if len(rows) > 1:
                self._merge(rows)

    @property
    def rows_per_record(self) -> Array:
        """[records]: how many records each stands for, which is none for a copy."""
        return np.bincount(self.original, minlength=len(self.original))

    def original_of(self, place: int) -> tuple[int, bool]:
        """The place of the same pair in the original record, and whether its sides are the other way round there."""
        row = self._pool.located(place)[0]
        first_pair = self._pool.numbers.first_pair
        return int(place - first_pair[row] + first_pair[self.original[row]]), bool(self.is_swapped[row])

    def _merge(self, rows: list[int]) -> None:
        with_gold = [row for row in rows if self._pool[row].gold is not None]
        original = (with_gold or rows)[0]
        for row in rows:
            self.original[row] = original
            self.is_swapped[row] = self._pool[row].sides[0] != self._pool[original].sides[0]


def _question(record: Record) -> Hashable:
    """All that a teacher is shown, whatever the order of the sides."""
    pair = record.pair
    template = serialised(pair.template) if pair.template else ""
    return _hashable(pair.prompt), template, bool(record.responses), *sorted(map(_hashable, record.sides))


def _hashable(text: Text) -> str:
    return text if isinstance(text, str) else serialised(text)
