"""Which of a step's groups are put to which teacher."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from dal_trl.data.groups import Scores, comparison_weight
from dal_trl.data.records import Record, uniform_from
from dal_trl.design.selection.groups import GroupOption, best_groups
from dal_trl.labelling.choosing.batching import MONEY_ROUNDING
from dal_trl.labelling.run import Run
from dal_trl.ledger.schema import Entry
from dal_trl.online.groups import RolloutGroup
from dal_trl.online.pacing import Allowance
from dal_trl.online.rollouts import RolloutPair, readings_of_rollouts
from dal_trl.policy.readings import Readings

# A teacher who is rated lower than this is still tried now and then, as if it were rated so.
LEAST_RATIONALITY = 0.1
# Under a budget alone, groups get this share of it when there are teachers of pairs too.
SHARE_BESIDE_PAIRS = 0.5
# So large a share of the groups stays random in any case, for the trust in the head to be fair.
LEAST_RANDOM_SHARE = 0.5


@dataclass(frozen=True)
class GroupAnswer:
    """`pairs` are its comparisons, with their features, and `for_b` their labels."""

    teacher_index: int
    scores: Scores
    pairs: list[RolloutPair]
    for_b: list[float]


@dataclass(frozen=True)
class Answers:
    """A step's answers, by the place of their group. `missed` counts the groups that were due and got none.

    `unfair` has the places of those that are no fair test of the head: chosen ones, and ones that it has seen.
    """

    by_group: dict[int, GroupAnswer] = field(default_factory=dict)
    missed: int = 0
    unfair: frozenset[int] = frozenset()


class GroupAsker:
    """The head is trusted by how well it does on groups that are drawn at random, which by default all are.

    With a `random_share` below 1, the others are chosen by their gain in log det for their cost.
    """

    def __init__(
        self, run: Run, ask_share: float | None, random_share: float, features_of: Callable[[Readings], Tensor]
    ) -> None:
        """`features_of` gives the features as the learner has them."""
        self._features_of = features_of
        self._by_gain = Allowance(1 - max(random_share, LEAST_RANDOM_SHARE))
        self._run = run
        self._buyer = run.buyer
        self._teachers = {index: one for index, one in enumerate(run.buyer.teachers) if one.takes_groups}
        self._questions: Counter[str] = Counter()
        self._spend = 0.0
        self._count(run.buyer.snapshot().entries)
        self._allowance = None if ask_share is None else Allowance(ask_share, starts_at_once=not self._questions)

    def ask(self, groups: Sequence[RolloutGroup], budget_share: float) -> Answers:
        """With no `ask_share`, groups are asked about until `budget_share` of the budget is spent."""
        places = [place for place, group in enumerate(groups) if self._teachers_for(group)]
        known = {place: answer for place in places if (answer := self._stored_answer(groups[place]))}
        unknown = [place for place in places if place not in known]
        unknown.sort(key=lambda place: uniform_from(self._run.settings.seed, groups[place].question.id))
        due = len(unknown)
        if self._allowance is not None:
            # Known answers use up the allowance, so steps that are run again after a kill buy nothing more.
            due = self._allowance.take(len(places), had_already=len(known))

        chosen, missed = self._plan([groups[place] for place in unknown[:due]], budget_share)
        drawn = len(chosen) - self._by_gain.take(len(chosen))
        best = self._most_informative(groups, unknown[drawn:], len(chosen) - drawn)
        if best:
            chosen, _ = self._plan([groups[place] for place in unknown[:drawn] + best], budget_share)
        queries = {part.question.id: (part.question, index) for parts, index in chosen for part in parts}
        if queries:
            self._count(self._buyer.ask_about_groups(list(queries.values())))
        new = {place: answer for place in unknown if (answer := self._stored_answer(groups[place]))}
        return Answers(known | new, missed + max(len(chosen) - len(new), 0), frozenset([*best, *known]))

    def _most_informative(self, groups: Sequence[RolloutGroup], places: list[int], count: int) -> list[int]:
        """Each group is valued with the teacher who is worth most on it."""
        if not count or not self._run.labels:
            return []
        model = self._run.learner.model
        options = []
        for group in (groups[place] for place in places):
            index = max(self._teachers_for(group), key=lambda one: self._worth(group, one, self._questions))
            features = self._features_of(readings_of_rollouts(group.rollouts)).to(model.head.theta)
            a, b = np.triu_indices(len(features), 1)
            rows = (features[b] - features[a]) / model.pool.units.to(features)
            weight = comparison_weight(len(features))
            options.append(GroupOption(rows, weight, self._rationality(group, index), self._cost(group, index)))
        return [places[one] for one in best_groups(options, count, model.head.theta, model.head.covariance)]

    def _plan(
        self, groups: Sequence[RolloutGroup], budget_share: float
    ) -> tuple[list[tuple[list[RolloutGroup], int]], int]:
        """The questions and the teacher for each group that can be paid for, and how many were due and cannot."""
        labels, money = self._room(budget_share)
        planned = self._questions.copy()
        chosen = []
        missed = 0
        for group in groups:
            options = [index for index in self._teachers_for(group) if self._is_free(index, group, planned)]
            affordable = [
                index
                for index in options
                if len(self._parts(group, index)) <= labels and self._cost(group, index) <= money
            ]
            if not affordable:
                is_only_early = self._allowance is None and bool(options)
                missed += not is_only_early
                continue
            index = max(affordable, key=lambda index: self._worth(group, index, planned))
            parts = self._parts(group, index)
            labels -= len(parts)
            money -= self._cost(group, index)
            planned[self._teachers[index].name] += len(parts)
            chosen.append((parts, index))
        return chosen, missed

    def _room(self, budget_share: float) -> tuple[float, float]:
        """How many questions may be asked now, and for how much money."""
        buyer = self._buyer
        budget = buyer.settings.cost_budget
        labels = buyer.labels_left
        money = buyer.money_left
        if self._allowance is None:
            if len(self._teachers) < len(buyer.teachers):
                budget_share *= SHARE_BESIDE_PAIRS
            if buyer.label_limit < math.inf:
                labels = min(labels, math.ceil(budget_share * buyer.label_limit) - self._questions.total())
            if budget is not None:
                money = min(money, budget_share * (budget - buyer.side_spend) - self._spend)
        return labels, money + MONEY_ROUNDING * (budget or 0)

    def _worth(self, group: RolloutGroup, index: int, planned: Counter[str]) -> tuple[bool, float]:
        """Information per cost, which grows as beta^2. It falls with each question, so that all are tried."""
        information = self._rationality(group, index) ** 2 / math.sqrt(1 + planned[self._teachers[index].name])
        cost = self._cost(group, index)
        is_free_of_charge = cost == 0
        return is_free_of_charge, information / (cost or 1)

    def _rationality(self, group: RolloutGroup, index: int) -> float:
        ratings = self._run.learner.model.ratings.mean[index]
        categories = self._buyer.books.index.categories
        category = group.question.category
        return max(
            ratings[categories.index(category)] if category in categories else ratings.mean(), LEAST_RATIONALITY
        )

    def _teachers_for(self, group: RolloutGroup) -> list[int]:
        """Nobody is asked about responses that are all alike."""
        if not group.question.has_a_choice:
            return []
        record = Record(group.question.first_pair())
        return [index for index, one in self._teachers.items() if one.can_answer(record) and self._parts(group, index)]

    def _is_free(self, index: int, group: RolloutGroup, planned: Counter[str]) -> bool:
        teacher = self._teachers[index]
        capacity = math.inf if teacher.capacity is None else teacher.capacity
        has_room = planned[teacher.name] + len(self._parts(group, index)) <= capacity
        return has_room and index not in (*self._buyer.busy_teachers(), *self._buyer.priced_out())

    def _parts(self, group: RolloutGroup, index: int) -> list[RolloutGroup]:
        """The questions that the group makes for this teacher."""
        return [part for part in group.in_parts(self._teachers[index].group_size) if part.question.has_a_choice]

    def _cost(self, group: RolloutGroup, index: int) -> float:
        return sum(self._teachers[index].cost_of(part.question) for part in self._parts(group, index))

    def _stored_answer(self, group: RolloutGroup) -> GroupAnswer | None:
        """From the ledger. A part of the group that has no answer there has no scores."""
        for index, teacher in self._teachers.items():
            parts = group.in_parts(teacher.group_size)
            stored = [self._buyer.group_scores(part.question).get(teacher.name) for part in parts]
            if not any(stored):
                continue
            scores: Scores = []
            pairs = []
            for_b = []
            for part, own in zip(parts, stored, strict=True):
                own = own or [None] * len(part.rollouts)
                scores += own
                comparisons = part.question.comparisons(own)
                pairs += part.with_features([record.pair for record in comparisons])
                for_b += [record.label or 0.0 for record in comparisons]
            return GroupAnswer(index, scores, pairs, for_b)
        return None

    def _count(self, entries: Sequence[Entry]) -> None:
        names = {teacher.name for teacher in self._teachers.values()}
        for entry in entries:
            if entry.is_committed and entry.teacher in names:
                self._questions[entry.teacher] += 1
                self._spend += entry.cost
