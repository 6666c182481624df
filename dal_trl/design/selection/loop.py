"""The one selection loop. It minds cost, capacity and sharding, so a criterion only says what a query gains.

A criterion draws up a shortlist, most often by a `Search` of the pool. The loop takes the best queries on it, by gain
per cost, and then asks for another list, until the batch is full. Queries are rows of an array [k, 2]: a pair, and a
teacher.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.search import Gains, Search

NO_QUERIES = np.empty((0, 2), np.int64)
# A pair that has a query pending keeps this share of its gain, where a criterion cannot say what the answer will do.
PENDING_SHARE = 1e-9
# Teachers are chosen for so many queries times teachers at once.
MOST_DRAWS = 10**7


@dataclass(frozen=True)
class Shortlist:
    """A *member* is a place in `pairs`.

    Attributes:
        gains: of members.
        observe: takes a pick's member and teacher, and changes the gains of the others. Without it, each pair is
            taken once.
        floor: what the rest of the pool could offer. The list is used up once its best is below that.
        is_ordered: whether the pairs are taken in the order given, whatever they gain.
    """

    pairs: Array
    gains: Gains
    rng: np.random.Generator
    observe: Callable[[int, int], None] | None = None
    floor: float = -np.inf
    is_ordered: bool = False


class Criterion(Protocol):
    @property
    def weighs_cost(self) -> bool: ...

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        """Every rank calls it. `pending` has the queries that are picked and not yet answered, the newest last."""


def select(criterion: Criterion, search: Search, count: int, pending: Array) -> Array:
    """The selection step of the paper's Algorithm 1: up to `count` queries, which are added to the search's counts."""
    group = search.pool.group
    picks = NO_QUERIES
    while len(picks) < count and search.availability.has_room_among(search.among):
        shortlist = criterion.shortlist(search, count - len(picks), np.r_[pending, picks])
        # One rank decides, so that rounding on different devices cannot part them.
        taken = group.on_main(partial(_take_greedily, shortlist, search, count - len(picks)))
        if not group.is_main:
            search.counts.add(*taken.T)
        # Its draws must count on every rank, or their next samples of the pool would differ.
        shortlist.rng.bit_generator.state = group.gather(shortlist.rng.bit_generator.state)[0]
        if not len(taken):
            break
        picks = np.r_[picks, taken]
    return picks


def _take_greedily(shortlist: Shortlist, search: Search, wanted: int) -> Array:
    members = np.arange(len(shortlist.pairs))
    picks: list[Array] = []
    while wanted and len(members):
        pairs = shortlist.pairs[members]
        scores, openings = search.scores(shortlist.gains, members, pairs)
        best_scores = search.with_ties_broken(scores.max(1), search.tie_breaks[pairs])
        order = _worth_taking(shortlist, best_scores, is_fresh=not picks)
        # If a pick changes the others' gains, they are scored again after each.
        order = order[: 1 if shortlist.observe else min(wanted, MOST_DRAWS // len(search.among))]
        if not len(order):
            break
        teachers = _best_teachers(shortlist, search, scores, openings, order)

        # Past the first query that money or capacity cannot bear, the rest are scored again.
        taken = search.availability.how_many_fit(teachers)
        picks.append(np.c_[pairs[order], teachers][:taken])
        search.counts.add(*picks[-1].T)
        wanted -= taken
        if shortlist.observe is None:
            members = np.delete(members, order[:taken])
        elif wanted:
            shortlist.observe(int(members[order[0]]), int(teachers[0]))
    return np.concatenate([NO_QUERIES, *picks])


def _worth_taking(shortlist: Shortlist, scores: Array, is_fresh: bool) -> Array:
    """The places of the open pairs that reach the floor, best first. A fresh list's first is taken in any case."""
    order = np.arange(len(scores)) if shortlist.is_ordered else np.argsort(-scores, kind="stable")
    reaches_floor = scores[order] >= shortlist.floor
    if is_fresh:
        reaches_floor[0] = True
    return order[reaches_floor & (scores[order] > -np.inf)]


def _best_teachers(shortlist: Shortlist, search: Search, scores: Array, openings: Openings, order: Array) -> Array:
    """For each of the pairs at the places `order`. Ties are broken at random."""
    draws = shortlist.rng.random((len(order), len(search.among)))
    draws_by_slot = np.take_along_axis(draws, openings.teachers[order], 1)
    return openings.teachers[order, search.with_ties_broken(scores[order], draws_by_slot).argmax(1)]
