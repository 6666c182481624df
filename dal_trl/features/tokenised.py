"""Pairs with their token ids, less those that are too long."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record, form_of
from dal_trl.data.shapes.sides import split_prompt
from dal_trl.errors import InputError
from dal_trl.features.encoding import Encoded, TextEncoder


@dataclass
class TokenisedPairs:
    """`texts` holds each record's responses; `dropped` counts the pairs left out for their length."""

    records: PairPool
    texts: list[list[Encoded]]
    dropped: int = 0

    @staticmethod
    def of(
        records: Sequence[Record], encoder: TextEncoder, max_length: int | None, cuts: bool = False
    ) -> "TokenisedPairs":
        """Records that came as token ids alone get text, for teachers and the ledger.

        With `cuts`, a text that is too long keeps its end, and so no pair is left out.
        """
        _check_one_form(records)
        limit, kept, texts, dropped = encoder.longest(max_length), [], [], 0
        for record, encoded in zip(records, encoder.encode_records(records), strict=True):
            encoded = [text.cut_to(limit) for text in encoded] if cuts else encoded
            fitting = [place for place, text in enumerate(encoded) if len(text.ids) <= limit]
            dropped += math.comb(len(encoded), 2) - math.comb(len(fitting), 2)
            if record.responses:
                # Of responses that tokenise alike, one will do.
                fitting = sorted({encoded[place].ids.tobytes(): place for place in fitting[::-1]}.values())
                listed = list(record.responses.items())
                record.responses = dict(listed[place] for place in fitting)
            if len(fitting) > 1:
                kept.append(_with_text(record, encoder))
                texts.append([encoded[place] for place in fitting])
        return TokenisedPairs(PairPool(kept), texts, dropped)

    def sides(self, place: int) -> list[Encoded]:
        row, a, b = self.records.located(place)
        return [self.texts[row][a], self.texts[row][b]]

    def alike(self) -> list[int]:
        """The records whose sides the model cannot tell apart, so that no label on them can teach it anything."""
        return [row for row, (a, b, *_) in enumerate(self.texts) if np.array_equal(a.ids, b.ids)]


def _with_text(record: Record, encoder: TextEncoder) -> Record:
    if record.tokens and not (record.pair.response_a or record.pair.response_b):
        prompt, a, b = split_prompt(
            *(encoder.tokenizer.decode(ids, skip_special_tokens=True) for ids in record.tokens)
        )
        record.pair = replace(record.pair, prompt=prompt, response_a=a, response_b=b)
    return record


def _check_one_form(records: Sequence[Record]) -> None:
    for record in records:
        if form_of(record) != form_of(records[0]):
            raise InputError(
                f"Pair {record.pair.id!r} is {form_of(record)} but pair {records[0].pair.id!r} is "
                f"{form_of(records[0])}. Give all pairs in one form."
            )
