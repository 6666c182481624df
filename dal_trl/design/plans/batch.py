"""What a plan is given, and the batch that it fills."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array, host, random_stream
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitted import FittedModel
from dal_trl.design.rationality.screening import SUSPECTED
from dal_trl.design.selection.at_random import ListedPairs
from dal_trl.design.selection.availability import Availability
from dal_trl.design.selection.counts import QueryCounts
from dal_trl.design.selection.loop import NO_QUERIES, Criterion, select
from dal_trl.design.selection.search import Search
from dal_trl.errors import InputError


@dataclass(frozen=True)
class Budget:
    """A batch has at most `count` queries, which cost at most `money` and go to the `teachers` marked in [m]."""

    count: int
    money: float
    teachers: Array

    @staticmethod
    def checked(count: int, max_cost: float | None, teachers: Any, teacher_count: int) -> "Budget":
        """From the arguments of `DualActiveLearner.query`."""
        if count < 0 or count != int(count):
            raise InputError(f"The number of queries must be a whole number, 0 or more; got {count}.")
        everyone = np.arange(teacher_count)
        may_be_asked = np.isin(everyone, everyone if teachers is None else host(teachers))
        return Budget(int(count), math.inf if max_cost is None else max_cost, may_be_asked)

    def without_flagged(self, model: FittedModel, among: Array | bool = True) -> "Budget":
        """Leave out those of the teachers `among` who are flagged, unless they are only suspected."""
        is_flagged = np.zeros(len(self.teachers), bool)
        is_flagged[[teacher for teacher, reason in model.flagged.items() if reason != SUSPECTED]] = True
        return replace(self, teachers=self.teachers & ~(is_flagged & among))


@dataclass(frozen=True)
class History:
    """The `labels` so far, the queries [k, 2] that are `pending`, and the `counts` of both. A plan only reads it."""

    labels: Labels
    pending: Array
    counts: QueryCounts


class Batch:
    """The queries that a plan has picked so far.

    Attributes:
        counts: the history's, with this batch's picks added.
        rationality: [m, g], the ratings that queries are chosen by.
        rng: it follows from the seed and the history's length, so that a replay draws the same numbers.
    """

    def __init__(self, model: FittedModel, history: History, budget: Budget) -> None:
        self.model = model
        self.config = model.config
        self.history = history
        self.budget = budget
        self.picks = NO_QUERIES
        self.counts = history.counts.draft()
        self.availability = Availability(self.counts, self.counts.spend + budget.money)
        self.rationality = np.maximum(model.ratings.mean, 0)
        self.rng = random_stream(self.config.seed, int(self.counts.by_teacher.sum()), int(self.counts.passes.sum()))
        self._tie_breaks = self.rng.random(model.pool.size)

    @property
    def room(self) -> int:
        return self.budget.count - len(self.picks)

    def add(self, criterion: Criterion, among: Array | bool = True, most: float = math.inf) -> None:
        """Let the criterion pick up to `most` queries, for the teachers marked in `among` [m]."""
        count = int(min(most, self.room))
        if count <= 0:
            return
        teachers = self.budget.teachers & among
        search = Search(self.model.pool, self.availability, teachers, self._tie_breaks, criterion.weighs_cost)
        picks = select(criterion, search, count, np.r_[self.history.pending, self.picks])
        self.picks = np.r_[self.picks, picks]

    def grow_fair_sample_to(self, size: float) -> None:
        """Ask the trusted teachers about the next pairs of the random order."""
        if size > 0:
            order = self.config.random_order
            criterion = ListedPairs(self.model.head, self.rationality, self.rng, order, asks_after_a_pass=False)
            self.add(criterion, self.config.trusted, math.ceil(size) - len(self.counts.fair_sample()))
