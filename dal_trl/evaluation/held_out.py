"""Accuracy and log-loss on the held-out pairs, from their features."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from dal_trl.data.records import digest
from dal_trl.design.arrays import Array, host
from dal_trl.design.group import Group
from dal_trl.evaluation.metrics import hits, log_losses, mean_and_error
from dal_trl.features.pool_features import PoolFeatures
from dal_trl.features.tokenised import TokenisedPairs


class HeldOut:
    def __init__(self, parts: Sequence[TokenisedPairs], group: Group) -> None:
        self.records = records = [record for part in parts for record in part.records]
        self.dropped = sum(part.dropped for part in parts)
        sides = (both for part in parts for both in part.texts)
        self._worse_then_better = [
            (a, b) if r.b_is_better else (b, a) for r, (a, b) in zip(records, sides, strict=True)
        ]
        self._group = group
        self._prompts = [digest(record.pair.prompt or record.pair.id) for record in records]
        self.length_lead = np.array([record.length_lead for record in records])
        self.lead = np.empty(0)
        self._lead_at: dict[int, Array] = {}
        self._z: Tensor | None = None

    def embed(self, features: PoolFeatures, cached: bool) -> None:
        if self.records:
            self._z = features.differences(self._worse_then_better, cached)[0]

    @property
    def is_embedded(self) -> bool:
        return self._z is not None

    def measure(self, theta: Tensor, labels: int) -> dict[str, float]:
        if self._z is None:
            return {}
        self.lead = np.concatenate(self._group.gather(host(self._z.float() @ theta.float().to(self._z.device))))
        self._lead_at[labels] = self.lead
        figures = {}
        for name, values in (("eval_accuracy", hits(self.lead)), ("eval_log_loss", log_losses(self.lead))):
            figures[name], figures[f"{name}_se"] = mean_and_error(values, self._prompts)
        return figures

    def error_over_length(self) -> float:
        """The standard error of the accuracy's lead over "longer wins", pair by pair."""
        return mean_and_error(hits(self.lead) - hits(self.length_lead), self._prompts)[1] if len(self.lead) else 0.0

    def recent_gain(self) -> dict[str, Any] | None:
        """What about the last half of the labels changed, pair by pair, with standard errors."""
        if len(self._lead_at) < 2:
            return None
        *earlier, last = sorted(self._lead_at)
        half = min(earlier, key=lambda labels: abs(labels - last / 2))
        changes = {
            name: mean_and_error(score(self._lead_at[last]) - score(self._lead_at[half]), self._prompts)
            for name, score in (("accuracy", hits), ("log_loss", log_losses))
        }
        return {"from": half, "to": last, **changes}

    @property
    def length_baseline(self) -> float | None:
        return float(hits(self.length_lead).mean()) if len(self.length_lead) else None
