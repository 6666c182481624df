"""Where a run stands: its rounds, what is outstanding and what is spent."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from dal_trl.ledger.schema import ANSWERED, OUTSTANDING, Entry
from dal_trl.ledger.views import Unlisted


class Tallies:
    """It starts at round 0 of a ledger's `entries`, and follows them as they are replayed and as new ones come.

    With `at_once` nothing is replayed: it starts at the last round, and all that is settled belongs to round 0.
    The totals count the `unlisted` answers too.

    Attributes:
        recorded_rounds: how many rounds the ledger holds.
        outstanding: the queries with no answer yet, by number.
        last_heard_from: by teacher, the last round in which one of its queries was settled.
    """

    def __init__(self, entries: Sequence[Entry], at_once: bool = False, unlisted: Unlisted | None = None) -> None:
        self._unlisted = unlisted or Unlisted()
        self.round = 0
        self.recorded_rounds = max((entry.round for entry in entries), default=0)
        self.outstanding: dict[int, Entry] = {}
        self.last_heard_from: dict[str, int] = {}
        self._committed_costs: dict[int, float] = {}
        self._settled: dict[int, Entry] = {}
        # What is yet to be replayed, by round.
        self._opened_in: dict[int, list[Entry]] = defaultdict(list)
        self._settled_in: dict[int | None, list[Entry]] = defaultdict(list)
        for entry in entries:
            self._settled_in[0 if at_once and entry.settled_in else entry.settled_in].append(entry)
            if entry.requested:
                self._opened_in[entry.round].append(entry)
        if at_once:
            self.round = self.recorded_rounds - 1
            self.open_round([entry for entry in entries if entry.requested])

    @property
    def is_replaying(self) -> bool:
        return self.round < self.recorded_rounds

    @property
    def committed_labels(self) -> int:
        """Those that are answered or outstanding, which is what the budgets count."""
        return self._unlisted.by_teacher.total() + len(self._committed_costs)

    @property
    def committed_cost(self) -> float:
        return self._unlisted.cost + sum(self._committed_costs.values())

    @property
    def bought(self) -> int:
        return self.committed_labels - len(self.outstanding)

    @property
    def spend(self) -> float:
        listed = sum(cost for number, cost in self._committed_costs.items() if number not in self.outstanding)
        return round(self._unlisted.cost + listed, 12)

    @property
    def has_labels(self) -> bool:
        return bool(self._unlisted.by_teacher) or any(entry.is_label for entry in self._settled.values())

    def committed_by_teacher(self) -> Counter[str]:
        entries = self._settled | self.outstanding
        listed = Counter(entries[number].teacher for number in self._committed_costs if number in entries)
        return self._unlisted.by_teacher + listed

    def open_round(self, entries: Sequence[Entry]) -> None:
        self.round += 1
        self.recorded_rounds = max(self.recorded_rounds, self.round)
        self.outstanding.update((entry.number, entry) for entry in entries)
        self._committed_costs.update((entry.number, entry.cost) for entry in entries)

    def replay_next_round(self) -> list[Entry]:
        """Open the next round that the ledger holds, and return its queries."""
        opened = self._opened_in.pop(self.round + 1, [])
        self.open_round(opened)
        return opened

    def settle_as_recorded(self, round_number: int) -> list[Entry]:
        """Settle and return what the ledger had settled by the end of that round. A run starts from round 0."""
        entries = self._settled_in.pop(round_number, [])
        self.settle(entries)
        return entries

    def settle(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self.outstanding.pop(entry.number, None)
            self._settled[entry.number] = entry
            self.last_heard_from[entry.teacher] = max(
                self.last_heard_from.get(entry.teacher, 0), entry.settled_in or 0
            )
            if entry.status != ANSWERED:
                del self._committed_costs[entry.number]
            elif entry.number in self._committed_costs:
                self._committed_costs[entry.number] = entry.cost  # as billed

    def news_in(self, entries: Sequence[Entry]) -> list[Entry]:
        """Those that have been settled, changed or reopened since they were last seen."""
        candidates = [entry for entry in entries if entry.status != OUTSTANDING or self.has_settled(entry)]
        return [entry for entry in candidates if self._settled.get(entry.number) != entry]

    def has_settled(self, entry: Entry) -> bool:
        return entry.number in self._settled

    def rounds_outstanding(self, teacher: str) -> list[int]:
        """The round of each query that the teacher has yet to answer."""
        return [entry.round for entry in self.outstanding.values() if entry.teacher == teacher]
