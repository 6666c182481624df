"""Rounds inside Trainer's own loop: each of its epochs is one round."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from transformers import Trainer, TrainerCallback

from dal_trl.design.arrays import like
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.learner import DualActiveLearner
from dal_trl.features.head import head_weight, set_head
from dal_trl.features.pool_features import PoolFeatures
from dal_trl.labelling.loop import LabellingLoop
from dal_trl.trainer import checkpoints
from dal_trl.trainer.config import ActiveRewardConfig

if TYPE_CHECKING:
    from dal_trl.trainer.trainer import ActiveRewardTrainer


@dataclass(frozen=True)
class Schedule:
    """How the optimizer's steps are shared among rounds. A solved head takes one step a round."""

    rounds: int
    steps_per_round: int
    batches_per_round: int
    total_steps: int

    @staticmethod
    def of(args: ActiveRewardConfig, planned_labels: int, existing_labels: int) -> "Schedule":
        rounds = math.ceil(planned_labels / args.query_size)
        if args.tune == "head":
            return Schedule(rounds, 1, 1, rounds)
        if args.max_steps > 0:
            steps = max(1, args.max_steps // rounds)
            return Schedule(
                min(rounds, args.max_steps), steps, steps * args.gradient_accumulation_steps, args.max_steps
            )
        labels = min(args.query_size, planned_labels) * (1 + args.replay_ratio) + existing_labels / rounds
        batch = args.per_device_train_batch_size * args.world_size * args.gradient_accumulation_steps
        steps = max(1, math.ceil(args.num_train_epochs * labels / batch))
        return Schedule(rounds, steps, steps * args.gradient_accumulation_steps, rounds * steps)

    def resumed_at(self, step: int, budgets_changed: bool) -> "Schedule":
        """A budget raised by less than a round, or under a fixed `max_steps`, still gets a round to be spent in."""
        if step < self.total_steps or (step == self.total_steps and not budgets_changed):
            return self
        rounds = step // self.steps_per_round + 1 if budgets_changed else math.ceil(step / self.steps_per_round)
        return replace(self, total_steps=rounds * self.steps_per_round)


class Rounds(TrainerCallback):
    """Buys labels as an epoch begins, before its loader reads ahead; logs and checkpoints as it ends."""

    def __init__(self, trainer: "ActiveRewardTrainer", loop: LabellingLoop) -> None:
        self._trainer, self._loop = trainer, loop
        self._solves_head = trainer.args.tune == "head"
        self._features = PoolFeatures(trainer.model, trainer.args, trainer.group)
        self._refreshed_at = (0, 0)  # the round and the labels at the last refresh
        self._sums: list[Tensor] = []
        self.is_temporary_save = False

    def start(self) -> None:
        trainer = self._trainer
        z, self._reference = self._features.differences(trainer.train_dataset, cached=True)
        self._loop.start(z, trainer.starting_head)
        if self._solves_head:
            trainer.held_out.embed(self._features, cached=True)

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        trainer, loop, schedule = self._trainer, self._loop, self._trainer.schedule
        number = state.global_step // schedule.steps_per_round
        loop.advance(min(number / schedule.rounds, 1), self._refresh_if_due)
        earlier = len(loop.labels)
        loop.advance(min((number + 1) / schedule.rounds, 1), self._refresh_if_due)
        # Gradient steps, too, start from the solved head: few labels would not undo a random one.
        if self._solves_head or (state.global_step == 0 and trainer.starting_head is None):
            self._solve_head()
        preferences = [float(label.preference or 0) for label in loop.labels]
        trainer.answered_queries.set_labels(self._rows(), preferences, loop.learner.label_rationality.tolist())
        trainer.query_sampler.start_round(number, earlier, len(loop.labels))

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        schedule = self._trainer.schedule
        self.is_temporary_save = False
        if state.global_step % schedule.steps_per_round and state.global_step < schedule.total_steps:
            return
        should_log = control.should_log
        self.log_round()
        control.should_log = should_log
        if self._solves_head:
            control.should_training_stop |= self._loop.is_exhausted
        elif not control.should_save and args.save_strategy != "epoch":
            control.should_save = self.is_temporary_save = True

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.is_temporary_save = False
        keep = {f"checkpoint-{state.global_step}", Path(state.best_model_checkpoint or "").name}
        run, lineage = Path(args.output_dir), self._trainer.lineage
        self._trainer.group.on_main(lambda: checkpoints.drop_temporary(run, lineage, keep))

    def log_round(self) -> None:
        loop = self._loop
        logs = {"round": loop.round, "labels": len(loop.labels), "spend": loop.spend}
        # Past TRL's `log`, which would empty its running training metrics into this line.
        Trainer.log(self._trainer, logs | {"log_det": loop.learner.log_det} | self.measure())

    def measure(self) -> dict[str, float]:
        if not self._solves_head:
            self._trainer.held_out.embed(self._features, cached=False)
        return self._trainer.held_out.measure(head_weight(self._trainer.model), len(self._loop.labels))

    def pause(self) -> None:
        """Make the most of the labels so far, when a round cannot be finished."""
        if self._solves_head or (self._trainer.state.global_step == 0 and self._trainer.starting_head is None):
            self._solve_head()
        if self._loop.labels:
            self.log_round()

    def posterior(self) -> Posterior:
        """The Laplace posterior at the model's present head, on its present features."""
        trainer, loop = self._trainer, self._loop
        learner, reference = loop.learner, self._reference
        if not self._solves_head and loop.labels:
            z, reference = self._features.differences(trainer.train_dataset, cached=False, rows=self._rows())
            shard = trainer.group.shard(len(loop.labels))
            # A label's beta only ever multiplies its z, so one teacher with these rows has the same H.
            z = z.float() * like(learner.label_rationality[shard.start : shard.stop], z.float())[:, None]
            learner = DualActiveLearner(z, prior_precision=trainer.args.prior_precision, group=trainer.group)
            count = len(loop.labels)
            learner.update(np.arange(count), np.zeros(count), [label.preference for label in loop.labels])
        metadata = {"conversational": trainer.is_conversational, "tune": trainer.args.tune}
        return replace(learner.posterior_at(head_weight(trainer.model)), reference=reference, metadata=metadata)

    def _rows(self) -> list[int]:
        return [self._loop.index.place[label.pair_id] for label in self._loop.labels]

    def _solve_head(self) -> None:
        learner, coefficient = self._loop.learner, self._trainer.args.center_rewards_coefficient
        theta = learner.theta
        if coefficient and learner.num_labels:
            known = sum(map(len, self._sums))
            self._sums.append(self._features.sums(self._trainer.train_dataset, self._rows()[known:]))
            theta = learner.centred_theta(torch.cat(self._sums), coefficient)
        set_head(self._trainer.model, theta)

    def _refresh_if_due(self) -> None:
        if self._solves_head or self._trainer.state.global_step == 0:
            return
        loop, every = self._loop, self._trainer.args.refresh_every
        last_round, last_labels = self._refreshed_at
        if loop.round - last_round >= every if every else len(loop.labels) >= max(2 * last_labels, 1):
            loop.learner.set_features(self._features.differences(self._trainer.train_dataset, cached=False)[0])
            self._refreshed_at = loop.round, len(loop.labels)
