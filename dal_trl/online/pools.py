"""Pairs of rollouts as a pool that a run can choose from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record
from dal_trl.design.arrays import host
from dal_trl.features.scaling import feature_scale
from dal_trl.models.readout import Readout
from dal_trl.online.rollouts import RolloutPair, readings_of
from dal_trl.policy.reward import PessimisticReward
from dal_trl.signals.columns import SignalColumns


@dataclass(frozen=True)
class RolloutPool:
    """
    Attributes:
        features: [n, 2, d], of each pair's a and b. The signals' columns come last.
        signal_columns: how the signals are scaled, if there are any.
        run_arguments: the features as `Run.start` takes them.
    """

    pairs: PairPool
    features: Tensor
    signal_columns: SignalColumns | None
    run_arguments: dict[str, Any]

    @staticmethod
    def of(pairs: Sequence[RolloutPair], reward: PessimisticReward, head: Tensor | None) -> "RolloutPool":
        """`head` is what the prior is centred on."""
        readings = readings_of(pairs)
        signals = [signal.name for signal in reward.signals]
        columns = None
        if signals:
            columns = SignalColumns.of_pairs(signals, readings.scores.reshape(len(pairs), 2, len(signals)))
        features = readings.features(columns).reshape(len(pairs), 2, -1)
        z = features[:, 1] - features[:, 0]
        width = reward.embedder.width
        scale = feature_scale(z[:, :width], Readout.of(reward.model.config))
        run_arguments = {
            "z": z,
            "prior_mean": None if head is None else torch.nn.functional.pad(head, (0, len(signals))),
            "feature_scale": None if scale is None else np.r_[scale, np.ones(len(signals))],
            "signal_columns": columns.kinds(width) if columns else None,
        }
        return RolloutPool(PairPool(Record(one.pair) for one in pairs), features, columns, run_arguments)

    def margins(self, theta: Tensor) -> dict[str, float]:
        """theta . z, by each pair's id."""
        margins = host(self.run_arguments["z"] @ theta.float()).tolist()
        return {record.pair.id: margin for record, margin in zip(self.pairs, margins, strict=True)}
