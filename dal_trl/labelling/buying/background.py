"""Teachers who are asked while a job goes on. Each has a thread, so that one who hangs holds nobody up.

That thread writes each answer to the ledger as it arrives, whatever the rest of the job is doing, and even if the run
has been closed since it asked.
"""

import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dal_trl._files import PathLike
from dal_trl._logs import is_worth_logging
from dal_trl._threads import THREAD_NAME
from dal_trl.errors import InputError, LedgerError, TeacherError
from dal_trl.labelling.buying.calls import Call, Recorder
from dal_trl.labelling.buying.outages import Outages
from dal_trl.ledger.schema import RELEASED, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.teachers.base import Teacher, UnmatchedRepliesError

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.05
# Once the job is told to stop, the answers that are under way get so many seconds to arrive.
GRACE_SECONDS = 5.0

NextCall = Callable[[Teacher, list[Entry]], Call | None]


@dataclass(eq=False)
class Errand:
    """A teacher's queries: the `numbers` of all of them, and those that are still `queued` for a call."""

    teacher: Teacher
    numbers: set[int]
    queued: list[Entry]
    last_heard: float = field(default_factory=time.monotonic)
    has_timed_out: bool = False
    is_cancelled: bool = False
    is_done: threading.Event = field(default_factory=threading.Event)

    def cancel(self) -> None:
        self.is_cancelled = True
        self.teacher.stop()


class Unattended:
    """For a run that nobody watches. A teacher who is silent for `answer_timeout` seconds counts as down.

    It lasts for a whole job, in which the run may be closed and opened again.

    Attributes:
        stopping: while it is set, nothing more is asked.
        errands: those that are under way.
    """

    def __init__(self, answer_timeout: float) -> None:
        self.answer_timeout = answer_timeout
        self.stopping = threading.Event()
        self.errands: list[Errand] = []
        self._deadline = 0.0
        self._ledger: Ledger | None = None

    @property
    def under_way(self) -> set[int]:
        """The numbers of the queries that must not be put again, or taken back."""
        return {number for errand in list(self.errands) for number in errand.numbers}

    def open_ledger(self, run: PathLike) -> Ledger:
        """It is the same object each time, so that a call from before the run was closed can still write to it."""
        if self._ledger is None:
            self._ledger = Ledger(run, create=True)
        else:
            self._ledger.open()
        return self._ledger

    def stop(self) -> None:
        """It may be called from any thread, and from a signal's handler."""
        if not self.stopping.is_set():
            self._deadline = time.monotonic() + GRACE_SECONDS
            self.stopping.set()
        for errand in list(self.errands):
            errand.cancel()

    def let_answers_arrive(self) -> None:
        """After `stop`."""
        for errand in list(self.errands):
            if not errand.has_timed_out:
                errand.is_done.wait(max(self._deadline - time.monotonic(), 0))


class BackgroundCalls:
    """A query that a failed call leaves open is not put again, so a question that makes it fail costs one call.

    Args:
        next_call: takes a teacher's next batch off its queue, or gives None when there is none.
    """

    def __init__(self, ledger: Ledger, recorder: Recorder, next_call: NextCall, terms: Unattended) -> None:
        self.outages = Outages()
        self._ledger = ledger
        self._recorder = recorder
        self._next_call = next_call
        self._terms = terms
        self._unreadable: Counter[str] = Counter()
        self._ledger_error: LedgerError | None = None

    @property
    def busy(self) -> set[str]:
        """The teachers who are at work, and are still waited for."""
        self._time_out_the_silent()
        return {errand.teacher.name for errand in list(self._terms.errands) if not errand.has_timed_out}

    def start(self, teacher: Teacher, entries: Sequence[Entry]) -> None:
        errand = Errand(teacher, {entry.number for entry in entries}, list(entries))
        self._terms.errands.append(errand)
        threading.Thread(target=self._run, args=(errand,), name=THREAD_NAME, daemon=True).start()

    def wait(self, teachers: Collection[str], seconds: float) -> None:
        """Until these teachers are through, for at most so many seconds."""
        deadline = time.monotonic() + seconds
        while self.busy & set(teachers) and time.monotonic() < deadline and not self._terms.stopping.is_set():
            for errand in list(self._terms.errands):
                if errand.teacher.name in teachers and not errand.has_timed_out:
                    errand.is_done.wait(POLL_SECONDS)
        if self._terms.stopping.is_set():
            self._terms.let_answers_arrive()
        if self._ledger_error:
            raise self._ledger_error

    def close(self) -> None:
        for errand in list(self._terms.errands):
            errand.cancel()

    def _run(self, errand: Errand) -> None:
        try:
            while (call := self._begin_call(errand)) and self._see_through(call, errand):
                pass
            self._take_back(errand.queued)
        except LedgerError as error:
            self._ledger_error = error
        except InputError:
            logger.warning("Queries to %r were settled by another process while it was asked.", errand.teacher.name)
        finally:
            self._terms.errands.remove(errand)
            errand.is_done.set()

    def _begin_call(self, errand: Errand) -> Call | None:
        with self._ledger.mutex:
            if errand.is_cancelled or self._terms.stopping.is_set() or self._ledger_error:
                return None
            return self._next_call(errand.teacher, errand.queued)

    def _see_through(self, call: Call, errand: Errand) -> bool:
        """Returns whether the teacher is in working order."""
        error: BaseException | None = None
        try:
            for arrived in call.arrivals():
                errand.last_heard = time.monotonic()
                self._record(call, arrived)
                must_stop = errand.is_cancelled or call.unwritten or self._ledger.ran_out_of_space
                if must_stop and not call.teacher.stop():
                    break
        except BaseException as raised:  # whatever a user's own function raises
            error = raised
        with self._ledger.kept_open():
            self._recorder.record_tokens(call.teacher)
            self._recorder.check_written(call)
            error = self._settle_the_rest(call, error)
        if error is not None:
            self.outages.note_failure(call.teacher.name, error)
        elif call.settled:
            self.outages.note_success(call.teacher.name)
        return error is None

    def _record(self, call: Call, arrived: Mapping[int, Any]) -> None:
        """If another process has taken over the ledger or these queries, the log is the only place left for them."""
        try:
            with self._ledger.kept_open():
                self._recorder.record(call, arrived)
        except (LedgerError, InputError) as error:
            replies = {call.entries[index].task: arrived[index] for index in arrived if index not in call.settled}
            message = "These late replies of %r are not recorded: %s. %s"
            logger.error(message, call.teacher.name, json.dumps(replies, default=repr), error)
            raise

    def _settle_the_rest(self, call: Call, error: BaseException | None) -> BaseException | None:
        """Returns the error that the call as a whole counts as, if any."""
        unanswered = [index for index in range(len(call.entries)) if index not in call.settled]
        if isinstance(error, UnmatchedRepliesError):
            error = self._recorder.keep_unmatched(call, error)
            call.unreadable = dict.fromkeys(unanswered, error) | call.unreadable
        if error is None and not call.settled:
            error = next(iter(call.unreadable.values()), None)
        for index, cause in call.unreadable.items():
            self._recorder.write_off(call, index, cause)
            self._note_unreadable(call.teacher, cause)
        left_open = [call.entries[index] for index in unanswered if index not in call.unreadable]
        if error is None:
            self._take_back(left_open)
        for entry in left_open:
            self._ledger.settle(entry, None, status=RELEASED)
        return error

    def _time_out_the_silent(self) -> None:
        """The call is left to run, and an answer that it still brings is recorded."""
        timeout = self._terms.answer_timeout
        for errand in list(self._terms.errands):
            if not errand.has_timed_out and time.monotonic() - errand.last_heard >= timeout:
                errand.has_timed_out = True
                self._take_back(errand.queued)
                error = TeacherError(f"no answer came within `answer_timeout`, {timeout:g} s")
                self.outages.note_failure(errand.teacher.name, error, has_hung=True)

    def _note_unreadable(self, teacher: Teacher, cause: Exception) -> None:
        self._unreadable[teacher.name] += 1
        count = self._unreadable[teacher.name]
        if is_worth_logging(count):
            logger.warning("%d replies of %r could not be read, and count as passes. %s", count, teacher.name, cause)

    def _take_back(self, entries: list[Entry]) -> None:
        """It empties the list."""
        if not entries:
            return
        with self._ledger.kept_open():
            while entries:
                self._ledger.take_back(entries.pop())
