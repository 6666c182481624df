"""What an online reward tells its user, so that it is never idle or misread in silence."""

import logging
import weakref
from pathlib import Path
from typing import Any

from dal_trl._trl_private import rename_reward

logger = logging.getLogger(__name__)

# It warns of having nothing to ask once it has seen so many batches and so many rollouts in a row like that.
IDLE_BATCHES = 3
IDLE_ROLLOUTS = 12
SERVED_IDLE_ROLLOUTS = 1000

_names_in_use: weakref.WeakKeyDictionary[Any, dict[str, int]] = weakref.WeakKeyDictionary()


class Notices:
    """Each is given once."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self._idle_batches = 0
        self._idle_rollouts = 0

    def note_batch(self, rollouts: int, has_a_choice: bool, is_served: bool) -> None:
        """A server may get a group's samples far apart, so it gives them longer to meet."""
        if has_a_choice:
            self._idle_batches = 0
            self._idle_rollouts = 0
            return
        self._idle_batches += 1
        self._idle_rollouts += rollouts
        enough = self._idle_rollouts >= SERVED_IDLE_ROLLOUTS if is_served else self._idle_rollouts >= IDLE_ROLLOUTS
        if enough and self._idle_batches >= IDLE_BATCHES:
            self._warn(
                "In the latest rollouts no prompt has two different responses, so there is nothing to ask teachers "
                "about, and the reward is not learning. Sample several responses for each prompt (`num_generations` "
                "in TRL, `n_samples_per_prompt` in OpenRLHF, `rollout.n` in verl), at a temperature above 0. If a "
                "wrapper calls this reward, let it pass on the whole batch."
            )

    def warn_of_a_wrapper(self) -> None:
        self._warn(
            "ActiveReward is called without `trainer_state`, and on several processes it cannot know that all of them "
            "call it. So it buys nothing, and is not learning. Let the function that wraps it pass on `**kwargs`, and "
            "call it on every process; or use `RemoteReward`."
        )

    def warn_of_evaluation(self) -> None:
        self._warn(
            "ActiveReward's head moves as it learns, so `eval_reward` at one step cannot be compared with another's, "
            "and may fall while the policy improves. Do not pick a checkpoint by it. Add a `WinRateCallback`, which "
            "asks your teachers about each one, or compare them afterwards with `dal-trl rank`."
        )

    def _warn(self, message: str) -> None:
        if message not in self._given:
            self._given.add(message)
            logger.warning("%s", message)


def name_in_logs(reward: Any, trainer: Any, output_dir: str) -> str:
    """Its own name, unless another reward of this trainer has taken that. Then its folder's name is added."""
    if trainer is None:
        return reward.__name__
    in_use = _names_in_use.setdefault(trainer, {})
    name = reward.__name__
    while in_use.setdefault(name, id(reward)) != id(reward):
        name = f"{name}_{Path(output_dir).name}"
    if name != reward.__name__:
        rename_reward(trainer, reward, name)
    return name
