"""What a labelling page shows and records. Tasks and answers are in the ledger alone, so tabs and restarts agree."""

import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dal_trl.data.groups import ResponseGroup, Scores
from dal_trl.errors import InputError
from dal_trl.ledger.releasing import take_back_peoples_tasks
from dal_trl.ledger.schema import ANSWERED, OUTSTANDING, PASSED, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.people.page.layout import laid_out
from dal_trl.people.page.presence import Presence
from dal_trl.people.page.progress import budget_used, progress_of, room_of, waiting_in_words
from dal_trl.people.person import PagePerson

ANSWERS = {"a": 0.0, "b": 1.0, "tie": 0.5, "pass": None}
RATINGS = range(1, 6)
# A run that has all its answers stays open so long after the last, so that it can be undone.
LAST_UNDO_SECONDS = 8.0
PASSED_BY_HAND = "passed by hand"
NOT_USED = "That pair was settled already, in another tab or by the run, so this answer was not used."


class TaskQueue:
    """Called from the server's threads, each time with a connection of its own, while the run holds the ledger.

    Attributes:
        takes_undo: false once the run has stopped looking for news, after which nothing is recorded.
        is_ending: whether the run has all that it wants, and only waits for a last undo.
        features: the share of them that is computed, while they are.
    """

    def __init__(self, run: Path) -> None:
        self._run = run
        self.lock = threading.Lock()
        self.presence = Presence()
        self.takes_undo = True
        self.is_ending = False
        self.is_finished = False
        self.is_told_to_finish = False
        self.features: float | None = None

    @property
    def seconds_for_an_undo(self) -> float:
        if self.is_told_to_finish:
            return 0.0
        return max(self.presence.last_answer + LAST_UNDO_SECONDS - time.monotonic(), 0.0)

    def view(self, person: PagePerson, note: str = "", shown: str | None = None) -> dict[str, Any]:
        """The person's oldest open task, and the progress. Nothing in it says what any model thinks.

        The task that is `shown` already is not laid out again.
        """
        self.presence.note_seen(person.name)
        with Ledger(self._run) as ledger:
            own = ledger.entries(teacher=person.name)
            entry = next((one for one in own if one.status == OUTSTANDING), None)
            task = entry and {"id": entry.task, **({} if entry.task == shown else _texts(ledger, entry))}
            progress = progress_of(ledger, person, own)
            waiting = None if entry else self._state_in_words() or waiting_in_words(ledger, person, own)
        last = _last_settled(own)
        return {
            "name": person.name,
            "rubric": person.rubric,
            **progress,
            **({"most_left": 0, "progress": 1.0} if self.is_finished or self.is_ending else {}),
            "features": self.features,
            "finished": self.is_finished,
            "task": task,
            "waiting": waiting,
            "undo": last.task if last and self._can_undo and not _is_a_reward(last, own) else None,
            "note": note,
        }

    def answer(self, person: PagePerson, task: Any, answer: Any) -> dict[str, Any]:
        """The first answer to a task stands, so a second click or a second tab changes nothing.

        For a group, `answer` is "pass" or a rating for each response.
        """
        with self.lock, Ledger(self._run) as ledger, ledger.transaction():
            own = ledger.entries(teacher=person.name)
            entry = _own_task(own, task)
            is_late = entry.status == RELEASED and self.takes_undo and all(one.parent != entry.number for one in own)
            record = _record_ratings if entry.is_about_a_group else _record_choice
            is_used = record(ledger, entry, answer, is_late)
            self.presence.note_action(person.name, is_an_answer=True)
        return self.view(person, "" if is_used else NOT_USED)

    def undo(self, person: PagePerson, task: Any) -> dict[str, Any]:
        with self.lock, Ledger(self._run) as ledger, ledger.transaction():
            own = ledger.entries(teacher=person.name)
            entry = _own_task(own, task)
            self.presence.note_action(person.name)
            if not self._can_undo:
                raise InputError("The run is finishing, so that answer can no longer be undone here.")
            if _is_a_reward(entry, own):
                raise InputError("The policy has been trained on those ratings, so they can no longer be undone.")
            if entry.status in (ANSWERED, PASSED):
                later = [one for one in own if one.status == OUTSTANDING]
                ledger.reopen(entry)
                # A pass had gone back to the budget, which may since have been promised to another task.
                if budget_used(ledger, (ANSWERED, OUTSTANDING)) > 1 + 1e-9 and entry.status == PASSED:
                    if not later:
                        raise InputError("That pass cannot be undone, since the budget is spent.")
                    ledger.settle(later[-1], None, status=RELEASED)
                self.is_ending = False
        return self.view(person)

    def finish(self, person: PagePerson) -> dict[str, Any]:
        """End the run with what it has. Running it again goes on, and may put the same pairs."""
        with self.lock, Ledger(self._run) as ledger, ledger.transaction():
            if not any(entry.is_label for entry in ledger.entries()):
                raise InputError("The run has no label yet, so there is nothing to finish with.")
            take_back_peoples_tasks(ledger)
            self.is_told_to_finish = True
        return self.view(person)

    def take_back_unwanted(self, ledger: Ledger, people: Sequence[PagePerson]) -> None:
        """On the run's thread: tasks that came after "Finish now", and idle ones that someone else is free to do."""
        with self.lock:
            if self.is_told_to_finish:
                take_back_peoples_tasks(ledger)
            outstanding = ledger.outstanding()
            tasks = {person.name: [one for one in outstanding if one.teacher == person.name] for person in people}
            for name, own in tasks.items():
                self.presence.note_tasks(name, bool(own))
            free = [person for person in people if not tasks[person.name] and self.presence.is_present(person.name)]
            for name in [name for name in tasks if free and self.presence.is_idle(name)]:
                for entry in tasks[name]:
                    if any(_could_answer(ledger, person, entry) for person in free):
                        ledger.take_back(entry)
                        self.presence.away.add(name)

    @property
    def _can_undo(self) -> bool:
        return self.takes_undo and not self.is_told_to_finish

    def _state_in_words(self) -> str | None:
        if self.is_finished:
            return "The run has finished. Thank you: you can close this page."
        if self.is_told_to_finish:
            return "The run has been told to finish, and is taking in the answers."
        if self.is_ending:
            return f"That was the last one. You can undo it for {self.seconds_for_an_undo:.0f} more seconds."
        if self.features is not None:
            return f"The model is reading the pool: {int(100 * self.features)}% is done."
        return None


def _record_choice(ledger: Ledger, entry: Entry, answer: Any, is_late: bool) -> bool:
    """Returns whether the ledger now has this answer. One to a task that was taken back is kept too."""
    if not isinstance(answer, str) or answer not in ANSWERS:
        raise InputError(f"The answer must be one of: {', '.join(ANSWERS)}.")
    preference = ANSWERS[answer]
    if entry.status == OUTSTANDING:
        ledger.settle(entry, preference, reason=PASSED_BY_HAND)
    elif not is_late:
        return entry.status in (ANSWERED, PASSED) and entry.preference == preference
    elif preference is not None:
        ledger.add_label(ledger.pairs([entry.pair_id])[entry.pair_id], entry.teacher, preference, parent=entry)
    return True


def _record_ratings(ledger: Ledger, entry: Entry, answer: Any, is_late: bool) -> bool:
    """The same, for a group."""
    group = ledger.group_of(entry)
    scores = _as_scores(answer, group)
    comparisons = group.comparisons(scores, every_pair=entry.step is None)
    if entry.status == OUTSTANDING:
        ledger.settle_group(entry, scores, comparisons, PASSED_BY_HAND, None)
    elif not is_late:
        return ledger.group_scores(group.id).get(entry.teacher) == scores
    else:
        for one in comparisons:
            ledger.add_label(one.pair, entry.teacher, one.label or 0.0, parent=entry, weight=one.weight)
    return True


def _as_scores(answer: Any, group: ResponseGroup) -> Scores:
    count = len(group.responses)
    if answer == "pass":
        return [None] * count
    if not isinstance(answer, list) or len(answer) != count or any(rating not in RATINGS for rating in answer):
        raise InputError(f"Give each of the {count} responses a rating from {RATINGS[0]} to {RATINGS[-1]}, or pass.")
    return [float(rating) for rating in answer]


def _could_answer(ledger: Ledger, person: PagePerson, entry: Entry) -> bool:
    category = ledger.pairs([entry.pair_id])[entry.pair_id].category
    is_theirs = person.categories is None or category in person.categories
    return is_theirs and room_of(person, ledger.entries(teacher=person.name)) > 0


def _own_task(own: list[Entry], task: Any) -> Entry:
    for entry in own:
        if entry.requested and entry.task == task:
            return entry
    raise InputError("That is not one of your tasks. Reload the page.")


def _last_settled(own: list[Entry]) -> Entry | None:
    """Tasks are answered in order, so undoing again and again goes back through them."""
    return next((e for e in reversed(own) if e.requested and e.status in (ANSWERED, PASSED) and not e.withdrawn), None)


def _is_a_reward(entry: Entry, own: list[Entry]) -> bool:
    """The ratings of a policy's groups go to it as soon as those of its step are all in."""
    is_waited_for = any(one.status == OUTSTANDING and one.round == entry.round for one in own)
    return entry.is_about_a_group and entry.step is not None and not is_waited_for


def _texts(ledger: Ledger, entry: Entry) -> dict[str, Any]:
    if entry.is_about_a_group:
        group = ledger.group_of(entry)
    else:
        group = ResponseGroup.of_pair(ledger.pairs([entry.pair_id])[entry.pair_id])
    return laid_out(group.prompt, group.responses, group.template, entry.is_about_a_group)
