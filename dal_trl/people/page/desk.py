"""What a labelling page shows and records. The ledger is its only state, so tabs and restarts all agree."""

import json
import threading
from pathlib import Path
from typing import Any

from dal_trl.data.records import Pair, Text, shown_message
from dal_trl.errors import InputError
from dal_trl.ledger.schema import ANSWERED, OUTSTANDING, PASSED, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.people.person import PagePerson

ANSWERS = {"a": 0.0, "b": 1.0, "tie": 0.5, "pass": None}


class Desk:
    """Called from the server's threads, each time with a connection of its own, while the run holds the ledger."""

    def __init__(self, run: Path) -> None:
        self._run, self.lock = run, threading.Lock()
        self.takes_undo, self.is_finished = True, False

    def view(self, person: PagePerson, note: str = "") -> dict[str, Any]:
        """The person's oldest open task, and the progress. Nothing in it says what any model thinks."""
        with Ledger(self._run) as ledger:
            own = ledger.entries(teacher=person.name)
            task = next((entry for entry in own if entry.status == OUTSTANDING), None)
            pair = task and ledger.pairs([task.pair_id])[task.pair_id]
            used, last = _budget_used(ledger, (ANSWERED,)), _last_settled(own)
        return {
            "name": person.name,
            "rubric": person.rubric,
            "answered": sum(entry.status == ANSWERED for entry in own),
            "progress": 1.0 if self.is_finished else min(used, 1.0),
            "finished": self.is_finished,
            "task": task and pair and {"id": task.task, **_texts(pair)},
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
            person, "" if is_open or is_same else "That pair was settled already, so this answer was not used."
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
    return {"prompt": opening + turns(pair.prompt), "a": turns(pair.response_a), "b": turns(pair.response_b)}
