"""The main process's side of labelling: it alone holds the ledger and talks to teachers."""

import json
import signal
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tqdm.auto import tqdm

from dal_trl.data.pair_pool import PairPool
from dal_trl.errors import LedgerError, TeacherError
from dal_trl.labelling.buying.reconcile import reconcile
from dal_trl.labelling.existing import ExistingLabel
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.ledger.store import Ledger
from dal_trl.people.exchange import People
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher, UnmatchedRepliesError
from dal_trl.teachers.recorded import RecordedTeacher

UNMATCHED_FILE = "unmatched-replies.jsonl"


class Dispatcher:
    def __init__(self, args: RunSettings, pool: PairPool, teachers: Sequence[Teacher]) -> None:
        self._args, self._pool = args, pool
        self._teachers = {teacher.name: teacher for teacher in teachers}
        self.ledger = Ledger(args.output_dir, create=True)
        self.people = People(self.ledger, self._teachers, args.wait)

    def open(self, existing: Sequence[ExistingLabel], clusters: dict[str, list[str]]) -> None:
        """Make every check that needs no label, and take in the answers that are waiting."""
        for teacher in self._teachers.values():
            teacher.prepare(self._pool)
        reconcile(self.ledger, self._args, self._pool, self._teachers, existing, clusters)
        self.people.open_pages()
        self.people.exchange()

    def set_pool(self, pool: PairPool) -> None:
        self._pool = pool
        for teacher in self._teachers.values():
            if isinstance(teacher, RecordedTeacher):
                teacher.prepare(pool)

    def ask(self, outstanding: Sequence[Entry]) -> list[Entry]:
        """Put the queries to all teachers but people, and return the same entries as they now stand."""
        queues = defaultdict(list)
        for entry in outstanding:
            if not isinstance(self._teachers[entry.teacher], Person):
                queues[entry.teacher].append(entry)
        total = sum(map(len, queues.values()))
        with tqdm(
            total=total, desc="Asking", unit="pair", leave=False, delay=2, disable=self._args.disable_tqdm
        ) as bar:
            for name, queue in queues.items():
                teacher = self._teachers[name]
                size = teacher.batch_size or len(queue)
                for start in range(0, len(queue), size):
                    self._ask_batch(teacher, queue[start : start + size], bar)
        numbers = {entry.number for entry in outstanding}
        return [entry for entry in self.ledger.entries(since=min(numbers)) if entry.number in numbers]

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
                            self.ledger.settle(
                                entries[index], preference, reason=teacher.pass_reasons.pop(pairs[index].id, None)
                            )
                        except TeacherError as error:
                            malformed = malformed or error
                        except LedgerError:
                            unwritten[entries[index].task] = preference
                bar.update(len(arrived))
        except UnmatchedRepliesError as error:
            path = Path(self._args.output_dir) / UNMATCHED_FILE
            line = json.dumps(
                {"teacher": teacher.name, "pairs": error.pair_ids, "replies": error.replies}, default=repr
            )
            with suppress(OSError), path.open("a", encoding="utf-8") as file:
                print(line, file=file)
            raise TeacherError(f"{error} The replies are kept in {path}.") from None
        finally:
            self._record_tokens(teacher)
        if unwritten:
            raise self.ledger.write_error(f"these answers are not recorded: {json.dumps(unwritten)}")
        if self.ledger.ran_out_of_space:
            raise self.ledger.write_error("the disk is full")
        if malformed:
            raise malformed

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
