"""Criteria that take their pairs by chance or from a list, and choose only the teacher."""

from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.head.pool_head import Head
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.loop import Shortlist
from dal_trl.design.selection.search import Search

LONGEST_SHORTLIST = 16384
# Each vote that a pair has from the judges makes it this many times less likely to be drawn for another.
REPEAT_PENALTY = 10.0


@dataclass(frozen=True)
class RandomPairs:
    """With `weighs_cost`, each goes to the teacher with the largest w per cost, and else to anyone."""

    head: Head
    rationality: Array
    rng: np.random.Generator
    weighs_cost: bool

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        open_pairs = search.availability.open_pairs(np.arange(search.pool.size), search.among)
        size = min(len(open_pairs), wanted, LONGEST_SHORTLIST)
        pairs = search.pool.group.on_main(lambda: self.rng.choice(open_pairs, size, replace=False))
        if self.weighs_cost:
            return _to_the_most_informative(pairs, self.head, self.rationality, self.rng)
        return Shortlist(pairs, lambda _, openings: np.ones(openings.teachers.shape), self.rng, is_ordered=True)


@dataclass(frozen=True)
class ListedPairs:
    """The next of `pairs` that no trusted teacher has had. With `asks_after_a_pass`, another is tried after a pass."""

    head: Head
    rationality: Array
    rng: np.random.Generator
    pairs: Array
    asks_after_a_pass: bool
    weighs_cost = True

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        if self.asks_after_a_pass:
            is_new = search.counts.trusted_by_pair[self.pairs] == 0
        else:
            is_new = search.counts.are_new_to_the_trusted(self.pairs)
        pairs = search.availability.open_pairs(self.pairs[is_new], search.among)[:wanted]
        return _to_the_most_informative(pairs, self.head, self.rationality, self.rng)


@dataclass(frozen=True)
class ForJudgesHead:
    """Pairs for the judges, drawn in proportion to their `worth` [m, g] per cost.

    Their many labels then cover the pool evenly. Chosen by variance they would crowd onto unusual responses, which on
    real votes teach less than the criterion expects.
    """

    worth: Array
    rng: np.random.Generator
    weighs_cost = True

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        def gains(pairs: Array, openings: Openings) -> Array:
            # Weighted sampling without replacement: take the largest weights over exponential draws.
            exponential_draws = -np.log(search.tie_breaks[pairs] + 1e-300)
            penalty = REPEAT_PENALTY ** search.counts.judged_by_pair[pairs]
            return openings.of(self.worth) / (exponential_draws * penalty)[:, None]

        pairs = search.best(gains, wanted)[0]
        return Shortlist(pairs, lambda members, openings: gains(pairs[members], openings), self.rng)


def _to_the_most_informative(pairs: Array, head: Head, rationality: Array, rng: np.random.Generator) -> Shortlist:
    """The pairs in their order, each for the teacher with the largest w per cost."""
    margins = host(head.rows(pairs) @ head.theta)

    def gains(members: Array, openings: Openings) -> Array:
        return information_weight(openings.of(rationality), margins[members, None])

    return Shortlist(pairs, gains, rng, is_ordered=True)
