"""Taking in people's answers."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.records import Pair
from dal_trl.data.shapes.replies import Reply, read_replies
from dal_trl.errors import InputError
from dal_trl.ledger.schema import OUTSTANDING, RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.people.annotators import Annotators
from dal_trl.people.matching import TextCheck

logger = logging.getLogger(__name__)

PROBLEMS_SHOWN = 20
ANSWER_SUFFIXES = {".csv", ".tsv", ".xlsx", ".json", ".jsonl"}
# This many answers in alphabetical order are unlikely to be chance.
SORTED_ANSWERS = 16


@dataclass
class Imported:
    """`conflicts` are answers that differ from recorded ones, and were left as they were."""

    answers: int = 0
    passes: int = 0
    already_known: int = 0
    outstanding: int = 0
    replaced: int = 0
    conflicts: list[str] = field(default_factory=list)


def import_answers(
    run: PathLike, file: PathLike | Sequence[PathLike], options: ReadOptions | None = None, replace: bool = False
) -> Imported:
    """Record the answers in files or folders: all of them, or none if any row has a problem."""
    given = [Path(file)] if isinstance(file, str | os.PathLike) else [Path(one) for one in file]
    replies, problems = list[Reply](), list[str]()
    for each in (one for path in given for one in (answer_files(path) if path.is_dir() else [path])):
        found, faults = read_replies(each, options)
        replies, problems = replies + found, problems + faults
        warn_if_sorted(each, found)
    if not replies and not problems:
        raise InputError(
            f"There is no answer in {', '.join(map(str, given))}. Fill in the `answer` column with a, b, tie or pass, "
            "and save the file."
        )
    with Ledger(run, write=True) as ledger, ledger.transaction():
        result = record_replies(ledger, replies, problems, replace)
        refuse(result.conflicts)
    return result


def answer_files(folder: Path) -> list[Path]:
    """Not an editor's lock files, nor the tasks that were written for Label Studio."""
    files = (file for file in folder.iterdir() if file.suffix.lower() in ANSWER_SUFFIXES and file.is_file())
    return sorted(f for f in files if not f.name.startswith((".", "~")) and not f.name.endswith(".label-studio.json"))


def record_replies(
    ledger: Ledger, replies: Sequence[Reply], problems: Sequence[str], replace: bool, revives: bool = True
) -> Imported:
    """Nothing is written if there are `problems`, or if a reply does not fit its task.

    Without `revives`, an answer that was withdrawn stays so while the reply is unchanged.
    """
    entries, answered = ledger.entries(), {reply.task for reply in replies}
    pairs = ledger.pairs(entry.pair_id for entry in entries if entry.requested and entry.task in answered)
    matched, misfits = _matched(replies, entries, pairs)
    waiting = {entry.number for entry in entries if entry.status == OUTSTANDING}
    known = {(e.parent or e.number, e.answered_by): e for e in entries if e.status not in (OUTSTANDING, RELEASED)}
    # Cumulative exports go on showing an answer that has since been corrected.
    superseded: dict[int, set[float | None]] = defaultdict(lambda: {None})
    for change in ledger.corrections():
        superseded[change.query].add(change.old)
    annotators, result = Annotators(ledger), Imported()
    annotators.link(matched, known)
    in_these_files: dict[tuple[int, str], Reply] = {}
    with ledger.transaction():
        for entry, reply in matched:
            name, new = annotators.name(entry, reply), reply.preference
            first, old = in_these_files.setdefault((entry.number, name), reply), known.get((entry.number, name))
            if first is not reply and first.preference != new:
                result.conflicts.append(
                    f"{reply.place}: {name} answers {reply.task} otherwise in {first.place}. Keep one."
                )
            elif first is reply and (old is None or (old.preference is None and new is not None)):
                if entry.number in waiting:
                    waiting.remove(entry.number)
                    ledger.settle(entry, new, by=name, reason="passed by hand")
                elif new is not None:
                    ledger.add_label(pairs[entry.pair_id], name, new, parent=entry)
                result.answers, result.passes = result.answers + (new is not None), result.passes + (new is None)
            elif old is None or first is not reply or _says_nothing_new(old, new, replace and revives):
                result.already_known += 1
            elif replace:
                ledger.correct(old, new)
                result.replaced += 1
            elif new in superseded[old.number]:
                result.already_known += 1
            else:
                result.conflicts.append(
                    f"{reply.place}: {name} answered {reply.task} with {_word(old.preference)} before, and now with "
                    f"{_word(new)}. Import with --replace to take the new answer, or clear the cell."
                )
        if problems or misfits:
            refuse([*problems, *misfits, *result.conflicts])
        annotators.save()
    result.outstanding = len(waiting)
    return result


def _says_nothing_new(old: Entry, new: float | None, revives: bool) -> bool:
    return (new is None or (new == old.preference and not revives)) if old.withdrawn else new == old.preference


def refuse(problems: Sequence[str]) -> None:
    if problems:
        more = [f"... and {len(problems) - PROBLEMS_SHOWN} more."] * (len(problems) > PROBLEMS_SHOWN)
        raise InputError("\n".join(["Nothing was imported.", *problems[:PROBLEMS_SHOWN], *more]))


def _matched(
    replies: Sequence[Reply], entries: list[Entry], pairs: dict[str, Pair]
) -> tuple[list[tuple[Entry, Reply]], list[str]]:
    """The replies that fit a task, with it, and a message for each of the others."""
    tasks = {entry.task: entry for entry in entries if entry.requested}
    check = TextCheck(pairs[tasks[reply.task].pair_id] for reply in replies if reply.task in tasks)
    matched, misfits = [], []
    for reply in replies:
        if reply.task not in tasks:
            misfits.append(f"{reply.place}: this run has no task {reply.task!r}. Check the id and the run.")
        elif fault := check.fault(reply.texts, pairs[tasks[reply.task].pair_id]):
            misfits.append(f"{reply.place}: {fault}. Undo that, or put the answers into a fresh copy of the tasks.")
        else:
            matched.append((tasks[reply.task], reply))
    return matched, misfits


def warn_if_sorted(file: Path, replies: Sequence[Reply]) -> None:
    words = [_word(reply.preference) for reply in replies]
    numbers = [int(parts[1]) for reply in replies if len(parts := reply.task.split("-")) == 3 and parts[1].isdigit()]
    is_sorted = words in (sorted(words), sorted(words, reverse=True)) and min(map(words.count, "ab")) > 2
    if len(words) >= SORTED_ANSWERS and is_sorted and numbers == sorted(numbers):
        logger.warning("The answers in %s are in alphabetical order. If that column was sorted, withdraw them.", file)


def _word(preference: float | None) -> str:
    return {0.0: "a", 1.0: "b", 0.5: "tie", None: "pass"}.get(preference, str(preference))
