"""`dal-trl serve --teachers`: the flags, and the reward that learns from what it scores."""

import argparse
import logging
import os
from collections.abc import Callable
from typing import Any

from dal_trl.cli.model_flags import loading_settings
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)


def add_teacher_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--teachers", help="A YAML file. They are asked about the rollouts, and the reward learns.")
    parser.add_argument("--label_budget", type=int, help="With --teachers: the most labels, earlier ones included.")
    parser.add_argument("--cost_budget", type=float, help="With --teachers: the most to spend, likewise.")
    parser.add_argument("--ask_share", type=float, help="With --teachers: the share of the groups to ask about.")
    parser.add_argument(
        "--rollouts", type=int, default=100_000, help="How many are to come; the budget lasts so long."
    )
    parser.add_argument("--output_dir", help="With --teachers: a new run for the new labels. By default RUN itself.")
    parser.add_argument("--trusted", nargs="+", help="With --teachers: whom to trust, besides people.")


def has_teachers(args: argparse.Namespace) -> bool:
    has_budget = any(limit is not None for limit in (args.label_budget, args.cost_budget, args.ask_share))
    if bool(args.teachers) != has_budget:
        raise InputError(
            "To learn while serving, give both --teachers and a --label_budget, --cost_budget or --ask_share."
        )
    if args.teachers and (args.rollouts < 1 or args.pessimism == "paper"):
        raise InputError("With --teachers, --rollouts must be 1 or more, and --pessimism a number.")
    if args.teachers and not (args.output_dir or os.path.isdir(args.run)):
        raise InputError(f"{args.run} is not a folder, so new labels have no place. Give --output_dir.")
    return has_budget


class Learning:
    """Paces an `ActiveReward` by the rollouts that it has scored. A fault in buying never stops the scoring."""

    def __init__(self, args: argparse.Namespace) -> None:
        from dal_trl.online.reward import ActiveReward
        from dal_trl.trainer.config import ActiveRewardConfig

        terms = {name: getattr(args, name) for name in ("label_budget", "cost_budget", "ask_share", "trusted")}
        config = ActiveRewardConfig(args.output_dir or args.run, model_init_kwargs=loading_settings(args), **terms)
        given = {} if args.pessimism is None else {"pessimism": args.pessimism}
        self.reward = ActiveReward(
            args.run, config, args.teachers, args.signals, length_weight=args.length_weight, **given
        )
        if not hasattr(self.reward, "frozen"):
            raise InputError(f"{args.run} is not a saved run. Give the `output_dir` of one.")
        self.reward.prepare()
        self._seen = 0
        self._expected = args.rollouts
        self._has_failed = False

    @property
    def figures(self) -> dict[str, float]:
        return self.reward.figures

    def __call__(self, readings: Any) -> None:
        self._despite_faults(self.reward.learn_from, readings)

    def reward_groups(self, readings: Any, groups: list[str]) -> list[float] | None:
        """None if the head's own rewards stand."""
        if not self.reward.asks_about_groups:
            return None
        return self._despite_faults(self.reward.reward_groups, readings, groups)

    def _despite_faults(self, learn: Callable[..., Any], readings: Any, *more: Any) -> Any:
        self._seen += len(readings.samples)
        try:
            return None if self._has_failed else learn(readings, *more, self._seen, self._expected)
        except Exception as error:  # whatever a user's own teacher raises
            self._has_failed = True
            logger.error("No more labels are bought, and the reward stays as it is. %s", error)
            return None
