"""People's side of a run: handing tasks out and taking answers in, through files, a live Label Studio or a page."""

import logging
import shlex
import sys
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dal_trl.data.records import Pair
from dal_trl.data.shapes.replies import read_replies
from dal_trl.errors import InputError, TeacherError
from dal_trl.ledger.store import Ledger
from dal_trl.people.intake import answer_files, record_replies, warn_if_sorted
from dal_trl.people.label_studio import LabelStudioPerson, Outage
from dal_trl.people.page.server import PageServer
from dal_trl.people.person import PagePerson, Person
from dal_trl.people.places import update_places
from dal_trl.people.tasks import sheet_numbers, write_tasks
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

UNDO_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Waiting:
    """A person's outstanding tasks, and the files that hold them or the address of the project."""

    tasks: int
    files: list[str]


class People:
    """With `is_patient`, an outage of Label Studio is waited out instead of stopping the run."""

    def __init__(self, ledger: Ledger, teachers: Mapping[str, Teacher], is_patient: bool) -> None:
        self._ledger, self._is_patient = ledger, is_patient
        self._people = {name: teacher for name, teacher in teachers.items() if isinstance(teacher, Person)}
        folded = [name.casefold() for name in self._people]
        for place, person in enumerate(self._people.values()):
            person.has_namesake = folded[place] in folded[:place]
        self._folder = ledger.run / "tasks"
        self._read_at: dict[Path, tuple[int, int]] = {}
        self._said: set[str] = set()
        self._page: PageServer | None = None

    def open_pages(self) -> None:
        if people := [person for person in self._people.values() if isinstance(person, PagePerson)]:
            self._page = PageServer(self._ledger.run, people)
            for name, link in self._page.links.items():
                print(f"{name} labels at {link}", file=sys.stderr, flush=True)

    def set_page(self, takes_undo: bool, is_finished: bool) -> None:
        if self._page:
            with self._page.queue.lock:
                self._page.queue.takes_undo = takes_undo
                self._page.queue.is_finished = is_finished
                self._page.queue.is_ending = False

    def await_a_last_undo(self) -> None:
        """Once the run has all that it wants. An undo ends the wait."""
        if not self._page or self._ledger.outstanding():
            return
        queue = self._page.queue
        queue.is_ending = True
        while queue.is_ending and queue.seconds_for_an_undo:
            time.sleep(UNDO_POLL_SECONDS)

    @property
    def away(self) -> set[str]:
        """Those whose idle tasks were passed on, for as long as someone else is there to take their share."""
        if not self._page:
            return set()
        presence = self._page.queue.presence
        return set(presence.away) if any(map(presence.is_present, self._page.links)) else set()

    def show_features(self, share: float) -> None:
        if self._page:
            self._page.queue.features = share if share < 1 else None

    @property
    def is_told_to_finish(self) -> bool:
        return bool(self._page and self._page.queue.is_told_to_finish)

    def close(self) -> None:
        if self._page:
            self._page.stop()

    def exchange(self) -> dict[str, Waiting]:
        """Take in what has been answered, and hand out what is outstanding."""
        if not self._people:
            return {}
        self._read_sheets()
        if self._page:
            self._page.queue.take_back_unwanted(self._ledger, list(self._page.people.values()))
        in_hand = [entry for entry in self._ledger.outstanding() if entry.teacher in self._people]
        pairs = self._ledger.pairs(entry.pair_id for entry in in_hand)
        rounds: dict[str, dict[int, dict[str, Pair]]] = defaultdict(lambda: defaultdict(dict))
        for entry in in_hand:
            rounds[entry.teacher][entry.round][entry.task] = pairs[entry.pair_id]
        waiting = {}
        for name, person in self._people.items():
            tasks = {task: pair for batch in rounds[name].values() for task, pair in batch.items()}
            if isinstance(person, LabelStudioPerson):
                places = self._sync(person, tasks) if self._ledger.entries(teacher=name) else []
            elif self._page and name in self._page.links:
                places = [self._page.links[name]]
            else:
                sheets = ((self._sheet_number(person, number), batch) for number, batch in rounds[name].items())
                places = [str(path) for sheet in sheets for path in write_tasks(self._folder, person, *sheet)]
            if count := sum(entry.teacher == name for entry in self._ledger.outstanding()):
                waiting[name] = Waiting(count, places)
        update_places(self._ledger.run, waiting={name: one.files for name, one in waiting.items()})
        return waiting

    def _sheet_number(self, person: Person, round_number: int) -> int:
        """A person's sheets count 1, 2, 3. One that an earlier release named after its round keeps that name."""
        sheets = self._ledger.setting("sheets", {})
        own = sheets.setdefault(person.name, {})
        if str(round_number) not in own:
            taken = sheet_numbers(self._folder, person)
            is_older = round_number in taken and round_number not in own.values()
            own[str(round_number)] = round_number if is_older else max([0, *taken, *own.values()]) + 1
            self._ledger.set_setting("sheets", sheets)
        return own[str(round_number)]

    def _read_sheets(self) -> None:
        """A file that cannot be taken in is pointed out, and holds nothing else up."""
        for file in answer_files(self._folder) if self._folder.is_dir() else []:
            stamp = file.stat().st_mtime_ns, file.stat().st_size
            if self._read_at.get(file) == stamp:
                continue
            self._read_at[file] = stamp
            try:
                replies, problems = read_replies(file)
                result = record_replies(self._ledger, replies, problems, replace=False)
            except InputError as error:
                logger.warning("%s is not taken in. %s", file, error)
                continue
            for conflict in result.conflicts:
                logger.warning("%s", conflict)
            if result.answers or result.passes:
                warn_if_sorted(file, replies)
                logger.info("Took %d answers and %d passes from %s.", result.answers, result.passes, file)

    def _sync(self, person: LabelStudioPerson, tasks: dict[str, Pair]) -> list[str]:
        projects = self._ledger.setting("projects", {})
        try:
            person.project = projects.get(person.name)
            try:
                replies, problems = person.sync(self._ledger.run_id(), tasks, keeps=self._annotated(person))
            finally:
                if person.project and person.project != projects.get(person.name):
                    self._ledger.set_setting("projects", projects | {person.name: person.project})
        except Outage as outage:
            if not self._is_patient:
                raise TeacherError(f"{outage} Run again when it is back: no task or answer is lost.") from None
            self._say_once(f"{outage} Trying again until it is back.")
            return []
        # One odd annotation must not hold up the others.
        try:
            record_replies(self._ledger, replies, [], replace=True, revives=False)
        except InputError:
            for reply in replies:
                try:
                    record_replies(self._ledger, [reply], [], replace=True, revives=False)
                except InputError as error:
                    problems.append(str(error))
        self._follow_deletions(person)
        for problem in problems:
            self._say_once(problem)
        return [person.project_url]

    def _annotated(self, person: LabelStudioPerson) -> dict[str, dict[str, set[str]]]:
        """By task and annotator, the ids of the annotations that labels were taken from."""
        tasks = {entry.number: entry.task for entry in self._ledger.entries(teacher=person.name)}
        found: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for key, name in self._ledger.setting("annotations", {}).items():
            number, _, annotation = key.partition("/")
            if int(number) in tasks:
                found[tasks[int(number)]][name].add(annotation)
        return found

    def _follow_deletions(self, person: LabelStudioPerson) -> None:
        """A deleted annotation takes its label back. A deleted task or project does not: that is tidying up."""
        annotated, entries = self._annotated(person), {entry.number: entry for entry in self._ledger.entries()}
        for entry in (entry for entry in entries.values() if entry.answered_by and not entry.withdrawn):
            task = entries[entry.parent or entry.number].task
            mine, present = annotated.get(task, {}).get(str(entry.answered_by)), person.annotations.get(task)
            if mine and present is not None and not mine & present:
                logger.info("The annotation of %s on %s was deleted, so it is taken back.", entry.answered_by, task)
                if entry.is_label and entry.requested and not present:
                    self._ledger.reopen(entry)
                else:
                    self._ledger.correct(entry, None)

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            logger.warning("%s", message)


def waiting_message(run: str, people: Mapping[str, Waiting], is_patient: bool = False) -> str:
    lines: Sequence[str] = [
        line
        for name, waiting in people.items()
        for line in (f"Waiting for {name}: {waiting.tasks} tasks, in", *(f"  {file}" for file in waiting.files))
    ]
    if is_patient:
        return "\n".join([*lines, "The run goes on as answers are saved there."])
    elsewhere = f"A file that is kept elsewhere comes in by `dal-trl import {shlex.quote(run)} FILE`."
    return "\n".join([*lines, f"When they are answered there, run the same command again. {elsewhere}"])
