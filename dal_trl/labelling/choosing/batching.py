"""A round's queries, shaped so that a person gets a batch worth sitting down for, or none."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.learner import DualActiveLearner
from dal_trl.labelling.settings import RunSettings
from dal_trl.people.person import Person

DEFAULT_MIN_BATCH = 20

Pick = tuple[int, int]


def min_batch(person: Person, args: RunSettings) -> int:
    """Unless it is given, it is at most a round, and a third of what the budgets could buy from this person."""
    affordable = args.cost_budget / person.cost if args.cost_budget and person.cost else np.inf
    most = min(DEFAULT_MIN_BATCH, args.query_size, min(affordable, args.label_budget or np.inf) / 3)
    return person.min_batch or max(int(most), 1)


@dataclass
class RoundPlan:
    """Picks that the learner holds as outstanding, within the `labels` and the `money` that the budgets have left.

    Nobody is asked who is `left_out`.
    """

    learner: DualActiveLearner
    cost: Array
    labels: float
    money: float | None
    picks: list[Pick]
    left_out: Sequence[int] = ()

    def add(self, count: float, among: Sequence[int] | None = None) -> None:
        money = None if self.money is None else max(self.money - sum(self.cost[seat] for _, seat in self.picks), 0.0)
        count = int(min(count, self.labels - len(self.picks)))
        among = [seat for seat in (range(len(self.cost)) if among is None else among) if seat not in self.left_out]
        if count > 0:
            query = self.learner.query(count, max_cost=money, allow_fewer=True, teachers=among)
            self.picks += zip(query.pairs.tolist(), query.teachers.tolist(), strict=True)

    def drop(self, seats: Sequence[int]) -> int:
        dropped = [pick for pick in self.picks if pick[1] in seats]
        self.learner.release([pair for pair, _ in dropped], [seat for _, seat in dropped])
        self.picks = [pick for pick in self.picks if pick[1] not in seats]
        return len(dropped)


def plan_round(plan: RoundPlan, size: int, least: Mapping[int, int], busy: Sequence[int]) -> list[Pick] | None:
    """`least` is each person's smallest batch, and `busy` lists those who still have one in hand.

    None means that the round should wait for them: most of what is worth asking is theirs.
    """
    plan.add(size)
    wanted = Counter(seat for _, seat in plan.picks)
    if busy and 2 * plan.drop(busy) >= wanted.total():
        plan.drop(list(wanted))
        return None
    short = [seat for seat in least if seat not in busy and 0 < wanted[seat] < least[seat]]
    others = [seat for seat in range(len(plan.cost)) if seat not in least]
    # The other teachers' picks are made again afterwards, so that they take no budget from a batch.
    put_off = plan.drop(others) if short else 0
    for seat in short:
        plan.add(least[seat] - wanted[seat], [seat])
        in_batch = sum(teacher == seat for _, teacher in plan.picks)
        if in_batch < least[seat] and put_off > wanted.total() / 2:
            put_off += min(plan.drop([seat]), wanted[seat])
    plan.add(put_off, others)
    return plan.picks
