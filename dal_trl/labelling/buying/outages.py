"""Teachers who are down, for a run that goes on without them. Each is tried again after a pause."""

import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass

from dal_trl.errors import TeacherError

logger = logging.getLogger(__name__)

# The pause, in seconds, doubles with each failure in a row. One failure alone may be a question's, and brings none.
FIRST_PAUSE = 5.0
LONGEST_PAUSE = 600.0
# Two or three failures in a row happen by chance. So many, with the pauses between them, do not.
LASTING_FAILURES = 5


@dataclass(frozen=True)
class Outage:
    error: BaseException
    failures: int
    until: float


class Outages:
    def __init__(self) -> None:
        self._by_teacher: dict[str, Outage] = {}

    def is_pausing(self, teacher: str) -> bool:
        return teacher in self._by_teacher and time.monotonic() < self._by_teacher[teacher].until

    def seconds_until_a_retry(self, teachers: Iterable[str]) -> float | None:
        """Of the first of them to be tried again. It is None unless they are all down."""
        outages = [self._by_teacher.get(teacher) for teacher in teachers]
        if not all(outages):
            return None
        return max(min(outage.until for outage in outages if outage) - time.monotonic(), 0.0)

    def lasting_error(self, teacher: str) -> BaseException | None:
        """The latest, if the teacher has failed too often in a row for that to be a passing fault."""
        outage = self._by_teacher.get(teacher)
        return outage.error if outage and outage.failures >= LASTING_FAILURES else None

    def note_failure(self, teacher: str, error: BaseException, has_hung: bool = False) -> None:
        earlier = self._by_teacher[teacher].failures if teacher in self._by_teacher else 0
        pause = min(FIRST_PAUSE * 2 ** min(earlier - 1, 20), LONGEST_PAUSE) if earlier else 0.0
        if has_hung:
            pause = LONGEST_PAUSE  # each try at a teacher who hangs may cost a whole timeout
        self._by_teacher[teacher] = Outage(error, earlier + 1, time.monotonic() + pause)
        cause = error if isinstance(error, TeacherError) else f"{type(error).__name__}: {error}"
        logger.warning("%r is down (%s). Training goes on; it is tried again in %.0f s.", teacher, cause, pause)

    def note_success(self, teacher: str) -> None:
        if self._by_teacher.pop(teacher, None):
            logger.info("%r answers again.", teacher)
