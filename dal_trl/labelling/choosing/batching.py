"""A round's queries, shaped so that a person gets a batch worth sitting down for, or none."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dal_trl.design.learner import DualActiveLearner
from dal_trl.labelling.choosing.groups import Pick, QuestionMaker

MONEY_ROUNDING = 1e-9


@dataclass(frozen=True)
class RoundLimits:
    """Teachers go by their index.

    Attributes:
        labels, money: what the budgets have left.
        smallest_batches: of each person.
        questions_left: what its capacity allows each teacher of groups.
        busy: those who get nothing new, though the round may wait for them.
        left_out: those who are not considered at all.
    """

    labels: float
    money: float
    smallest_batches: Mapping[int, int]
    questions_left: Mapping[int, float]
    busy: Sequence[int]
    left_out: Sequence[int]


class Draft:
    """A round's `picks` so far, which the learner holds as outstanding."""

    def __init__(self, learner: DualActiveLearner, maker: QuestionMaker, limits: RoundLimits) -> None:
        self.picks: list[Pick] = []
        self._learner = learner
        self._maker = maker
        self._limits = limits

    def add(self, count: int, teachers: Sequence[int]) -> None:
        """Up to `count` of the learner's picks, which make fewer questions where they go to a teacher of groups."""
        teachers = [one for one in teachers if one not in self._limits.left_out and self._has_room_for(one)]
        has_groups = any(teacher in self._limits.questions_left for teacher in teachers)
        if not has_groups:
            count = int(min(count, self._labels_left))
        if count <= 0 or self._labels_left <= 0:
            return
        money = None if self._money_left == math.inf else self._money_left
        query = self._learner.query(count, max_cost=money, allow_fewer=True, teachers=teachers)
        queries = list(zip(query.pairs.tolist(), query.teachers.tolist(), strict=True))
        for pick in self._maker.questions(queries, self.picks):
            if not has_groups or self._fits(pick):
                self.picks.append(pick)
            else:
                self._release([pick])

    def drop(self, teachers: Sequence[int]) -> int:
        """Take back their picks, and return how many there were."""
        dropped = [pick for pick in self.picks if pick.teacher_index in teachers]
        self._release(dropped)
        self.picks = [pick for pick in self.picks if pick.teacher_index not in teachers]
        return len(dropped)

    def by_teacher(self) -> Counter[int]:
        return Counter(pick.teacher_index for pick in self.picks)

    @property
    def _labels_left(self) -> float:
        return self._limits.labels - len(self.picks)

    @property
    def _money_left(self) -> float:
        return max(self._limits.money - sum(pick.cost for pick in self.picks), 0.0)

    def _has_room_for(self, teacher: int) -> bool:
        """The learner minds the money and the capacity for a teacher of pairs."""
        return teacher not in self._limits.questions_left or self._can_pay(
            teacher, self._maker.cost_of_a_question(teacher)
        )

    def _fits(self, pick: Pick) -> bool:
        return self._labels_left > 0 and self._can_pay(pick.teacher_index, pick.cost)

    def _can_pay(self, teacher: int, cost: float) -> bool:
        has_capacity = self.by_teacher()[teacher] < self._limits.questions_left.get(teacher, math.inf)
        return has_capacity and cost <= self._money_left * (1 + MONEY_ROUNDING)

    def _release(self, picks: Sequence[Pick]) -> None:
        places = [place for pick in picks for place in pick.places]
        self._learner.release(places, [pick.teacher_index for pick in picks for _ in pick.places])


def plan_round(learner: DualActiveLearner, maker: QuestionMaker, size: int, limits: RoundLimits) -> list[Pick] | None:
    """None means that the round should wait for the busy, since most of what is worth asking is theirs."""
    everyone = range(len(learner.trusted))
    draft = Draft(learner, maker, limits)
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
