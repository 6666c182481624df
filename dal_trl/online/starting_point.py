"""What a reward goes on from: its own ledger, and the labels or the head of a saved run."""

import copy
import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from dal_trl.data.records import Pair
from dal_trl.errors import InputError
from dal_trl.labelling.existing import ExistingLabel
from dal_trl.ledger.schema import LEDGER_FILE, PEOPLE_KINDS
from dal_trl.ledger.store import Ledger
from dal_trl.online.rollouts import RolloutPair, rollouts_in
from dal_trl.policy.reward import PessimisticReward
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.scoring import ScoreStore, scores_of

logger = logging.getLogger(__name__)


@dataclass
class Earlier:
    """`labels` and `trust` are a saved run's, and are free. `head` is what the prior is centred on."""

    folder: Path
    head: Tensor | None
    pairs: dict[str, RolloutPair] = field(default_factory=dict)
    labels: list[ExistingLabel] = field(default_factory=list)
    trust: dict[str, bool] = field(default_factory=dict)
    _kept: set[str] = field(default_factory=set)

    def read(self, reward: PessimisticReward, saved: Path | None) -> None:
        """The features of every pair that has been asked about, here or in the run `saved`."""
        pairs: dict[str, Pair] = {}
        if saved and saved.resolve() != self.folder.resolve():
            with Ledger(saved) as ledger:
                pairs, labels = ledger.pairs(), [entry for entry in ledger.entries() if entry.is_label]
                people = [name for name, one in ledger.setting("teachers", {}).items() if one["kind"] in PEOPLE_KINDS]
                self.trust = dict.fromkeys(people, True) | ledger.setting("trusted", {})
            self.labels = [ExistingLabel(e.pair_id, e.answered_by, e.preference or 0.0, e.weight) for e in labels]
        if (self.folder / LEDGER_FILE).is_file():
            with Ledger(self.folder) as ledger:
                pairs |= ledger.pairs()
        if not pairs:
            return
        sides = [(pair, side) for pair in pairs.values() for side in (pair.response_a, pair.response_b)]
        model_alone = copy.copy(reward)
        model_alone.signals = []
        readings = model_alone.read(
            [pair.prompt for pair, _ in sides], [side for _, side in sides], templates=[p.template for p, _ in sides]
        )
        scores = [self._scores(signal, readings.samples, saved) for signal in reward.signals]
        found = iter(rollouts_in(replace(readings, scores=np.column_stack([readings.scores, *scores]))))
        self.pairs = {name: RolloutPair(pair, (next(found), next(found))) for name, pair in pairs.items()}

    def keep_scores(self, signals: Sequence[Signal], pairs: Sequence[RolloutPair]) -> None:
        sides = [side for one in pairs if one.pair.id not in self._kept for side in one.sides]
        self._kept.update(one.pair.id for one in pairs)
        for column, signal in enumerate(signals):
            with closing(ScoreStore(self.folder)) as store:
                store.keep(signal, {side.sample.key: float(side.scores[column]) for side in sides})

    def _scores(self, signal: Signal, samples: list[Sample], saved: Path | None) -> list[float]:
        found: dict[str, float] = {}
        for folder in filter(None, (saved, self.folder)):
            with closing(ScoreStore(folder, creates=False)) as store:
                found |= store.known(signal, [sample.key for sample in samples])
        if missing := [sample for sample in samples if sample.key not in found]:
            try:
                with closing(ScoreStore(self.folder)) as store:
                    found |= zip((sample.key for sample in missing), scores_of(signal, missing, store), strict=True)
            except InputError as error:
                logger.warning("%d earlier responses count as average under one signal. %s", len(missing), error)
        return [found.get(sample.key, np.nan) for sample in samples]
