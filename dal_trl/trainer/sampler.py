"""Feeding Trainer the queries that have been answered."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, Sampler

from dal_trl.design.arrays import Array
from dal_trl.features.tokenised import TokenisedPairs
from dal_trl.trainer.trl_datasets import Example, example


class QuerySampler(Sampler[int]):
    """One pass is one round: its new labels `epochs` times each, and earlier labels in the places left."""

    def __init__(self, samples_per_round: int, epochs: float, seed: int) -> None:
        self.samples_per_round, self.epochs, self.seed = samples_per_round, epochs, seed
        self._order: list[int] = []

    def start_round(self, number: int, earlier: int, total: int, prompts: Array | None = None) -> None:
        """Labels are numbered as they arrived; those from `earlier` up to `total` are new.

        With each label's prompt, labels on one prompt follow each other, so that a batch can share its tokens.
        """
        rng = np.random.default_rng([self.seed, number])
        count = min(round(self.epochs * (total - earlier)), self.samples_per_round)
        new = np.resize(earlier + rng.permutation(total - earlier), count)
        replayed = np.resize(rng.permutation(earlier or total), self.samples_per_round - count)
        self._order = rng.permutation(np.concatenate([new, replayed])).tolist()
        if prompts is not None and len(set(prompts)) < len(prompts):
            shown: Counter[int] = Counter()
            groups: dict[tuple[int, str], list[int]] = defaultdict(list)
            for label in self._order:
                shown[label] += 1  # a label that is shown again is not shown twice in a row
                groups[shown[label], prompts[label]].append(label)
            self._order = [label for group in groups.values() for label in group]

    def __iter__(self) -> Iterator[int]:
        return iter(self._order)

    def __len__(self) -> int:
        return self.samples_per_round


class AnsweredQueries(Dataset[Example]):
    """Each label as a TRL example with its winner for `chosen`."""

    def __init__(self, pool: TokenisedPairs) -> None:
        self._pool, self._has_margins = pool, any(record.margin is not None for record in pool.records)
        self._labels: list[tuple[int, float, float, float, float]] = []

    def set_labels(
        self, pairs: Sequence[int], preferences: Array, rationality: Array, weights: Array, signal_leads: Array
    ) -> None:
        columns = (values.tolist() for values in (preferences, rationality, weights, signal_leads))
        self._labels = list(zip(pairs, *columns, strict=True))

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, index: int) -> Example:
        pair, preference, rationality, weight, lead = self._labels[index]
        both, b_won = self._pool.sides(pair), preference > 0.5
        found = example(
            both[b_won], both[not b_won], self._pool.records.at(pair).margin or 0.0 if self._has_margins else None
        )
        found |= {name: found[name].tolist() for name in ("chosen_ids", "rejected_ids")}
        found |= {"signal_lead": lead if b_won else -lead}
        return found | {"preference": max(preference, 1 - preference), "rationality": rationality, "weight": weight}


@dataclass
class WeightedCollator:
    """TRL's collator or the user's, with each label's terms added to its batch."""

    collator: Callable[[list[dict[str, Any]]], dict[str, Any]]

    def __call__(self, examples: list[dict[str, Any]]) -> dict[str, Any]:
        weights = {
            name: torch.tensor([one.pop(name) for one in examples], dtype=torch.float32, device="cpu")
            for name in ("preference", "rationality", "weight", "signal_lead")
        }
        return {**self.collator(examples), **weights}
