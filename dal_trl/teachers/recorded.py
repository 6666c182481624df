"""Teachers that answer from the dataset, each pair only when asked."""

from collections.abc import Iterator, Sequence
from typing import Any

from dal_trl.data.groups import ResponseGroup
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import OWN_LABELS, Pair, Record, digest, plain_text, uniform_from
from dal_trl.errors import InputError
from dal_trl.teachers.base import ByCategory, Teacher

DATASET_TEACHER = OWN_LABELS


class RecordedTeacher(Teacher):
    """The votes stored under `voter`, by default its own name. The voter "dataset" is the dataset's own labels."""

    kind = "votes"
    _lacking = "The pool has no votes by that name. Set `voter` to a name that `dal-trl inspect` lists."

    def __init__(self, name: str, voter: str | None = None, **terms: Any) -> None:
        super().__init__(name, **terms)
        self.voter = name if voter is None else str(voter)
        self._pool = PairPool([])

    def prepare(self, records: Sequence[Record]) -> None:
        self._pool = PairPool.of(records)
        if not self.rows_in(self._pool):
            raise InputError(f"Teacher {self.name!r} can answer nothing. {self._lacking}")

    def rows_in(self, pool: PairPool) -> Sequence[int]:
        """In a crowd each has voted on few rows, so only those are looked at."""
        voters = pool.rows_by_voter
        if self.voter not in voters:
            self.voter = next((name for name in voters if name.casefold() == self.voter.casefold()), self.voter)
        return [row for row in voters.get(self.voter, []) if self.can_answer(pool[row])]

    def can_answer(self, record: Record) -> bool:
        return super().can_answer(record) and (self._has_rated(record) or self._lookup(record) is not None)

    def answers(self, pairs: list[Pair]) -> Iterator[dict[int, Any]]:
        records = (self._pool.get(pair.id) for pair in pairs)
        votes = [self._lookup(record) if record else None for record in records]
        if self.takes_groups:
            yield {index: None if vote is None else [1 - vote, vote] for index, vote in enumerate(votes)}
        else:
            yield dict(enumerate(votes))

    def group_answers(self, groups: list[ResponseGroup]) -> Iterator[dict[int, Any]]:
        for index, group in enumerate(groups):
            record = self._pool.by_id(group.id)
            if record.responses:
                rated = record.scores.get(self.voter, {})
                yield {index: [rated.get(digest(response)) for response in group.responses]}
            else:
                yield {index: next(self.answers([record.pair]))[0]}

    def _has_rated(self, record: Record) -> bool:
        return len(record.scores.get(self.voter, ())) > 1

    def _lookup(self, record: Record) -> float | None:
        if self.voter in record.votes or self.voter != DATASET_TEACHER:
            return record.votes.get(self.voter)
        return record.gold if record.label is None else record.label


class SimulatedTeacher(RecordedTeacher):
    """A simulated teacher: it gives the dataset's label with probability `accuracy`, and else the opposite.

    `accuracy` is a number or a mapping from category; in a category left out, it guesses. On the share
    `prefers_longer` of the pairs it picks the longer response instead.
    """

    kind = "simulated"
    _lacking = "A simulated teacher needs a pool with `chosen` and `rejected`, `gold` or `votes`."

    def __init__(
        self, name: str, accuracy: ByCategory = 0.9, seed: int = 0, prefers_longer: float = 0.0, **terms: Any
    ) -> None:
        super().__init__(name, **terms)
        self.accuracy, self.seed = self._by_category(accuracy, "accuracy", most=1), seed
        self.prefers_longer = self._number(prefers_longer, "prefers_longer", most=1)

    def rows_in(self, pool: PairPool) -> Sequence[int]:
        return Teacher.rows_in(self, pool)

    def _has_rated(self, record: Record) -> bool:
        return bool(record.scores)

    def _lookup(self, record: Record) -> float | None:
        truth, pair = record.truth, record.pair
        if (
            truth is not None
            and self.prefers_longer
            and uniform_from(self.seed, self.name, pair.id, "length") < self.prefers_longer
        ):
            a, b = (len(plain_text(response)) for response in (pair.response_a, pair.response_b))
            return 0.5 if a == b else float(b > a)
        accuracy = self.accuracy.get(str(pair.category), 0.5) if isinstance(self.accuracy, dict) else self.accuracy
        if truth is None or uniform_from(self.seed, self.name, pair.id) < accuracy:
            return truth
        return 1 - truth


def dataset_teachers(records: Sequence[Record]) -> list[Teacher]:
    """Who answers when no teachers are given: the voters, and the dataset's own labels."""
    voters = sorted({voter for record in records for voter in [*record.votes, *record.scores.keys() - {OWN_LABELS}]})
    teachers: list[Teacher] = [RecordedTeacher(voter) for voter in voters]
    if not voters and any(record.truth is not None or record.scores for record in records):
        return [RecordedTeacher(DATASET_TEACHER, rationality=1.0)]
    if DATASET_TEACHER not in voters and any(
        record.label is not None or OWN_LABELS in record.scores for record in records
    ):
        teachers.append(RecordedTeacher(DATASET_TEACHER))
    if not teachers:
        raise InputError("The pool has no labels or votes, and there are no teachers to ask. Pass `teachers`.")
    return teachers
