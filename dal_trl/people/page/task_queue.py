"""What a labelling page shows and records. The ledger is its only state, so tabs and restarts all agree."""

import json
import math
import threading
from pathlib import Path
from typing import Any

from dal_trl.data.records import Pair, Text, shown_message
from dal_trl.errors import InputError
from dal_trl.ledger.schema import ANSWERED, OUTSTANDING, PASSED, PEOPLE_KINDS, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.people.page.rendering import differences, rendered
from dal_trl.people.person import PagePerson

ANSWERS = {"a": 0.0, "b": 1.0, "tie": 0.5, "pass": None}


class TaskQueue:
    """Called from the server's threads, each time with a connection of its own, while the run holds the ledger."""

    def __init__(self, run: Path) -> None:
        self._run, self.lock = run, threading.Lock()
        self.takes_undo, self.is_finished, self.is_told_to_finish = True, False, False
        self.features: float | None = None  # the share that is computed, while they are

    def view(self, person: PagePerson, note: str = "", shown: str | None = None) -> dict[str, Any]:
        """The person's oldest open task, and the progress. Nothing in it says what any model thinks.

        The task that is `shown` already is not laid out again.
        """
        with Ledger(self._run) as ledger:
            own = ledger.entries(teacher=person.name)
            task = next((entry for entry in own if entry.status == OUTSTANDING), None)
            pair = task and ledger.pairs([task.pair_id])[task.pair_id]
            used, last = _budget_used(ledger, (ANSWERED,)), _last_settled(own)
            in_hand = sum(entry.status == OUTSTANDING for entry in own)
            most = in_hand + _affordable(ledger, person, sum(entry.is_committed for entry in own))
        return {
            "name": person.name,
            "rubric": person.rubric,
            "answered": sum(entry.status == ANSWERED for entry in own),
            "in_hand": in_hand,
            "most_left": 0 if self.is_finished else most if most < math.inf else None,
            "progress": min(used, 1.0),
            "features": self.features,
            "finished": self.is_finished,
            "task": task and pair and {"id": task.task, **({} if task.task == shown else _texts(pair))},
            "undo": last.task if last and self.takes_undo else None,
            "note": note,
        }

    def answer(self, person: PagePerson, task: Any, answer: Any) -> dict[str, Any]:
        """The first answer to a task stands, so a second click or a second tab changes nothing."""
        if not isinstance(answer, str) or answer not in ANSWERS:
            raise InputError(f"The answer must be one of: {', '.join(ANSWERS)}.")
        with self.lock, Ledger(self._run) as ledger, ledger.transaction():
            entry = _own_task(ledger, person, task)
            if is_open := entry.status == OUTSTANDING:
                ledger.settle(entry, ANSWERS[answer], reason="passed by hand")
        is_same = entry.status in (ANSWERED, PASSED) and entry.preference == ANSWERS[answer]
        return self.view(
            person,
            ""
            if is_open or is_same
            else "That pair was settled already, in another tab or by the run, so this answer was not used.",
        )

    def undo(self, person: PagePerson, task: Any) -> dict[str, Any]:
        with self.lock, Ledger(self._run) as ledger, ledger.transaction():
            entry = _own_task(ledger, person, task)
            if self.takes_undo and entry.status in (ANSWERED, PASSED):
                later = [one for one in ledger.entries(teacher=person.name) if one.status == OUTSTANDING]
                ledger.reopen(entry)
                # A pass had gone back to the budget, which may since have been promised to another task.
                if _budget_used(ledger, (ANSWERED, OUTSTANDING)) > 1 + 1e-9 and entry.status == PASSED:
                    if not later:
                        raise InputError("That pass cannot be undone, since the budget is spent.")
                    ledger.settle(later[-1], None, status=RELEASED)
        return self.view(person)

    def finish(self, person: PagePerson) -> dict[str, Any]:
        """End the run with what it has. Running it again goes on, and may put the same pairs."""
        with self.lock, Ledger(self._run) as ledger, ledger.transaction():
            entries, teachers = ledger.entries(), ledger.setting("teachers", {})
            if not any(entry.is_label for entry in entries):
                raise InputError("The run has no label yet, so there is nothing to finish with.")
            for entry in entries:
                if entry.status == OUTSTANDING and teachers.get(entry.teacher, {}).get("kind") in PEOPLE_KINDS:
                    ledger.take_back(entry)
            self.is_told_to_finish = True
        return self.view(person)


def _affordable(ledger: Ledger, person: PagePerson, given: int) -> float:
    """How many more tasks the budgets and the person's capacity allow."""
    (labels, spend), limits = ledger.used((ANSWERED, OUTSTANDING)), [math.inf]
    if (most := ledger.setting("label_budget")) is not None:
        limits.append(most - labels)
    if (most := ledger.setting("cost_budget")) is not None and person.cost:
        limits.append(math.floor((most - spend) / person.cost + 1e-9))
    return max(min(limits + ([] if person.capacity is None else [person.capacity - given])), 0)


def _own_task(ledger: Ledger, person: PagePerson, task: Any) -> Entry:
    for entry in ledger.entries(teacher=person.name):
        if entry.task == task:
            return entry
    raise InputError("That is not one of your tasks. Reload the page.")


def _last_settled(own: list[Entry]) -> Entry | None:
    """Tasks are answered in order, so undoing again and again goes back through them."""
    return next((e for e in reversed(own) if e.requested and e.status in (ANSWERED, PASSED) and not e.withdrawn), None)


def _budget_used(ledger: Ledger, states: tuple[str, ...]) -> float:
    budgets = (ledger.setting(name) for name in ("label_budget", "cost_budget"))
    return max((used / most for used, most in zip(ledger.used(states), budgets, strict=True) if most), default=0.0)


def _texts(pair: Pair) -> dict[str, Any]:
    def turns(text: Text) -> list[dict[str, str]]:
        if isinstance(text, str):
            return [{"role": "", "text": text}]
        return [{"role": str(message.get("role")), "text": shown_message(message)} for message in text]

    tools = pair.template.get("tools")
    opening = [{"role": "tools", "text": json.dumps(tools, ensure_ascii=False, indent=2)}] if tools else []
    parts = {"prompt": opening + turns(pair.prompt), "a": turns(pair.response_a), "b": turns(pair.response_b)}
    pages = {
        name: [None if turn in opening else rendered(turn["text"]) for turn in some] for name, some in parts.items()
    }
    whole = ("\n\n".join(turn["text"] for turn in parts[side]) for side in "ab")
    return parts | {"html": pages, "differences": differences(*whole)}
