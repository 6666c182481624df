"""Buying labels: queries go into the ledger, then to their teachers, and come back as settled entries.

Every rank has a buyer and calls it alike. The main rank's holds the dispatcher, and the others get its results.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair
from dal_trl.design.group import Group
from dal_trl.errors import LedgerError
from dal_trl.labelling.buying.books import Books
from dal_trl.labelling.buying.budgets import label_limit
from dal_trl.labelling.buying.dispatcher import Dispatcher
from dal_trl.labelling.buying.outages import Outages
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

    With `is_unattended`, it waits for people and goes on without a teacher who is down, where it would else raise.

    Attributes:
        books: as far as they have been replayed or bought.
        label_limit: the most labels to buy.
        people: by index.
    """

    def __init__(
        self,
        settings: RunSettings,
        pool: PairPool,
        teachers: Sequence[Teacher],
        group: Group,
        opening: Opening,
        is_unattended: bool = False,
    ) -> None:
        self.settings = settings
        self.pool = pool
        self.teachers = list(teachers)
        self.people = {index: teacher for index, teacher in enumerate(teachers) if isinstance(teacher, Person)}
        self._group = group
        self._has_page = any(person.kind == "page" for person in self.people.values())
        self._waits = settings.wait or self._has_page or is_unattended
        self._outages = Outages() if is_unattended else None
        self._announced_files: set[str] = set()
        self._dispatcher: Dispatcher | None = None
        try:
            group.on_main(lambda: self._open_dispatcher(opening))
            self.books = Books.of(self.snapshot(), settings, pool, teachers)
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
        return max(of_labels, self.tallies.committed_cost / self.settings.cost_budget)

    @property
    def labels_left(self) -> float:
        return self.label_limit - self.tallies.committed_labels

    @property
    def money_left(self) -> float:
        if self.settings.cost_budget is None:
            return math.inf
        return max(self.settings.cost_budget - self.tallies.committed_cost, 0.0)

    # Asking

    def open_round(self, queries: Sequence[tuple[Pair, int]]) -> None:
        """Write down each pair and its teacher, before anyone is asked."""
        priced = [(pair, self.teachers[index].name, self.teachers[index].cost) for pair, index in queries]
        self.tallies.open_round(self._on_main(Dispatcher.open_round, priced))

    def ask(self) -> list[Entry]:
        """Put what is outstanding to all teachers but people. Returns what is settled in this round, in order."""
        recorded = self.tallies.settle_as_recorded(self.tallies.round)
        unasked = [entry for entry in self.tallies.outstanding.values() if entry.status == OUTSTANDING]
        if not unasked:
            return recorded
        if self._outages is None:
            self._on_main(Dispatcher.ask, unasked)
        else:
            self._ask_those_who_are_up(unasked, self._outages)
        answered = [entry for entry in self._on_main(Dispatcher.as_they_stand, unasked) if entry.status != OUTSTANDING]
        self.tallies.settle(answered)
        return sorted(recorded + answered, key=lambda entry: entry.number)

    def busy_teachers(self) -> list[int]:
        """People who have a batch to do, and teachers who are down."""
        busy = [index for index, person in self.people.items() if self._has_a_batch(person)]
        down = self._outages.teachers if self._outages else set()
        return busy + [index for index, teacher in enumerate(self.teachers) if teacher.name in down]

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
        pause = min(self.settings.poll_seconds, PAGE_POLL_SECONDS) if self._has_page else self.settings.poll_seconds
        while not news.entries:
            time.sleep(pause)
            news = self.exchange_with_people()
        return news

    def finish_pages(self) -> News:
        """A page takes no undo once the run is through with it. If one came just before, the page stays open."""
        if not self._has_page:
            return News([], False, {})
        self._on_main(Dispatcher.set_page, False, False)
        news = self.exchange_with_people()
        self._on_main(Dispatcher.set_page, bool(news.entries), not news.entries)
        return news

    def _has_a_batch(self, person: Person) -> bool:
        """A run that waits keeps half a batch ahead of them. One that stops gives more once they answer anything."""
        rounds = self.tallies.rounds_outstanding(person.name)
        if self._waits or person.kind == "label_studio":
            return len(rounds) > self.smallest_batch(person) // 2
        return max(rounds, default=0) > self.tallies.last_heard_from.get(person.name, 0)

    def _ask_those_who_are_up(self, unasked: list[Entry], outages: Outages) -> None:
        for teacher in self.teachers:
            own = [entry for entry in unasked if entry.teacher == teacher.name]
            if not own or outages.is_pausing(teacher.name):
                continue
            try:
                self._on_main(Dispatcher.ask, own)
            except LedgerError:
                raise
            except Exception as error:  # whatever a user's own function raises
                is_everyone_down = len(outages.teachers | {teacher.name}) == len(self.teachers)
                if is_everyone_down and not self.tallies.has_labels:
                    raise
                outages.note_failure(teacher.name, error)
            else:
                outages.note_success(teacher.name)

    def _open_dispatcher(self, opening: Opening) -> None:
        self._dispatcher = Dispatcher(self.settings, self.pool, self.teachers)
        self._dispatcher.open(opening)

    def _read_books_anew(self) -> None:
        self.books = Books.of(self.snapshot(), self.settings, self.pool, self.teachers)
        self.label_limit = label_limit(self.settings, self.books.index)

    def _on_main(self, method: Callable[..., T], *arguments: Any) -> T:
        """Call one of the dispatcher's methods on the main rank, and give every rank the result."""
        return self._group.on_main(lambda: method(self._dispatcher, *arguments))
