"""Scoring queries by gain per cost, and finding the best pairs of a pool that is spread over several ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, Values, host
from dal_trl.design.config import LearnerConfig
from dal_trl.design.pool import Pool
from dal_trl.design.selection.availability import Availability, Openings
from dal_trl.design.selection.counts import QueryCounts

# For k pairs and their openings: the gain [k, c] of each query, or -inf for one that is not to be made.
Gains = Callable[[Array, Openings], Array]
# To prune a pool, this many times the wanted pairs are scored first. It pays once the pool is twice as large as that.
PROBE_FACTOR = 4


@dataclass(frozen=True)
class Search:
    """The queries that are open to the teachers marked in `among` [m].

    Attributes:
        tie_breaks: [n], a uniform draw for each pair, the same on every rank, which orders scores that are level.
        weighs_cost: whether a score is the gain per cost, or the gain alone.
    """

    pool: Pool
    availability: Availability
    among: Array
    tie_breaks: Array
    weighs_cost: bool

    @property
    def counts(self) -> QueryCounts:
        return self.availability.counts

    @property
    def config(self) -> LearnerConfig:
        return self.counts.config

    @property
    def price(self) -> Array:
        """[m]: what gains are divided by."""
        return self.config.terms.price if self.weighs_cost else np.ones(len(self.among))

    def scores(self, gains: Gains, members: Array, pairs: Array) -> tuple[Array, Openings]:
        """[k, c], and -inf where a query is not open. `members` are the numbers by which `gains` knows the `pairs`."""
        openings = self.availability.openings(pairs, self.among)
        scores = gains(members, openings) / self.price[openings.teachers]
        return np.where(openings.is_open, scores, -np.inf), openings

    def with_ties_broken(self, scores: Values, draws: Values | float) -> Values:
        """Scores within the rule's tolerance of each other are ordered by their `draws`. So are scores of 0."""
        return scores * (1 + self.config.rule.tie_tolerance * draws) + 1e-300 * draws

    def best(
        self, gains: Gains, size: int, pairs: Array | None = None, upper_bounds: Tensor | None = None
    ) -> tuple[Array, Array]:
        """The `size` best of the sorted `pairs`, by default all, with their scores. Each rank scores its own.

        `upper_bounds` on the gains of this rank's pairs save scoring every teacher on those that cannot make it. They
        stay on the device, and the host sees only the pairs that can.
        """
        local = self.pool.local
        if pairs is not None:
            own = pairs[(pairs >= local.start) & (pairs < local.stop)]
        elif upper_bounds is not None and len(upper_bounds) > 2 * PROBE_FACTOR * size:
            own = self._contenders(gains, size, upper_bounds)
        else:
            own = np.arange(local.start, local.stop)
        scores = self._best_score_of_each(gains, own)
        if len(scores) > size:
            top = np.argpartition(scores, -size)[-size:]
            own = own[top]
            scores = scores[top]

        of_ranks = self.pool.group.gather((own, scores))
        found = np.concatenate([rank_pairs for rank_pairs, _ in of_ranks])
        scores = np.concatenate([rank_scores for _, rank_scores in of_ranks])
        order = np.lexsort((found, -scores))[: min(size, (scores > -np.inf).sum())]
        return found[order], scores[order]

    def _contenders(self, gains: Gains, size: int, upper_bounds: Tensor) -> Array:
        """Branch and bound: the pairs with the highest bounds show what score a pair must reach."""
        start = self.pool.start
        probed = start + host(upper_bounds.topk(PROBE_FACTOR * size, sorted=False).indices, np.int64)
        score_to_reach = float(np.sort(self._best_score_of_each(gains, probed))[-size])
        highest_scores = self.with_ties_broken(upper_bounds / float(self.price[self.among].min()), draws=2.0)
        rounding = 1e-6
        return start + host((highest_scores * (1 + rounding) >= score_to_reach).nonzero()[:, 0], np.int64)

    def _best_score_of_each(self, gains: Gains, pairs: Array) -> Array:
        """[k]: each pair's score with its best teacher."""
        if not len(pairs):
            return np.empty(0)
        scores = [self.scores(gains, some, some)[0].max(1) for some in self.availability.chunks(pairs) if len(some)]
        return self.with_ties_broken(np.concatenate(scores), self.tie_breaks[pairs])
