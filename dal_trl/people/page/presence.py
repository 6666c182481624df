"""Who is at their page, and whose tasks lie idle."""

import time
from collections import defaultdict

# An open page asks for news every second. One that has not for so long counts as closed.
PRESENT_SECONDS = 5.0
# Tasks are idle once their person has done nothing for so long, with the page closed or open.
IDLE_WHEN_CLOSED = 20.0
IDLE_WHEN_OPEN = 120.0


class Presence:
    """By person's name. Someone is `away` from when their idle tasks are passed on until they next do anything."""

    def __init__(self) -> None:
        self.away: set[str] = set()
        self.last_answer = -float("inf")
        self._last_seen: dict[str, float] = defaultdict(lambda: -float("inf"))
        self._at_it_since: dict[str, float] = {}

    def note_seen(self, name: str) -> None:
        self._last_seen[name] = time.monotonic()

    def note_action(self, name: str, is_an_answer: bool = False) -> None:
        self.note_seen(name)
        self.away.discard(name)
        self._at_it_since[name] = time.monotonic()
        if is_an_answer:
            self.last_answer = time.monotonic()

    def note_tasks(self, name: str, has_tasks: bool) -> None:
        """The time in which someone had nothing to do does not count against them."""
        if has_tasks:
            self._at_it_since.setdefault(name, time.monotonic())
        else:
            self._at_it_since.pop(name, None)

    def is_present(self, name: str) -> bool:
        return name not in self.away and self._is_open(name)

    def is_idle(self, name: str) -> bool:
        now = time.monotonic()
        return now - self._at_it_since.get(name, now) > (IDLE_WHEN_OPEN if self._is_open(name) else IDLE_WHEN_CLOSED)

    def _is_open(self, name: str) -> bool:
        return time.monotonic() - self._last_seen[name] < PRESENT_SECONDS
