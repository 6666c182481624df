"""The main process's side of an online reward: a labeller on a thread of its own, whose faults never end the job."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from dal_trl._threads import Worker
from dal_trl.errors import LedgerError
from dal_trl.labelling.buying.background import Unattended
from dal_trl.online.group_rewards import Judged
from dal_trl.online.groups import RolloutGroup
from dal_trl.online.labeller import HeadUpdate, OnlineLabeller, Step
from dal_trl.online.rollouts import MOST_KEPT, Rollout
from dal_trl.online.stopping import stop_with_the_process

logger = logging.getLogger(__name__)
T = TypeVar("T")

# After a fault, such as a full disk, the ledger is opened again once so many seconds have passed.
PAUSE_AFTER_A_FAULT = 30.0


class BuyingThread:
    """A fault before the first label is one of the set-up, and is raised. After that it only pauses the buying."""

    def __init__(self, labeller: OnlineLabeller, ask_share: float | None, unattended: Unattended) -> None:
        self.labeller = labeller
        self.job: Future[HeadUpdate] | None = None
        self._ask_share = ask_share
        self._worker = Worker()
        stop_with_the_process(unattended, self._worker)
        self._waiting: list[Rollout] = []
        self._has_worked = False
        self._paused_until = 0.0

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """After whatever is under way."""
        return self._worker.submit(work, *arguments).result()

    def judge(self, groups: Sequence[RolloutGroup], step: Step) -> Judged:
        missed = Judged(missed=math.ceil((self._ask_share or 1.0) * len(groups)))
        return self.run(self._despite_faults, lambda: self.labeller.judge(groups, step), missed)

    def offer(self, rollouts: Sequence[Rollout], step: Step, waits: bool) -> list[HeadUpdate]:
        """What the background has finished. A job is begun if none is under way."""
        self._waiting = [*self._waiting, *rollouts][-max(MOST_KEPT, len(rollouts)) :]
        finished = self.collected(waits=False)
        if self.job is None:
            offered = self._waiting
            self._waiting = []
            nothing = HeadUpdate(None, {})
            self.job = self._worker.submit(self._despite_faults, lambda: self.labeller.follow(offered, step), nothing)
        return finished + self.collected(waits)

    def collected(self, waits: bool) -> list[HeadUpdate]:
        if self.job is None or not (waits or self.job.done()):
            return []
        job = self.job
        self.job = None
        return [job.result()]

    def _despite_faults(self, work: Callable[[], T], otherwise: T) -> T:
        if time.monotonic() < self._paused_until:
            return otherwise
        try:
            result = work()
        except Exception as error:
            if not (self._has_worked or (isinstance(error, LedgerError) and self.labeller.is_open)):
                raise
            self._has_worked = True
            self._paused_until = time.monotonic() + PAUSE_AFTER_A_FAULT
            message = "Buying has stopped, and is tried again in %.0f s. Training goes on with the head as it is. %s"
            logger.error(message, PAUSE_AFTER_A_FAULT, error, exc_info=not isinstance(error, LedgerError))
            self.labeller.close()
            return otherwise
        self._has_worked |= self.labeller.has_labels
        return result
