"""Noticing that a policy games its reward: the reward rises while the win rate falls."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

# What GRPO and RLOO, and DPO, log of their training reward.
REWARD_KEYS = ("reward", "rewards/margins")

Line = Mapping[str, Any]


def sign_of_gaming(log: Sequence[Line]) -> str | None:
    """A warning, if the latest win rate in a trainer's log is clearly under an earlier one, with a higher reward."""
    start: Line = {"step": 0, "eval_win_rate": 0.5, "eval_win_rate_low": 0.5, "eval_win_rate_high": 0.5}
    measured = [line for line in log if line["step"] and not math.isnan(line.get("eval_win_rate", math.nan))]
    if not measured or measured[-1]["step"] != log[-1]["step"]:
        return None
    *earlier, now = [start, *measured]
    best = max(earlier, key=lambda line: line["eval_win_rate_low"])
    noise = math.hypot(
        best["eval_win_rate"] - best["eval_win_rate_low"], now["eval_win_rate_high"] - now["eval_win_rate"]
    )
    steps = [line["step"] for line in earlier]
    reward_then = _reward_up_to(best["step"], steps, log)
    reward_now = _reward_up_to(now["step"], steps, log)
    if best["eval_win_rate"] - now["eval_win_rate"] <= noise or not reward_now > reward_then:
        return None
    return (
        f"Since step {best['step']} the training reward has risen from {reward_then:.3g} to {reward_now:.3g}, but the "
        f"win rate has fallen from {best['eval_win_rate']:.0%} to {now['eval_win_rate']:.0%}. The policy may be "
        "gaming its reward. Read its latest responses, and pick a checkpoint by the win rate."
    )


def _reward_up_to(step: int, evaluations: Sequence[int], log: Sequence[Line]) -> float:
    """The mean since the evaluation before this step. At step 0 it is the first that was logged."""
    rewards = [(line["step"], line[key]) for line in log for key in REWARD_KEYS if line.get(key) is not None]
    since = max((one for one in evaluations if one < step), default=0)
    window = [reward for at, reward in rewards if since < at <= step] if step else [one for _, one in rewards[:1]]
    return fmean(window) if window else math.nan
