"""Pairs with their token ids, less those that are too long."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dal_trl.data.records import Record
from dal_trl.data.shapes.sides import split_prompt
from dal_trl.errors import InputError
from dal_trl.features.encoding import Encoded, TextEncoder


@dataclass
class TokenisedPairs:
    """`sides` holds a and b for each of `records`; `dropped` counts the pairs left out for their length."""

    records: list[Record]
    sides: list[tuple[Encoded, Encoded]]
    dropped: int = 0

    @staticmethod
    def of(records: Sequence[Record], encoder: TextEncoder, max_length: int | None) -> "TokenisedPairs":
        """Records that came as token ids alone get text, for teachers and the ledger."""
        _check_one_form(records)
        limit = encoder.longest(max_length)
        encoded = zip(records, encoder.encode_pairs(records), strict=True)
        kept = [(record, both) for record, both in encoded if max(len(side.ids) for side in both) <= limit]
        for record, _ in kept:
            if record.tokens and not (record.pair.response_a or record.pair.response_b):
                texts = (encoder.tokenizer.decode(ids, skip_special_tokens=True) for ids in record.tokens)
                prompt, a, b = split_prompt(*texts)
                record.pair = replace(record.pair, prompt=prompt, response_a=a, response_b=b)
        return TokenisedPairs([record for record, _ in kept], [both for _, both in kept], len(records) - len(kept))

    def alike(self) -> list[int]:
        """The pairs whose sides the model cannot tell apart, so that no label on them can teach it anything."""
        return [place for place, (a, b) in enumerate(self.sides) if np.array_equal(a.ids, b.ids)]


def _check_one_form(records: Sequence[Record]) -> None:
    def form(record: Record) -> str:
        return (
            "token ids" if record.tokens else "plain text" if isinstance(record.pair.prompt, str) else "a conversation"
        )

    for record in records:
        if form(record) != form(records[0]):
            raise InputError(
                f"Pair {record.pair.id!r} is {form(record)} but pair {records[0].pair.id!r} is {form(records[0])}. "
                "Give all pairs in one form."
            )
