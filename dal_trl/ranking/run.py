"""A ranking's rounds: it reads the ledger, chooses questions, and has a buyer get them answered."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from dal_trl.design.arrays import random_stream
from dal_trl.design.group import Group
from dal_trl.design.win_rates.standings import Standings, round_size
from dal_trl.errors import TeacherError
from dal_trl.labelling.buying.background import Unattended
from dal_trl.labelling.buying.buyer import Buyer, News
from dal_trl.labelling.buying.reconcile import Opening
from dal_trl.labelling.choosing.batching import MONEY_ROUNDING
from dal_trl.ledger.schema import LABELS_TO_GO
from dal_trl.ledger.views import labels_digest
from dal_trl.ranking import questions
from dal_trl.ranking.comparisons import Contender, Contest
from dal_trl.ranking.questions import Allowance, Panel, Question
from dal_trl.ranking.result import Purchases, ranking_of
from dal_trl.ranking.settings import RankingSettings
from dal_trl.ranking.teachers import trusted_names
from dal_trl.ranking.votes import Answers
from dal_trl.report.ranking import Ranking
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

JUDGES_ROUND = 200
# People who get files are given the budget in about so many of them.
HAND_OVERS = 4
# Asking ends after so many rounds in a row that bring no label, through passes or failures.
MOST_EMPTY_ROUNDS = 5


class RankingRun:
    """Making one takes the ledger. It keeps no state of its own, so it goes on from wherever a kill left that."""

    def __init__(
        self,
        settings: RankingSettings,
        contest: Contest,
        teachers: Sequence[Teacher],
        unattended: Unattended | None = None,
    ) -> None:
        self._settings = settings
        self._buyer = Buyer(settings.for_the_buyer(), contest.pool(), teachers, Group(), Opening(), unattended)
        try:
            self._buyer.tallies.settle_as_recorded(0)
            self._panel = Panel.of(teachers, self._trusted_names())
            self._contest = replace(contest, contenders=[self._answerable(one) for one in contest.contenders])
            self._read()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._buyer.close()

    def advance(self, after_a_round: Callable[[], object] = lambda: None) -> None:
        """Until the budget is spent, the prompts are used up or the winner is clear. It may raise WaitingForPeople."""
        self._ask([])
        self._ask_the_judges()
        empty_rounds = 0
        while True:
            self._read()
            after_a_round()
            if empty_rounds < MOST_EMPTY_ROUNDS and (chosen := self._trusted_round()):
                before = self._labels_committed()
                self._ask(chosen)
                empty_rounds = 0 if self._labels_committed() > before else empty_rounds + 1
            elif self._is_waiting_for_people():
                self._take_in(self._buyer.wait_for_people())
            elif not self._take_in(self._buyer.finish_pages()):
                break
        if empty_rounds >= MOST_EMPTY_ROUNDS:
            raise TeacherError(
                f"The trusted teachers gave no answer in {MOST_EMPTY_ROUNDS} rounds. `dal-trl status` says why."
            )

    def result(self, status: str) -> Ranking:
        """As of the last reading of the ledger, which `advance` makes after each round and before it returns."""
        trusted = self._trusted_names()
        labels = [entry for entry in self._entries if entry.is_label]
        purchases = Purchases(
            labels=sum(entry.teacher in trusted for entry in labels),
            judges_votes=sum(entry.teacher not in trusted for entry in labels),
            spend=self._buyer.spend,
            label_cost=self._panel.label_cost,
            labels_digest=labels_digest(self._buyer.snapshot().entries),
        )
        return ranking_of(self._contest, self._standings, purchases, self._settings.confidence, status)

    def _read(self) -> None:
        self._entries = self._buyer.snapshot_of_the_pool().entries
        self._answers = Answers(self._entries, self._trusted_names())
        votes = [self._answers.votes(contender) for contender in self._contest.contenders]
        self._standings = Standings.of(votes, self._settings.confidence)

    def _ask(self, chosen: Sequence[Question]) -> None:
        """These, and any that were under way when the run was last stopped."""
        buyer = self._buyer
        if chosen:
            buyer.open_round([(pair, buyer.teachers.index(teacher)) for pair, teacher in chosen])
        buyer.ask()
        if buyer.people:
            self._take_in(buyer.exchange_with_people())

    def _take_in(self, news: News) -> bool:
        """Returns whether there was any."""
        if news.changes_the_past:
            self._buyer.tallies.settle_as_recorded(0)
        return bool(news.entries)

    def _ask_the_judges(self) -> None:
        self._read()
        given = self._buyer.tallies.committed_by_teacher()
        contenders = self._contest.contenders
        planned = self._panel.for_judges(self._settings, contenders, self._answers, self._money_left(), given)
        while chosen := list(itertools.islice(planned, JUDGES_ROUND)):
            resting = self._resting()
            self._ask([(pair, judge) for pair, judge in chosen if judge not in resting])

    def _trusted_round(self) -> list[Question]:
        """Nothing while a person has a batch to do, so that each trusted teacher has an equal say."""
        buyer = self._buyer
        is_settled = self._settings.confidence is not None and self._standings.is_clear
        if is_settled or buyer.is_told_to_finish():
            return []
        left_out = [buyer.teachers[index] for index in (*buyer.priced_out(), *buyer.away())]
        teachers = [teacher for teacher in self._panel.trusted if teacher not in left_out]
        if any(buyer.teachers[index] in teachers for index in buyer.busy_teachers()):
            return []
        committed = self._labels_committed()
        to_go = self._labels_to_go()
        count = int(min(max(round_size(committed), self._least_for_people(committed + to_go)), to_go))
        names = [contender.name for contender in self._contest.contenders]
        chosen = questions.for_the_trusted(
            teachers,
            dict(zip(names, self._standings.shares(), strict=True)),
            self._in_question(),
            self._answers,
            Allowance(self._money_left(), buyer.tallies.committed_by_teacher()),
            count,
            random_stream(self._settings.seed, len(self._entries)),
        )
        buyer.set_setting(LABELS_TO_GO, max(int(to_go) - len(chosen), 0) if chosen else 0)
        return chosen

    def _least_for_people(self, labels_in_all: float) -> float:
        """Every file of tasks means another start of the command, so those are large."""
        people = [person for person in self._buyer.people.values() if person in self._panel.trusted]
        least = sum(self._buyer.smallest_batch(person) for person in people)
        has_files = any(person.kind != "page" for person in people)
        return max(least, math.ceil(labels_in_all / HAND_OVERS)) if has_files and not self._settings.wait else least

    def _is_waiting_for_people(self) -> bool:
        """Once the winner is clear, their open tasks are taken back."""
        people = {person.name for person in self._buyer.people.values()}
        tasks = [entry for entry in self._buyer.tallies.outstanding.values() if entry.teacher in people]
        if tasks and self._settings.confidence is not None and self._standings.is_clear:
            self._buyer.take_back_tasks()
        return bool(tasks)

    def _in_question(self) -> list[Contender]:
        return [one for one in self._contest.contenders if self._settings.only in (None, one.name)]

    def _answerable(self, contender: Contender) -> Contender:
        kept = [
            one for one in contender.comparisons if any(each.can_answer(one.record) for each in self._panel.trusted)
        ]
        if len(kept) == len(contender.comparisons):
            return contender
        if not kept:
            raise TeacherError(f"No trusted teacher can answer about {contender.name!r}. Check their `categories`.")
        message = "No trusted teacher can answer %d prompts of %r. Its win rate is on the others."
        logger.warning(message, len(contender.comparisons) - len(kept), contender.name)
        return replace(contender, comparisons=kept)

    def _resting(self) -> list[Teacher]:
        """Judges who are down, or whose bills have used up the money."""
        buyer = self._buyer
        resting = [*buyer.priced_out(), *(index for index in buyer.busy_teachers() if index not in buyer.people)]
        return [buyer.teachers[index] for index in resting]

    def _trusted_names(self) -> set[str]:
        books = self._buyer.books
        return trusted_names(books.index.names, books.trusted, self._buyer.teachers)

    def _labels_committed(self) -> int:
        given = self._buyer.tallies.committed_by_teacher()
        return sum(given[name] for name in self._trusted_names())

    def _labels_to_go(self) -> float:
        """The most that the budgets and the prompts allow."""
        cheapest = min(teacher.cost for teacher in self._panel.trusted)
        affordable = self._money_left() / cheapest + MONEY_ROUNDING if cheapest else math.inf
        supply = sum(len(contender.comparisons) for contender in self._in_question())
        return max(min(self._settings.label_limit - self._labels_committed(), affordable, supply), 0)

    def _money_left(self) -> float:
        return max(self._settings.money_limit - self._buyer.side_spend - self._buyer.tallies.committed_cost, 0.0)
