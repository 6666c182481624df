"""Changes made to a run between trainings: taking in people's answers, and releasing their tasks."""

from collections import Counter
from dataclasses import dataclass

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.shapes.replies import Reply, read_replies
from dal_trl.errors import InputError
from dal_trl.ledger.schema import OUTSTANDING, RELEASED, Entry
from dal_trl.ledger.store import Ledger

PROBLEMS_SHOWN = 20


@dataclass
class Imported:
    answers: int = 0
    passes: int = 0
    already_known: int = 0
    outstanding: int = 0


def import_answers(run: PathLike, file: PathLike, options: ReadOptions | None = None) -> Imported:
    """Record a file's answers: all of them, or none if any row has a problem."""
    replies, problems = read_replies(file, options)
    result = Imported()
    with Ledger(run, write=True) as ledger, ledger.transaction():
        entries = ledger.entries()
        tasks = {entry.task: entry for entry in entries if entry.requested}
        waiting = {entry.number for entry in entries if entry.status == OUTSTANDING}
        known = {
            (entry.parent or entry.number, entry.answered_by): entry.preference
            for entry in entries
            if entry.status not in (OUTSTANDING, RELEASED)
        }
        pairs, names = ledger.pairs(), ledger.setting("annotators", {})
        teachers = ledger.setting("teachers", {})
        for reply in replies:
            entry = tasks.get(reply.task)
            if entry is None:
                problems.append(f"{reply.place}: this run has no task {reply.task!r}. Check the id and the run.")
                continue
            name = reply.annotator if reply.annotator in teachers else _author(entry, reply, names)
            key = entry.number, name
            if key in known and (known[key] == reply.preference or reply.preference is None):
                result.already_known += 1
            elif known.get(key) is not None:
                problems.append(
                    f"{reply.place}: {name} answered {reply.task} with {_word(known[key])} before, and now with "
                    f"{_word(reply.preference)}. Keep the first answer in the file, or clear the cell."
                )
            else:
                known[key] = reply.preference
                if entry.number in waiting:
                    waiting.remove(entry.number)
                    ledger.settle(entry, reply.preference, by=name)
                elif reply.preference is not None:
                    ledger.add_label(pairs[entry.pair_id], str(name), reply.preference, parent=entry)
                result.answers += reply.preference is not None
                result.passes += reply.preference is None
        if problems:
            more = [f"... and {len(problems) - PROBLEMS_SHOWN} more."] * (len(problems) > PROBLEMS_SHOWN)
            raise InputError("\n".join(["Nothing was imported.", *problems[:PROBLEMS_SHOWN], *more]))
        if result.answers or result.passes:
            ledger.set_setting("annotators", names)
        result.outstanding = len(waiting)
    return result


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


def _author(entry: Entry, reply: Reply, names: dict[str, dict[str, str]]) -> str:
    """The first annotator to answer a teacher's tasks is that teacher; each later one is `teacher/annotator`."""
    if reply.annotator is None:
        return entry.teacher
    team = names.setdefault(entry.teacher, {})
    return team.setdefault(reply.annotator, f"{entry.teacher}/{reply.annotator}" if team else entry.teacher)


def _word(preference: float | None) -> str:
    return {0.0: "a", 1.0: "b", 0.5: "tie", None: "pass"}.get(preference, str(preference))
