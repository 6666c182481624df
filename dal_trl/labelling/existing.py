"""Labels that are paid for already, matched to the pool."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from dal_trl.data.pair_pool import PairPool, as_pairs
from dal_trl.data.records import OWN_LABELS, Pair, Record
from dal_trl.data.shapes.pair_rows import aligned
from dal_trl.data.shapes.response_sets import add_responses
from dal_trl.errors import InputError
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher

UNNAMED_TEACHER = "existing"


@dataclass(frozen=True)
class ExistingLabel:
    pair_id: str
    teacher: str | None
    preference: float
    weight: float = 1.0


def own_labels(pool: Sequence[Record], teachers: Sequence[Teacher]) -> list[ExistingLabel]:
    """For labelling a pool: its own labels and votes, which are free, unless a teacher answers from them."""
    if any(isinstance(teacher, RecordedTeacher) for teacher in teachers):
        return []
    return [
        ExistingLabel(record.pair.id, teacher, y, record.weight)
        for record in as_pairs(record for record in pool if record.label is not None or record.votes or record.scores)
        for teacher, y in (record.votes | ({} if record.label is None else {OWN_LABELS: record.label})).items()
    ]


def merge_existing(pool: list[Record], existing: Iterable[Record]) -> list[ExistingLabel]:
    """The labels in `existing`, matched to the pool by id or by text. What the pool lacks is added to it."""
    existing = list(existing)
    _merge_responses(pool, [record for record in existing if record.responses])
    known = PairPool(pool)
    added: dict[str, Pair] = {}
    by_text = {record.pair.digest: record.pair for record in reversed(pool) if not (record.tokens or record.responses)}
    labels = []
    for record in as_pairs(existing):
        own = record.pair
        found = known.get(own.id)
        swapped = replace(own, response_a=own.response_b, response_b=own.response_a)
        pair = found.pair if found else added.get(own.id) or by_text.get(own.digest) or by_text.get(swapped.digest)
        if pair is None:
            pair = added[own.id] = own
            pool.append(replace(record, label=None, votes={}))
        fitted = aligned(record, pair)
        if fitted is None:
            raise InputError(f"The id {own.id!r} has one text in the pool and another in `existing_labels`. Mend one.")
        labels += [ExistingLabel(pair.id, teacher, y, record.weight) for teacher, y in fitted.votes.items()]
        if fitted.label is not None:
            labels.append(ExistingLabel(pair.id, None, fitted.label, record.weight))
    if not labels:
        raise InputError(
            "`existing_labels` holds no label. Give it `chosen`/`rejected`, `preference`, `votes` or `scores`."
        )
    return labels


def _merge_responses(pool: list[Record], ranked: list[Record]) -> None:
    by_id = {record.pair.id: record for record in pool}
    for record in ranked:
        kept = by_id.get(record.pair.id)
        if kept is None:
            pool.append(replace(record, scores={}))
        elif not kept.responses or kept.pair.prompt != record.pair.prompt:
            raise InputError(
                f"The id {kept.pair.id!r} has one text in the pool and another in `existing_labels`. Mend one."
            )
        else:
            add_responses(kept, record.responses)
            kept.beside = record.beside | kept.beside
