"""A ledger's entries as votes for and against each policy."""

import itertools
from collections import defaultdict
from collections.abc import Container, Sequence
from statistics import fmean

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.win_rates.estimates import Votes
from dal_trl.ledger.schema import Entry
from dal_trl.ranking.comparisons import Comparison, Contender

# The trusted teachers count as one, under this name. Each judge has its own.
TRUSTED = None
Voter = str | None


class Answers:
    """What the `trusted` teachers, and each judge, have been asked and have answered."""

    def __init__(self, entries: Sequence[Entry], trusted: Container[str]) -> None:
        self._drawn: dict[Voter, set[str]] = defaultdict(set)
        self._closed: dict[Voter, set[str]] = defaultdict(set)
        self._preferences: dict[Voter, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for entry in entries:
            voter = TRUSTED if entry.teacher in trusted else entry.teacher
            self._drawn[voter].add(entry.pair_id)
            if not entry.may_be_asked_again:
                self._closed[voter].add(entry.pair_id)
            if entry.is_label:
                self._preferences[voter][entry.pair_id].append(entry.preference or 0.0)

    def may_ask(self, voter: Voter, comparison: Comparison) -> bool:
        return comparison.id not in self._closed[voter]

    def votes(self, contender: Contender) -> Votes:
        judges = [voter for voter in self._preferences if voter is not TRUSTED]
        by_judge = np.array([self._column(judge, contender) for judge in judges], float)
        shape = len(judges), len(contender.comparisons)
        return Votes(self._column(TRUSTED, contender), by_judge.reshape(shape).T, contender.equal)

    def _column(self, voter: Voter, contender: Contender) -> Array:
        """The votes up to the first comparison that was never put, which are a random sample.

        A later one may have a label because another policy wrote the same. That says something of it, so it waits.
        """
        column = np.full(len(contender.comparisons), np.nan)
        drawn = self._drawn[voter]
        preferences = self._preferences[voter]
        for place, comparison in enumerate(itertools.takewhile(lambda one: one.id in drawn, contender.comparisons)):
            if comparison.id in preferences:
                column[place] = comparison.for_the_policy(fmean(preferences[comparison.id]))
        return column
