"""A run on a policy's rollouts: it buys the labels that are due, and gives the head that follows from them."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from dal_trl.design.head.posterior import Posterior
from dal_trl.evaluation.own_figures import signal_figures
from dal_trl.labelling import paced
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from dal_trl.online.agreement import HeldOutAgreement
from dal_trl.online.pacing import Pace
from dal_trl.online.pools import RolloutPool
from dal_trl.online.rollouts import RecentRollouts, Rollout, RolloutPair
from dal_trl.online.starting_point import StartingPoint
from dal_trl.policy.reward import PessimisticReward
from dal_trl.report.results import ModelResult, OnlineResult
from dal_trl.report.summary import sum_up
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

# Labels are bought once there are so many new pairs for each query of a round, so that there is a choice.
PAIRS_PER_QUERY = 2
MONEY_ROUNDING = 1e-9


@dataclass(frozen=True)
class HeadUpdate:
    """`posterior` is None unless it has changed. `figures` are for the log."""

    posterior: Posterior | None
    figures: dict[str, float]


class OnlineLabeller:
    """All of its methods are called from one thread, which holds the ledger. It only reads from `reward`."""

    def __init__(
        self, settings: RunSettings, teachers: Sequence[Teacher], reward: PessimisticReward, start: StartingPoint
    ) -> None:
        self._settings = settings
        self._teachers = teachers
        self._reward = reward
        self._start = start
        self._metadata = reward.posterior.metadata
        self._recent = RecentRollouts()
        self._pairs = dict(start.pairs)  # those that have been asked about, and the latest that are on offer
        self._agreement = HeldOutAgreement()
        self._has_logged_the_end = False
        # These belong to the run, while one is open.
        self._open_run: Run | None = None
        self._pool: RolloutPool | None = None
        self._pace = Pace()
        self._history: list[dict[str, Any]] = []
        self._answers_seen: dict[int, float | None] = {}
        self._margins_before: dict[str, float] = {}  # by pair, under the head before its latest labels

    def open(self, fresh: Sequence[RolloutPair] = ()) -> bool:
        """Take the ledger, if it is not held already. False while there is no pair."""
        if self._open_run is not None:
            return True
        if not (fresh or self._pairs):
            return False
        pool = self._offer(fresh)
        run = self._open_run = paced.paced_run(self._settings, pool.pairs, self._teachers)
        try:
            run.open(self._start.labels, trust=self._start.trust)
            run.start(**pool.run_arguments)
        except BaseException:
            self.close()
            raise
        self._pace = Pace()
        self._history = run.buyer.setting("online", [])
        self._answers_seen = self._answers()
        self._note_margins()
        return True

    def follow(self, rollouts: Sequence[Rollout], step: float, steps: float, reward_std: float | None) -> HeadUpdate:
        """Take in the rollouts up to this `step` of `steps`, and buy what is due."""
        self._recent.add(rollouts)
        fresh = self._recent.pairs()
        is_opening = self._open_run is None
        if not self.open(fresh):
            return HeadUpdate(None, {})
        run = self._run

        share = self._pace.share_due(step, steps, run.buyer.progress, has_labels=bool(run.labels))
        cannot_wait = not run.labels or step + 1 >= steps
        has_a_choice = len(fresh) >= PAIRS_PER_QUERY * run.settings.query_size
        if fresh and run.is_short_of(share) and (has_a_choice or cannot_wait):
            if not is_opening:
                self._set_pool(fresh)
            paced.top_up(run, share, most=len(self._recent) * len(self._teachers))
            paced.wait_for_people(run)
            self._let_go_of_the_unasked()
        else:
            paced.listen(run)
            paced.wait_for_people(run)

        has_news = self._score_new_answers()
        figures = {"spend": run.tallies.spend, "labels": len(run.labels), **self._agreement.figures()}
        if has_news:
            self._history.append({"step": step, "doubt": reward_std, **figures})
            run.buyer.set_setting("online", self._history)
        self._log_if_spent()
        if has_news or is_opening:
            return HeadUpdate(self._for_the_reward(run.learner.quick_posterior()), figures)
        return HeadUpdate(None, figures)

    def finish(self) -> Posterior | None:
        """The posterior to save, with the answers that have come in; None if there has been no pair."""
        if not self.open():
            return None
        paced.listen(self._run)
        self._score_new_answers()
        self._set_pool([])
        return self._for_the_reward(self._run.learner.posterior)

    def sum_up(self, posterior: Posterior, model: ModelResult) -> dict[str, Any]:
        if columns := self._current_pool.signal_columns:
            model = replace(model, signals=signal_figures(self._run.learner, posterior, columns, lambda _: None))
        return sum_up(self._run, model=model, online=OnlineResult(self._history))

    def close(self) -> None:
        if self._open_run:
            self._open_run.close()
        self._open_run = None

    @property
    def _run(self) -> Run:
        assert self._open_run is not None
        return self._open_run

    @property
    def _current_pool(self) -> RolloutPool:
        assert self._pool is not None
        return self._pool

    def _offer(self, fresh: Sequence[RolloutPair]) -> RolloutPool:
        """Make the pool of these pairs and of those that are held."""
        self._pairs = {one.pair.id: one for one in fresh} | self._pairs
        self._pool = RolloutPool.of(list(self._pairs.values()), self._reward, self._start.head)
        return self._pool

    def _set_pool(self, fresh: Sequence[RolloutPair]) -> None:
        pool = self._offer(fresh)
        self._run.set_pool(pool.pairs, **pool.run_arguments)
        self._note_margins()

    def _let_go_of_the_unasked(self) -> None:
        """A function's scores may need columns that the ledger lacks, so those of the asked pairs are stored."""
        asked = {entry.pair_id for entry in self._run.buyer.snapshot().entries}
        self._pairs = {pair_id: one for pair_id, one in self._pairs.items() if pair_id in asked}
        self._start.keep_scores(self._reward.signals, list(self._pairs.values()))
        self._recent.clear()

    def _answers(self) -> dict[int, float | None]:
        return {entry.number: entry.preference for entry in self._run.labels}

    def _note_margins(self) -> None:
        self._margins_before = self._current_pool.margins(self._run.learner.theta)

    def _score_new_answers(self) -> bool:
        """Hold them against the head that had not seen them. Returns whether any answer is new or has changed."""
        answers = self._answers()
        if answers == self._answers_seen:
            return False
        run = self._run
        for entry in run.labels:
            if entry.number not in self._answers_seen:
                is_trusted = bool(run.learner.trusted[run.chooser.index.teacher_index[str(entry.answered_by)]])
                self._agreement.add(self._margins_before[entry.pair_id], entry.preference or 0.0, is_trusted)
        self._answers_seen = answers
        self._agreement.warn_if_at_chance()
        self._note_margins()
        return True

    def _for_the_reward(self, posterior: Posterior) -> Posterior:
        """Uncertainty is measured from the mean of the labelled responses, so it grows as the policy leaves them."""
        pool = self._current_pool
        labelled = self._run.learner.labelled_pairs
        features = pool.features[torch.from_numpy(labelled)] if len(labelled) else pool.features
        metadata = dict(self._metadata)
        if pool.signal_columns:
            metadata["signals"] = metadata["signals"] | {"columns": asdict(pool.signal_columns)}
        return replace(posterior, reference=features.double().mean((0, 1)), metadata=metadata)

    def _log_if_spent(self) -> None:
        cheapest = min(teacher.cost for teacher in self._teachers)
        rounding = MONEY_ROUNDING * (self._settings.cost_budget or 0)
        is_spent = not self._run.is_short_of(1) or self._run.buyer.money_left + rounding < cheapest
        if is_spent and not self._has_logged_the_end:
            self._has_logged_the_end = True
            logger.info("The budget is spent. Training goes on with the reward as it stands.")
