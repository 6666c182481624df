"""The method's parts that can be switched off, to see what each is worth."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

# The constant under `dal_trl.design`, and its value without that part.
PARTS: dict[str, tuple[str, Any]] = {
    "focus": ("plans.for_reward.DEFAULT_FOCUS", 1.0),
    "unfocused_share": ("plans.for_reward.UNFOCUSED_SHARE", 0.0),
    "pilot": ("plans.for_labels.PILOT_LABELS", 0),
    "later_labels": ("selection.for_reward.LABELS_PER_BIAS", math.inf),
    "repeated_pairs": ("selection.for_reward.REPEAT_SHARE", 1.0),
    "look_ahead": ("selection.for_labels.LOOK_AHEAD", 0.0),
    "checks": ("plans.rating.MOST_CHECKS", 20),
    "judges_head": ("model.judges.MOST_TRANSFER", 0.0),
    "weak_signals": ("head.reward_prior.LEAST_SIGNAL_WEIGHT", 1.0),
    "averaging": ("head.pool_head.is_affordable", lambda *_: False),
}


def without(part: str | None) -> AbstractContextManager[Any]:
    return patch(f"dal_trl.design.{PARTS[part][0]}", PARTS[part][1]) if part else nullcontext()
