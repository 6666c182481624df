"""Who gave an answer, however an export names them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from dal_trl.data.shapes.replies import Reply
from dal_trl.ledger.schema import Entry
from dal_trl.ledger.store import Ledger


class Annotators:
    """The first Label Studio account to answer a teacher's tasks is that teacher. Anyone else is `teacher/name`."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._teachers = ledger, ledger.setting("teachers", {})
        self._teams: dict[str, dict[str, str]] = ledger.setting("annotators", {})
        self._by_annotation: dict[str, str] = ledger.setting("annotations", {})

    def link(self, replies: Sequence[tuple[Entry, Reply]], known: Mapping[tuple[int, str | None], Entry]) -> None:
        """JSON exports name an account by number and CSV by address. Exports are cumulative, so an answer that was
        seen before shows which two names are one person.
        """
        answers: dict[tuple[str, str], dict[int, float | None]] = defaultdict(dict)
        for entry, reply in replies:
            if reply.annotator and reply.annotation is not None:
                answers[entry.teacher, reply.annotator][entry.number] = reply.preference
                if seen := self._by_annotation.get(f"{entry.number}/{reply.annotation}"):
                    self._teams.setdefault(entry.teacher, {}).setdefault(reply.annotator, seen)
        for (teacher, account), given in answers.items():
            team = self._teams.setdefault(teacher, {})
            taken = {name for other, name in team.items() if other.isdigit() == account.isdigit()}
            for name in set(team.values()) - taken if account not in team else ():
                earlier = {number: entry.preference for (number, by), entry in known.items() if by == name}
                if earlier and earlier.items() <= given.items():
                    team[account] = name

    def name(self, entry: Entry, reply: Reply) -> str:
        if reply.annotator is None or reply.annotator.casefold() == entry.teacher.casefold():
            return entry.teacher
        if reply.annotator in self._teachers:
            return reply.annotator
        team = self._teams.setdefault(entry.teacher, {})
        spelling = next((known for known in team if known.casefold() == reply.annotator.casefold()), reply.annotator)
        is_first_account = reply.annotation is not None and entry.teacher not in team.values()
        name = team.setdefault(spelling, entry.teacher if is_first_account else f"{entry.teacher}/{spelling}")
        if reply.annotation:
            self._by_annotation[f"{entry.number}/{reply.annotation}"] = name
        return name

    def save(self) -> None:
        for key, value in (("annotators", self._teams), ("annotations", self._by_annotation)):
            if self._ledger.setting(key, {}) != value:
                self._ledger.set_setting(key, value)
