"""Taking things back: a teacher's outstanding tasks, a label, or a pass; and keeping labels that would be."""

from collections import Counter
from collections.abc import Sequence

from dal_trl._files import PathLike
from dal_trl.errors import InputError
from dal_trl.ledger.schema import OUTSTANDING, PASSED, PEOPLE_KINDS, RELEASED
from dal_trl.ledger.store import Ledger


def release_tasks(run: PathLike, teacher: str, to: str | None = None) -> tuple[int, int]:
    """Take back a teacher's outstanding queries: how many, and how many of them went to the teacher `to`.

    The rest return to the budget. An answer that still arrives is kept, as a label that was not requested.
    """
    with Ledger(run, write=True) as ledger, ledger.transaction():
        teachers, entries = ledger.setting("teachers", {}), ledger.entries()
        for name in {teacher, to or teacher} - {*teachers, *(entry.teacher for entry in entries)}:
            raise InputError(f"This run has no teacher {name!r}. Its teachers are: {', '.join(teachers)}.")
        released = [entry for entry in entries if entry.teacher == teacher and entry.status == OUTSTANDING]
        for entry in released:
            ledger.settle(entry, None, status=RELEASED)
        if to is None or to not in teachers:
            return len(released), 0
        terms, pairs = teachers[to], ledger.pairs()
        committed = [entry for entry in ledger.entries() if entry.is_committed]
        seen = {entry.pair_id for entry in entries if entry.teacher == to}
        fitting = [
            pairs[pair_id]
            for pair_id in dict.fromkeys(entry.pair_id for entry in released if entry.pair_id not in seen)
            if terms["categories"] is None or pairs[pair_id].category in terms["categories"]
        ]
        room = len(fitting)
        if terms["capacity"] is not None:
            room = min(room, terms["capacity"] - Counter(entry.teacher for entry in committed)[to])
        if (money := ledger.setting("cost_budget")) is not None and terms["cost"]:
            room = min(room, int((money - sum(entry.cost for entry in committed)) / terms["cost"] + 1e-9))
        return len(released), len(ledger.open_round((pair, to, terms["cost"]) for pair in fitting[: max(room, 0)]))


def take_back_peoples_tasks(ledger: Ledger) -> None:
    """When the run has no more use for them. If it goes on later, they may be put again."""
    with ledger.transaction():
        teachers = ledger.setting("teachers", {})
        for entry in ledger.outstanding():
            if teachers.get(entry.teacher, {}).get("kind") in PEOPLE_KINDS:
                ledger.take_back(entry)


def withdraw(run: PathLike, ids: Sequence[str], teacher: str | None = None, passes: bool = False) -> int:
    """Stop using the labels on these tasks or pairs or, with `passes`, let passed pairs be asked again.

    With no ids it is all of the teacher's. What a label cost stays spent. Returns how many were withdrawn.
    """
    if not ids and not teacher:
        raise InputError("Give the ids of tasks or pairs, or --teacher for all of one teacher's.")
    with Ledger(run, write=True) as ledger, ledger.transaction():
        entries = {entry.number: entry for entry in ledger.entries()}
        names = {number: {entries[e.parent or number].task, e.pair_id} for number, e in entries.items()}
        kind = [e for e in entries.values() if (e.status == PASSED if passes else e.preference is not None)]
        kind = [entry for entry in kind if teacher in (None, entry.answered_by, entry.teacher)]
        for missing in set(ids).difference(*(names[entry.number] for entry in kind)) or ([] if kind else ["any pair"]):
            whose = f" by {teacher!r}" if teacher else ""
            raise InputError(
                f"This run has no {'pass' if passes else 'label'}{whose} on {missing}. See `dal-trl labels`."
            )
        chosen = [entry for entry in kind if not entry.withdrawn and (not ids or names[entry.number] & set(ids))]
        for entry in chosen:
            ledger.correct(entry, None)
    return len(chosen)


def keep_labels(run: PathLike, teacher: str) -> int:
    """Let a teacher's labels stand under whatever rubric and model it is next given. Returns how many it has."""
    with Ledger(run, write=True) as ledger:
        briefs = ledger.setting("briefs", {})
        names = {*briefs, *ledger.setting("teachers", {})}
        if teacher not in names:
            raise InputError(f"This run has no teacher {teacher!r}. Its teachers are: {', '.join(sorted(names))}.")
        ledger.set_setting("briefs", briefs | {teacher: {}})
        return sum(entry.is_label for entry in ledger.entries(teacher=teacher))
