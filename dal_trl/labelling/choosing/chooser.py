"""A learner that is told of a ledger's entries, and says which pair to ask which teacher about next."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dal_trl.data.groups import ResponseGroup
from dal_trl.data.pair_pool import set_id_of
from dal_trl.data.records import Pair
from dal_trl.design.arrays import Array
from dal_trl.design.group import Group
from dal_trl.design.learner import DualActiveLearner
from dal_trl.labelling.choosing.arguments import learner_arguments
from dal_trl.labelling.choosing.batching import RoundLimits, plan_round
from dal_trl.labelling.choosing.groups import QuestionMaker
from dal_trl.labelling.choosing.random_order import random_order, random_plan
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.teachers.recorded import RecordedTeacher

# Features differ in their last digits with the batch they were in; that must not decide between equal pairs.
TIE_TOLERANCE = 1e-4
# The settings that the learner takes under the same names.
LEARNER_SETTINGS = (
    "strategy",
    "repeats",
    "criterion",
    "batch",
    "initial_design",
    "focus",
    "goal",
    "max_error",
    "min_confidence",
)


@dataclass(frozen=True)
class Features:
    """`DualActiveLearner`'s arguments of these names. `z` has a row for each pair of the pool.

    A `prior_precision` here takes the place of the settings'.
    """

    z: Any
    prior_mean: Any = None
    feature_scale: Any = None
    signal_columns: Any = None
    prior_precision: float | None = None
    judges_mean: Any = None


class Chooser:
    """Nobody is asked about the records `worthless`. With `tells_accuracy`, enough trusted labels are on random pairs
    to estimate it.

    Attributes:
        labels: the entry behind each of the learner's labels.
    """

    def __init__(
        self,
        settings: RunSettings,
        index: RunIndex,
        trusted: list[bool] | None,
        features: Features,
        group: Group,
        worthless: Sequence[int] = (),
        tells_accuracy: bool = False,
    ) -> None:
        seed = settings.seed if settings.data_seed is None else settings.data_seed
        random_share, self._is_set_aside = random_plan(settings, index.pool, index.teachers, tells_accuracy, seed)
        self.index = index
        self.labels: list[Entry] = []
        self.learner = DualActiveLearner(
            **vars(features) | {"prior_precision": features.prior_precision or settings.prior_precision},
            **learner_arguments(index, trusted, worthless, settings.goal),
            **{name: getattr(settings, name) for name in LEARNER_SETTINGS},
            seed=seed,
            exact=settings.exact_selection,
            tie_tolerance=TIE_TOLERANCE,
            group=group,
            random_share=random_share,
            tuned=settings.tune != "head",
            drawn=random_order(index.pool, seed, self._is_set_aside if self._is_set_aside.any() else None),
        )
        self._query_size = settings.query_size
        self._read_off_ranking: Counter[tuple[str, str]] = Counter()

    def choose(self, limits: RoundLimits) -> list[tuple[Pair | ResponseGroup, int]] | None:
        """A round's questions, each with its teacher's index. None means that it should wait for the busy teachers."""
        maker = QuestionMaker(self.index, self.learner)
        picks = plan_round(self.learner, maker, self.learner.round_size(self._query_size), limits)
        if picks is None:
            return None
        return [(pick.question, pick.teacher_index) for pick in picks]

    def reserve(self, outstanding: Sequence[Entry]) -> None:
        """Queries that were chosen earlier."""
        self.learner.reserve(*self._as_queries(_pair_by_pair(outstanding)))

    def learn(self, settled: Sequence[Entry]) -> None:
        """Answers, passes, and queries that were taken back."""
        reopened = [entry for entry in settled if entry.may_be_asked_again]
        declined = [entry for entry in settled if not (entry.is_label or entry.may_be_asked_again)]
        self.learner.release(*self._as_queries(_pair_by_pair(reopened)))
        self.learner.decline(*self._as_queries(_pair_by_pair(declined) + self._left_unscored(settled)))

        pool = self.index.pool
        answered = self._in_pool([entry for entry in settled if entry.is_label])
        pairs, asked = self._as_queries([entry for entry, _ in answered])
        self.learner.update(
            pairs,
            [self.index.teacher_index[str(entry.answered_by)] for entry, _ in answered],
            [self._preference(entry, place) for entry, place in answered],
            margin=[pool.at(place).margin or 0.0 for _, place in answered],
            asked=asked,
            weight=[self._weight(entry, place) for entry, place in answered],
        )
        self.labels += [entry for entry, _ in answered]

    def are_set_aside(self, places: Array) -> Array:
        """For each of these pairs, whether a backbone must not be trained on its prompt."""
        return self._is_set_aside[self.index.pool.numbers.located(places)[0]]

    def _left_unscored(self, settled: Sequence[Entry]) -> list[Entry]:
        """The pairs of answered groups that the answer says nothing of. A pool that grows is not offered them."""
        if self.index.grows:
            return []
        compared = {(entry.parent or entry.number, entry.pair_id) for entry in settled}
        asked = _pair_by_pair([entry for entry in settled if entry.is_about_a_group and entry.is_label])
        return [entry for entry in asked if (entry.number, entry.pair_id) not in compared]

    def _in_pool(self, entries: Sequence[Entry]) -> list[tuple[Entry, int]]:
        """Each with the place of its pair. The ledger may hold others, on pairs that have left the pool."""
        places = [self.index.pool.place(entry.pair_id) for entry in entries]
        return [(entry, place) for entry, place in zip(entries, places, strict=True) if place is not None]

    def _as_queries(self, entries: Sequence[Entry]) -> tuple[list[int], list[int]]:
        """The learner's pairs and teachers. A query on a copy counts for its original."""
        present = self._in_pool(entries)
        pairs = [self.index.copies.original_of(place)[0] for _, place in present]
        teachers = [self.index.teacher_index[entry.teacher] for entry, _ in present]
        return pairs, teachers

    def _preference(self, entry: Entry, place: int) -> float:
        for_b = entry.preference or 0.0
        is_swapped = self.index.copies.original_of(place)[1]
        return 1 - for_b if is_swapped else for_b

    def _weight(self, entry: Entry, place: int) -> float:
        """Answers that are read off one ranking of n responses count as n - 1 labels, and the rest as next to none."""
        index = self.index
        record = index.pool[index.pool.located(place)[0]]
        is_recorded = index.kind_of(index.teacher_index[entry.teacher]) == RecordedTeacher.kind
        if entry.members or not (record.scores and entry.requested and is_recorded):
            return entry.weight
        ranking = set_id_of(entry.pair_id), entry.teacher
        self._read_off_ranking[ranking] += 1
        if self._read_off_ranking[ranking] < len(record.responses):
            return 1.0
        return len(record.responses) ** -2


def _pair_by_pair(entries: Sequence[Entry]) -> list[Entry]:
    """A query about a group gives way to one for each of its pairs."""
    return [
        replace(entry, pair_id=pair_id) if entry.is_about_a_group else entry
        for entry in entries
        for pair_id in entry.pair_ids
    ]
