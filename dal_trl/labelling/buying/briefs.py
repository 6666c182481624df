"""What each teacher was asked. Labels that were given under another rubric or model are never mixed in unasked."""

import shlex
from collections.abc import Iterable

from dal_trl.errors import InputError
from dal_trl.ledger.schema import ANSWERED, PASSED
from dal_trl.ledger.store import Ledger
from dal_trl.teachers.base import Teacher

LONGEST_SHOWN = 100


def check_briefs(ledger: Ledger, teachers: Iterable[Teacher]) -> None:
    """Stop if a teacher's brief has changed while the ledger still uses labels from before."""
    stored = ledger.setting("briefs", {})
    for teacher in teachers:
        changes = _changes(stored.get(teacher.name, {}), teacher.brief())
        if not changes:
            continue
        labels = sum(entry.is_label and bool(entry.requested) for entry in ledger.entries(teacher=teacher.name))
        if labels:
            run = shlex.quote(str(ledger.run))
            name = shlex.quote(teacher.name)
            raise InputError(
                f"Teacher {teacher.name!r} has given {labels} labels, and since then {' and '.join(changes)}. Change "
                "it back, or choose one of these and run again:\n"
                f"  to go on using those labels:  dal-trl keep {run} --teacher {name}\n"
                f"  to stop using them:           dal-trl withdraw {run} --teacher {name}"
            )


def record_briefs(ledger: Ledger, teachers: Iterable[Teacher]) -> None:
    """Under a new brief a pair is a new question, so what was withdrawn or passed on may be asked again."""
    stored = ledger.setting("briefs", {})
    for teacher in teachers:
        if _changes(stored.get(teacher.name, {}), teacher.brief()):
            for entry in ledger.entries(teacher=teacher.name):
                if entry.status == PASSED and not entry.withdrawn:
                    ledger.correct(entry, None)
                elif entry.status == ANSWERED and entry.withdrawn:
                    ledger.supersede(entry)
        stored[teacher.name] = teacher.brief()
    ledger.set_setting("briefs", stored)


def _changes(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """In words. A run from before briefs were stored has none."""
    changed = [part for part in now if part in before and before[part].split() != now[part].split()]
    return [f"its {part} has changed from {_short(before[part])} to {_short(now[part])}" for part in changed]


def _short(text: str) -> str:
    return repr(text if len(text) <= LONGEST_SHOWN else f"{text[:LONGEST_SHOWN]}...")
