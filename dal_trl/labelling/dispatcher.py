"""The main process's side of labelling: it alone holds the ledger and talks to teachers."""

import json
import logging
import shlex
import signal
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tqdm.auto import tqdm

from dal_trl.data.records import Pair, Record
from dal_trl.errors import InputError, LedgerError, TeacherError
from dal_trl.labelling.index import UNNAMED_TEACHER, ExistingLabel
from dal_trl.labelling.settings import LabellingSettings
from dal_trl.ledger.schema import ANSWERED, LEDGER_FILE, OUTSTANDING, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.teachers.base import Person, Teacher, UnmatchedRepliesError
from dal_trl.teachers.recorded import DATASET_TEACHER
from dal_trl.teachers.tasks import write_tasks

logger = logging.getLogger(__name__)

UNMATCHED_FILE = "unmatched-replies.jsonl"


@dataclass(frozen=True)
class Waiting:
    """A person's outstanding tasks and the files that hold them."""

    tasks: int
    files: list[str]


class Dispatcher:
    def __init__(self, args: LabellingSettings, records: Sequence[Record], teachers: Sequence[Teacher]) -> None:
        self._args, self._records = args, records
        self._teachers = {teacher.name: teacher for teacher in teachers}
        self._pairs = {record.pair.id: record.pair for record in records}
        self.ledger = Ledger(args.output_dir, create=True)

    def open(self, existing: Sequence[ExistingLabel], clusters: dict[str, list[str]]) -> list[Entry]:
        """Bring the ledger in line with this run's pool, teachers and budgets, and return all its entries."""
        ledger, args = self.ledger, self._args
        with ledger.transaction():
            self._check_coverage(ledger.entries())
            ledger.register_pool(list(self._pairs.values()))
            terms = {
                name: {"kind": t.kind, "cost": t.cost, "capacity": t.capacity, "categories": t.categories}
                for name, t in self._teachers.items()
            }
            settings = {"teachers": terms, "clusters": clusters}
            for key, value in (
                settings | {"label_budget": args.label_budget, "cost_budget": args.cost_budget}
            ).items():
                ledger.set_setting(key, value)
            self._add_existing(existing)
            self._release_stranded()
        return ledger.entries()

    def prepare_teachers(self) -> None:
        for teacher in self._teachers.values():
            teacher.prepare(self._records)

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

    def hand_out(self, outstanding: Sequence[Entry]) -> dict[str, Waiting]:
        """Write the task files of people's outstanding queries."""
        rounds: dict[str, dict[int, dict[str, Pair]]] = defaultdict(lambda: defaultdict(dict))
        for entry in outstanding:
            rounds[entry.teacher][entry.round][entry.task] = self._pairs[entry.pair_id]
        waiting = {}
        for name, batches in rounds.items():
            if isinstance(person := self._teachers[name], Person):
                folder = Path(self._args.output_dir) / "tasks"
                files = [
                    path for number, tasks in batches.items() for path in write_tasks(folder, person, number, tasks)
                ]
                waiting[name] = Waiting(sum(map(len, batches.values())), [str(path) for path in files])
        return waiting

    def _ask_batch(self, teacher: Teacher, entries: list[Entry], bar: tqdm) -> None:
        """Good answers are recorded even when others in the batch are malformed, or cannot be written."""
        pairs = [self._pairs[entry.pair_id] for entry in entries]
        malformed: TeacherError | None = None
        unwritten: dict[str, float | None] = {}
        try:
            for arrived in teacher.answers(pairs):
                with _interrupt_held_back():
                    for index, reply in arrived.items():
                        try:
                            preference = teacher.preference(reply, pairs[index])
                            self.ledger.settle(entries[index], preference)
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
        if unwritten:
            raise self.ledger.write_error(f"these answers are not recorded: {json.dumps(unwritten)}")
        if self.ledger.ran_out_of_space:
            raise self.ledger.write_error("the disk is full")
        if malformed:
            raise malformed

    def _check_coverage(self, entries: list[Entry]) -> None:
        labelled = [entry for entry in entries if entry.status == ANSWERED]
        missing = sum(entry.pair_id not in self._pairs for entry in labelled)
        if missing and missing == len(labelled):
            raise InputError(
                f"{self._args.output_dir} holds {missing} labels, none on a pair of this pool. Give the pool that "
                "the run began with, or use a new `output_dir`."
            )
        if missing:
            logger.warning("%d labels are on pairs that are not in the pool. They are kept, and not used.", missing)

    def _add_existing(self, existing: Sequence[ExistingLabel]) -> None:
        answered = (entry for entry in self.ledger.entries() if entry.status == ANSWERED)
        known = {(entry.pair_id, entry.answered_by) for entry in answered}
        unnamed = DATASET_TEACHER if list(self._teachers) == [DATASET_TEACHER] else UNNAMED_TEACHER
        for label in existing:
            key = label.pair_id, label.teacher or unnamed
            if key not in known and label.pair_id in self._pairs:
                known.add(key)
                self.ledger.add_label(self._pairs[label.pair_id], key[1], label.preference)

    def _release_stranded(self) -> None:
        """Queries whose teacher or pair has gone, and those not yet put that a lowered budget cannot pay for."""
        committed = [entry for entry in self.ledger.entries() if entry.is_committed]
        labels, spend = len(committed), sum(entry.cost for entry in committed)
        label_limit, cost_limit = self._args.label_budget or labels, self._args.cost_budget
        for entry in reversed(committed):
            teacher = self._teachers.get(entry.teacher)
            over = labels > label_limit or (cost_limit is not None and spend > cost_limit * (1 + 1e-9))
            stranded = (
                teacher is None or entry.pair_id not in self._pairs or (over and not isinstance(teacher, Person))
            )
            if entry.status == OUTSTANDING and stranded:
                self.ledger.settle(entry, None, status=RELEASED)
                labels, spend = labels - 1, spend - entry.cost


def earlier_run(run: str) -> tuple[dict[str, str | None], list[Entry]]:
    """The clusters of the pairs that a run in this folder has seen, and its entries."""
    if not Path(run, LEDGER_FILE).is_file():
        return {}, []
    with Ledger(run, write=True) as ledger:
        saved = ledger.pool() if ledger.setting("clusters") else {}
        return {pair_id: category for pair_id, (_, category) in saved.items()}, ledger.entries()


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


def waiting_message(run: str, people: dict[str, Waiting]) -> str:
    lines = []
    for name, waiting in people.items():
        lines += [f"Waiting for {name}: {waiting.tasks} tasks, in", *(f"  {file}" for file in waiting.files)]
    command = f"dal-trl import {shlex.quote(run)} FILE"
    return "\n".join([*lines, f"When they are answered, run `{command}`, and then the same training again."])
