"""Teachers who are down, for a run that goes on without them. Each keeps its queries, and is tried again later."""

import logging
import time
from dataclasses import dataclass

from dal_trl.errors import TeacherError

logger = logging.getLogger(__name__)

# The pause, in seconds, doubles with each failure.
FIRST_PAUSE = 5.0
LONGEST_PAUSE = 600.0


@dataclass(frozen=True)
class Outage:
    pause: float
    until: float


class Outages:
    def __init__(self) -> None:
        self._by_teacher: dict[str, Outage] = {}

    @property
    def teachers(self) -> set[str]:
        return set(self._by_teacher)

    def is_pausing(self, teacher: str) -> bool:
        return teacher in self._by_teacher and time.monotonic() < self._by_teacher[teacher].until

    def note_failure(self, teacher: str, error: Exception) -> None:
        last = self._by_teacher.get(teacher)
        pause = min(2 * last.pause, LONGEST_PAUSE) if last else FIRST_PAUSE
        self._by_teacher[teacher] = Outage(pause, time.monotonic() + pause)
        cause = error if isinstance(error, TeacherError) else f"{type(error).__name__}: {error}"
        logger.warning("%r is down (%s). Training goes on; it is tried again in %.0f s.", teacher, cause, pause)

    def note_success(self, teacher: str) -> None:
        if self._by_teacher.pop(teacher, None):
            logger.info("%r answers again.", teacher)
