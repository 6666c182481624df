"""A round's queries, shaped so that a person gets a batch worth sitting down for, or none."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dal_trl.design.learner import DualActiveLearner


class Pick(NamedTuple):
    place: int
    teacher_index: int


@dataclass(frozen=True)
class RoundLimits:
    """Teachers go by their index.

    Attributes:
        labels, money: what the budgets have left.
        smallest_batches: of each person.
        busy: those who get nothing new, though the round may wait for them.
        left_out: those who are not considered at all.
    """

    labels: float
    money: float
    smallest_batches: Mapping[int, int]
    busy: Sequence[int]
    left_out: Sequence[int]


class Draft:
    """A round's `picks` so far, which the learner holds as outstanding."""

    def __init__(self, learner: DualActiveLearner, limits: RoundLimits) -> None:
        self.picks: list[Pick] = []
        self._learner = learner
        self._limits = limits

    def add(self, count: int, teachers: Sequence[int]) -> None:
        count = int(min(count, self._limits.labels - len(self.picks)))
        if count <= 0:
            return
        cost = self._learner.config.terms.cost
        money = max(self._limits.money - sum(cost[pick.teacher_index] for pick in self.picks), 0.0)
        query = self._learner.query(
            count,
            max_cost=None if money == math.inf else money,
            allow_fewer=True,
            teachers=[teacher for teacher in teachers if teacher not in self._limits.left_out],
        )
        self.picks += map(Pick, query.pairs.tolist(), query.teachers.tolist())

    def drop(self, teachers: Sequence[int]) -> int:
        """Take back their picks, and return how many there were."""
        dropped = [pick for pick in self.picks if pick.teacher_index in teachers]
        self._learner.release([pick.place for pick in dropped], [pick.teacher_index for pick in dropped])
        self.picks = [pick for pick in self.picks if pick.teacher_index not in teachers]
        return len(dropped)

    def by_teacher(self) -> Counter[int]:
        return Counter(pick.teacher_index for pick in self.picks)


def plan_round(learner: DualActiveLearner, size: int, limits: RoundLimits) -> list[Pick] | None:
    """None means that the round should wait for the busy, since most of what is worth asking is theirs."""
    everyone = range(len(learner.trusted))
    draft = Draft(learner, limits)
    draft.add(size, everyone)
    wanted = draft.by_teacher()
    if limits.busy and 2 * draft.drop(limits.busy) >= wanted.total():
        draft.drop(everyone)
        return None

    smallest = limits.smallest_batches
    with_too_few = [one for one in smallest if one not in limits.busy and 0 < wanted[one] < smallest[one]]
    if not with_too_few:
        return draft.picks
    # The other teachers' picks are made again afterwards, so that they take no budget from a person's batch.
    others = [teacher for teacher in everyone if teacher not in smallest]
    put_off = draft.drop(others)
    for person in with_too_few:
        draft.add(smallest[person] - wanted[person], [person])
        if draft.by_teacher()[person] < smallest[person] and put_off > wanted.total() / 2:
            put_off += min(draft.drop([person]), wanted[person])
    draft.add(put_off, others)
    return draft.picks
