"""One head for all of a group, though its samples come in separate requests while the reward learns."""

import copy
import time
from dataclasses import dataclass
from typing import Any

# A group whose next sample does not come within so many seconds is taken to be over.
LONGEST_GAP = 600.0
# Each head may hold a d by d matrix. While so many are in use, new groups get the newest of those.
MOST_HEADS = 4


@dataclass
class Pin:
    reward: Any
    samples: int
    last_seen: float


class PinnedHeads:
    """A prompt keeps the head that its first sample got, for `group_size` samples."""

    def __init__(self, reward: Any, group_size: int) -> None:
        self._reward = reward
        self._group_size = group_size
        self._newest = copy.copy(reward)
        self._pins: dict[str, Pin] = {}

    def for_prompts(self, keys: list[str]) -> list[Any]:
        """The reward that is to score each sample, given the digests of their prompts."""
        now = time.monotonic()
        self._pins = {key: pin for key, pin in self._pins.items() if now - pin.last_seen < LONGEST_GAP}
        in_use = {id(pin.reward) for pin in self._pins.values()}
        if self._newest.head is not self._reward.head and len(in_use) < MOST_HEADS:
            self._newest = copy.copy(self._reward)
        rewards = []
        for key in keys:
            pin = self._pins.setdefault(key, Pin(self._newest, 0, now))
            pin.samples += 1
            pin.last_seen = now
            rewards.append(pin.reward)
            if pin.samples >= self._group_size:
                del self._pins[key]
        return rewards
