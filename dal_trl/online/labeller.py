"""A run on a policy's rollouts: how much to have bought by now, and the head that follows from it."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record
from dal_trl.design.arrays import Array, host
from dal_trl.design.head.posterior import Posterior
from dal_trl.evaluation.own_figures import signal_figures
from dal_trl.features.scaling import feature_scale
from dal_trl.labelling.paced import PacedRun
from dal_trl.labelling.settings import RunSettings
from dal_trl.models.readout import Readout
from dal_trl.online.agreement import Foresight
from dal_trl.online.rollouts import Recent, Rollout, RolloutPair, readings_of
from dal_trl.online.starting_point import Earlier
from dal_trl.policy.reward import PessimisticReward
from dal_trl.report.summary import sum_up
from dal_trl.signals.columns import SignalColumns
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

# With no label to begin from, this share of the budget is spent at once.
FIRST_SHARE = 0.2


@dataclass(frozen=True)
class Standing:
    """`posterior` is None unless it has changed."""

    posterior: Posterior | None
    figures: dict[str, float]


class Buyer:
    """All of its methods are called from one thread, which holds the ledger. It only reads from `reward`."""

    def __init__(
        self, settings: RunSettings, teachers: Sequence[Teacher], reward: PessimisticReward, earlier: Earlier
    ) -> None:
        self._settings, self._teachers, self._reward, self._earlier = settings, teachers, reward, earlier
        self._pairs, self._recent = dict(earlier.pairs), Recent()
        self._metadata, self._foresight = reward.posterior.metadata, Foresight()
        self._run: PacedRun | None = None
        self._share, self._done, self._is_spent = 0.0, -1.0, False
        self._leads: dict[str, float] = {}  # of b in each pair, under the head before its latest labels
        self._seen: dict[int, float | None] = {}

    def follow(self, rollouts: Sequence[Rollout], step: float, steps: float, doubt: float | None) -> Standing:
        """Take in the rollouts up to this `step` of `steps`, and buy what is due."""
        self._recent.add(rollouts)
        is_opening, fresh = self._run is None, self._recent.pairs()
        if is_opening and not self.open(fresh):
            return Standing(None, {})
        run = self._opened
        self._pace(step, steps)
        has_choice = len(fresh) >= 2 * run.settings.query_size or not run.labels or step + 1 >= steps
        if fresh and has_choice and run.progress < self._share - 1e-9:
            if not is_opening:
                run.set_pool(*self._pool_with(fresh))
                self._foresee()
            run.top_up(self._share, len(self._recent) * len(self._teachers))
            self._let_go()
        else:
            run.listen()
            run.wait_for_people(everyone=run.settings.wait)
        has_news = self._take_news()
        figures = {"spend": run.tallies.spend, "labels": len(run.labels)} | self._foresight.figures()
        if has_news:
            self._history.append({"step": step, "doubt": doubt, **figures})
            run.on_dispatcher(lambda dispatcher: dispatcher.ledger.set_setting("online", self._history))
        self._say_if_spent()
        return Standing(self._posterior(run.learner.quick_posterior()) if has_news or is_opening else None, figures)

    def finish(self) -> Posterior | None:
        """The posterior to save, with the answers that have come in; None if there has been no pair."""
        if not self.open():
            return None
        self._opened.listen()
        self._take_news()
        self._opened.set_pool(*self._pool_with([]))
        return self._posterior(self._opened.learner.posterior)

    def sum_up(self, posterior: Posterior, facts: dict[str, Any]) -> dict[str, Any]:
        run = self._opened
        if self._columns:
            facts = facts | {"signals": signal_figures(run.learner, posterior, self._columns, lambda _: None)}
        return sum_up(run, facts | {"online": self._history})

    def close(self) -> None:
        if self._run:
            self._run.close()
        self._run = None

    @property
    def _opened(self) -> PacedRun:
        assert self._run is not None
        return self._run

    def open(self, fresh: Sequence[RolloutPair] = ()) -> bool:
        """False while there is no pair."""
        if self._run is not None:
            return True
        if not (fresh or self._pairs):
            return False
        pool, *features = self._pool_with(fresh)
        self._run = run = PacedRun(self._settings, pool, self._teachers)
        try:
            run.open(self._earlier.labels, None, self._earlier.trust)
            run.start(*features)
        except BaseException:
            self.close()
            raise
        self._history = run.on_dispatcher(lambda dispatcher: dispatcher.ledger.setting("online", []))
        self._seen, self._done = {entry.number: entry.preference for entry in run.labels}, -1
        self._foresee()
        return True

    def _pace(self, step: float, steps: float) -> None:
        """What is left of the budget is spread over the steps that are left, so resuming needs no state."""
        run = self._opened
        if not 0 <= self._done <= step:
            self._share, self._done = max(run.progress, 0 if run.labels else FIRST_SHARE), step
        self._share += (1 - self._share) * (1 if step + 1 >= steps else (step - self._done) / (steps - self._done))
        self._done = step

    def _pool_with(self, fresh: Sequence[RolloutPair]) -> tuple[PairPool, torch.Tensor, Any, Array | None, Any]:
        """The arguments of `Run.set_pool`."""
        self._pairs = {one.pair.id: one for one in fresh} | self._pairs
        reward, pairs = self._reward, list(self._pairs.values())
        readings, names = readings_of(pairs), [signal.name for signal in reward.signals]
        scores, width = readings.scores.reshape(len(pairs), 2, len(names)), reward.embedder.width
        self._columns = SignalColumns.of_pairs(names, scores) if names else None
        self._features = readings.features(self._columns).reshape(len(pairs), 2, -1)
        z = self._features[:, 1] - self._features[:, 0]
        scale = feature_scale(z[:, :width], Readout.of(reward.model.config))
        head = self._earlier.head
        return (
            PairPool(Record(one.pair) for one in pairs),
            z,
            None if head is None else torch.nn.functional.pad(head, (0, len(names))),
            None if scale is None else np.r_[scale, np.ones(len(names))],
            self._columns.kinds(width) if self._columns else None,
        )

    def _let_go(self) -> None:
        """A function's scores may need columns that the ledger lacks, so those of asked pairs are stored."""
        asked = self._opened.on_dispatcher(lambda dispatcher: {e.pair_id for e in dispatcher.ledger.entries()})
        self._pairs = {pair_id: one for pair_id, one in self._pairs.items() if pair_id in asked}
        self._earlier.keep_scores(self._reward.signals, list(self._pairs.values()))
        self._recent.clear()

    def _foresee(self) -> None:
        run = self._opened
        leads = host((self._features[:, 1] - self._features[:, 0]) @ run.learner.theta.float())
        self._leads = dict(zip((record.pair.id for record in run.pool), leads.tolist(), strict=True))

    def _take_news(self) -> bool:
        run, seen = self._opened, self._seen
        self._seen = {entry.number: entry.preference for entry in run.labels}
        for entry in (entry for entry in run.labels if entry.number not in seen):
            is_trusted = bool(run.learner.trusted[run.index.seat[str(entry.answered_by)]])
            self._foresight.add(self._leads[entry.pair_id], float(entry.preference or 0), is_trusted)
        if self._seen == seen:
            return False
        self._foresight.warn_if_at_chance()
        self._foresee()
        return True

    def _posterior(self, posterior: Posterior) -> Posterior:
        """Doubt is measured from the mean of the labelled responses, so it grows as the policy leaves them."""
        labelled = self._opened.learner.labelled_pairs
        features = self._features[torch.from_numpy(labelled)] if len(labelled) else self._features
        metadata = dict(self._metadata)
        if self._columns:
            metadata["signals"] = metadata["signals"] | {"columns": asdict(self._columns)}
        return replace(posterior, reference=features.double().mean((0, 1)), metadata=metadata)

    def _say_if_spent(self) -> None:
        run, budget = self._opened, self._settings.cost_budget
        left = np.inf if budget is None else budget * (1 + 1e-9) - run.tallies.committed_cost
        if not self._is_spent and (run.progress >= 1 - 1e-9 or left < min(one.cost for one in self._teachers)):
            self._is_spent = True
            logger.info("The budget is spent. Training goes on with the reward as it stands.")
