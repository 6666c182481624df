"""Records as datasets that `RewardTrainer` formats and tokenises itself."""

import json
import logging
import os
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

from datasets import Dataset

from dal_trl.data.records import Record
from dal_trl.data.shapes.pairs import PairSet, read_pairs
from dal_trl.data.shapes.sides import split_prompt
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

# TRL drops long pairs, which shifts row numbers; this column keeps each row's place among the records.
PLACE = "record_index"
_TEXTS = ("prompt", "response_a", "response_b")


def read_records(source: Any, stream_limit: int) -> list[Record]:
    """Copies, which the run is free to give categories to."""
    is_stream = not isinstance(source, Sized | PairSet | os.PathLike)
    found = read_pairs(source, limit=stream_limit if is_stream else None)
    if is_stream:
        logger.info("Read %d pairs from the stream; `max_pool_size` is %d.", len(found.records), stream_limit)
    return [replace(record) for record in found.records]


def pool_dataset(records: Sequence[Record]) -> Dataset:
    """Side a stands under `chosen`, whichever won."""
    return _dataset(records, [False] * len(records))


def decided_records(source: Any, stream_limit: int) -> list[Record]:
    records = [record for record in read_records(source, stream_limit) if record.is_decided or _is_ranked(record)]
    if not records:
        raise InputError("The held-out set has no pair with a winner. Give it `chosen`/`rejected`, `gold` or `votes`.")
    return records


def held_out_dataset(records: Sequence[Record]) -> Dataset:
    return _dataset(records, [(record.truth or 0) > 0.5 for record in records])


def for_evaluation(source: Any, stream_limit: int) -> Any:
    """What TRL reads stays as it is; anything else becomes `chosen` and `rejected`."""
    if isinstance(source, Mapping):
        return {name: for_evaluation(part, stream_limit) for name, part in source.items()}
    is_trl_form = hasattr(source, "column_names") and "response_a" not in (source.column_names or [])
    if source is None or isinstance(source, str) or is_trl_form:
        return source
    return held_out_dataset(decided_records(source, stream_limit))


def survivors(records: Sequence[Record], prepared: Dataset, tokenizer: Any) -> list[Record]:
    """The records that TRL kept. Those that came as token ids alone get text, for teachers and the ledger."""
    kept = [records[place] for place in prepared[PLACE][:]] if len(prepared) else []
    for record in kept:
        if record.tokens and not (record.pair.response_a or record.pair.response_b):
            a, b = (tokenizer.decode(ids, skip_special_tokens=True) for ids in record.tokens)
            record.pair = replace(record.pair, **dict(zip(_TEXTS, split_prompt(a, b), strict=True)))
    return kept


def _is_ranked(record: Record) -> bool:
    """Two equal texts under `chosen` and `rejected`: no winner, but TRL evaluates them."""
    return record.label == 0.5 and record.pair.response_a == record.pair.response_b


def _dataset(records: Sequence[Record], b_first: Sequence[bool]) -> Dataset:
    for record in records:
        if _form(record) != _form(records[0]):
            raise InputError(
                f"Pair {record.pair.id!r} is {_form(record)} but pair {records[0].pair.id!r} is {_form(records[0])}. "
                "Give all pairs in one form."
            )
    columns: dict[str, list[Any]] = {PLACE: list(range(len(records)))}
    sides = [
        (record.tokens or (record.pair.prompt + record.pair.response_a, record.pair.prompt + record.pair.response_b))
        for record in records
    ]
    suffix = "_ids" if records[0].tokens else ""
    columns[f"chosen{suffix}"] = [both[swap] for both, swap in zip(sides, b_first, strict=True)]
    columns[f"rejected{suffix}"] = [both[not swap] for both, swap in zip(sides, b_first, strict=True)]
    if any(record.margin is not None for record in records):
        columns["margin"] = [record.margin or 0.0 for record in records]
    if any("tools" in record.template for record in records):
        columns["tools"] = [json.dumps(record.template.get("tools")) for record in records]
    if any("chat_template_kwargs" in record.template for record in records):
        columns["chat_template_kwargs"] = [record.template.get("chat_template_kwargs", {}) for record in records]
    return Dataset.from_dict(columns, on_mixed_types="use_json")


def _form(record: Record) -> str:
    return "token ids" if record.tokens else "plain text" if isinstance(record.pair.prompt, str) else "a conversation"
