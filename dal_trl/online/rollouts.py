"""The policy's responses as pairs. Those that nobody is asked about are let go."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dal_trl.data.pair_pool import ALL_PAIRS_UP_TO, NEIGHBOURS
from dal_trl.data.records import Pair, digest
from dal_trl.data.shapes.cells import name_cell
from dal_trl.design.arrays import Array
from dal_trl.policy.readings import Readings
from dal_trl.signals.base import Sample

# So many of the latest rollouts are on offer to the teachers, or all of one batch if that has more.
MOST_KEPT = 1024


@dataclass(frozen=True)
class Rollout:
    """`reward` is what the head gave it when it was scored. `group` keeps apart groups that only share an opening."""

    sample: Sample
    state: Tensor
    scores: Array
    reward: float = 0.0
    group: str = ""


@dataclass(frozen=True)
class RolloutPair:
    pair: Pair
    sides: tuple[Rollout, Rollout]


def rollouts_in(readings: Readings, rewards: Sequence[float] = ()) -> list[Rollout]:
    """Each owns its features, so that keeping one does not keep its batch."""
    rows = zip(
        readings.samples, readings.states, readings.scores, rewards or [0.0] * len(readings.samples), strict=True
    )
    return [Rollout(sample, state.clone(), scores.copy(), reward) for sample, state, scores, reward in rows]


def readings_of(pairs: Sequence[RolloutPair]) -> Readings:
    """Of each pair's a and then its b."""
    return readings_of_rollouts([side for one in pairs for side in one.sides])


def readings_of_rollouts(rollouts: Sequence[Rollout]) -> Readings:
    states = torch.stack([rollout.state for rollout in rollouts])
    scores = np.stack([rollout.scores for rollout in rollouts])
    return Readings([rollout.sample for rollout in rollouts], states, scores)


class RecentRollouts:
    """The latest distinct responses, by prompt. A group may arrive in parts, from several processes or requests."""

    def __init__(self) -> None:
        self._groups: dict[str, dict[str, Rollout]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._groups.values()))

    def add(self, rollouts: Sequence[Rollout]) -> None:
        for rollout in rollouts:
            key = rollout.group or digest([rollout.sample.prompt, rollout.sample.template])
            # Taken out and put back, so that the groups stay in the order of their latest rollouts.
            group = self._groups.pop(key, {})
            self._groups[key] = group
            group[digest(rollout.sample.completion)] = rollout
        for _ in range(len(self) - max(MOST_KEPT, len(rollouts))):
            oldest = next(iter(self._groups))
            self._groups[oldest].pop(next(iter(self._groups[oldest])))
            if not self._groups[oldest]:
                del self._groups[oldest]

    def clear(self) -> None:
        self._groups = {}

    def pairs(self) -> list[RolloutPair]:
        """Sides are in the order of their digests, so a pair that comes again has the same id, and is not paid for."""
        found = []
        for key, group in self._groups.items():
            names = sorted(group)
            chosen: Iterable[Sequence[str]] = itertools.combinations(names, 2)
            if len(names) > ALL_PAIRS_UP_TO:
                ring = itertools.product(range(len(names)), range(1, NEIGHBOURS + 1))
                chosen = (sorted([names[at], names[(at + step) % len(names)]]) for at, step in ring)
            found += [_paired(digest([key, a, b]), group[a], group[b]) for a, b in chosen]
        return found


class RecentPrompts:
    """Tells whether rollouts give teachers anything to compare. It holds only digests."""

    def __init__(self) -> None:
        self._responses: dict[str, str] = {}

    def add(self, rollouts: Sequence[Rollout]) -> bool:
        """Whether one of them differs from another response to its prompt, in this batch or a recent one."""
        has_a_choice = False
        for rollout in rollouts:
            response = digest(rollout.sample.completion)
            has_a_choice |= self._responses.setdefault(digest(rollout.sample.prompt), response) != response
        for prompt in list(self._responses)[:-MOST_KEPT]:
            del self._responses[prompt]
        return has_a_choice


def _paired(pair_id: str, a: Rollout, b: Rollout) -> RolloutPair:
    one = a.sample
    category = name_cell(one.columns.get("category"))
    template = {name: value for name, value in one.template.items() if value}
    return RolloutPair(Pair(pair_id, one.prompt, one.completion, b.sample.completion, category, template), (a, b))
