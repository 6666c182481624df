"""A run: a pool, its features, teachers, a ledger and a learner. It selects, writes down, asks and learns.

It needs no TRL and no model. Every rank follows it, and the main one has the dispatcher.
"""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from dal_trl.data.pair_pool import PairPool, set_id_of
from dal_trl.design.arrays import Array
from dal_trl.design.group import Group
from dal_trl.design.learner import DualActiveLearner
from dal_trl.errors import InputError, TeacherError
from dal_trl.labelling.buying.dispatcher import Dispatcher
from dal_trl.labelling.buying.tallies import Tallies
from dal_trl.labelling.choosing.batching import RoundPlan, min_batch, plan_round
from dal_trl.labelling.choosing.random_order import random_order, random_plan
from dal_trl.labelling.existing import ExistingLabel, own_labels
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import OUTSTANDING, Entry
from dal_trl.people.exchange import Waiting, waiting_message
from dal_trl.people.person import Person
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)
T = TypeVar("T")

# Features differ in their last digits with the batch they were in; that must not decide between equal pairs.
TIE_TOLERANCE = 1e-4
UNDER_BUDGET = "Stopping under budget: no teacher who is worth asking can answer any pair left."
LEARNER_SETTINGS = (
    "strategy",
    "prior_precision",
    "repeats",
    "criterion",
    "batch",
    "initial_design",
    "focus",
    "goal",
    "max_error",
    "min_confidence",
)


class WaitingForPeople(Exception):
    """The run cannot go on until answers come in."""

    def __init__(self, people: dict[str, Waiting]) -> None:
        self.people = people


class Run:
    """Rounds that the ledger already holds are replayed, in the steps they first took, before any new one is opened.

    That leaves the learner as it was, so a resumed run picks what an unbroken one would have. Nobody is asked about
    the records `worthless`. With `tells_accuracy`, enough trusted labels are on random pairs to estimate it.
    """

    def __init__(
        self,
        args: RunSettings,
        pool: PairPool,
        teachers: Sequence[Teacher],
        group: Group | None = None,
        worthless: Sequence[int] = (),
        tells_accuracy: bool = False,
    ) -> None:
        self.settings, self.pool, self._teachers, self._worthless = args, pool, teachers, worthless
        if args.goal == "labels":  # a teacher may tell apart what the model cannot
            self._worthless = [row for row, one in enumerate(pool) if one.sides.count(one.sides[0]) == len(one.sides)]
        self.group, self._tells_accuracy = group or Group(), tells_accuracy
        self._people = {seat: teacher for seat, teacher in enumerate(teachers) if isinstance(teacher, Person)}
        self._seed = args.seed if args.data_seed is None else args.data_seed
        has_page = any(person.kind == "page" for person in self._people.values())
        self._waits, self._poll_seconds = args.wait or has_page, min(args.poll_seconds, 0.25 if has_page else math.inf)
        self._dispatcher: Dispatcher | None = None
        self._pointed_out: set[tuple[int, str]] = set()
        self._announced: set[str] = set()

    def open(
        self,
        existing: Sequence[ExistingLabel] = (),
        clusters: dict[str, list[str]] | None = None,
        trust: Mapping[str, bool] | None = None,
    ) -> None:
        """Take the ledger and make every check that can be made before features and labels are paid for.

        `trust` is what is known of those who gave the `existing` labels.
        """

        if self.settings.goal == "labels" and (own := own_labels(self.pool, self._teachers)):
            logger.info("The pool's own %d labels count as a free judge's, whose worth is learned.", len(own))
            existing = [*existing, *own]

        def open_dispatcher() -> None:
            self._dispatcher = Dispatcher(self.settings, self.pool, self._teachers)
            if trust:
                ledger = self._dispatcher.ledger
                ledger.set_setting("trusted", {**trust, **ledger.setting("trusted", {})})
            self._dispatcher.open(existing, clusters or {})

        self.group.on_main(open_dispatcher)
        self._read_ledger()
        if self.settings.max_error is not None and not self._has_trusted:
            raise InputError(
                "`max_error` is a promise about what trusted teachers would say. Name one: --trusted NAME."
            )
        if self.has_no_anchor:
            logger.warning(
                "Nobody is trusted and there is no gold, so teachers are rated by agreeing with each other, and those "
                "who are wrong together will be followed. Name whom the reward should follow: --trusted NAME."
            )

    @property
    def has_no_anchor(self) -> bool:
        """Whether several teachers are rated with no trusted one, no gold and no given rationality to hold them to."""
        given = self._learner_arguments
        is_held = any(given["trusted"] or []) or given["gold"] is not None or not np.isnan(given["rationality"]).all()
        return len(self.index.names) > 1 and not is_held

    @property
    def _has_trusted(self) -> bool:
        trusted = self._learner_arguments["trusted"]
        return len(self.index.names) == 1 if trusted is None else any(trusted[: len(self._teachers)])

    def close(self) -> None:
        if self._dispatcher:
            self._dispatcher.people.close()
            self._dispatcher.ledger.close()

    def show_features(self, share: float) -> None:
        """Tell whoever waits at a labelling page how far the features are."""
        if self._dispatcher:
            self._dispatcher.people.show_features(share)

    def on_dispatcher(self, work: Callable[[Dispatcher], T]) -> T:
        return self.group.on_main(lambda: work(self._dispatcher))  # type: ignore[arg-type]

    def start(self, z: Any, prior_mean: Any = None, feature_scale: Any = None, signal_columns: Any = None) -> None:
        """Make the learner. The arguments are `DualActiveLearner`'s, and `z` has a row for each pair of the pool."""
        args, self._features = self.settings, (z, prior_mean, feature_scale, signal_columns)
        share, self._set_aside = random_plan(args, self.pool, self._teachers, self._tells_accuracy, self._seed)
        self.learner = DualActiveLearner(
            z,
            **self._learner_arguments,
            **{name: getattr(args, name) for name in LEARNER_SETTINGS},
            seed=self._seed,
            prior_mean=prior_mean,
            exact=args.exact_selection,
            tie_tolerance=TIE_TOLERANCE,
            group=self.group,
            feature_scale=feature_scale,
            signal_columns=signal_columns,
            random_share=share,
            tuned=args.tune != "head",
            drawn=random_order(self.pool, self._seed, self._set_aside if self._set_aside.any() else None),
        )
        self.learner.reserve(*self._indices(list(self.tallies.outstanding.values())))
        self._learn(self.tallies.settled_in[0])

    def set_pool(self, pool: PairPool, z: Any, *features: Any) -> None:
        """Go on with other pairs, which hold all those that have been asked about. The rest is as for `start`."""
        if not self.settings.pool_grows:
            raise InputError("This run's pool is fixed. Open it with `pool_grows`.")
        self.pool, self._worthless = pool, ()
        self.on_dispatcher(lambda dispatcher: dispatcher.set_pool(pool))
        self._read_ledger()
        self.start(z, *features)

    def set_features(self, z: Any) -> None:
        self._features = z, None, *self._features[2:]
        self.learner.set_features(z, self._features[2])

    @property
    def labelled_places(self) -> list[int]:
        """The pair of each label, by its place in the pool."""
        return self.learner.labels.pairs.tolist()

    def are_set_aside(self, places: Array) -> Array:
        """For each of these pairs, whether a backbone must not be trained on its prompt."""
        return self._set_aside[self.pool.numbers.located(places)[0]]

    def advance(self, share: float = 1.0, before_selecting: Callable[[], None] = lambda: None) -> None:
        """The paper's Algorithm 1, until this share of the budget is answered or outstanding."""
        while True:
            is_wanted = self.progress < share - 1e-9
            if self.tallies.is_replaying:
                if not (is_wanted or share >= 1 or (share and not self.labels)):
                    return
                self._replay_round()
            elif not (is_wanted and not self.is_exhausted and self._open_round(before_selecting)):
                if not self._needs_people(share, is_wanted):
                    if share >= 1 and self._has_last_changes():
                        continue
                    break
                self._wait()
                continue
            if not self.tallies.is_replaying:
                self._ask_and_learn()
        if share and not self.labels and not (self.settings.max_error is not None and len(self.learner.gold_pairs)):
            raise TeacherError(
                "The teachers passed on everything they were asked. `dal-trl status` gives the reasons."
            )

    def catch_up(self) -> None:
        """Take in what the ledger holds, and ask nothing."""
        while self.tallies.is_replaying:
            self._replay_round()
            if not self.tallies.is_replaying:
                self._learn(self.tallies.settled_in[self.tallies.round])

    def _read_ledger(self) -> None:
        entries, trust = self.on_dispatcher(lambda one: (one.ledger.entries(), one.ledger.setting("trusted", {})))
        self.index = RunIndex(self.pool, self._teachers, entries, self.settings.pool_grows)
        self._learner_arguments = self.index.learner_arguments(self._worthless, self.settings.trusted or [], trust)
        self._plan()
        self.existing_labels = sum(entry.round == 0 for entry in entries)
        self.tallies = Tallies(entries, at_once=self.settings.pool_grows)
        self.labels: list[Entry] = []
        self.is_exhausted = False
        self._of_ranking: Counter[tuple[str, str | None]] = Counter()

    def _plan(self) -> None:
        self._label_budget = self.index.label_budget(self.settings)
        self.planned_labels = self.index.planned_labels(self.settings)

    @property
    def progress(self) -> float:
        """The share of the budget that is answered or outstanding."""
        cost_budget = self.settings.cost_budget
        money = self.tallies.committed_cost / cost_budget if cost_budget else 0.0
        return max(self.tallies.committed_labels / self._label_budget, money)

    def _replay_round(self) -> None:
        tallies = self.tallies
        opened = tallies.opened_in[tallies.round + 1]
        self.learner.reserve(*self._indices(opened))
        tallies.open_round(opened)
        if tallies.is_replaying:
            self._learn(tallies.settled_in[tallies.round])

    def _open_round(self, before_selecting: Callable[[], None]) -> bool:
        args, index = self.settings, self.index
        if not self._waits and len(self._people) == len(self._teachers) and self._busy():
            return False
        if len(self._people) and self.on_dispatcher(lambda dispatcher: dispatcher.people.is_told_to_finish):
            self.is_exhausted = True
            return False
        before_selecting()
        money = None if args.cost_budget is None else max(args.cost_budget - self.tallies.committed_cost, 0.0)
        labels = self._label_budget - self.tallies.committed_labels
        plan = RoundPlan(self.learner, index.cost, labels, money, [], self._left_out())
        least = {seat: min_batch(person, args) for seat, person in self._people.items()}
        picks = plan_round(plan, self.learner.round_size(args.query_size), least, self._busy())
        if not picks:
            self.is_exhausted = picks is not None
            has_money = money is None or money >= index.cost[: len(self._teachers)].max()
            if (
                self.is_exhausted
                and has_money
                and not (args.pool_grows or args.max_error is not None or UNDER_BUDGET in self._announced)
            ):
                self._announced.add(UNDER_BUDGET)
                logger.warning(UNDER_BUDGET)
            return False
        queries = [(self.pool.at(place).pair, index.names[seat], float(index.cost[seat])) for place, seat in picks]
        self.tallies.open_round(self.on_dispatcher(lambda dispatcher: dispatcher.ledger.open_round(queries)))
        return True

    def _ask_and_learn(self) -> None:
        """Put what is outstanding to its teachers, and learn from the round."""
        unasked = [entry for entry in self.tallies.outstanding.values() if entry.status == OUTSTANDING]
        asked = self._ask(unasked) if unasked else []
        settled = self.tallies.settled_in[self.tallies.round] + [
            entry for entry in asked if entry.status != OUTSTANDING
        ]
        self._learn(sorted(settled, key=lambda entry: entry.number))
        if self.tallies.outstanding:
            self._exchange_with_people()

    def _ask(self, unasked: list[Entry]) -> list[Entry]:
        return self.on_dispatcher(lambda dispatcher: dispatcher.ask(unasked))

    def _busy(self) -> list[int]:
        """People with a batch in hand. A run that waits keeps half a batch ahead of them; one that stops gives them
        more once they have answered anything.
        """

        def is_busy(person: Person) -> bool:
            rounds = self.tallies.rounds_in_hand(person.name)
            if self._waits or person.kind == "label_studio":
                return len(rounds) > min_batch(person, self.settings) // 2
            return max(rounds, default=0) > self.tallies.heard_from.get(person.name, 0)

        return [seat for seat, person in self._people.items() if is_busy(person)]

    def _left_out(self) -> list[int]:
        """Those whom a round does not wait for."""
        return []

    def _needs_people(self, share: float, is_blocked: bool) -> bool:
        only_people = len(self._people) == len(self._teachers)
        lacks_labels = not self.labels or (only_people and bool(self._busy()))
        return bool(self.tallies.outstanding) and (is_blocked or share >= 1 or (share > 0 and lacks_labels))

    def _has_last_changes(self) -> bool:
        """A page takes no undo once the run is through with it, and one that came just before is followed."""
        if not any(person.kind == "page" for person in self._people.values()):
            return False
        self.on_dispatcher(lambda dispatcher: dispatcher.people.set_page(takes_undo=False, is_finished=False))
        has_news = self._exchange_with_people()[0]
        self.on_dispatcher(lambda dispatcher: dispatcher.people.set_page(has_news, is_finished=not has_news))
        return has_news

    def _wait(self) -> None:
        """Return once something has come in, or stop the run if it is not to wait."""
        has_news, people = self._exchange_with_people()
        if not has_news and not self._waits:
            raise WaitingForPeople(people)
        if not has_news and not (places := {file for one in people.values() for file in one.files}) <= self._announced:
            self._announced |= places
            logger.info("%s", waiting_message(self.settings.output_dir, people, is_patient=True))
        while not has_news:
            time.sleep(self._poll_seconds)
            has_news = self._exchange_with_people()[0]

    def _exchange_with_people(self) -> tuple[bool, dict[str, Waiting]]:
        people, entries = self.on_dispatcher(lambda one: (one.people.exchange(), one.ledger.entries()))
        news = self.tallies.news_in(entries)
        if any(self.tallies.has_settled(entry) or entry.answered_by not in self.index.seat for entry in news):
            # A corrected label or a new annotator changes the past, so the learner is made again from the ledger.
            self._read_ledger()
            self.start(*self._features)
            self.catch_up()
        elif news:
            self._learn(news)
            self.is_exhausted = False
        return bool(news), people

    def _learn(self, settled: list[Entry]) -> None:
        self.tallies.settle(settled)
        self.learner.release(*self._indices([entry for entry in settled if entry.may_be_asked_again]))
        self.learner.decline(*self._indices([e for e in settled if not (e.is_label or e.may_be_asked_again)]))
        answered = [entry for entry in settled if entry.is_label and self.pool.place(entry.pair_id) is not None]
        places, asked = self._indices(answered)
        own_places = [self.pool.place(entry.pair_id) or 0 for entry in answered]
        self.learner.update(
            places,
            [self.index.seat[str(entry.answered_by)] for entry in answered],
            [
                1 - (entry.preference or 0) if self.index.copies.original_of(place)[1] else entry.preference
                for entry, place in zip(answered, own_places, strict=True)
            ],
            margin=[self.pool.at(place).margin or 0.0 for place in own_places],
            asked=asked,
            weight=[self._weight(entry, place) for entry, place in zip(answered, places, strict=True)],
        )
        self.labels += answered
        for seat, reason in sorted(self.learner.flagged_teachers.items() - self._pointed_out):
            self._pointed_out.add((seat, reason))
            logger.warning("After %d labels, it seems that %r %s.", len(self.labels), self.index.names[seat], reason)

    def _weight(self, entry: Entry, place: int) -> float:
        """Answers read off one ranking of n responses count as n - 1 labels, and the rest as next to none."""
        record, seat = self.pool[self.pool.located(place)[0]], self.index.seat[entry.teacher]
        if not (
            record.scores and entry.requested and seat < len(self._teachers) and self._teachers[seat].kind == "votes"
        ):
            return entry.weight
        self._of_ranking[key := (set_id_of(entry.pair_id), entry.teacher)] += 1
        return 1.0 if self._of_ranking[key] < len(record.responses) else len(record.responses) ** -2

    def _indices(self, entries: list[Entry]) -> tuple[list[int], list[int]]:
        present = [(place, e) for e in entries if (place := self.pool.place(e.pair_id)) is not None]
        places = [self.index.copies.original_of(place)[0] for place, _ in present]
        return places, [self.index.seat[entry.teacher] for _, entry in present]
