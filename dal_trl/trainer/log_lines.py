"""Trainer's logs as short lines, in place of its dictionaries and its progress bar."""

import logging
from typing import Any

from transformers import TrainerCallback

logger = logging.getLogger(__name__)


class LogLines(TrainerCallback):
    """Rounds up to `last_round` have been printed, by this run or by the one that it continues."""

    last_round = 0

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any] | None = None, **_: Any) -> None:
        logs = logs or {}
        if "log_det" in logs:
            if logs["round"] <= self.last_round:
                return
            self.last_round = logs["round"]
            held_out = f", held-out accuracy {logs['eval_accuracy']:.1%}" if "eval_accuracy" in logs else ""
            logger.info("Round %d: %d labels, spent %.6g%s", logs["round"], logs["labels"], logs["spend"], held_out)
        elif "loss" in logs and args.tune != "head":
            logger.info("Step %d of %d: loss %.3f", state.global_step, state.max_steps, logs["loss"])
        elif figures := [f"{key} {value:.3f}" for key, value in logs.items() if key.endswith(("_loss", "_accuracy"))]:
            logger.log(logging.DEBUG if "train_loss" in logs else logging.INFO, "Evaluation: %s", ", ".join(figures))
