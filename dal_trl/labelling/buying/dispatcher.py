"""The main process's side of labelling: it alone holds the ledger and talks to teachers."""

import signal
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from dal_trl.data.groups import ResponseGroup, Scores
from dal_trl.data.pair_pool import PairPool, set_id_of
from dal_trl.data.records import Pair
from dal_trl.labelling.buying.background import BackgroundCalls, Unattended
from dal_trl.labelling.buying.calls import Call, Recorder
from dal_trl.labelling.buying.reconcile import Opening, reconcile
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.releasing import take_back_peoples_tasks
from dal_trl.ledger.schema import OUTSTANDING, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import Snapshot, money_left, side_spend
from dal_trl.people.exchange import People, Waiting
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher, UnmatchedRepliesError
from dal_trl.teachers.recorded import RecordedTeacher


class Dispatcher:
    """`background` asks the teachers of a run that is `unattended`."""

    def __init__(
        self, settings: RunSettings, pool: PairPool, teachers: Sequence[Teacher], unattended: Unattended | None = None
    ) -> None:
        self._settings = settings
        self._pool = pool
        self._teachers = {teacher.name: teacher for teacher in teachers}
        self._groups: dict[int, ResponseGroup] = {}  # by query, until they are asked
        self._priced_out: set[str] = set()
        self._unattended = unattended
        run = settings.output_dir
        self.ledger = unattended.open_ledger(run) if unattended else Ledger(run, create=True)
        self.people = People(self.ledger, self._teachers, settings.wait)
        self._recorder = Recorder(self.ledger, every_pair=not settings.pool_grows)
        self.background: BackgroundCalls | None = None
        if unattended:
            self.background = BackgroundCalls(self.ledger, self._recorder, self._next_call, unattended)

    def open(self, opening: Opening) -> None:
        """Make every check that needs no label, and take in the answers that are waiting."""
        for teacher in self._teachers.values():
            teacher.prepare(self._pool)
        reconcile(self.ledger, self._settings, self._pool, self._teachers, opening, self._under_way())
        self.people.open_pages()
        self.people.exchange()

    def close(self) -> None:
        if self.background:
            self.background.close()
        self.people.close()
        self.ledger.close()

    def set_pool(self, pool: PairPool) -> None:
        self._pool = pool
        for teacher in self._teachers.values():
            if isinstance(teacher, RecordedTeacher):
                teacher.prepare(pool)

    def snapshot(self) -> Snapshot:
        return Snapshot.of(self.ledger)

    def snapshot_of_the_pool(self) -> Snapshot:
        """A pool that grows lets old pairs go, and their entries are then only counted."""
        return Snapshot.of(
            self.ledger, [record.pair.id for record in self._pool] if self._settings.pool_grows else None
        )

    def setting(self, key: str, default: Any) -> Any:
        return self.ledger.setting(key, default)

    def set_setting(self, key: str, value: Any) -> None:
        self.ledger.set_setting(key, value)

    def bills(self) -> tuple[float, set[str]]:
        """The money that bought no label, and the teachers whose next answer the rest may not pay for."""
        return side_spend(self.ledger), set(self._priced_out)

    def open_round(self, queries: Sequence[tuple[Pair | ResponseGroup, str, float]], step: int | None) -> list[Entry]:
        entries = self.ledger.open_round(queries, step)
        for entry, (about, _, _) in zip(entries, queries, strict=True):
            if isinstance(about, ResponseGroup):
                self._groups[entry.number] = about
        return entries

    def group_scores(self, group_id: str) -> dict[str, Scores]:
        return self.ledger.group_scores(group_id)

    def as_they_stand(self, entries: Sequence[Entry]) -> list[Entry]:
        """With the further pairs of those that are about a group."""
        numbers = {entry.number for entry in entries}
        groups = {entry.number for entry in entries if entry.is_about_a_group}
        return [
            one for one in self.ledger.entries(since=min(numbers)) if one.number in numbers or one.parent in groups
        ]

    def exchange(self) -> tuple[dict[str, Waiting], list[Entry]]:
        """Who still has tasks once people's answers are taken in, and the pool's entries."""
        return self.people.exchange(), self.snapshot_of_the_pool().entries

    def take_back_tasks(self) -> None:
        take_back_peoples_tasks(self.ledger)

    def take_back(self, entries: Sequence[Entry]) -> None:
        """Those of them that are still outstanding."""
        numbers = {entry.number for entry in entries}
        with self.ledger.transaction():
            for entry in self.ledger.outstanding():
                if entry.number in numbers:
                    self.ledger.take_back(entry)

    def is_told_to_finish(self) -> bool:
        return self.people.is_told_to_finish

    def away(self) -> set[str]:
        return self.people.away

    def await_a_last_undo(self) -> None:
        self.people.await_a_last_undo()

    def set_page(self, takes_undo: bool, is_finished: bool) -> None:
        self.people.set_page(takes_undo, is_finished)

    def ask(self, outstanding: Sequence[Entry]) -> None:
        """Put the queries to all teachers but people, one after another."""
        queues = self._queues(outstanding)
        total = sum(map(len, queues.values()))
        is_quiet = self._settings.disable_tqdm
        with tqdm(total=total, desc="Asking", unit="question", leave=False, delay=2, disable=is_quiet) as bar:
            for name, queue in queues.items():
                while call := self._next_call(self._teachers[name], queue):
                    self._see_through(call, bar)

    def ask_in_background(self, outstanding: Sequence[Entry], patience: float) -> None:
        """Put the queries to all those teachers at once, and wait for them for at most `patience` seconds."""
        assert self.background is not None
        # In this order, since a query leaves those under way only after it is settled.
        under_way = self._under_way()
        still_open = [entry for entry in self.as_they_stand(outstanding) if entry.status == OUTSTANDING]
        queues = self._queues([entry for entry in still_open if entry.number not in under_way])
        for name, queue in queues.items():
            self.background.start(self._teachers[name], queue)
        self.background.wait(queues, patience)

    def _under_way(self) -> set[int]:
        return self._unattended.under_way if self._unattended else set()

    def _queues(self, outstanding: Sequence[Entry]) -> dict[str, list[Entry]]:
        queues = defaultdict(list)
        for entry in outstanding:
            if not isinstance(self._teachers[entry.teacher], Person):
                queues[entry.teacher].append(entry)
        return queues

    def _next_call(self, teacher: Teacher, queue: list[Entry]) -> Call | None:
        """Take a batch off the queue. If the bills have left no money for one, the whole queue is taken back."""
        size = teacher.batch_size or len(queue)
        budget = self._settings.cost_budget
        if queue and teacher.price is not None and budget is not None:
            estimates = [entry.cost for entry in queue]
            money = money_left(self.ledger, budget) + sum(estimates)
            size = min(size, self._recorder.purse_of(teacher).how_many(estimates, money))
        if queue and not size:
            self._priced_out.add(teacher.name)
            while queue:
                self.ledger.take_back(queue.pop())
        entries = queue[:size]
        del queue[:size]
        return Call(teacher, entries, [self._question(entry) for entry in entries]) if entries else None

    def _see_through(self, call: Call, bar: tqdm) -> None:
        try:
            for arrived in call.arrivals():
                with _interrupt_held_back():
                    self._recorder.record(call, arrived)
                bar.update(len(arrived))
        except UnmatchedRepliesError as error:
            raise self._recorder.keep_unmatched(call, error) from None
        finally:
            self._recorder.record_tokens(call.teacher)
        self._recorder.check_written(call)
        for cause in call.unreadable.values():
            raise cause

    def _question(self, entry: Entry) -> Pair | ResponseGroup:
        if entry.number in self._groups:
            return self._groups.pop(entry.number)
        if entry.is_about_a_group:
            return ResponseGroup.of_record(self._pool.by_id(set_id_of(entry.pair_id)), entry.members.split())
        record = self._pool.get(entry.pair_id)
        assert record is not None, "a query whose pair has left the pool is released"
        return ResponseGroup.of_record(record) if self._teachers[entry.teacher].takes_groups else record.pair


@contextmanager
def _interrupt_held_back() -> Iterator[None]:
    """Ctrl-C takes effect after the block, so that answers already paid for reach the ledger."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        signal.raise_signal(signal.SIGINT)
