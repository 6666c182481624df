"""One call of a teacher, and the recording of what it brings. Each answer is written down as it arrives."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dal_trl.data.groups import ResponseGroup, preference_of
from dal_trl.data.records import Pair
from dal_trl.errors import LedgerError, TeacherError
from dal_trl.ledger.schema import Entry
from dal_trl.ledger.store import Ledger
from dal_trl.teachers.base import Teacher, UnmatchedRepliesError
from dal_trl.teachers.price import Purse

UNMATCHED_FILE = "unmatched-replies.jsonl"


@dataclass(eq=False)
class Call:
    """Questions go by their index in `entries`.

    Attributes:
        settled: those whose answer or pass is in the ledger.
        unreadable: those whose reply was no answer, with why.
        unwritten: by task, the answers that the ledger could not take.
    """

    teacher: Teacher
    entries: list[Entry]
    questions: list[Any]
    settled: set[int] = field(default_factory=set)
    unreadable: dict[int, TeacherError] = field(default_factory=dict)
    unwritten: dict[str, Any] = field(default_factory=dict)

    def arrivals(self) -> Iterator[dict[int, Any]]:
        if self.teacher.takes_groups:
            return self.teacher.group_answers(self.questions)
        return self.teacher.answers(self.questions)


class Recorder:
    """With `every_pair`, all the comparisons of even a large group become labels."""

    def __init__(self, ledger: Ledger, every_pair: bool) -> None:
        self._ledger = ledger
        self._every_pair = every_pair
        self._purses: dict[str, Purse] = {}
        self._billed_for_labels: Counter[str] = Counter()

    def purse_of(self, teacher: Teacher) -> Purse:
        return self._purses.setdefault(teacher.name, Purse())

    def record(self, call: Call, arrived: Mapping[int, Any]) -> None:
        """Good answers are recorded even when others are malformed, or cannot be written."""
        for index, reply in arrived.items():
            try:
                with self._ledger.mutex:
                    self._record_one(call, index, reply)
            except TeacherError as error:
                call.unreadable[index] = error

    def keep_unmatched(self, call: Call, error: UnmatchedRepliesError) -> TeacherError:
        """The replies go to a file. Returns the error that says so."""
        path = self._ledger.run / UNMATCHED_FILE
        line = {"teacher": call.teacher.name, "pairs": error.pair_ids, "replies": error.replies}
        with suppress(OSError), path.open("a", encoding="utf-8") as file:
            print(json.dumps(line, default=repr), file=file)
        return TeacherError(f"{error} The replies are kept in {path}.")

    def write_off(self, call: Call, index: int, error: Exception) -> None:
        """A reply that was paid for and is of no use. It counts as a pass, so that it is not bought again."""
        entry = call.entries[index]
        with self._ledger.transaction():
            self._ledger.settle(entry, None, reason=f"unreadable reply: {error}")
            if call.teacher.price is None:
                self._add_side_spend(call.teacher, entry.cost)
        call.settled.add(index)

    def record_tokens(self, teacher: Teacher) -> None:
        """What they cost beyond the labels' own bills went on passes, retries and checks."""
        used = +teacher.tokens.copy()
        if not used:
            return
        with suppress(LedgerError):
            with self._ledger.transaction():
                totals = self._ledger.setting("tokens", {})
                before = totals.get(teacher.name, {})
                totals[teacher.name] = {part: before.get(part, 0) + used[part] for part in ("prompt", "completion")}
                self._ledger.set_setting("tokens", totals)
                if teacher.price is not None:
                    self._add_side_spend(teacher, teacher.price.of(used) - self._billed_for_labels[teacher.name])
            teacher.tokens.subtract(used)
            del self._billed_for_labels[teacher.name]

    def check_written(self, call: Call) -> None:
        if call.unwritten:
            raise self._ledger.write_error(f"these answers are not recorded: {json.dumps(call.unwritten)}")
        if self._ledger.ran_out_of_space:
            raise self._ledger.write_error("the disk is full")

    def _record_one(self, call: Call, index: int, reply: Any) -> None:
        teacher = call.teacher
        entry = call.entries[index]
        question: Pair | ResponseGroup = call.questions[index]
        reason = teacher.pass_reasons.pop(question.id, None)
        bill = teacher.bills.pop(question.id, None)
        answer: Any = None
        try:
            if isinstance(question, Pair):
                answer = teacher.preference(reply, question)
                self._ledger.settle(entry, answer, reason=reason, cost=bill)
            elif entry.is_about_a_group:
                answer = teacher.read_scores(reply, question)
                self._ledger.settle_group(entry, answer, question.comparisons(answer, self._every_pair), reason, bill)
            else:
                answer = preference_of(teacher.read_scores(reply, question))
                self._ledger.settle(entry, answer, reason=reason, cost=bill)
        except LedgerError:
            call.unwritten[entry.task] = answer
            return
        call.settled.add(index)
        if bill is not None:
            self._billed_for_labels[teacher.name] += bill  # type: ignore[assignment]
            self.purse_of(teacher).note(entry.cost, bill)

    def _add_side_spend(self, teacher: Teacher, money: float) -> None:
        totals = self._ledger.setting("side_spend", {})
        totals[teacher.name] = round(totals.get(teacher.name, 0.0) + money, 12)
        self._ledger.set_setting("side_spend", totals)
