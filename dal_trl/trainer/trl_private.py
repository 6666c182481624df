"""The one place that touches what TRL keeps private."""

from typing import Any


def drop_running_accuracy(trainer: Any) -> None:
    """TRL's `eval_accuracy` is a mean of batch means in which a level pair is wrong. The exact one takes its place."""
    trainer._metrics["eval"].pop("accuracy", None)
