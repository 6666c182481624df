"""A run: the paper's Algorithm 1, with a chooser that picks the queries and a buyer that gets them answered.

It needs no TRL and no model. Every rank follows it.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dal_trl.data.pair_pool import PairPool
from dal_trl.design.group import Group
from dal_trl.design.learner import DualActiveLearner
from dal_trl.errors import InputError, TeacherError
from dal_trl.labelling.buying.background import Unattended
from dal_trl.labelling.buying.buyer import Buyer, News
from dal_trl.labelling.buying.reconcile import Opening
from dal_trl.labelling.buying.tallies import Tallies
from dal_trl.labelling.choosing.batching import RoundLimits
from dal_trl.labelling.choosing.chooser import Chooser, Features
from dal_trl.labelling.choosing.groups import question_cost
from dal_trl.labelling.existing import ExistingLabel, own_labels
from dal_trl.labelling.settings import RunSettings
from dal_trl.labelling.state import RunState
from dal_trl.ledger.schema import LABELS_TO_GO, Entry
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

# Shares of the budget that are this close count as equal.
ROUNDING = 1e-9


class Run:
    """Call `open`, then `start` with the features, and then `advance`.

    Rounds that the ledger already holds are replayed, in the steps they first took, before any new one is opened.
    That leaves the learner as it was, so a resumed run picks what an unbroken one would have. `Chooser` and `Buyer`
    describe the last three arguments.

    Attributes:
        is_exhausted: whether the last try at a round found nothing worth asking.
    """

    def __init__(
        self,
        settings: RunSettings,
        pool: PairPool,
        teachers: Sequence[Teacher],
        group: Group | None = None,
        worthless: Sequence[int] = (),
        tells_accuracy: bool = False,
        unattended: Unattended | None = None,
    ) -> None:
        self.settings = settings
        self.pool = pool
        self.group = group or Group()
        self.is_exhausted = False
        self._teachers = teachers
        # For the pool's labels, a teacher may tell apart what the model cannot.
        self._worthless = _rows_with_one_text(pool) if settings.goal == "labels" else worthless
        self._tells_accuracy = tells_accuracy
        self._unattended = unattended
        self._buyer: Buyer | None = None
        self._chooser: Chooser | None = None
        self._features = Features(z=None)
        self._flags_logged: set[tuple[int, str]] = set()
        self._has_logged_under_budget = False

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
            logger.info(
                "The pool's own %d labels count as votes of a free judge, whose reliability is learned.", len(own)
            )
            existing = [*existing, *own]
        opening = Opening(existing, clusters or {}, trust or {})
        self._buyer = Buyer(self.settings, self.pool, self._teachers, self.group, opening, self._unattended)
        if self.settings.max_error is not None and not self.buyer.books.can_ask_someone_trusted:
            raise InputError(
                "`max_error` is a promise about what trusted teachers would say. Name one: --trusted NAME."
            )
        if self.buyer.books.has_no_anchor:
            logger.warning(
                "Nobody is trusted and there is no gold, so teachers are rated by agreeing with each other, and those "
                "who are wrong together will be followed. Name the teachers to follow with --trusted NAME."
            )

    def start(
        self, z: Any, prior_mean: Any = None, feature_scale: Any = None, signal_columns: Any = None, **earlier: Any
    ) -> None:
        """Make the learner. The arguments are `DualActiveLearner`'s, and `z` has a row for each pair of the pool."""
        self._features = Features(z, prior_mean, feature_scale, signal_columns, **earlier)
        self.buyer.read_bills()  # the signals among the features may have been paid for
        self._start_chooser()

    def close(self) -> None:
        if self._buyer:
            self._buyer.close()

    @property
    def buyer(self) -> Buyer:
        assert self._buyer is not None, "the run is not open yet"
        return self._buyer

    @property
    def chooser(self) -> Chooser:
        assert self._chooser is not None, "the run has not been started yet"
        return self._chooser

    @property
    def tallies(self) -> Tallies:
        return self.buyer.tallies

    @property
    def learner(self) -> DualActiveLearner:
        return self.chooser.learner

    @property
    def labels(self) -> list[Entry]:
        return self.chooser.labels

    def state(self) -> RunState:
        return RunState(self.settings, self.buyer.snapshot(), self.buyer.books, self.chooser)

    def set_pool(self, pool: PairPool, z: Any, **features: Any) -> None:
        """Go on with other pairs, which hold all those that are to be learned from. The rest is as for `start`."""
        if not self.settings.pool_grows:
            raise InputError("This run's pool is fixed. Open it with `pool_grows`.")
        self.pool = pool
        self._worthless = ()
        self.buyer.set_pool(pool)
        self.start(z, **features)

    def set_features(self, z: Any) -> None:
        """Go on with new features of the same pairs, from a backbone that has been trained."""
        self._features = replace(self._features, z=z, prior_mean=None)
        self.learner.set_features(z, self._features.feature_scale)

    def is_short_of(self, share: float) -> bool:
        """Whether less than this share of the budget is answered or outstanding."""
        return self.buyer.progress < share - ROUNDING

    def advance(self, share: float = 1.0, before_selecting: Callable[[], None] = lambda: None) -> None:
        """Choose, ask and learn, until this share of the budget is answered or outstanding."""
        is_to_the_end = share >= 1
        while True:
            is_short = self.is_short_of(share)
            if self.tallies.is_replaying:
                needs_a_first_label = share > 0 and not self.labels
                if not (is_short or is_to_the_end or needs_a_first_label):
                    return
                self._replay_round()
                if not self.tallies.is_replaying:
                    self.ask_and_learn()  # the ledger's last round may not have been through
            elif is_short and not self.is_exhausted and self.open_round(before_selecting):
                self.ask_and_learn()
            elif self._needs_people(share, is_short):
                self.take_in(self.buyer.wait_for_people())
            elif not (is_to_the_end and self.take_in(self.buyer.finish_pages())):
                break
        has_promise_from_gold = self.settings.max_error is not None and len(self.learner.gold_pairs) > 0
        if share > 0 and not self.labels and not has_promise_from_gold:
            raise TeacherError(
                "The teachers passed on everything they were asked. `dal-trl status` gives the reasons."
            )

    def catch_up(self) -> None:
        """Take in what the ledger holds, and ask nothing."""
        while self.tallies.is_replaying:
            self._replay_round()
            if not self.tallies.is_replaying:
                self._learn(self.tallies.settle_as_recorded(self.tallies.round))

    def open_round(self, before_selecting: Callable[[], None] = lambda: None, left_out: Sequence[int] = ()) -> bool:
        """Choose a round's queries among the teachers who are not `left_out`, and write them down. False if none."""
        buyer = self.buyer
        if buyer.must_stop_for_people:
            return False
        if buyer.is_told_to_finish():
            self.is_exhausted = True
            return False
        before_selecting()
        smallest_batches = {index: buyer.smallest_batch(person) for index, person in buyer.people.items()}
        limits = RoundLimits(
            labels=buyer.labels_left,
            money=buyer.money_left,
            smallest_batches=smallest_batches,
            questions_left=buyer.questions_left(),
            busy=buyer.busy_teachers(),
            left_out=[*left_out, *buyer.priced_out()],
        )
        away = buyer.away()
        queries = self.chooser.choose(replace(limits, left_out=[*limits.left_out, *away]))
        if away and queries == []:
            queries = self.chooser.choose(limits)  # what is left is for them alone
        if queries:
            buyer.open_round(queries)
            self._note_labels_to_go()
            return True
        self.is_exhausted = queries is not None
        if self.is_exhausted:
            self._log_if_under_budget()
        return False

    def ask_and_learn(self) -> None:
        """Put what is outstanding to its teachers, and learn from what comes back."""
        self._learn(self.buyer.ask())
        if self.tallies.outstanding:
            self.take_in(self.buyer.exchange_with_people())

    def take_in(self, news: News) -> bool:
        """Learn what people have sent, and say whether there was anything."""
        if news.changes_the_past:
            self._start_chooser()
            self.catch_up()
        elif news.entries:
            self._learn(news.entries)
            self.is_exhausted = False
        return bool(news.entries)

    def _note_labels_to_go(self) -> None:
        """For a page's bar, where a promise sets the end and not a budget."""
        if self.settings.max_error is not None and self.buyer.has_page:
            people = {person.name for person in self.buyer.people.values()}
            in_hand = sum(entry.teacher in people for entry in self.tallies.outstanding.values())
            self.buyer.set_setting(LABELS_TO_GO, max(round(self.learner.labels_to_the_promise()) - in_hand, 0))

    def _start_chooser(self) -> None:
        """From the beginning of the buyer's books."""
        books = self.buyer.books
        self._chooser = Chooser(
            self.settings,
            books.index,
            books.trusted,
            self._features,
            self.group,
            self._worthless,
            self._tells_accuracy,
        )
        self.is_exhausted = False
        self._chooser.reserve(list(books.tallies.outstanding.values()))
        self._learn(books.tallies.settle_as_recorded(0))

    def _replay_round(self) -> None:
        """The ledger's last round is only opened, since it may still have answers to come."""
        self.chooser.reserve(self.tallies.replay_next_round())
        if self.tallies.is_replaying:
            self._learn(self.tallies.settle_as_recorded(self.tallies.round))

    def _learn(self, settled: Sequence[Entry]) -> None:
        self.chooser.learn(settled)
        for teacher_index, reason in sorted(self.learner.flagged_teachers.items() - self._flags_logged):
            self._flags_logged.add((teacher_index, reason))
            name = self.chooser.index.names[teacher_index]
            logger.warning("After %d labels, it seems that %r %s.", len(self.labels), name, reason)

    def _needs_people(self, share: float, is_short: bool) -> bool:
        """Whether the run cannot get to this share of its budget, or make use of it, without their answers."""
        if not self.tallies.outstanding:
            return False
        if is_short or share >= 1:
            return True
        lacks_labels = not self.labels or (self.buyer.has_only_people and bool(self.buyer.busy_teachers()))
        return share > 0 and lacks_labels

    def _log_if_under_budget(self) -> None:
        is_expected = self.settings.pool_grows or self.settings.max_error is not None
        has_money = self.buyer.money_left >= max(question_cost(teacher, self.pool) for teacher in self._teachers)
        if has_money and not self.buyer.priced_out() and not is_expected and not self._has_logged_under_budget:
            self._has_logged_under_budget = True
            logger.warning("Stopping under budget: no teacher who is worth asking can answer any pair left.")


def _rows_with_one_text(pool: PairPool) -> list[int]:
    return [row for row, record in enumerate(pool) if all(side == record.sides[0] for side in record.sides)]
