"""Which comparisons are put to which teacher: judges widely, and the trusted where the winner is in doubt."""

import itertools
import logging
import math
from collections import Counter, deque
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from dal_trl.data.records import Pair, uniform_from
from dal_trl.design.arrays import Array
from dal_trl.design.win_rates.standings import next_policy
from dal_trl.labelling.choosing.batching import MONEY_ROUNDING
from dal_trl.ranking.comparisons import Comparison, Contender
from dal_trl.ranking.settings import RankingSettings
from dal_trl.ranking.votes import TRUSTED, Answers
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

# The judges get at most this share of the money. A judge's win rate is then known well enough from so many votes.
JUDGES_SHARE = 1 / 3
MOST_JUDGED = 2000
# A judge is of use only if it sees at least as many comparisons as the whole budget would buy trusted labels.
FEWEST_VOTES_A_LABEL = 1

Question = tuple[Pair, Teacher]


@dataclass
class Allowance:
    """What may still be bought. `given` counts each teacher's labels so far, by name."""

    money: float
    given: Counter[str]

    def allows(self, teacher: Teacher, comparison: Comparison) -> bool:
        has_room = teacher.capacity is None or self.given[teacher.name] < teacher.capacity
        is_affordable = teacher.cost_of(comparison.record.pair) <= self.money + MONEY_ROUNDING
        return has_room and is_affordable and teacher.can_answer(comparison.record)

    def spend(self, teacher: Teacher, comparison: Comparison) -> Question:
        self.money -= teacher.cost_of(comparison.record.pair)
        self.given[teacher.name] += 1
        return comparison.record.pair, teacher


@dataclass(frozen=True)
class Panel:
    trusted: list[Teacher]
    judges: list[Teacher]

    @staticmethod
    def of(teachers: Sequence[Teacher], trusted_names: Container[str]) -> "Panel":
        trusted = [teacher for teacher in teachers if teacher.name in trusted_names]
        return Panel(trusted, [teacher for teacher in teachers if teacher not in trusted])

    @property
    def label_cost(self) -> float:
        """Of a trusted label."""
        return fmean(teacher.cost for teacher in self.trusted)

    def for_judges(
        self,
        settings: RankingSettings,
        contenders: Sequence[Contender],
        answers: Answers,
        money_left: float,
        given: Counter[str],
    ) -> Iterator[Question]:
        """Prompt by prompt, so that all policies have the same number of votes if the money ends early."""
        judges, depth = self._judges_and_depth(settings, contenders)
        # A policy that is added late may find most of the budget spent. The trusted keep half of what is left.
        allowance = Allowance(money_left / 2, given)
        asked: set[tuple[str, str]] = set()
        wanted = [one.comparisons[:depth] for one in contenders if settings.only in (None, one.name)]
        for comparison in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*wanted))):
            for judge in judges:
                is_new = answers.may_ask(judge.name, comparison) and (judge.name, comparison.id) not in asked
                if is_new and allowance.allows(judge, comparison):
                    asked.add((judge.name, comparison.id))
                    yield allowance.spend(judge, comparison)

    def _judges_and_depth(
        self, settings: RankingSettings, contenders: Sequence[Contender]
    ) -> tuple[list[Teacher], int]:
        """The judges who are worth asking, and on how many comparisons of each policy they all vote."""
        money = settings.money_limit
        labels = min(settings.label_limit, money / self.label_cost if self.label_cost else math.inf)
        longest = min(max(len(contender.comparisons) for contender in contenders), MOST_JUDGED)
        least = min(FEWEST_VOTES_A_LABEL * labels / len(contenders), longest)
        chosen = sorted(self.judges, key=lambda judge: judge.cost)
        while chosen:
            cost = len(contenders) * sum(judge.cost for judge in chosen)
            depth = min(JUDGES_SHARE * money / cost + MONEY_ROUNDING if cost else math.inf, longest)
            if depth >= least:
                return chosen, int(depth)
            logger.warning("The judge %r costs too much for this budget, and is not asked.", chosen.pop().name)
        return [], 0


def for_the_trusted(
    teachers: Sequence[Teacher],
    shares: Mapping[str, float],
    contenders: Sequence[Contender],
    answers: Answers,
    allowance: Allowance,
    count: int,
    rng: np.random.Generator,
) -> list[Question]:
    """Up to `count`, each a policy's next comparison, for whoever has given fewest. `shares` are by policy's name."""
    queues = [deque(one for one in each.comparisons if answers.may_ask(TRUSTED, one)) for each in contenders]
    asked: Array = np.array([len(each.comparisons) - len(own) for each, own in zip(contenders, queues, strict=True)])
    weights = np.array([shares[contender.name] for contender in contenders])
    questions: dict[str, Question] = {}
    while len(questions) < count:
        place = next_policy(weights, asked, np.array([bool(queue) for queue in queues]), rng)
        if place is None:
            break
        comparison = queues[place].popleft()
        asked[place] += 1
        if comparison.id in questions:
            continue
        able = [teacher for teacher in teachers if allowance.allows(teacher, comparison)]
        if able:
            teacher = min(able, key=lambda one: allowance.given[one.name])
            questions[comparison.id] = allowance.spend(teacher, comparison)
        else:
            queues[place].clear()  # to skip one would spoil the random sample
    # Shuffled, so that a question's place tells nothing of its policy.
    return [questions[pair_id] for pair_id in sorted(questions, key=uniform_from)]
