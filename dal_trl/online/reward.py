"""A reward function for GRPO and RLOO that keeps learning while the policy trains."""

import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike
from dal_trl._logs import show_progress
from dal_trl._trl_private import is_evaluating
from dal_trl.data.records import Text
from dal_trl.design.group import Group
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.policies.pessimism import check_pessimism
from dal_trl.errors import InputError
from dal_trl.labelling.buying.briefs import check_briefs
from dal_trl.labelling.index import check_teachers
from dal_trl.labelling.roster import load_teachers
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.models.head import model_facts
from dal_trl.models.sharding import built_whole
from dal_trl.online.backbone import Backbone
from dal_trl.online.labeller import HeadUpdate, OnlineLabeller
from dal_trl.online.rollouts import MOST_KEPT, Rollout, rollouts_in
from dal_trl.online.starting_point import StartingPoint
from dal_trl.policy.reward import PessimisticReward, Readings, Rewards, from_trainer
from dal_trl.report.results import ModelResult
from dal_trl.signals.roster import Signals
from dal_trl.signals.scoring import ScoreStore
from dal_trl.teachers.base import Teacher
from dal_trl.trainer.config import ActiveRewardConfig

ONLINE_PESSIMISM = 1.0


class ActiveReward:
    """It scores rollouts with a pessimistic head, asks teachers about pairs of them, and learns from the answers.

    Teachers are asked in the background, by the main process. With `args.wait`, each batch waits for their answers.

    Args:
        model: a name, a folder or a model; or a saved run, to go on from.
        args: the budgets, which count all that the ledger in its `output_dir` holds. It reads at `middle` by default.
        teachers, signals: as for `ActiveRewardTrainer`.
        pessimism, length_weight: as for `PessimisticReward`.

    Attributes:
        frozen: the reward as it stands, a `PessimisticReward` that buys nothing. It is there after the first batch.
        figures: the spend, the labels and the held-out agreement (`foresight`) so far.
        summary: set by `save_model()`.
    """

    def __init__(
        self,
        model: Any,
        args: ActiveRewardConfig,
        teachers: Sequence[Teacher] | PathLike,
        signals: Signals = None,
        *,
        pessimism: float = ONLINE_PESSIMISM,
        length_weight: float = 1.0,
        processing_class: Any = None,
    ) -> None:
        if not isinstance(args, ActiveRewardConfig) or args.budgets == [None, None]:
            raise InputError("ActiveReward needs an ActiveRewardConfig with a `label_budget` or a `cost_budget`.")
        check_pessimism(pessimism, "response")
        show_progress(args.process_index == 0)
        self.__name__ = "active_reward"
        self.args = args
        self.teachers = load_teachers(teachers) if isinstance(teachers, str | os.PathLike) else list(teachers or [])
        check_teachers(self.teachers)
        focus = 1.0 if args.focus is None else args.focus  # the closest pairs are those that move a policy least
        self._settings = RunSettings.of(args, tune="head", focus=focus, pool_grows=True, disable_tqdm=True)
        self._backbone = Backbone.of(model, args, processing_class, signals)
        self._check_briefs()
        self._terms: dict[str, Any] = {"pessimism": pessimism, "length_weight": length_weight}
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="dal-trl")
        self._job: Future[HeadUpdate] | None = None
        self._waiting: list[Rollout] = []
        self._labeller: OnlineLabeller | None = None
        self._frozen: PessimisticReward | None = None
        self.figures: dict[str, float] = {}
        self.summary: dict[str, Any] = {}
        if self._backbone.posterior:
            self._set_up(None)

    @property
    def frozen(self) -> PessimisticReward:
        if self._frozen is None:
            raise AttributeError("`frozen` is there after the first batch, which shows the form of the prompts.")
        return self._frozen

    @frozen.setter
    def frozen(self, reward: PessimisticReward) -> None:
        self._frozen = reward

    def __call__(self, prompts: Sequence[Text], completions: Sequence[Text], **kwargs: Any) -> list[float]:
        """The lower bound of each reward. Outside a trainer, and in its evaluation, nothing is bought."""
        if self._frozen is None:
            self._set_up(prompts[0])
        readings = self.frozen.read(prompts, completions, **from_trainer(len(prompts), kwargs))
        state = kwargs.get("trainer_state")
        log_metric = kwargs.get("log_metric")
        if state and not is_evaluating(log_metric):
            self.learn_from(readings, state.global_step, state.max_steps)
        rewards = self.frozen.rewards_of(readings)
        if log_metric:
            for name, value in (_batch_figures(rewards) | self.figures).items():
                log_metric(f"active_reward/{name}", value)
        return rewards.lower.tolist()

    def prepare(self) -> None:
        """For a saved run: open the ledger and check the teachers now, rather than at the first batch."""
        if self._labeller:
            self._worker.submit(self._labeller.open).result()

    def learn_from(self, readings: Readings, step: float, steps: float) -> None:
        """Offer a batch at this `step` of `steps`, and take up the newest head. Every process calls it."""
        group = Group.world()
        reward_std = float(self.frozen.rewards_of(readings).std.mean()) if self.frozen.posterior.labels else None
        parts = group.gather(replace(readings, samples=[replace(one, tokenizer=None) for one in readings.samples]))
        for update in group.on_main(lambda: self._offer(parts, step, steps, reward_std)):
            self.figures = update.figures
            if update.posterior:
                self.frozen.set_posterior(update.posterior)

    def save_model(self, output_dir: PathLike | None = None) -> None:
        """Leave an ordinary run, with the answers that are in. Every process calls it, and training may go on."""
        folder = Path(output_dir or self.args.output_dir)
        posterior, self.summary = Group.world().on_main(lambda: self._worker.submit(self._save, folder).result())
        self.frozen.set_posterior(posterior)

    def close(self) -> None:
        """Let go of the ledger and of any labelling page, once the answers under way are written down."""
        if self._labeller:
            self._worker.submit(self._labeller.close).result()

    def _check_briefs(self) -> None:
        for run in (self._backbone.saved, Path(self.args.output_dir)):
            if run and (run / LEDGER_FILE).is_file():
                with Ledger(run) as ledger:
                    check_briefs(ledger, self.teachers)

    def _set_up(self, prompt: Text | None) -> None:
        backbone = self._backbone
        folder = Path(self.args.output_dir)
        posterior = backbone.first_posterior(prompt)
        terms = self._terms | {"signals": backbone.signals}
        with built_whole():
            self.frozen = PessimisticReward(backbone.model, backbone.tokenizer, posterior, **terms)
        self.frozen.embedder.tokens_per_batch = self.args.tokens_per_batch
        folder.mkdir(parents=True, exist_ok=True)
        if backbone.signals:
            self.frozen.scores = ScoreStore(folder)
        if self.args.process_index == 0:
            start = StartingPoint(folder, backbone.head, self.frozen, backbone.saved)
            self._labeller = OnlineLabeller(self._settings, self.teachers, self.frozen, start)

    def _offer(self, parts: list[Readings], step: float, steps: float, reward_std: float | None) -> list[HeadUpdate]:
        """What the background has finished. A job is begun if none is under way."""
        assert self._labeller is not None
        self._waiting = [*self._waiting, *(one for part in parts for one in rollouts_in(part))][-MOST_KEPT:]
        finished = self._collected(waits=False)
        if self._job is None:
            self._job = self._worker.submit(self._labeller.follow, self._waiting, step, steps, reward_std)
            self._waiting = []
        has_head = self._backbone.head is not None or self.frozen.posterior.labels or self.figures.get("labels")
        return finished + self._collected(waits=self.args.wait or not has_head)

    def _collected(self, waits: bool) -> list[HeadUpdate]:
        if self._job is None or not (waits or self._job.done()):
            return []
        job = self._job
        self._job = None
        return [job.result()]

    def _save(self, folder: Path) -> tuple[Posterior, dict[str, Any]]:
        self._collected(waits=True)
        try:
            if self._labeller is None or (posterior := self._labeller.finish()) is None:
                raise InputError("The reward has seen no pair of rollouts, so there is nothing to save. Train first.")
            saver = self._backbone.save(folder, posterior, self.args)
            summary = self._labeller.sum_up(posterior, ModelResult(**model_facts(self._backbone.model)))
            saver.describe(folder, summary)
        finally:
            if self._labeller:
                self._labeller.close()
        return posterior, summary


def _batch_figures(rewards: Rewards) -> dict[str, float]:
    return {"mean": float(rewards.mean.mean()), "std": float(rewards.std.mean())}
