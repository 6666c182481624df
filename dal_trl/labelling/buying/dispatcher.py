"""The main process's side of labelling: it alone holds the ledger and talks to teachers."""

import json
import signal
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair
from dal_trl.errors import LedgerError, TeacherError
from dal_trl.labelling.buying.reconcile import Opening, reconcile
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import Snapshot
from dal_trl.people.exchange import People, Waiting
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher, UnmatchedRepliesError
from dal_trl.teachers.recorded import RecordedTeacher

UNMATCHED_FILE = "unmatched-replies.jsonl"


class Dispatcher:
    def __init__(self, settings: RunSettings, pool: PairPool, teachers: Sequence[Teacher]) -> None:
        self._settings = settings
        self._pool = pool
        self._teachers = {teacher.name: teacher for teacher in teachers}
        self.ledger = Ledger(settings.output_dir, create=True)
        self.people = People(self.ledger, self._teachers, settings.wait)

    def open(self, opening: Opening) -> None:
        """Make every check that needs no label, and take in the answers that are waiting."""
        for teacher in self._teachers.values():
            teacher.prepare(self._pool)
        reconcile(self.ledger, self._settings, self._pool, self._teachers, opening)
        self.people.open_pages()
        self.people.exchange()

    def close(self) -> None:
        self.people.close()
        self.ledger.close()

    def set_pool(self, pool: PairPool) -> None:
        self._pool = pool
        for teacher in self._teachers.values():
            if isinstance(teacher, RecordedTeacher):
                teacher.prepare(pool)

    def snapshot(self) -> Snapshot:
        return Snapshot.of(self.ledger)

    def setting(self, key: str, default: Any) -> Any:
        return self.ledger.setting(key, default)

    def set_setting(self, key: str, value: Any) -> None:
        self.ledger.set_setting(key, value)

    def open_round(self, queries: Sequence[tuple[Pair, str, float]]) -> list[Entry]:
        return self.ledger.open_round(queries)

    def as_they_stand(self, entries: Sequence[Entry]) -> list[Entry]:
        numbers = {entry.number for entry in entries}
        return [entry for entry in self.ledger.entries(since=min(numbers)) if entry.number in numbers]

    def exchange(self) -> tuple[dict[str, Waiting], list[Entry]]:
        """Who still has tasks once people's answers are taken in, and all entries."""
        return self.people.exchange(), self.ledger.entries()

    def is_told_to_finish(self) -> bool:
        return self.people.is_told_to_finish

    def set_page(self, takes_undo: bool, is_finished: bool) -> None:
        self.people.set_page(takes_undo, is_finished)

    def ask(self, outstanding: Sequence[Entry]) -> None:
        """Put the queries to all teachers but people, and record each answer as it arrives."""
        queues = defaultdict(list)
        for entry in outstanding:
            if not isinstance(self._teachers[entry.teacher], Person):
                queues[entry.teacher].append(entry)
        total = sum(map(len, queues.values()))
        is_quiet = self._settings.disable_tqdm
        with tqdm(total=total, desc="Asking", unit="pair", leave=False, delay=2, disable=is_quiet) as bar:
            for name, queue in queues.items():
                teacher = self._teachers[name]
                size = teacher.batch_size or len(queue)
                for start in range(0, len(queue), size):
                    self._ask_batch(teacher, queue[start : start + size], bar)

    def _ask_batch(self, teacher: Teacher, entries: list[Entry], bar: tqdm) -> None:
        """Good answers are recorded even when others in the batch are malformed, or cannot be written."""
        pairs = [record.pair for entry in entries if (record := self._pool.get(entry.pair_id))]
        malformed: TeacherError | None = None
        unwritten: dict[str, float | None] = {}
        try:
            for arrived in teacher.answers(pairs):
                with _interrupt_held_back():
                    for index, reply in arrived.items():
                        try:
                            preference = teacher.preference(reply, pairs[index])
                            reason = teacher.pass_reasons.pop(pairs[index].id, None)
                            self.ledger.settle(entries[index], preference, reason=reason)
                        except TeacherError as error:
                            malformed = malformed or error
                        except LedgerError:
                            unwritten[entries[index].task] = preference
                bar.update(len(arrived))
        except UnmatchedRepliesError as error:
            raise TeacherError(f"{error} The replies are kept in {self._keep_unmatched(teacher, error)}.") from None
        finally:
            self._record_tokens(teacher)
        if unwritten:
            raise self.ledger.write_error(f"these answers are not recorded: {json.dumps(unwritten)}")
        if self.ledger.ran_out_of_space:
            raise self.ledger.write_error("the disk is full")
        if malformed:
            raise malformed

    def _keep_unmatched(self, teacher: Teacher, error: UnmatchedRepliesError) -> Path:
        path = Path(self._settings.output_dir) / UNMATCHED_FILE
        line = json.dumps({"teacher": teacher.name, "pairs": error.pair_ids, "replies": error.replies}, default=repr)
        with suppress(OSError), path.open("a", encoding="utf-8") as file:
            print(line, file=file)
        return path

    def _record_tokens(self, teacher: Teacher) -> None:
        if used := +teacher.tokens.copy():
            totals = self.ledger.setting("tokens", {})
            before = totals.get(teacher.name, {})
            totals[teacher.name] = {part: before.get(part, 0) + used[part] for part in ("prompt", "completion")}
            with suppress(LedgerError):
                self.ledger.set_setting("tokens", totals)
                teacher.tokens.subtract(used)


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
