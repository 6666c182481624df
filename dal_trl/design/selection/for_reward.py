"""The paper's criterion: what a query tells of the reward, given the picks before it.

With w the information weight and v = z' H^-1 z, a query raises log det H by log(1 + w v). That is the D-optimal gain.
The I-optimal one is the fall in mean variance over the pool's x: w mean((x' H^-1 z)^2) / (1 + w v).
"""

import math

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.covariance import Covariance
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.head.pool_head import Head
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.kernel import Kernel
from dal_trl.design.selection.loop import IN_HAND, Gains, Search, Shortlist
from dal_trl.design.selection.strategies import Strategy

LONGEST_SHORTLIST, SAMPLE = 1024, 256
# At a given margin, w is largest where beta times that margin is this: the root of x tanh(x / 2) = 2.
MOST_INFORMATIVE_LOGIT = 2.3993572805
# Fast mode stays on a shortlist until its best gain falls below this share of what the rest could offer.
FAST_SLACK = 0.9
# Votes on one pair share what the features miss in it, so each is worth this share of the last.
REPEAT_SHARE = 0.1
# After this many of a teacher's labels, its own lean is as large a part of the head's error as its noise is. So each
# later label is worth less, everyone is tried, and a teacher who began badly is not written off.
LABELS_PER_LEAN = 20


class ForReward:
    """Only the closest share `focus` of the pairs is considered. With `top_k`, the picks of this batch do not account
    for each other. Where rationality is being learned, each of a teacher's first `discounted` [m] labels lowers the
    worth of its next.
    """

    def __init__(
        self,
        head: Head,
        table: Array,
        strategy: Strategy,
        i_optimal: bool,
        focus: float,
        discounted: Array | None,
        top_k: bool,
        rng: np.random.Generator,
    ) -> None:
        self._head, self._table, self._strategy, self._rng = head, table, strategy, rng
        self._i_optimal, self._focus, self._discounted, self._top_k = i_optimal, focus, discounted, top_k
        self.weighs_cost, self._seen, self._own = strategy.chooses_teachers, -1, np.empty(0, np.int64)
        self._covariance = (
            head.covariance if strategy.uses_likelihood else Covariance.of(head.likelihood.rows, head.prior)
        )
        self._state: tuple[Array, Array] | None = None

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        head, most = self._head, min(max(SAMPLE, 8 * wanted), LONGEST_SHORTLIST)
        self._account_for(pending, search)
        targets = self._targets(SAMPLE) if self._i_optimal else None
        unasked = int((search.availability.trusted_of_pair == 0).sum())
        size, floor = max(round(self._focus * unasked), 4 * wanted), -np.inf
        if size < unasked:
            pairs = search.best(self._closeness(search), min(size, most))[0]
        else:
            size = most if self._i_optimal else min(5 * wanted + 8, LONGEST_SHORTLIST)
            pairs, scores = self._best_of_pool(search, targets, size + 1)
            # A pick only lowers other pairs' log-det gains, so the best one that is left off bounds them all.
            if len(pairs) > size and not self._i_optimal:
                floor = scores[size] * (1.0 if head.exact else FAST_SLACK)
            pairs = pairs[:size]
        rows, rng = head.rows(pairs), np.random.default_rng(int(self._rng.integers(2**63)))
        margin, kernel = host(rows @ head.theta), Kernel(rows, self._covariance, targets)

        def gains(members: Array, openings: Openings) -> Array:
            reach = None if kernel.reach is None else kernel.reach[members]
            return self._gains(search, pairs[members], openings, margin[members], kernel.variance[members], reach)

        def observe(member: int, teacher: int) -> None:
            kernel.observe(member, float(self._weights(search, pairs[member], teacher, margin[member])))

        return Shortlist(pairs, gains, rng, None if self._top_k else observe, floor)

    def _gains(
        self, search: Search, pairs: Array, openings: Openings, margin: Array, variance: Array, reach: Array | None
    ) -> Array:
        gains = self._gain(beta := openings.of(self._table), margin, variance, reach) * self._kept(search, pairs)
        if self._discounted is not None:
            given = np.minimum(search.availability.load, self._discounted)
            gains = gains / (1 + given[openings.teachers] / LABELS_PER_LEAN) ** 2
        if self._strategy.sharpest_only:
            gains[beta < np.where(openings.is_open, beta, -np.inf).max(1, keepdims=True)] = -np.inf
        return gains

    def _gain(self, beta: Array, margin: Array, variance: Array, reach: Array | None) -> Array:
        weight = self._strategy.weights(beta, margin[:, None])
        told = weight * variance[:, None]
        return np.log1p(told) if reach is None else weight * reach[:, None] / (1 + told)

    def _kept(self, search: Search, pairs: Array) -> Array:
        """[k, 1]: the share of its gain that each pair keeps."""
        kept = np.where(np.isin(pairs, self._own), IN_HAND, 1) if len(self._own) else np.ones(len(pairs))
        if self._discounted is not None:
            kept = kept * REPEAT_SHARE ** search.availability.trusted_of_pair[pairs]
        return kept[:, None]

    def _closeness(self, search: Search) -> Gains:
        """With few labels the prior shrinks every margin, w is nearly level, and gain follows the length of z rather
        than doubt about the winner. Looking only at the closest pairs puts that doubt back.
        """
        head, start = self._head, self._head.pool.start
        closeness = 1 / (1e-9 + np.abs(head.pool.margins(head.theta)))
        price = search.availability.price if self.weighs_cost else np.ones(len(search.among))
        return lambda pairs, openings: (
            closeness[pairs - start, None] * self._kept(search, pairs) * price[openings.teachers]
        )

    def _best_of_pool(self, search: Search, targets: Tensor | None, size: int) -> tuple[Array, Array]:
        head, pool, lost = self._head, self._head.pool, self._covariance.downdates
        if self._state is None and self._strategy.uses_likelihood:
            self._state, self._applied = head.pool_state(), len(head.covariance.downdates)
        elif self._state is None:
            self._state, self._applied = (pool.margins(head.theta), pool.variances(self._covariance)), len(lost)
        margin, variance = self._state
        if len(lost) > self._applied:
            variance = np.maximum(variance - pool.squared_norms(lost[self._applied :].T), 0)
            self._state, self._applied = (margin, variance), len(lost)
        reach = None if targets is None else pool.squared_norms(targets)

        def gains(pairs: Array, openings: Openings) -> Array:
            own = pairs - pool.start
            return self._gains(
                search, pairs, openings, margin[own], variance[own], None if reach is None else reach[own]
            )

        sharpest = self._table.max(0)[search.availability.categories[pool.local]]
        beta = np.minimum(sharpest, MOST_INFORMATIVE_LOGIT / np.maximum(np.abs(margin), 1e-30))
        return search.best(gains, size, ceiling=self._gain(beta[:, None], margin, variance, reach)[:, 0])

    def _account_for(self, pending: Array, search: Search) -> None:
        """H as it will be once the queries in hand are answered."""
        is_first, new, self._seen = self._seen < 0, pending[max(self._seen, 0) :], len(pending)
        pairs, teachers = new[search.among[new[:, 1]] | search.availability.trusted[new[:, 1]]].T
        if self._top_k and not is_first:
            self._own = np.r_[self._own, pairs]
        elif len(pairs):
            rows = self._head.rows(pairs)
            weights = self._weights(search, pairs, teachers, host(rows @ self._head.theta))
            self._covariance = self._covariance.observing(rows, weights)[0]

    def _weights(self, search: Search, pairs: Array, teachers: Array | int, margin: Array) -> Array:
        beta = self._table[teachers, search.availability.categories[pairs]]
        return information_weight(beta, margin) if self._strategy.uses_likelihood else np.ones_like(margin)

    def _targets(self, size: int) -> Tensor:
        """H^-1 X' / sqrt(p), for a sample X of the pool."""
        sample = self._rng.choice(self._head.pool.size, min(self._head.pool.size, size), replace=False)
        return self._covariance.times(self._head.rows(sample)).T / math.sqrt(len(sample))
