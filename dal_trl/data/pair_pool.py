"""The pairs that a list of records stands for. A prompt with n responses has n (n - 1) / 2, which are never listed."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dal_trl.data.records import OWN_LABELS, Record

if TYPE_CHECKING:
    from dal_trl.design.pair_numbers import PairNumbers

# A longer ranking is kept as each response against this many others, rather than against all.
ALL_PAIRS_UP_TO, NEIGHBOURS = 8, 3


class PairPool(Sequence[Record]):
    """The records in order. A place is the number that `PairNumbers` gives a pair."""

    def __init__(self, records: Iterable[Record]) -> None:
        self._records = list(records)
        self.sizes = [len(record.responses) or 2 for record in self._records]
        self.counts = [math.comb(size, 2) for size in self.sizes]
        self.pair_count = sum(self.counts)
        self._rows = {record.pair.id: row for row, record in enumerate(self._records)}

    @staticmethod
    def of(records: Iterable[Record]) -> "PairPool":
        return records if isinstance(records, PairPool) else PairPool(records)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, row: Any) -> Any:
        return self._records[row]

    def __iter__(self) -> Iterator[Record]:
        return iter(self._records)

    @cached_property
    def numbers(self) -> "PairNumbers":
        from dal_trl.design.pair_numbers import PairNumbers  # reading a file does not wait for numpy

        return PairNumbers(self.sizes)

    @cached_property
    def rows_by_voter(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for row, record in enumerate(self._records):
            has_own = record.label is not None or record.gold is not None
            for voter in {*record.votes, *record.scores, *[OWN_LABELS] * has_own}:
                found[voter].append(row)
        return dict(found)

    def located(self, place: int) -> tuple[int, int, int]:
        """The pair's record, and where its a and b are among that record's responses."""
        if self.pair_count == len(self._records):
            return place, 0, 1
        row, a, b = map(int, self.numbers.located(place))
        return row, a, b

    def at(self, place: int) -> Record:
        row, a, b = self.located(place)
        record = self._records[row]
        keys = list(record.responses)
        return pair_of(record, keys[a], keys[b]) if keys else record

    def place(self, pair_id: str) -> int | None:
        if (row := self._rows.get(pair_id)) is not None and not self._records[row].responses:
            return int(self.numbers.first_pair[row])
        if (row := self._rows.get(set_id_of(pair_id))) is None:
            return None
        keys, wanted = list(self._records[row].responses), pair_id.rpartition("#")[2].split("-")
        if len(wanted) != 2 or not set(wanted) <= set(keys) or wanted[0] >= wanted[1]:
            return None
        return int(self.numbers.of(row, *map(keys.index, wanted)))

    def by_id(self, record_id: str) -> Record:
        return self._records[self._rows[record_id]]

    def get(self, pair_id: str) -> Record | None:
        return None if (place := self.place(pair_id)) is None else self.at(place)


def set_id_of(pair_id: str) -> str:
    return pair_id.rpartition("#")[0]


def pair_of(record: Record, a: str, b: str) -> Record:
    """Two of a prompt's responses, by their digests. Its id stays the same when the prompt gets more."""
    pair = replace(
        record.pair, id=f"{record.pair.id}#{a}-{b}", response_a=record.responses[a], response_b=record.responses[b]
    )
    votes = {
        teacher: 0.5 + ((rated[b] > rated[a]) - (rated[b] < rated[a])) / 2
        for teacher, rated in record.scores.items()
        if a in rated and b in rated
    }
    return Record(pair, votes.pop(OWN_LABELS, None), votes, beside=record.beside)


def as_pairs(records: Iterable[Record]) -> list[Record]:
    """Each prompt with n responses gives way to some of its pairs, whose weights add up to n - 1."""
    found = []
    for record in records:
        rated = [key for key in record.responses if any(key in scores for scores in record.scores.values())]
        keys = rated or list(record.responses)
        chosen: Iterable[Sequence[str]] = itertools.combinations(keys, 2)
        if len(keys) > ALL_PAIRS_UP_TO:
            steps = range(1, NEIGHBOURS + 1)
            chosen = (sorted([key, keys[(at + step) % len(keys)]]) for at, key in enumerate(keys) for step in steps)
        pairs = [pair_of(record, a, b) for a, b in chosen]
        found += [replace(pair, weight=(len(keys) - 1) / len(pairs)) for pair in pairs] if keys else [record]
    return found
