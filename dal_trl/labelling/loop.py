"""The labelling loop: select, write down, ask, learn. Every rank follows it; the main one runs the dispatcher."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from dal_trl.data.records import Record
from dal_trl.design.group import Group
from dal_trl.design.learner import DualActiveLearner
from dal_trl.errors import TeacherError
from dal_trl.labelling.dispatcher import Dispatcher, Waiting
from dal_trl.labelling.index import ExistingLabel, RunIndex
from dal_trl.labelling.settings import LabellingSettings
from dal_trl.ledger.schema import ANSWERED, OUTSTANDING, Entry
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)
T = TypeVar("T")

# Features differ in their last digits with the batch they were in; that must not decide between equal pairs.
TIE_TOLERANCE = 1e-4


class WaitingForPeople(Exception):
    """The run cannot go on until answers are imported."""

    def __init__(self, people: dict[str, Waiting]) -> None:
        self.people = people


class LabellingLoop:
    """Rounds that the ledger already holds are replayed, in the steps they first took, before any new one is opened.

    That leaves the learner as it was, so a resumed run picks what an unbroken one would have.
    """

    def __init__(self, args: LabellingSettings, group: Group) -> None:
        self._args, self.group = args, group
        self._dispatcher: Dispatcher | None = None
        self.round = 0
        self.labels: list[Entry] = []
        self.is_exhausted = False
        self._outstanding: dict[int, Entry] = {}
        self._committed: dict[int, float] = {}
        self._pointed_out: set[tuple[int, str]] = set()

    def open(
        self,
        records: Sequence[Record],
        teachers: Sequence[Teacher],
        existing: Sequence[ExistingLabel],
        clusters: dict[str, list[str]],
        worthless: Sequence[int] = (),
    ) -> None:
        """Take the ledger and make every check that can be made before features and labels are paid for.

        Nobody is asked about the pairs at the places `worthless`.
        """

        def open_dispatcher() -> list[Entry]:
            self._dispatcher = Dispatcher(self._args, records, teachers)
            self._dispatcher.prepare_teachers()
            return self._dispatcher.open(existing, clusters)

        entries = self.group.on_main(open_dispatcher)
        self.index = RunIndex(records, teachers, entries)
        self._label_budget = self.index.label_budget(self._args)
        self.planned_labels = self.index.planned_labels(self._args)
        self.index.available[list(worthless)] = False
        self.existing_labels = sum(entry.round == 0 for entry in entries)
        self._recorded_rounds = max((entry.round for entry in entries), default=0)
        self._opened_in: dict[int, list[Entry]] = defaultdict(list)
        self._settled_in: dict[int | None, list[Entry]] = defaultdict(list)
        for entry in entries:
            self._settled_in[entry.settled_in].append(entry)
            if entry.requested:
                self._opened_in[entry.round].append(entry)

    def close(self) -> None:
        if self._dispatcher:
            self._dispatcher.ledger.close()

    def on_dispatcher(self, work: Callable[[Dispatcher], T]) -> T:
        return self.group.on_main(lambda: work(self._dispatcher))  # type: ignore[arg-type]

    def start(self, z: Tensor, prior_mean: Tensor | None, feature_scale: Any) -> None:
        args = self._args
        self.learner = DualActiveLearner(
            z,
            **self.index.learner_arguments(),
            **{name: getattr(args, name) for name in ("strategy", "prior_precision", "repeats", "criterion", "batch")},
            seed=args.seed if args.data_seed is None else args.data_seed,
            initial_design=args.initial_design,
            focus=args.focus,
            prior_mean=prior_mean,
            exact=args.exact_selection,
            label_budget=self.planned_labels + self.existing_labels,
            tie_tolerance=TIE_TOLERANCE,
            group=self.group,
            feature_scale=feature_scale,
        )
        self._learn(self._settled_in[0])

    @property
    def spend(self) -> float:
        return sum(cost for number, cost in self._committed.items() if number not in self._outstanding)

    @property
    def labelled_places(self) -> list[int]:
        """The pair of each label, by its place in the pool."""
        return [self.index.place[label.pair_id] for label in self.labels]

    @property
    def bought(self) -> int:
        return len(self._committed) - len(self._outstanding)

    def advance(self, share: float, before_selecting: Callable[[], None]) -> None:
        """Go on until this share of the budget is answered or outstanding."""
        while self._progress() < share - 1e-9 or (
            self.round < self._recorded_rounds and (share >= 1 or (share and not self.labels))
        ):
            if self.round < self._recorded_rounds:
                self._replay_round()
            elif self.is_exhausted or not self._open_round(before_selecting):
                break
            if self.round == self._recorded_rounds:
                self._collect()
        if self._outstanding and (share >= 1 or self.is_exhausted or (share and not self.labels)):
            self._wait()
        if share and not self.labels:
            raise TeacherError("The teachers passed on everything they were asked. Check that they can answer.")

    def catch_up(self) -> None:
        """Take in what the ledger holds, and ask nothing."""
        while self.round < self._recorded_rounds:
            self._replay_round()
            if self.round == self._recorded_rounds:
                self._learn(self._settled_in[self.round])

    def _progress(self) -> float:
        cost_budget = self._args.cost_budget
        money = sum(self._committed.values()) / cost_budget if cost_budget else 0.0
        return max(len(self._committed) / self._label_budget, money)

    def _replay_round(self) -> None:
        self.round += 1
        opened = self._opened_in[self.round]
        self.learner.reserve(*self._indices(opened))
        self._note_opened(opened)
        if self.round < self._recorded_rounds:
            self._learn(self._settled_in[self.round])

    def _open_round(self, before_selecting: Callable[[], None]) -> bool:
        before_selecting()
        cost_budget = self._args.cost_budget
        money = None if cost_budget is None else max(cost_budget - sum(self._committed.values()), 0.0)
        size = int(min(self._args.query_size, self._label_budget - len(self._committed)))
        query = self.learner.query(size, max_cost=money, allow_fewer=True)
        if not len(query):
            self.is_exhausted = True
            if money is None or money >= self.index.cost[: len(self.index.teachers)].max():
                logger.warning("Stopping under budget: no teacher who is worth asking can answer any pair left.")
            return False
        picks = [
            (self.index.pair(place), self.index.names[seat], float(self.index.cost[seat]))
            for place, seat in zip(query.pairs.tolist(), query.teachers.tolist(), strict=True)
        ]
        self._note_opened(self.on_dispatcher(lambda dispatcher: dispatcher.ledger.open_round(picks)))
        self.round = self._recorded_rounds = self.round + 1
        return True

    def _note_opened(self, entries: list[Entry]) -> None:
        self._outstanding.update((entry.number, entry) for entry in entries)
        self._committed.update((entry.number, entry.cost) for entry in entries)

    def _collect(self) -> None:
        """Ask what is outstanding, learn from the round, and stop if its people have not answered."""
        unasked = [entry for entry in self._outstanding.values() if entry.status == OUTSTANDING]
        asked = self.on_dispatcher(lambda dispatcher: dispatcher.ask(unasked)) if unasked else []
        settled = self._settled_in[self.round] + [entry for entry in asked if entry.status != OUTSTANDING]
        self._learn(sorted(settled, key=lambda entry: entry.number))
        people = {teacher.name for teacher in self.index.teachers if teacher.kind == "person"}
        has_news = any(entry.teacher in people for entry in settled)
        if not has_news and any(entry.round == self.round for entry in self._outstanding.values()):
            self._wait()
        if self._outstanding:
            self.on_dispatcher(lambda dispatcher: dispatcher.hand_out(list(self._outstanding.values())))

    def _wait(self) -> None:
        self.catch_up()
        raise WaitingForPeople(
            self.on_dispatcher(lambda dispatcher: dispatcher.hand_out(list(self._outstanding.values())))
        )

    def _learn(self, settled: list[Entry]) -> None:
        for entry in settled:
            self._outstanding.pop(entry.number, None)
            if entry.status != ANSWERED:
                del self._committed[entry.number]
        self.learner.decline(*self._indices([entry for entry in settled if entry.status != ANSWERED]))
        answered = [entry for entry in settled if entry.status == ANSWERED and entry.pair_id in self.index.place]
        places, asked = self._indices(answered)
        self.learner.update(
            places,
            [self.index.seat[str(entry.answered_by)] for entry in answered],
            [entry.preference for entry in answered],
            margin=[self.index.records[place].margin or 0.0 for place in places],
            asked=asked,
        )
        self.labels += answered
        for seat, reason in sorted(self.learner.flagged_teachers.items() - self._pointed_out):
            self._pointed_out.add((seat, reason))
            logger.warning("After %d labels, it seems that %r %s.", len(self.labels), self.index.names[seat], reason)

    def _indices(self, entries: list[Entry]) -> tuple[list[Any], list[Any]]:
        present = [entry for entry in entries if entry.pair_id in self.index.place]
        return [self.index.place[e.pair_id] for e in present], [self.index.seat[e.teacher] for e in present]
