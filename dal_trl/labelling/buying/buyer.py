"""Buying labels: queries go into the ledger, then to their teachers, and come back as settled entries.

Every rank has a buyer and calls it alike. The main rank's holds the dispatcher, and the others get its results.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from dal_trl.data.groups import ResponseGroup, Scores
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair
from dal_trl.design.group import Group
from dal_trl.labelling.buying.background import BackgroundCalls, Unattended
from dal_trl.labelling.buying.books import Books
from dal_trl.labelling.buying.budgets import label_limit
from dal_trl.labelling.buying.dispatcher import Dispatcher
from dal_trl.labelling.buying.reconcile import Opening
from dal_trl.labelling.buying.tallies import Tallies
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import OUTSTANDING, Entry
from dal_trl.ledger.views import Snapshot
from dal_trl.people.exchange import Waiting, waiting_message
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)
T = TypeVar("T")

DEFAULT_MIN_BATCH = 20
# A person's smallest batch leaves room for this many batches in the budget.
FEWEST_BATCHES = 3
# Someone at a page is waiting for the next pair, so their answers are looked for this often.
PAGE_POLL_SECONDS = 0.25
# In an unattended run, a teacher who takes more seconds than this is left to it, if that holds another one up.
PATIENCE = 5.0


class WaitingForPeople(Exception):
    """The run cannot go on until answers come in."""

    def __init__(self, people: dict[str, Waiting]) -> None:
        self.people = people


@dataclass(frozen=True)
class News:
    """What people have answered, changed or taken back, and who still has tasks.

    If it `changes_the_past`, by a correction or a new annotator, the buyer has read its books anew from round 0.
    """

    entries: list[Entry]
    changes_the_past: bool
    waiting: dict[str, Waiting]


class Buyer:
    """Making one takes the ledger, and makes every check that needs no label. Teachers go by their index here.

    If it is `unattended`, it waits for people and goes on without a teacher who is down, where it would else raise.

    Attributes:
        books: as far as they have been replayed or bought.
        label_limit: the most labels to buy.
        people: by index.
        side_spend: the money that has bought no label, such as that for signals.
        step: of a policy's training, which is written down with each query.
    """

    def __init__(
        self,
        settings: RunSettings,
        pool: PairPool,
        teachers: Sequence[Teacher],
        group: Group,
        opening: Opening,
        unattended: Unattended | None = None,
    ) -> None:
        self.settings = settings
        self.pool = pool
        self.teachers = list(teachers)
        self.people = {index: teacher for index, teacher in enumerate(teachers) if isinstance(teacher, Person)}
        self._group = group
        self.has_page = any(person.kind == "page" for person in self.people.values())
        self._waits = settings.wait or self.has_page or unattended is not None
        self._unattended = unattended
        self.side_spend = 0.0
        self.step: int | None = None
        self._priced_out: set[str] = set()
        self._announced_files: set[str] = set()
        self._dispatcher: Dispatcher | None = None
        try:
            group.on_main(lambda: self._open_dispatcher(opening))
            self.books = Books.of(self.snapshot_of_the_pool(), settings, pool, teachers)
            self.read_bills()
            self.label_limit = label_limit(settings, self.books.index)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._dispatcher:
            self._dispatcher.close()

    # The ledger

    def snapshot(self) -> Snapshot:
        return self._on_main(Dispatcher.snapshot)

    def snapshot_of_the_pool(self) -> Snapshot:
        return self._on_main(Dispatcher.snapshot_of_the_pool)

    def setting(self, key: str, default: Any) -> Any:
        return self._on_main(Dispatcher.setting, key, default)

    def set_setting(self, key: str, value: Any) -> None:
        self._on_main(Dispatcher.set_setting, key, value)

    def set_pool(self, pool: PairPool) -> None:
        self.pool = pool
        self._on_main(Dispatcher.set_pool, pool)
        self._read_books_anew()

    # The budget

    @property
    def tallies(self) -> Tallies:
        return self.books.tallies

    @property
    def progress(self) -> float:
        """The share of the budget that is answered or outstanding."""
        of_labels = self.tallies.committed_labels / self.label_limit
        if not self.settings.cost_budget:
            return of_labels
        for_labels = self.settings.cost_budget - self.side_spend
        return max(of_labels, self.tallies.committed_cost / for_labels if for_labels > 0 else 1.0)

    @property
    def spend(self) -> float:
        return round(self.tallies.spend + self.side_spend, 12)

    @property
    def labels_left(self) -> float:
        return self.label_limit - self.tallies.committed_labels

    @property
    def money_left(self) -> float:
        if self.settings.cost_budget is None:
            return math.inf
        return max(self.settings.cost_budget - self.side_spend - self.tallies.committed_cost, 0.0)

    def priced_out(self) -> list[int]:
        """The teachers whose bills have shown that the money left will not pay for another answer."""
        return [index for index, teacher in enumerate(self.teachers) if teacher.name in self._priced_out]

    def away(self) -> list[int]:
        """People who have left their page, while someone else is at theirs."""
        names = self._on_main(Dispatcher.away) if self.has_page else set()
        return [index for index, person in self.people.items() if person.name in names]

    def questions_left(self) -> dict[int, float]:
        """What its `capacity` still allows each teacher of groups."""
        asked = self.tallies.committed_by_teacher()
        return {
            index: math.inf if teacher.capacity is None else teacher.capacity - asked[teacher.name]
            for index, teacher in enumerate(self.teachers)
            if teacher.takes_groups
        }

    def read_bills(self) -> None:
        self.side_spend, self._priced_out = self._on_main(Dispatcher.bills)

    # Asking

    def open_round(self, queries: Sequence[tuple[Pair | ResponseGroup, int]]) -> list[Entry]:
        """Write down each question and its teacher, before anyone is asked."""
        priced = [(about, self.teachers[index].name, self.teachers[index].cost_of(about)) for about, index in queries]
        entries = self._on_main(Dispatcher.open_round, priced, self.step)
        self.tallies.open_round(entries)
        return entries

    def ask(self) -> list[Entry]:
        """Put what is outstanding to all teachers but people. Returns what is settled in this round, in order."""
        recorded = self.tallies.settle_as_recorded(self.tallies.round)
        unasked = [entry for entry in self.tallies.outstanding.values() if entry.status == OUTSTANDING]
        return sorted(recorded + self._put_to_teachers(unasked, self._patience), key=lambda entry: entry.number)

    def ask_about_groups(self, queries: Sequence[tuple[ResponseGroup, int]]) -> list[Entry]:
        """A round that a policy's step waits for. Its comparisons are in the books after the next `set_pool`."""
        assert self._unattended is not None
        entries = self.open_round(queries)
        timeout = self._unattended.answer_timeout
        tasks = [entry for entry, (_, index) in zip(entries, queries, strict=True) if index in self.people]
        settled = self._put_to_teachers([entry for entry in entries if entry not in tasks], timeout)
        if tasks:
            settled += self._wait_for_tasks(tasks, timeout)
        by_number = {entry.number: entry for entry in settled}
        return [by_number.get(entry.number, entry) for entry in entries]

    def wait_for_judges(self) -> None:
        """For the calls that are under way in an unattended run. `ask` then returns their answers."""
        if background := self._background:
            background.wait(background.busy, math.inf)

    def wait_out_an_outage(self) -> bool:
        """If every teacher is down, until one of them may be tried again. Returns whether they were."""
        names = [teacher.name for teacher in self.teachers]
        seconds = self._background.outages.seconds_until_a_retry(names) if self._background else None
        if seconds is not None:
            self._sleep(seconds)
        return seconds is not None

    @property
    def is_stopping(self) -> bool:
        return self._unattended is not None and self._unattended.stopping.is_set()

    def group_scores(self, group: ResponseGroup) -> dict[str, Scores]:
        """The answers about it that have been bought, by teacher's name."""
        return self._on_main(Dispatcher.group_scores, group.id)

    def busy_teachers(self) -> list[int]:
        """People who have a batch to do, and other teachers who are at work or down."""
        busy = [index for index, person in self.people.items() if self._has_a_batch(person)]
        if background := self._background:
            busy += [
                index
                for index, teacher in enumerate(self.teachers)
                if teacher.name in background.busy or background.outages.is_pausing(teacher.name)
            ]
        return busy

    # People

    @property
    def has_only_people(self) -> bool:
        return len(self.people) == len(self.teachers)

    @property
    def must_stop_for_people(self) -> bool:
        """Whether there is nobody to ask until the run is started again."""
        return self.has_only_people and not self._waits and bool(self.busy_teachers())

    def is_told_to_finish(self) -> bool:
        return bool(self.people) and self._on_main(Dispatcher.is_told_to_finish)

    def smallest_batch(self, person: Person) -> int:
        """Unless it is given, it is at most a round, and a third of what the budgets could buy from this person."""
        if person.min_batch:
            return person.min_batch
        settings = self.settings
        affordable = settings.cost_budget / person.cost if settings.cost_budget and person.cost else math.inf
        within_budget = min(affordable, settings.label_budget or math.inf) / FEWEST_BATCHES
        return max(int(min(DEFAULT_MIN_BATCH, settings.query_size, within_budget)), 1)

    def show_features(self, share: float) -> None:
        """Tell whoever waits at a labelling page how far the features are."""
        if self._dispatcher:
            self._dispatcher.people.show_features(share)

    def exchange_with_people(self) -> News:
        """Hand out their tasks, and take in their answers."""
        waiting, entries = self._on_main(Dispatcher.exchange)
        news = self.tallies.news_in(entries)
        is_corrected = any(self.tallies.has_settled(entry) for entry in news)
        has_new_annotator = any(entry.answered_by not in self.books.index.teacher_index for entry in news)
        if is_corrected or has_new_annotator:
            self._read_books_anew()
        else:
            self.tallies.settle(news)
        return News(news, is_corrected or has_new_annotator, waiting)

    def wait_for_people(self) -> News:
        """Return once something has come in. A buyer that is not to wait raises `WaitingForPeople` instead."""
        news = self.exchange_with_people()
        if news.entries:
            return news
        if not self._waits:
            raise WaitingForPeople(news.waiting)
        files = {file for person in news.waiting.values() for file in person.files}
        if not files <= self._announced_files:
            self._announced_files |= files
            logger.info("%s", waiting_message(self.settings.output_dir, news.waiting, is_patient=True))
        pause = min(self.settings.poll_seconds, PAGE_POLL_SECONDS) if self.has_page else self.settings.poll_seconds
        while not (news.entries or self.is_stopping):
            self._sleep(pause)
            news = self.exchange_with_people()
        return news

    def take_back_tasks(self) -> None:
        """All that people still have. The next exchange brings that as news."""
        self._on_main(Dispatcher.take_back_tasks)

    def finish_pages(self) -> News:
        """A page takes no undo once the run is through with it. If one came just before, the page stays open."""
        if not self.has_page:
            return News([], False, {})
        self._on_main(Dispatcher.await_a_last_undo)
        self._on_main(Dispatcher.set_page, False, False)
        news = self.exchange_with_people()
        self._on_main(Dispatcher.set_page, bool(news.entries), not news.entries)
        return news

    def _wait_for_tasks(self, tasks: Sequence[Entry], seconds: float) -> list[Entry]:
        """Returns people's tasks once they are settled. Those that are still open after so long are taken back."""
        deadline = time.monotonic() + seconds
        while any(entry.status == OUTSTANDING for entry in self._on_main(Dispatcher.as_they_stand, tasks)):
            if self.is_stopping or time.monotonic() > deadline:
                self._on_main(Dispatcher.take_back, tasks)
            self._sleep(PAGE_POLL_SECONDS)
        settled = self._on_main(Dispatcher.as_they_stand, tasks)
        self.tallies.settle(settled)
        return settled

    def _has_a_batch(self, person: Person) -> bool:
        """A run that waits keeps half a batch ahead of them. One that stops gives more once they answer anything."""
        rounds = self.tallies.rounds_outstanding(person.name)
        if self._waits or person.kind == "label_studio":
            return len(rounds) > self.smallest_batch(person) // 2
        return max(rounds, default=0) > self.tallies.last_heard_from.get(person.name, 0)

    @property
    def _background(self) -> BackgroundCalls | None:
        """An unattended run has one process."""
        return self._dispatcher.background if self._dispatcher else None

    @property
    def _patience(self) -> float:
        return math.inf if self.settings.wait or len(self.teachers) == 1 else PATIENCE

    def _put_to_teachers(self, unasked: list[Entry], patience: float) -> list[Entry]:
        """Returns those that are then settled."""
        if not unasked:
            return []
        if self._unattended is None:
            self._on_main(Dispatcher.ask, unasked)
        else:
            self._on_main(Dispatcher.ask_in_background, unasked, patience)
        settled = [entry for entry in self._on_main(Dispatcher.as_they_stand, unasked) if entry.status != OUTSTANDING]
        self.tallies.settle(settled)
        self.read_bills()
        self._raise_if_nobody_works()
        return settled

    def _raise_if_nobody_works(self) -> None:
        """Teachers who all fail from the start are set up wrongly, and a job should not run on without them."""
        if (background := self._background) and not self.tallies.has_labels:
            errors = [background.outages.lasting_error(teacher.name) for teacher in self.teachers]
            if errors[0] and all(errors):
                raise errors[0]

    def _sleep(self, seconds: float) -> None:
        if self._unattended is None:
            time.sleep(seconds)
        else:
            self._unattended.stopping.wait(seconds)

    def _open_dispatcher(self, opening: Opening) -> None:
        self._dispatcher = Dispatcher(self.settings, self.pool, self.teachers, self._unattended)
        self._dispatcher.open(opening)

    def _read_books_anew(self) -> None:
        self.books = Books.of(self.snapshot_of_the_pool(), self.settings, self.pool, self.teachers)
        self.label_limit = label_limit(self.settings, self.books.index)

    def _on_main(self, method: Callable[..., T], *arguments: Any) -> T:
        """Call one of the dispatcher's methods on the main rank, and give every rank the result."""
        return self._group.on_main(lambda: method(self._dispatcher, *arguments))
