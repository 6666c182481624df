"""Pairs of rollouts as a pool that a run can choose from."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record
from dal_trl.design.arrays import Array, host
from dal_trl.design.head.folding import Whitening
from dal_trl.design.head.running import RunningPosterior
from dal_trl.design.model.fitted import FittedModel
from dal_trl.features.scaling import feature_scale
from dal_trl.models.readout import Readout
from dal_trl.online.rollouts import RolloutPair, readings_of, readings_of_rollouts
from dal_trl.online.window import EarlierLabels
from dal_trl.policy.reward import PessimisticReward
from dal_trl.signals.columns import SignalColumns


@dataclass(frozen=True)
class RolloutPool:
    """
    Attributes:
        signal_columns: how the signals are scaled, if there are any. They are the last of the features.
        run_arguments: the features and the prior, as `Run.start` takes them.
    """

    pairs: PairPool
    rollouts: Sequence[RolloutPair]
    earlier: EarlierLabels
    signal_columns: SignalColumns | None
    run_arguments: dict[str, Any]

    @staticmethod
    def of(
        pairs: Sequence[RolloutPair],
        reward: PessimisticReward,
        head: Tensor | None,
        earlier: EarlierLabels,
        last: "RolloutPool | None" = None,
    ) -> "RolloutPool":
        """`head` is what the first prior is centred on. The `last` pool may have whitened some pairs already."""
        records = PairPool(Record(one.pair) for one in pairs)
        if earlier.whitening is None:
            columns, arguments = _plain_features(pairs, reward, head)
        else:
            columns = earlier.signal_columns
            known = last._rows_by_id() if last and last.earlier.whitening is earlier.whitening else {}
            new = [one for one in pairs if one.pair.id not in known]
            known.update(zip((one.pair.id for one in new), _whitened(new, columns, earlier.whitening), strict=True))
            z = torch.stack([known[one.pair.id] for one in pairs])
            arguments = {"z": z, "prior_mean": earlier.mean, "prior_precision": 1.0}
        return RolloutPool(records, pairs, earlier, columns, arguments | {"judges_mean": earlier.judges_mean})

    def margins(self, theta: Tensor) -> dict[str, float]:
        """theta . z, by each pair's id, for the learner's theta."""
        margins = host(self.run_arguments["z"] @ theta.float()).tolist()
        return {record.pair.id: margin for record, margin in zip(self.pairs, margins, strict=True)}

    def as_the_learner_sees(self, features: Tensor) -> Tensor:
        """[n, d]."""
        return features if self.earlier.whitening is None else self.earlier.whitening.of_features(features)

    def running_posterior(self, model: FittedModel) -> RunningPosterior:
        """Of a model that was fitted on this pool, in the reward's own features."""
        whitening = self.earlier.whitening
        theta = model.theta if whitening is None else (whitening.matrix @ model.theta.float()).double()
        labels = self.earlier.count + len(model.labels)
        precision = model.prior_precision if whitening is None else 0.0
        return RunningPosterior(theta, model.head.covariance, model.pool.units, whitening, precision, labels)

    def mean_response(self, places: Array) -> Tensor:
        """[d]: the mean features of these pairs' responses, or of all if there are none."""
        pairs = [self.rollouts[place] for place in places.tolist()] or self.rollouts
        return readings_of(pairs).features(self.signal_columns).mean(0).double()

    def described(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """A posterior's metadata, with the signals' scales as they are here."""
        if not self.signal_columns:
            return dict(metadata)
        return metadata | {"signals": metadata["signals"] | {"columns": asdict(self.signal_columns)}}

    def _rows_by_id(self) -> dict[str, Tensor]:
        return {record.pair.id: row for record, row in zip(self.pairs, self.run_arguments["z"], strict=True)}


def _plain_features(
    pairs: Sequence[RolloutPair], reward: PessimisticReward, head: Tensor | None
) -> tuple[SignalColumns | None, dict[str, Any]]:
    readings = readings_of(pairs)
    signals = [signal.name for signal in reward.signals]
    columns = None
    if signals:
        columns = SignalColumns.of_pairs(signals, readings.scores.reshape(len(pairs), 2, len(signals)))
    features = readings.features(columns)
    z = features[1::2] - features[::2]
    width = reward.embedder.width
    scale = feature_scale(z[:, :width], Readout.of(reward.model.config))
    return columns, {
        "z": z,
        "prior_mean": None if head is None else torch.nn.functional.pad(head, (0, len(signals))),
        "feature_scale": None if scale is None else np.r_[scale, np.ones(len(signals))],
        "signal_columns": columns.kinds(width) if columns else None,
    }


def _whitened(pairs: Sequence[RolloutPair], columns: SignalColumns | None, whitening: Whitening) -> Tensor:
    """z S [n, d]. A group has more pairs than responses, and then it is the responses that are multiplied by S."""
    if not pairs:
        return whitening.matrix[:0]
    rollouts = {id(side): side for one in pairs for side in one.sides}
    row_of = {key: row for row, key in enumerate(rollouts)}
    a, b = ([row_of[id(one.sides[side])] for one in pairs] for side in (0, 1))
    features = readings_of_rollouts(list(rollouts.values())).features(columns)
    if len(pairs) <= len(features):
        return (features[b] - features[a]) @ whitening.matrix
    whitened = whitening.of_features(features)
    return whitened[b].sub_(whitened[a])
