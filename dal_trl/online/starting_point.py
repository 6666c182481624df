"""What a reward goes on from: its own ledger, and the labels or the head of a saved run."""

import logging
from collections.abc import Container, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from dal_trl.data.pair_pool import set_id_of
from dal_trl.data.records import Pair, digest
from dal_trl.errors import InputError
from dal_trl.labelling.existing import ExistingLabel
from dal_trl.ledger.schema import LEDGER_FILE, PEOPLE_KINDS, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.online.rollouts import RolloutPair, rollouts_in
from dal_trl.policy.reward import PessimisticReward
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.scoring import ScoreStore, scores_of

logger = logging.getLogger(__name__)

# When a run is started or saved, the model reads so many of its latest judged groups, and every pair.
MOST_GROUPS_READ = 512


class StartingPoint:
    """The pairs that have been asked about, in the run's own `folder` or in the run `saved`. The `reward` reads them.

    Attributes:
        head: what the prior is centred on.
        labels, trust: the saved run's, which are free.
        unread: the pairs that `read_next` has yet to give, oldest first.
    """

    def __init__(self, folder: Path, head: Tensor | None, reward: PessimisticReward, saved: Path | None) -> None:
        self.folder = folder
        self.head = head
        self.labels: list[ExistingLabel] = []
        self.trust: dict[str, bool] = {}
        self._reward = reward
        self._saved = saved
        self._kept: set[str] = set()
        asked: dict[str, Pair] = {}
        if saved and saved.resolve() != folder.resolve():
            with Ledger(saved) as ledger:
                asked |= _pairs_to_learn_from(ledger)
                self.labels = _labels_in(ledger)
                self.trust = _trust_in(ledger)
        if (folder / LEDGER_FILE).is_file():
            with Ledger(folder) as ledger:
                asked |= _pairs_to_learn_from(ledger)
        self.unread = list(asked.values())

    def read_next(self, count: int) -> dict[str, RolloutPair]:
        """So many of the unread pairs, by id, with their features."""
        pairs = self._with_features(self.unread[:count])
        del self.unread[:count]
        return pairs

    def read_again(self, held: dict[str, RolloutPair]) -> list[RolloutPair]:
        """The pairs of the run's own ledger, of which those that are `held` need no reading."""
        with Ledger(self.folder) as ledger:
            asked = _pairs_to_learn_from(ledger)
        missing = [pair for pair_id, pair in asked.items() if pair_id not in held]
        return list((self._with_features(missing) | held).values())

    def keep_scores(self, pairs: Sequence[RolloutPair]) -> None:
        if not self._reward.signals:
            return
        sides = [side for one in pairs if one.pair.id not in self._kept for side in one.sides]
        self._kept = {one.pair.id for one in pairs}
        for column, signal in enumerate(self._reward.signals):
            with closing(ScoreStore(self.folder)) as store:
                store.keep(signal, {side.sample.key: float(side.scores[column]) for side in sides})

    def _with_features(self, pairs: list[Pair]) -> dict[str, RolloutPair]:
        """The signals' scores come from where they were stored, since a function may need columns that are gone."""
        if not pairs:
            return {}
        sides = [(pair.prompt, text, pair.template) for pair in pairs for text in (pair.response_a, pair.response_b)]
        keys = [digest(side) for side in sides]
        distinct = dict(zip(keys, sides, strict=True))
        prompts, responses, templates = zip(*distinct.values(), strict=True)
        readings = self._reward.read_by_the_model(prompts, responses, templates=templates)
        scores = [self._scores(signal, readings.samples) for signal in self._reward.signals]
        rollouts = rollouts_in(replace(readings, scores=np.column_stack([readings.scores, *scores])))
        by_key = dict(zip(distinct, rollouts, strict=True))
        return {
            pair.id: RolloutPair(pair, (by_key[a], by_key[b]))
            for pair, a, b in zip(pairs, keys[::2], keys[1::2], strict=True)
        }

    def _scores(self, signal: Signal, samples: list[Sample]) -> list[float]:
        found: dict[str, float] = {}
        for folder in filter(None, (self._saved, self.folder)):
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


def _pairs_to_learn_from(ledger: Ledger) -> dict[str, Pair]:
    """Every pair that was asked about on its own, and those of the latest groups that were answered. Oldest first."""
    people = _people_in(ledger)
    entries = [entry for entry in ledger.entries() if is_worth_holding(entry, people)]
    answered = [set_id_of(entry.pair_id) for entry in entries if entry.is_about_a_group and entry.is_label]
    latest = set(answered[-MOST_GROUPS_READ:])
    ids = [one.pair_id for one in entries if not one.members or set_id_of(one.pair_id) in latest]
    pairs = ledger.pairs(ids)
    return {pair_id: pairs[pair_id] for pair_id in ids}


def _people_in(ledger: Ledger) -> list[str]:
    return [name for name, terms in ledger.setting("teachers", {}).items() if terms["kind"] in PEOPLE_KINDS]


def _labels_in(ledger: Ledger) -> list[ExistingLabel]:
    labels = [entry for entry in ledger.entries() if entry.is_label]
    return [ExistingLabel(one.pair_id, one.answered_by, one.preference or 0.0, one.weight) for one in labels]


def _trust_in(ledger: Ledger) -> dict[str, bool]:
    return dict.fromkeys(_people_in(ledger), True) | ledger.setting("trusted", {})
