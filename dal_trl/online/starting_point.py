"""What a reward goes on from: its own ledger, and the labels or the head of a saved run."""

import logging
from collections.abc import Container, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from dal_trl.data.pair_pool import set_id_of
from dal_trl.data.records import Pair
from dal_trl.errors import InputError
from dal_trl.labelling.existing import ExistingLabel
from dal_trl.ledger.schema import LEDGER_FILE, PEOPLE_KINDS, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.online.rollouts import RolloutPair, rollouts_in
from dal_trl.policy.reward import PessimisticReward
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.scoring import ScoreStore, scores_of

logger = logging.getLogger(__name__)

# The head learns from so many of the latest judged groups. It follows the policy, and a fit's cost stays level.
MOST_GROUPS_LEARNED = 128


class StartingPoint:
    """The `reward` reads every pair that has been asked about, in the run's own `folder` or in the run `saved`.

    Attributes:
        head: what the prior is centred on.
        labels, trust: the saved run's, which are free.
        pairs: by id, with their features.
        groups: the ids of the groups that those pairs are from, oldest first.
    """

    def __init__(self, folder: Path, head: Tensor | None, reward: PessimisticReward, saved: Path | None) -> None:
        self.folder = folder
        self.head = head
        self.labels: list[ExistingLabel] = []
        self.trust: dict[str, bool] = {}
        self._kept: set[str] = set()
        self.groups: list[str] = []
        asked: dict[str, Pair] = {}
        if saved and saved.resolve() != folder.resolve():
            with Ledger(saved) as ledger:
                asked |= self._pairs_to_learn_from(ledger)
                self.labels = _labels_in(ledger)
                self.trust = _trust_in(ledger)
        if (folder / LEDGER_FILE).is_file():
            with Ledger(folder) as ledger:
                asked |= self._pairs_to_learn_from(ledger)
        self.pairs = self._with_features(list(asked.values()), reward, saved) if asked else {}

    def keep_scores(self, signals: Sequence[Signal], pairs: Sequence[RolloutPair]) -> None:
        sides = [side for one in pairs if one.pair.id not in self._kept for side in one.sides]
        self._kept.update(one.pair.id for one in pairs)
        for column, signal in enumerate(signals):
            with closing(ScoreStore(self.folder)) as store:
                store.keep(signal, {side.sample.key: float(side.scores[column]) for side in sides})

    def _pairs_to_learn_from(self, ledger: Ledger) -> dict[str, Pair]:
        """Every pair that was asked about on its own, and those of the latest groups that were answered."""
        people = _people_in(ledger)
        entries = [entry for entry in ledger.entries() if is_worth_holding(entry, people)]
        answered = [set_id_of(entry.pair_id) for entry in entries if entry.is_about_a_group and entry.is_label]
        latest = answered[-MOST_GROUPS_LEARNED:]
        self.groups += latest
        kept_groups = set(latest)
        ids = [one.pair_id for one in entries if not one.members or set_id_of(one.pair_id) in kept_groups]
        pairs = ledger.pairs(ids)
        return {pair_id: pairs[pair_id] for pair_id in ids}

    def _with_features(
        self, pairs: list[Pair], reward: PessimisticReward, saved: Path | None
    ) -> dict[str, RolloutPair]:
        """The signals' scores come from where they were stored, since a function may need columns that are gone."""
        readings = reward.read_by_the_model(
            [pair.prompt for pair in pairs for _ in "ab"],
            [response for pair in pairs for response in (pair.response_a, pair.response_b)],
            templates=[pair.template for pair in pairs for _ in "ab"],
        )
        scores = [self._scores(signal, readings.samples, saved) for signal in reward.signals]
        rollouts = rollouts_in(replace(readings, scores=np.column_stack([readings.scores, *scores])))
        sides = zip(rollouts[::2], rollouts[1::2], strict=True)
        return {pair.id: RolloutPair(pair, both) for pair, both in zip(pairs, sides, strict=True)}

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


def is_worth_holding(entry: Entry, people: Container[str]) -> bool:
    """A pair whose judge failed on it is let go. A person may still answer a task that was taken back."""
    return entry.status != RELEASED or entry.teacher in people


def _people_in(ledger: Ledger) -> list[str]:
    return [name for name, terms in ledger.setting("teachers", {}).items() if terms["kind"] in PEOPLE_KINDS]


def _labels_in(ledger: Ledger) -> list[ExistingLabel]:
    labels = [entry for entry in ledger.entries() if entry.is_label]
    return [ExistingLabel(one.pair_id, one.answered_by, one.preference or 0.0, one.weight) for one in labels]


def _trust_in(ledger: Ledger) -> dict[str, bool]:
    return dict.fromkeys(_people_in(ledger), True) | ledger.setting("trusted", {})
