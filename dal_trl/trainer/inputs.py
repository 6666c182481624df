"""A trainer's pool, held-out sets and teachers, read and checked before a model is loaded."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.pair_pool import as_pairs
from dal_trl.data.records import Record, digest
from dal_trl.data.shapes.pairs import PairSet, read_pairs
from dal_trl.errors import InputError
from dal_trl.labelling.existing import ExistingLabel, merge_existing
from dal_trl.labelling.index import check_teachers
from dal_trl.labelling.roster import load_teachers
from dal_trl.signals.base import Signal
from dal_trl.signals.roster import Signals, single_signals
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import dataset_teachers

logger = logging.getLogger(__name__)


@dataclass
class Inputs:
    """A single held-out set has the name ""."""

    pool: list[Record]
    held_out: dict[str, list[Record]]
    teachers: list[Teacher]
    existing: list[ExistingLabel]
    signals: list[Signal]


def read_inputs(
    train_dataset: Any,
    eval_dataset: Any,
    teachers: Sequence[Teacher] | PathLike | None,
    existing_labels: Any,
    signals: Signals,
    stream_limit: int,
    check_earlier_run: Callable[[Sequence[Teacher] | None], object],
    keeps_rows: bool,
) -> Inputs:
    own = single_signals(signals)
    teachers = load_teachers(teachers) if isinstance(teachers, str | os.PathLike) else teachers
    keeps_columns = bool(own) or any(getattr(teacher, "takes_groups", False) for teacher in teachers or [])
    pool = [] if train_dataset is None else read_records(train_dataset, stream_limit, keeps_columns, True, keeps_rows)
    if not pool:
        raise InputError("The pool is empty. Give `train_dataset` at least one pair.")
    check_earlier_run(teachers)
    teachers = dataset_teachers(pool) if teachers is None else list(teachers)
    check_teachers(teachers)
    existing = (
        [] if existing_labels is None else merge_existing(pool, read_records(existing_labels, stream_limit, bool(own)))
    )
    parts = eval_dataset if isinstance(eval_dataset, Mapping) else {} if eval_dataset is None else {"": eval_dataset}
    return Inputs(
        pool,
        {name: decided_records(part, stream_limit, bool(own)) for name, part in parts.items()},
        teachers,
        existing,
        own,
    )


def read_records(
    source: Any, stream_limit: int, keeps_columns: bool, is_logged: bool = False, keeps_rows: bool = False
) -> list[Record]:
    """Copies, which the run is free to give categories to."""
    is_stream = not isinstance(source, Sized | PairSet | os.PathLike)
    found = read_pairs(
        source,
        ReadOptions(keeps_other_columns=keeps_columns, keeps_rows=keeps_rows),
        limit=stream_limit if is_stream else None,
    )
    if is_stream:
        logger.info("Read %d pairs from the stream; `max_pool_size` is %d.", len(found.records), stream_limit)
    if is_logged and found.records:
        logger.info("%s", found.in_words())
    return [replace(record) for record in found.records]


def decided_records(source: Any, stream_limit: int, for_signals: bool = False) -> list[Record]:
    records = [
        record
        for record in as_pairs(read_records(source, stream_limit, for_signals))
        if record.is_decided or _is_ranked(record)
    ]
    if not records:
        raise InputError("The held-out set has no pair with a winner. Give it `chosen`/`rejected`, `gold` or `votes`.")
    return records


def count_seen_prompts(pool: Sequence[Record], held_out: Sequence[Record]) -> int:
    """The held-out pairs whose prompt is in the pool too, with a warning if there are any."""
    prompts = {digest(record.pair.prompt) for record in pool if record.pair.prompt} if held_out else set()
    count = sum(digest(record.pair.prompt) in prompts for record in held_out)
    if count:
        message = "%d of %d held-out pairs have a prompt that is also in the pool, so accuracy may be too high."
        logger.warning(f"{message} Split the two by prompt.", count, len(held_out))
    return count


def _is_ranked(record: Record) -> bool:
    """Two equal texts under `chosen` and `rejected`: no winner, but TRL evaluates them."""
    return record.label == 0.5 and record.pair.response_a == record.pair.response_b
