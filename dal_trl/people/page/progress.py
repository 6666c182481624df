"""How far a run is, and what a page with no task is waiting for."""

import math
from collections import Counter
from typing import Any

from dal_trl.ledger.schema import ANSWERED, LABELS_TO_GO, OUTSTANDING, PEOPLE_KINDS, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.people.person import PagePerson


def progress_of(ledger: Ledger, person: PagePerson, own: list[Entry]) -> dict[str, Any]:
    """`own` are the person's entries. `most_left` is None without a limit, and `is_estimate` if it is the run's."""
    answered = sum(entry.status == ANSWERED and (entry.requested or not entry.members) for entry in own)
    in_hand = sum(entry.status == OUTSTANDING for entry in own)
    affordable = more_for(ledger, person, own)
    to_go = ledger.setting(LABELS_TO_GO)
    left = in_hand + (affordable if to_go is None else min(affordable, to_go))
    share = budget_used(ledger, (ANSWERED,))
    if to_go is not None:
        share = answered / (answered + left) if answered else 0.0
    return {
        "answered": answered,
        "in_hand": in_hand,
        "most_left": left if left < math.inf else None,
        "is_estimate": to_go is not None,
        "progress": min(share, 1.0),
    }


def more_for(ledger: Ledger, person: PagePerson, own: list[Entry]) -> float:
    """How many more tasks the budgets and the person's capacity allow."""
    labels, spend = ledger.used((ANSWERED, OUTSTANDING))
    limits = [room_of(person, own)]
    if (most := ledger.setting("label_budget")) is not None:
        limits.append(most - labels)
    if (most := ledger.setting("cost_budget")) is not None and person.cost:
        limits.append(math.floor((most - spend) / person.cost + 1e-9))
    return max(min(limits), 0)


def room_of(person: PagePerson, own: list[Entry]) -> float:
    """What their capacity still allows."""
    return math.inf if person.capacity is None else person.capacity - sum(entry.is_committed for entry in own)


def budget_used(ledger: Ledger, states: tuple[str, ...]) -> float:
    budgets = (ledger.setting(name) for name in ("label_budget", "cost_budget"))
    return max((used / most for used, most in zip(ledger.used(states), budgets, strict=True) if most), default=0.0)


def waiting_in_words(ledger: Ledger, person: PagePerson, own: list[Entry]) -> str:
    """For a person who has no task, in a run that goes on."""
    if room_of(person, own) <= 0:
        return "You have given all the labels that this run wants from you. Thank you: you can close this page."
    kinds = {name: terms["kind"] for name, terms in ledger.setting("teachers", {}).items()}
    open_questions = Counter(entry.teacher for entry in ledger.outstanding())
    if judges := [name for name in open_questions if kinds.get(name) not in PEOPLE_KINDS]:
        return f"The run is waiting for the answers of {', '.join(judges)}. Your next pairs will appear here."
    if open_questions:
        who = ", ".join(f"{name} ({count} left)" for name, count in open_questions.items())
        has_page = any(kinds[name] == "page" for name in open_questions)
        passing_on = " If they are away, any that you can answer come to you within two minutes." if has_page else ""
        return f"The run is waiting for the answers of {who}.{passing_on}"
    if not more_for(ledger, person, own):
        return "The budget is spent, so there are no more pairs for you. The run is taking in the answers."
    if any(entry.step is not None for entry in own):
        return "The policy is training. More of its responses will appear here."
    return "The run is learning from the answers, and choosing the next pairs. They will appear here."
