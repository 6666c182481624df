"""What a ledger says, in the shapes that people and other tools want."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dal_trl.data.records import digest
from dal_trl.ledger.schema import ANSWERED, OUTSTANDING, PASSED, RELEASED, Entry
from dal_trl.ledger.signal_usage import signal_usage
from dal_trl.ledger.store import Ledger

TALLIED = (ANSWERED, OUTSTANDING, PASSED, RELEASED, "unrequested", "spent", "promised")


@dataclass(frozen=True)
class Unlisted:
    """The answers that were bought and are not among a snapshot's entries: how many by teacher, and their cost."""

    by_teacher: Counter[str] = field(default_factory=Counter)
    cost: float = 0.0

    @staticmethod
    def beside(entries: Sequence[Entry], ledger: Ledger) -> "Unlisted":
        totals = ledger.bought()
        listed = [entry for entry in entries if entry.requested and entry.status == ANSWERED]
        by_teacher = Counter({teacher: count for teacher, (count, _) in totals.items()})
        by_teacher -= Counter(entry.teacher for entry in listed)
        cost = math.fsum(cost for _, cost in totals.values()) - math.fsum(entry.cost for entry in listed)
        return Unlisted(by_teacher, cost if by_teacher else 0.0)


@dataclass(frozen=True)
class Snapshot:
    """A ledger's entries, with its trust in each teacher, its clusters' typical prompts, and its `side_spend`."""

    entries: list[Entry]
    trusted: dict[str, bool]
    clusters: dict[str, list[str]]
    side_spend: float = 0.0
    unlisted: Unlisted = field(default_factory=Unlisted)

    @staticmethod
    def of(ledger: Ledger, pair_ids: Sequence[str] | None = None) -> "Snapshot":
        """With `pair_ids`, it lists only the entries on those pairs and the outstanding ones."""
        with ledger.mutex:
            entries = ledger.entries() if pair_ids is None else ledger.entries_on(pair_ids)
            unlisted = Unlisted() if pair_ids is None else Unlisted.beside(entries, ledger)
        trusted = ledger.setting("trusted", {})
        return Snapshot(entries, trusted, ledger.setting("clusters", {}), side_spend(ledger), unlisted)

    def spent_on(self, teacher: str) -> float:
        return self._spent_by_teacher.get(teacher, 0.0)

    @cached_property
    def _spent_by_teacher(self) -> dict[str, float]:
        spent: dict[str, float] = defaultdict(float)
        for entry in self.entries:
            if entry.is_committed and entry.status == ANSWERED:
                spent[entry.teacher] += entry.cost
        return {teacher: round(total, 9) for teacher, total in spent.items()}


def side_spend(ledger: Ledger) -> float:
    """Money that bought no label: on signals, and on replies that were billed and gave no answer."""
    on_signals = sum(usage["money"] for usage in signal_usage(ledger.run).values())
    return on_signals + sum(ledger.setting("side_spend", {}).values())


def money_left(ledger: Ledger, budget: float) -> float:
    """With the outstanding queries counted as spent."""
    return budget - ledger.used([ANSWERED, OUTSTANDING])[1] - side_spend(ledger)


def labels(ledger: Ledger) -> Iterator[dict[str, Any]]:
    """The labels in the order they were asked for. `preference` is the probability that b is better."""
    entries = ledger.entries()
    pairs = ledger.pairs()
    for entry in entries:
        if entry.is_label:
            pair = pairs[entry.pair_id]
            yield {
                "round": entry.round,
                "pair_id": pair.id,
                "teacher": entry.answered_by,
                "prompt": pair.prompt,
                "response_a": pair.response_a,
                "response_b": pair.response_b,
                "category": pair.category,
                "preference": entry.preference,
                **({} if entry.step is None else {"step": entry.step}),
                **pair.template,
            }


def trl_preferences(ledger: Ledger) -> Iterator[dict[str, Any]]:
    """`prompt`, `chosen` and `rejected`. That form has no room for a tie, so ties are left out."""
    return (preference_row(label, label["preference"] > 0.5) for label in labels(ledger) if label["preference"] != 0.5)


def preference_row(label: dict[str, Any], b_won: bool) -> dict[str, Any]:
    """A label's pair in TRL's form, with its template's arguments."""
    sides = label["response_a"], label["response_b"]
    template: dict[str, Any] = {name: label[name] for name in ("tools", "chat_template_kwargs") if name in label}
    return {"prompt": label["prompt"], "chosen": sides[b_won], "rejected": sides[not b_won], **template}


def tally(ledger: Ledger) -> dict[str, dict[str, Any]]:
    """By teacher: queries in each state, labels that were not requested, and the money spent and promised."""
    totals = {name: dict.fromkeys(TALLIED, 0.0) for name in ledger.setting("teachers", {})}
    for entry in ledger.entries():
        if entry.members and not entry.requested:
            continue  # an answer about a group counts once
        row = totals.setdefault(entry.teacher, dict.fromkeys(TALLIED, 0.0))
        row[entry.status if entry.requested else "unrequested"] += 1
        if entry.is_committed:
            row["spent" if entry.status == ANSWERED else "promised"] += entry.cost
    for name, billed in ledger.setting("side_spend", {}).items():
        totals[name]["spent"] += billed
    money = ("spent", "promised")
    return {
        name: {key: round(value, 9) if key in money else int(value) for key, value in row.items()}
        for name, row in totals.items()
    }


def details(ledger: Ledger) -> dict[str, dict[str, Any]]:
    """By teacher, where it has any: passes by reason, labels withdrawn, and tokens used."""
    found: dict[str, dict[str, Any]] = defaultdict(lambda: {"passes": Counter(), "withdrawn": 0, "tokens": {}})
    for entry in ledger.entries():
        if entry.status == PASSED and not entry.withdrawn:
            found[entry.teacher]["passes"][(entry.reason or "not recorded").partition(":")[0]] += 1
        elif entry.status == ANSWERED and entry.withdrawn:
            found[entry.teacher]["withdrawn"] += 1
    for name, tokens in ledger.setting("tokens", {}).items():
        found[name]["tokens"] = tokens
    return found


def history(ledger: Ledger) -> Iterator[dict[str, Any]]:
    """Every pass and correction."""
    entries = {entry.number: entry for entry in ledger.entries()}

    def about(entry: Entry) -> dict[str, Any]:
        task = entries[entry.parent or entry.number].task
        return {"task": task, "pair_id": entry.pair_id, "teacher": entry.answered_by or entry.teacher}

    yield from (about(entry) | {"passed": entry.reason} for entry in entries.values() if entry.status == PASSED)
    for change in ledger.corrections():
        yield about(entries[change.query]) | {"old": change.old, "new": change.new, "time": change.time}


def labels_digest(entries: Sequence[Entry]) -> str:
    """By which stored verdicts are known to be those of the ledger's labels."""
    return digest(sorted([entry.number, entry.preference] for entry in entries if entry.is_label))


def is_current(summary: Mapping[str, Any], entries: Sequence[Entry]) -> bool:
    """Whether a stored summary rests on the labels that the ledger now has."""
    if "labels_digest" in summary:
        return summary["labels_digest"] == labels_digest(entries)
    # Before version 3 there was no digest, so only the count and the spend can tell.
    labels = [entry for entry in entries if entry.is_label]
    spend = sum(entry.cost for entry in entries if entry.is_committed and entry.status == ANSWERED)
    return len(labels) >= summary["labels"] and math.isclose(spend, summary["spend"], abs_tol=1e-9)
