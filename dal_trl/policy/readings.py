"""Responses as a reward sees them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from dal_trl.data.records import Text
from dal_trl.data.shapes.cells import name_cell
from dal_trl.design.arrays import Array
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.columns import SignalColumns
from dal_trl.signals.scoring import ScoreStore


@dataclass(frozen=True)
class Readings:
    """The model's `states` [n, h], and the signals' `scores` [n, s], NaN for None."""

    samples: list[Sample]
    states: Tensor
    scores: Array

    def at(self, places: list[int]) -> "Readings":
        return Readings([self.samples[place] for place in places], self.states[places], self.scores[places])

    def features(self, columns: SignalColumns | None) -> Tensor:
        if columns is None:
            return self.states
        own = columns.of(self.scores, [name_cell(sample.columns.get("category")) for sample in self.samples])
        return torch.cat([self.states, torch.from_numpy(own).float()], dim=1)


class ReadsTexts(Protocol):
    signals: list[Signal]
    scores: ScoreStore

    @property
    def width(self) -> int: ...

    def read_by_the_model(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Readings: ...
