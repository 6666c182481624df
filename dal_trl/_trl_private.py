"""The one place that touches what TRL keeps private."""

import inspect
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dal_trl._threads import THREAD_NAME

_COMPUTES_REWARDS = re.compile("calculate_rewards|score_completions")


def drop_running_accuracy(trainer: Any) -> None:
    """TRL's `eval_accuracy` is a mean of batch means in which a level pair is wrong. The exact one takes its place."""
    trainer._metrics["eval"].pop("accuracy", None)


def prompt_width_in_ppo() -> int | None:
    """TRL's `get_reward` is told the width of the prompts and does not pass it on, so it is read from that call."""
    frame = inspect.currentframe()
    while frame and "context_length" not in frame.f_code.co_varnames[: frame.f_code.co_argcount]:
        frame = frame.f_back
    return int(frame.f_locals["context_length"]) if frame else None


def calling_trainer(log_metric: Any = None) -> Any:
    """The trainer that is computing its rewards, or None. A reward function is not told which, or in what mode.

    Its `log_metric` belongs to it. Some trainers pass none, and a wrapper may keep it back, so the stack is searched
    next. An `async` wrapper runs on a thread of its own, while the trainer waits on the main one.
    """
    if _is_trainer(owner := getattr(log_metric, "__self__", None)):
        return owner
    frames = [inspect.currentframe()]
    if threading.current_thread().name != THREAD_NAME:
        frames.append(sys._current_frames().get(threading.main_thread().ident or 0))
    for frame in frames:
        while frame:
            if _COMPUTES_REWARDS.search(frame.f_code.co_name) and _is_trainer(owner := frame.f_locals.get("self")):
                return owner
            frame = frame.f_back
    return None


def rename_reward(trainer: Any, function: Any, name: str) -> None:
    """The trainer logs each function under the name that it had at the start, even if another has the same."""
    for place, one in enumerate(getattr(trainer, "reward_funcs", None) or []):
        if one is function and hasattr(trainer, "reward_func_names"):
            trainer.reward_func_names[place] = name


@contextmanager
def ready_to_generate(trainer: Any) -> Iterator[Any]:
    """The trainer's model, as GRPO samples it. FSDP2 gathers its own weights at each forward pass."""
    from trl.models import unwrap_model_for_generation

    with unwrap_model_for_generation(trainer.model_wrapped, trainer.accelerator) as model:
        yield model


def _is_trainer(candidate: Any) -> bool:
    return all(hasattr(candidate, name) for name in ("model", "state", "accelerator"))
