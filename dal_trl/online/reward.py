"""A reward function for GRPO and RLOO that keeps learning while the policy trains."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from dal_trl._files import PathLike
from dal_trl._logs import show_progress
from dal_trl.data.records import Text
from dal_trl.design.group import Group
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.policies.pessimism import check_pessimism
from dal_trl.errors import InputError
from dal_trl.labelling.buying.background import Unattended
from dal_trl.labelling.buying.briefs import check_briefs
from dal_trl.labelling.index import check_teachers
from dal_trl.labelling.roster import load_teachers
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.models.head import model_facts
from dal_trl.models.precision import autocast_dtype
from dal_trl.online.backbone import Backbone
from dal_trl.online.batch import Batch, Share
from dal_trl.online.buying_thread import BuyingThread
from dal_trl.online.dry_run import plan_of_job
from dal_trl.online.group_rewards import GroupRewards
from dal_trl.online.groups import RolloutGroup, Row, members_by, question_about, rows_in
from dal_trl.online.labeller import HeadUpdate, OnlineLabeller, Step
from dal_trl.online.notices import Notices, name_in_logs
from dal_trl.online.relay import HeadRelay
from dal_trl.online.rollouts import RecentPrompts, Rollout
from dal_trl.online.starting_point import StartingPoint
from dal_trl.policy.readings import Readings
from dal_trl.policy.reward import PessimisticReward, Rewards, from_trainer
from dal_trl.policy.tolerant import Readable, TolerantReader
from dal_trl.policy.trainer_call import TrainerCall
from dal_trl.report.results import ModelResult
from dal_trl.signals.roster import Signals
from dal_trl.signals.scoring import ScoreStore
from dal_trl.teachers.base import Teacher
from dal_trl.trainer.config import ActiveRewardConfig

ONLINE_PESSIMISM = 1.0


class ActiveReward:
    """It asks teachers about some of a policy's rollouts, and learns a head that scores the others.

    With `args.ask_share`, or a teacher who takes groups, a step waits for the answers about its groups. Those are
    their rewards, and the head rewards other groups only as far as it has lately been right. Otherwise every reward is
    the head's lower bound. Pairs are asked about in the background, unless `args.wait` is set.

    Args:
        model: a name, a folder or a model; or a saved run, to go on from.
        args: the budgets, which count all that the ledger in its `output_dir` holds. It reads at `middle` by default.
        teachers, signals: as for `ActiveRewardTrainer`.
        pessimism, length_weight: as for `PessimisticReward`.
        name: what the trainer logs it under.

    Attributes:
        frozen: the reward as it stands, a `PessimisticReward` that buys nothing. It is there after the first batch.
        figures: the spend, the labels, and how well the head has foreseen them.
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
        name: str = "active_reward",
    ) -> None:
        if not isinstance(args, ActiveRewardConfig) or (args.budgets == [None, None] and args.ask_share is None):
            raise InputError(
                "ActiveReward needs an ActiveRewardConfig with an `ask_share`, a `label_budget` or a `cost_budget`."
            )
        check_pessimism(pessimism, "response")
        show_progress(args.process_index == 0)
        self.__name__ = name
        self.args = args
        self.teachers = load_teachers(teachers) if isinstance(teachers, str | os.PathLike) else list(teachers or [])
        check_teachers(self.teachers)
        focus = 1.0 if args.focus is None else args.focus  # the closest pairs are those that move a policy least
        self._settings = RunSettings.of(args, tune="head", focus=focus, pool_grows=True, disable_tqdm=True)
        self._backbone = Backbone.of(model, args, processing_class, signals)
        self._check_briefs()
        self._terms: dict[str, Any] = {"pessimism": pessimism, "length_weight": length_weight}
        self._unattended = Unattended(args.answer_timeout)
        self._reader = TolerantReader()
        self._notices = Notices()
        self._prompts = RecentPrompts()
        self._relay = HeadRelay()
        self._group_rewards = self._group_rewards_if_wanted()
        self._head_step: float | None = None
        self._buying: BuyingThread | None = None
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

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "ActiveReward holds a ledger and a model, so it cannot be pickled for another process. Run `dal-trl serve "
            "RUN --teachers ...`, and give the trainer RemoteReward(url)."
        )

    def __call__(self, prompts: Sequence[Text], completions: Sequence[Text], **kwargs: Any) -> list[float]:
        """Outside a trainer, and in its evaluation, nothing is bought, and each reward is the head's lower bound."""
        if self._frozen is None:
            self._set_up(prompts[0])
        call = TrainerCall.of(kwargs)
        readable = self._reader.read(self.frozen, prompts, completions, **from_trainer(len(prompts), kwargs))
        by_head = self.frozen.rewards_of(readable.readings)
        rewards = None
        if self._may_buy(call):
            self._unattended.stopping.clear()
            head = self.frozen.head
            rewards = self._learn_in_training(readable, rows_in(prompts, completions, kwargs), by_head, call)
            if rewards is None and self.frozen.head is not head:
                by_head = self.frozen.rewards_of(readable.readings)

        name = name_in_logs(self, call.trainer, self.args.output_dir)
        if log_metric := kwargs.get("log_metric"):
            for figure, value in (_batch_figures(by_head) | self.figures).items():
                log_metric(f"{name}/{figure}", value)
        return readable.for_all(by_head.lower.tolist() if rewards is None else rewards, prompts)

    @property
    def asks_about_groups(self) -> bool:
        return self._group_rewards is not None

    def dry_run(
        self, prompts: Sequence[Text], completions: Sequence[Text], groups: int, **columns: Any
    ) -> dict[str, Any]:
        """What a job of so many `groups` would ask and cost, if they are like this batch. Nobody is asked."""
        rows = rows_in(prompts, completions, columns)
        like = [question_about([rows[place] for place in some], {}) for some in members_by(prompts)]
        like = [group for group in like if group.has_a_choice]
        if not like:
            raise InputError("A dry run needs a batch as GRPO gives it, with several different responses to a prompt.")
        return plan_of_job(self._settings, self.teachers, self._backbone.signals, like, groups)

    def prepare(self) -> None:
        """For a saved run: open the ledger and check the teachers now, rather than at the first batch."""
        if self._buying:
            self._buying.run(self._buying.labeller.open)

    def learn_from(self, readings: Readings, step: float, steps: float) -> None:
        """Offer a batch as pairs, at this `step` of `steps`, and take up the newest head. Every process calls it."""
        world = Group.world()
        by_head = self.frozen.rewards_of(readings)
        batch = Batch.gathered(_share_of(readings, by_head), world)
        now = Step(step, steps, self._reward_std(by_head))
        self._take_up(world, lambda: self._offer(batch.rollouts, now, is_served=True), now)

    def reward_groups(self, readings: Readings, groups: Sequence[Any], step: float, steps: float) -> list[float]:
        """For a server, whose batch holds whole groups. `groups` has a key for each response, which is its group's."""
        by_head = self.frozen.rewards_of(readings)
        batch = Batch.gathered(_share_of(readings, by_head), Group())
        now = Step(step, steps, self._reward_std(by_head))
        return self._reward_groups(batch, members_by(groups), now, None, Group())

    def stop_buying(self) -> None:
        """Ask nothing more, until a trainer next calls it. The answers under way get a few seconds to arrive."""
        self._unattended.stop()

    def save_model(self, output_dir: PathLike | None = None) -> None:
        """Leave an ordinary run, with the answers that are in. Every process calls it, and training may go on."""
        folder = Path(output_dir or self.args.output_dir)
        posterior, self.summary = Group.world().on_main(lambda: self._save_on_its_thread(folder))
        self.frozen.set_posterior(posterior)

    def close(self) -> None:
        """Let go of the ledger and of any labelling page, once the answers under way are written down."""
        if self._buying:
            self._buying.run(self._buying.labeller.close)

    def _may_buy(self, call: TrainerCall) -> bool:
        """Buying needs every process. A wrapper that keeps the state back may also skip the call on some."""
        if call.is_evaluation:
            self._notices.warn_of_evaluation()
        if not call.is_training:
            return False
        is_direct = any(function is self for function in getattr(call.trainer, "reward_funcs", None) or [])
        if call.was_given_state or is_direct or self.args.world_size == 1:
            return True
        self._notices.warn_of_a_wrapper()
        return False

    def _learn_in_training(
        self, readable: Readable, rows: list[Row], by_head: Rewards, call: TrainerCall
    ) -> list[float] | None:
        """Returns the rewards of the readable rollouts, if they are not the head's."""
        world = Group.world()
        own_rows = [rows[place] for place in readable.places]
        share = Share(len(rows), readable.places, own_rows, readable.readings, by_head.lower.tolist())
        batch = Batch.gathered(share, world)
        members = batch.members(call.group_size, call.batch_size)
        step = Step(call.state.global_step, call.state.max_steps, self._reward_std(by_head))
        if self._group_rewards:
            return self._reward_groups(batch, members, step, call.state, world)
        self._take_up(world, lambda: self._offer(_rollouts_of(batch.groups(members, call.state)), step), step)
        return None

    def _reward_groups(
        self, batch: Batch, members: list[list[int]], step: Step, state: Any, world: Group
    ) -> list[float]:
        groups: list[RolloutGroup] = []

        def on_main() -> tuple[list[float], dict[str, float]]:
            assert self._group_rewards is not None and self._buying is not None
            groups.extend(batch.groups(members, state))
            heads = [np.array([rollout.reward for rollout in group.rollouts]) for group in groups]
            if self._backbone.head is None and not self.frozen.head.labels:
                heads = [np.zeros_like(head) for head in heads]  # they differ only by rounding
            by_group = self._group_rewards.rewards(heads, self._buying.judge(groups, step))
            rewards = np.zeros(len(batch.rollouts))
            for places, own in zip(members, by_group, strict=True):
                rewards[places] = own
            return rewards.tolist(), self._group_rewards.figures()

        rewards, figures = world.on_main(on_main)
        self.figures = self.figures | figures
        self._take_up(world, lambda: self._offer(_rollouts_of(groups), replace(step, group_figures=figures)), step)
        return rewards[batch.own]

    def _group_rewards_if_wanted(self) -> GroupRewards | None:
        if self.args.ask_share is None and not any(teacher.takes_groups for teacher in self.teachers):
            return None
        history = []
        if Path(self.args.output_dir, LEDGER_FILE).is_file():
            with Ledger(self.args.output_dir) as ledger:
                history = ledger.setting("online", [])
        return GroupRewards(self.args.ask_share, earlier=history[-1] if history else {})

    def _reward_std(self, by_head: Rewards) -> float | None:
        return float(by_head.std.mean()) if self.frozen.head.labels and len(by_head.std) else None

    def _take_up(self, world: Group, on_main: Callable[[], list[HeadUpdate]], step: Step) -> None:
        for update in self._relay.from_main(world, on_main):
            self.figures = self.figures | update.figures
            if update.posterior:
                self.frozen.set_posterior(update.posterior)
                self._head_step = update.step
        if self._head_step is not None:
            self.figures = self.figures | {"head_age": max(step.number - self._head_step, 0)}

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
        self.frozen = PessimisticReward(backbone.model, backbone.tokenizer, posterior, **terms)
        self.frozen.embedder.tokens_per_batch = self.args.tokens_per_batch
        self.frozen.embedder.autocast = autocast_dtype(self.args)
        folder.mkdir(parents=True, exist_ok=True)
        if backbone.signals:
            self.frozen.scores = ScoreStore(folder, budget=self.args.cost_budget, goes_on=True)
        if self.args.process_index == 0:
            start = StartingPoint(folder, backbone.head, self.frozen, backbone.saved)
            labeller = OnlineLabeller(self._settings, self.teachers, self.frozen, start, self._unattended)
            self._buying = BuyingThread(labeller, self.args.ask_share, self._unattended)

    def _offer(self, rollouts: list[Rollout], step: Step, is_served: bool = False) -> list[HeadUpdate]:
        """With no head at all every reward would be 0, so the first labels are waited for."""
        assert self._buying is not None
        if self._buying.labeller.has_pairs_to_read:
            self.prepare()  # the model reads them, so this thread waits
        self._notices.note_batch(len(rollouts), self._prompts.add(rollouts), is_served)
        has_head = self._backbone.head is not None or self.frozen.head.labels or self.figures.get("labels")
        needs_head = step.group_figures is None and not has_head
        return self._buying.offer(rollouts, step, waits=self.args.wait or needs_head)

    def _save_on_its_thread(self, folder: Path) -> tuple[Posterior, dict[str, Any]]:
        if self._buying is None:
            raise _nothing_to_save()
        self._buying.collected(waits=True)
        return self._buying.run(self._save, self._buying.labeller, folder)

    def _save(self, labeller: OnlineLabeller, folder: Path) -> tuple[Posterior, dict[str, Any]]:
        try:
            if (posterior := labeller.finish()) is None:
                raise _nothing_to_save()
            saver = self._backbone.save(folder, posterior, self.args)
            summary = labeller.sum_up(posterior, ModelResult(**model_facts(self._backbone.model)))
            saver.describe(folder, summary)
        finally:
            labeller.close()
        return posterior, summary


def _nothing_to_save() -> InputError:
    return InputError("The reward has seen no pair of rollouts, so there is nothing to save. Train first.")


def _share_of(readings: Readings, by_head: Rewards) -> Share:
    rows = [Row(one.prompt, one.completion, dict(one.columns)) for one in readings.samples]
    return Share(len(rows), list(range(len(rows))), rows, readings, by_head.lower.tolist())


def _rollouts_of(groups: Sequence[RolloutGroup]) -> list[Rollout]:
    return [rollout for group in groups for rollout in group.rollouts]


def _batch_figures(rewards: Rewards) -> dict[str, float]:
    return {"mean": float(rewards.mean.mean().nan_to_num()), "std": float(rewards.std.mean().nan_to_num())}
