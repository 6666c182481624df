"""A step's rollouts, brought together from all processes. A group may be split between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dal_trl.design.group import Group
from dal_trl.online.groups import ENVIRONMENTS, RolloutGroup, Row, group_of, members_by
from dal_trl.online.rollouts import Rollout, rollouts_in
from dal_trl.policy.readings import Readings


@dataclass(frozen=True)
class Share:
    """One process's part of a batch: `count` rollouts, of which those at `places` could be read.

    `rows`, `readings` and the head's `rewards` are for those that could.
    """

    count: int
    places: list[int]
    rows: list[Row]
    readings: Readings
    rewards: list[float]

    def portable(self) -> "Share":
        """Without what cannot be sent to another process, and should not be kept."""
        samples = [
            replace(one, tokenizer=None, columns=_without_environment(one.columns), own=_without_environment(one.own))
            for one in self.readings.samples
        ]
        rows = [row.without_environment() for row in self.rows]
        return replace(self, rows=rows, readings=replace(self.readings, samples=samples))


@dataclass(frozen=True)
class Batch:
    """The rollouts that could be read, in the order of the processes.

    Attributes:
        count, places: how many the trainer gave, and where these were among them.
        own: those of this process.
    """

    count: int
    places: list[int]
    rows: list[Row]
    rollouts: list[Rollout]
    own: slice

    @staticmethod
    def gathered(share: Share, world: Group) -> "Batch":
        """Every process calls it."""
        shares = world.gather(share.portable())
        places: list[int] = []
        count = 0
        for one in shares:
            places += [count + place for place in one.places]
            count += one.count
        rows = share.rows if world.size == 1 else [row for one in shares for row in one.rows]
        rollouts = [rollout for one in shares for rollout in rollouts_in(one.readings, one.rewards)]
        start = sum(len(one.places) for one in shares[: world.rank])
        return Batch(count, places, rows, rollouts, slice(start, start + len(share.places)))

    def members(self, group_size: int | None, whole_size: int | None) -> list[list[int]]:
        """Of each group. They go by place if this is the trainer's whole batch, and else by their prompts."""
        if group_size and self.count == whole_size:
            return members_by([place // group_size for place in self.places])
        return members_by([row.prompt for row in self.rows])

    def groups(self, members: Sequence[list[int]], trainer_state: Any) -> list[RolloutGroup]:
        return [
            group_of([self.rows[one] for one in some], [self.rollouts[one] for one in some], trainer_state)
            for some in members
        ]


def _without_environment(columns: Any) -> dict[str, Any]:
    return {name: value for name, value in columns.items() if name != ENVIRONMENTS}
