"""How the optimizer's steps are shared among rounds."""

import math
from dataclasses import dataclass, replace

from dal_trl.trainer.config import ActiveRewardConfig

# Labelling a pool takes many labels, so the trainer logs and saves after several rounds of them at a time.
MOST_ROUNDS_FOR_LABELS = 20


@dataclass(frozen=True)
class Schedule:
    """A solved head takes one step a round."""

    rounds: int
    steps_per_round: int
    batches_per_round: int
    total_steps: int

    @staticmethod
    def of(args: ActiveRewardConfig, planned_labels: int, existing_labels: int) -> "Schedule":
        rounds = math.ceil(planned_labels / args.query_size)
        rounds = min(rounds, MOST_ROUNDS_FOR_LABELS) if args.goal == "labels" else rounds
        if args.tune == "head":
            return Schedule(rounds, 1, 1, rounds)
        if args.max_steps > 0:
            steps = max(1, args.max_steps // rounds)
            return Schedule(
                min(rounds, args.max_steps), steps, steps * args.gradient_accumulation_steps, args.max_steps
            )
        labels = (
            max(min(args.query_size, planned_labels), planned_labels / rounds) * (1 + args.replay_ratio)
            + existing_labels / rounds
        )
        batch = args.per_device_train_batch_size * args.world_size * args.gradient_accumulation_steps
        steps = max(1, math.ceil(args.num_train_epochs * labels / batch))
        return Schedule(rounds, steps, steps * args.gradient_accumulation_steps, rounds * steps)

    def resumed_at(self, step: int, budgets_changed: bool) -> "Schedule":
        """A budget raised by less than a round, or under a fixed `max_steps`, still gets a round to be spent in."""
        if step < self.total_steps or (step == self.total_steps and not budgets_changed):
            return self
        rounds = step // self.steps_per_round + 1 if budgets_changed else math.ceil(step / self.steps_per_round)
        return replace(self, total_steps=rounds * self.steps_per_round)
