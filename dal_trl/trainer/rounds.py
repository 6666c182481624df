"""Rounds inside Trainer's own loop: each of its epochs is one round."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from transformers import TrainerCallback

from dal_trl.evaluation.held_out import HeldOut
from dal_trl.labelling.model_link import ModelLink
from dal_trl.labelling.run import Run
from dal_trl.trainer import checkpoints
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.sampler import AnsweredQueries, QuerySampler
from dal_trl.trainer.schedule import Schedule


@dataclass(eq=False)
class Rounds(TrainerCallback):
    """Buys labels as an epoch begins, before its loader reads ahead; logs and checkpoints as it ends."""

    args: ActiveRewardConfig
    schedule: Schedule
    run: Run
    link: ModelLink
    held_out: HeldOut
    examples: AnsweredQueries
    sampler: QuerySampler
    log: Callable[[dict[str, float]], None]
    lineage: str
    has_trained_head: bool
    is_temporary_save: bool = False
    start: Callable[[int], None] | None = None  # what had to wait until an engine had taken the model over

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.start:
            self.start(state.global_step)

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        run, schedule = self.run, self.schedule

        def before_selecting() -> None:
            if state.global_step and not self.link.is_frozen:
                self.link.refresh_if_due(args.refresh_every)

        number = state.global_step // schedule.steps_per_round
        run.advance(min(number / schedule.rounds, 1), before_selecting)
        earlier = len(run.labels)
        run.advance(min((number + 1) / schedule.rounds, 1), before_selecting)
        if number + 1 >= schedule.rounds or run.is_exhausted:
            run.learner.catch_up()
        self._solve_head_if_due(state.global_step)
        if self.link.is_frozen:
            self.examples.set_labels(run.learner.labels.pairs[:1].tolist(), *np.ones((4, len(run.labels[:1]))))
            self.sampler.start_round(number, 0, len(self.examples))
            return
        self.link.take_signal_weights()
        places = run.learner.labels.pairs
        shown = ~run.chooser.are_set_aside(places)
        shown |= not shown.any()
        targets = [values[shown] for values in run.learner.training_targets()]
        targets.append(self.link.signal_leads(places[shown].tolist()))
        self.examples.set_labels(places[shown].tolist(), *targets)
        prompts = self.link.prompts_of(places[shown]) if self.args.pack_batches else None
        self.sampler.start_round(number, int(shown[:earlier].sum()), len(self.examples), prompts)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.is_temporary_save = False
        if state.global_step % self.schedule.steps_per_round and state.global_step < self.schedule.total_steps:
            return
        should_log = control.should_log
        self.log_round()
        control.should_log = should_log
        if self.link.is_frozen:
            control.should_training_stop |= self.run.is_exhausted and not self.run.tallies.outstanding
        elif not control.should_save and args.save_strategy != "epoch":
            control.should_save = self.is_temporary_save = True

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.is_temporary_save = False
        keep = {f"checkpoint-{state.global_step}", Path(state.best_model_checkpoint or "").name}
        self.run.group.on_main(lambda: checkpoints.drop_temporary(Path(args.output_dir), self.lineage, keep))

    def log_round(self) -> None:
        run = self.run
        progress = {"round": run.tallies.round, "labels": len(run.labels), "spend": run.buyer.spend}
        self.log(progress | {"log_det": run.learner.log_det} | self.measure())

    def measure(self) -> dict[str, float]:
        if not (self.link.is_frozen and self.held_out.is_embedded):
            self.held_out.embed(self.link.features, cached=self.link.is_frozen)
        self.held_out.leave_out(map(self.link.sides, self.run.learner.labelled_pairs.tolist()))
        return self.held_out.measure(self.link.theta, len(self.run.labels))

    def pause(self, step: int) -> None:
        """Make the most of the labels so far, when a round cannot be finished."""
        self.run.learner.catch_up()
        self._solve_head_if_due(step)
        if self.run.labels:
            self.log_round()

    def _solve_head_if_due(self, step: int) -> None:
        # Gradient steps, too, start from the solved head: few labels would not undo a random one.
        if self.link.is_frozen or (step == 0 and not self.has_trained_head):
            self.link.solve_head(self.args.center_rewards_coefficient)
