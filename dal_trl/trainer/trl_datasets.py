"""Tokenised pairs as the examples and datasets that TRL's collator reads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import datasets
import torch
from datasets import Dataset

from dal_trl.features.encoding import Encoded
from dal_trl.features.tokenised import TokenisedPairs

Example = dict[str, Any]
STARTS = ("chosen_start", "rejected_start")


def example(chosen: Encoded, rejected: Encoded, margin: float | None) -> Example:
    found = {"chosen_ids": chosen.ids, "rejected_ids": rejected.ids}
    return (
        found
        | dict(zip(STARTS, (chosen.start, rejected.start), strict=True))
        | ({} if margin is None else {"margin": margin})
    )


def pool_dataset(pairs: TokenisedPairs) -> Dataset:
    """Side a stands under `chosen`, whichever won. A prompt with n responses shows its first pair."""
    return _dataset(pairs, [False] * len(pairs.records))


def held_out_dataset(pairs: TokenisedPairs) -> Dataset:
    return _dataset(pairs, [record.b_is_better for record in pairs.records])


@contextmanager
def stand_in() -> Iterator[Dataset]:
    """What `RewardTrainer` is built on. The real datasets are tokenised once it has set up the tokenizer."""
    was_quiet = datasets.are_progress_bars_disabled()
    datasets.disable_progress_bars()
    try:
        yield Dataset.from_dict({"chosen_ids": [[0]], "rejected_ids": [[0]]})
    finally:
        if not was_quiet:
            datasets.enable_progress_bars()


@dataclass
class ResponseCollator:
    """TRL's collator or the user's, with each response's start added for a read-out model."""

    collator: Callable[[list[Example]], dict[str, Any]]

    def __call__(self, examples: list[Example]) -> dict[str, Any]:
        if STARTS[0] not in examples[0]:
            return self.collator(examples)
        starts = torch.tensor([one[name] for name in STARTS for one in examples], device="cpu")
        return {**self.collator(examples), "response_start": starts}


def _dataset(pairs: TokenisedPairs, b_first: Sequence[bool]) -> Dataset:
    has_margins = any(record.margin is not None for record in pairs.records)
    rows = [
        example(both[swap], both[not swap], record.margin or 0.0 if has_margins else None)
        for record, both, swap in zip(pairs.records, pairs.texts, b_first, strict=True)
    ]
    names = rows[0] if rows else ("chosen_ids", "rejected_ids")
    return Dataset.from_dict({name: [row[name] for row in rows] for name in names})
