"""The paper's criterion: what a query tells of the reward, given the picks before it.

With w the information weight and v = z' H^-1 z, a query raises log det H by log(1 + w v). That is the D-optimal gain.
The I-optimal one is the fall in mean variance over the pool's x, which is w mean((x' H^-1 z)^2) / (1 + w v).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, Values, at, host, library_of, like
from dal_trl.design.covariance import Covariance
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.head.pool_head import Head
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.kernel import Kernel
from dal_trl.design.selection.loop import PENDING_SHARE, Shortlist
from dal_trl.design.selection.search import Search
from dal_trl.design.strategies import SelectionRule

# A shortlist's length for each query that is wanted: by D-optimal gain, with some to spare, and otherwise.
D_OPTIMAL_PAIRS_PER_QUERY = 5
SPARE_PAIRS = 8
PAIRS_PER_QUERY = 8
SHORTEST_SHORTLIST = 256
LONGEST_SHORTLIST = 1024
# Focus leaves at least so many pairs for each query.
FOCUSED_PAIRS_PER_QUERY = 4
# So many pairs stand for the pool in the I-optimal gain.
TARGET_SAMPLE = 256
# At a given margin, w is largest where beta times that margin is this: the root of x tanh(x / 2) = 2.
MOST_INFORMATIVE_LOGIT = 2.3993572805
# Fast mode stays on a shortlist until its best gain falls below this share of what the rest could offer.
FAST_SLACK = 0.9
# Votes on one pair share what the features miss in it, so each is worth this share of the last.
REPEAT_SHARE = 0.1
# After this many of a teacher's labels, its own bias is as large a part of the head's error as its noise is. So each
# later label is worth less, everyone is tried, and a teacher who began badly is not written off.
LABELS_PER_BIAS = 20


@dataclass(frozen=True)
class Moments:
    """For k pairs: theta . z, z' H^-1 z, and for the I-optimal gain the `influence`, mean((x' H^-1 z)^2).

    A whole pool's are tensors on the device. Those of some `members` are always on the host.
    """

    margin: Any
    variance: Any
    influence: Any = None

    def __getitem__(self, members: Array) -> "Moments":
        known = [values for values in (self.margin, self.variance, self.influence) if values is not None]
        if isinstance(self.margin, Tensor):
            places = torch.from_numpy(members).to(self.margin.device)
            return Moments(*host(torch.stack([values[places] for values in known])))
        return Moments(*(values[members] for values in known))


def design_gain(weight: Values, moments: Moments) -> Values:
    """[k, c], for queries with the information `weight` [k, c]. It is I-optimal if the moments have an influence."""
    signal_to_noise = weight * moments.variance[:, None]
    if moments.influence is None:
        return library_of(weight).log1p(signal_to_noise)
    return weight * moments.influence[:, None] / (1 + signal_to_noise)


class ForReward:
    """Greedy optimal design.

    Args:
        rationality: [m, g], 0 or more.
        focus: only this share of the pairs is considered, those with the smallest margins.
        discounted_labels: [m], where rationality is being learned. Each of a teacher's first so many labels lowers
            the worth of its next.
    """

    def __init__(
        self,
        head: Head,
        rationality: Array,
        rule: SelectionRule,
        rng: np.random.Generator,
        i_optimal: bool,
        focus: float,
        discounted_labels: Array | None,
    ) -> None:
        self.weighs_cost = rule.strategy.chooses_teachers
        self._head = head
        self._rationality = rationality
        self._strategy = rule.strategy
        self._is_top_k = rule.batch == "top_k"
        self._rng = rng
        self._i_optimal = i_optimal
        self._focus = focus
        self._discounted_labels = discounted_labels
        # H^-1 as it will be once the pending queries are answered, and how many of those it has taken in.
        self._covariance = head.covariance
        if not self._strategy.uses_likelihood:
            self._covariance = Covariance.of(head.likelihood.rows, head.prior)
        self._pending_seen: int | None = None
        # The paper's batch does not account for its own picks. It only takes each pair once.
        self._top_k_pairs = np.empty(0, np.int64)
        # The margins and the variances of this rank's pairs, and how many downdates the latter have taken in.
        self._of_pool: tuple[Tensor, Tensor] | None = None
        self._downdates_seen = 0

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        self._account_for(pending, search)
        targets = self._targets() if self._i_optimal else None
        pairs, floor = self._candidates(search, wanted, targets)

        rows = self._head.rows(pairs)
        margins = host(rows @ self._head.theta)
        kernel = Kernel(rows, self._covariance, targets)

        def gains(members: Array, openings: Openings) -> Array:
            moments = Moments(margins, kernel.variance, kernel.influence)[members]
            return self._gains(search, pairs[members], openings, moments)

        def observe(member: int, teacher: int) -> None:
            kernel.observe(member, float(self._weights_in_h(search, pairs[member], teacher, margins[member])))

        rng = np.random.default_rng(int(self._rng.integers(2**63)))
        return Shortlist(pairs, gains, rng, None if self._is_top_k else observe, floor)

    def _candidates(self, search: Search, wanted: int, targets: Tensor | None) -> tuple[Array, float]:
        """The shortlist's pairs, and its floor."""
        longest = min(max(SHORTEST_SHORTLIST, PAIRS_PER_QUERY * wanted), LONGEST_SHORTLIST)
        unasked = int((search.counts.trusted_by_pair == 0).sum())
        focused = max(round(self._focus * unasked), FOCUSED_PAIRS_PER_QUERY * wanted)
        if focused < unasked:
            return self._closest_pairs(search, min(focused, longest)), -np.inf
        if self._i_optimal:
            return self._best_of_pool(search, targets, longest + 1)[0][:longest], -np.inf

        size = min(D_OPTIMAL_PAIRS_PER_QUERY * wanted + SPARE_PAIRS, LONGEST_SHORTLIST)
        pairs, scores = self._best_of_pool(search, None, size + 1)
        if len(pairs) <= size:
            return pairs, -np.inf
        # Log det is submodular: a pick only lowers other gains, so the best pair that is left off bounds them all.
        return pairs[:size], scores[size] * (1.0 if self._head.exact else FAST_SLACK)

    def _closest_pairs(self, search: Search, size: int) -> Array:
        """Uncertainty sampling, as a first filter.

        With few labels the prior shrinks every margin, and w is nearly level. Gain then follows the length of z, and
        not how uncertain the winner is. Looking only at the closest pairs puts that back.
        """
        pool = self._head.pool
        closeness = 1 / (1e-9 + pool.margins(self._head.theta).abs())

        def gains(pairs: Array, openings: Openings) -> Array:
            own_closeness = host(at(closeness, pairs - pool.start))[:, None]
            # Times the price, so that cost has no say here.
            return own_closeness * self._repeat_share(search, pairs) * search.price[openings.teachers]

        return search.best(gains, size, upper_bounds=closeness * float(search.price[search.among].min()))[0]

    def _best_of_pool(self, search: Search, targets: Tensor | None, size: int) -> tuple[Array, Array]:
        pool = self._head.pool
        margins, variances = self._pool_margins_and_variances()
        moments = Moments(margins, variances, None if targets is None else pool.squared_norms(targets))

        def gains(pairs: Array, openings: Openings) -> Array:
            return self._gains(search, pairs, openings, moments[pairs - pool.start])

        sharpest = like(self._rationality.max(0), margins)[pool.own_categories(search.config.categories)]
        best_beta = torch.minimum(sharpest, MOST_INFORMATIVE_LOGIT / margins.abs().clamp_min(1e-30))
        upper_bounds = design_gain(self._strategy.weights(best_beta[:, None], margins[:, None]), moments)[:, 0]
        least_discount = float(self._discounts(search)[search.among].min())
        return search.best(gains, size, upper_bounds=upper_bounds / least_discount)

    def _gains(self, search: Search, pairs: Array, openings: Openings, moments: Moments) -> Array:
        beta = openings.of(self._rationality)
        gains = design_gain(self._strategy.weights(beta, moments.margin[:, None]), moments)
        gains = gains * self._repeat_share(search, pairs)
        if self._discounted_labels is not None:
            gains = gains / self._discounts(search)[openings.teachers]
        if self._strategy.sharpest_only:
            sharpest = np.where(openings.is_open, beta, -np.inf).max(1, keepdims=True)
            gains[beta < sharpest] = -np.inf
        return gains

    def _discounts(self, search: Search) -> Array:
        """[m]: what the gain of each teacher's next label is divided by."""
        if self._discounted_labels is None:
            return np.ones(len(search.among))
        given = np.minimum(search.counts.by_teacher, self._discounted_labels)
        return (1 + given / LABELS_PER_BIAS) ** 2

    def _repeat_share(self, search: Search, pairs: Array) -> Array:
        """[k, 1]: the share of its gain that each pair keeps, for having been asked about already."""
        share = np.ones(len(pairs))
        if len(self._top_k_pairs):
            share[np.isin(pairs, self._top_k_pairs)] = PENDING_SHARE
        if self._discounted_labels is not None:
            share = share * REPEAT_SHARE ** search.counts.trusted_by_pair[pairs]
        return share[:, None]

    def _pool_margins_and_variances(self) -> tuple[Tensor, Tensor]:
        """For this rank's pairs, with the variances under the covariance as it now stands."""
        head = self._head
        downdates = self._covariance.downdates
        if self._of_pool is not None:
            margins, variances = self._of_pool
        elif self._strategy.uses_likelihood:
            margins, variances = head.margins_and_variances()
            self._downdates_seen = len(head.covariance.downdates)
        else:
            margins = head.pool.margins(head.theta)
            variances = head.pool.variances(self._covariance)
            self._downdates_seen = len(downdates)
        if len(downdates) > self._downdates_seen:
            variances = (variances - head.pool.squared_norms(downdates[self._downdates_seen :].T)).clamp_min_(0)
            self._downdates_seen = len(downdates)
        self._of_pool = margins, variances
        return margins, variances

    def _account_for(self, pending: Array, search: Search) -> None:
        """Put the pending queries into H. Their weights do not depend on the answers, so these need not be in."""
        is_first_list = self._pending_seen is None
        new = pending[self._pending_seen or 0 :]
        self._pending_seen = len(pending)
        pairs, teachers = new[(search.among | search.config.trusted)[new[:, 1]]].T
        if self._is_top_k and not is_first_list:
            self._top_k_pairs = np.r_[self._top_k_pairs, pairs]
        elif len(pairs):
            rows = self._head.rows(pairs)
            weights = self._weights_in_h(search, pairs, teachers, host(rows @ self._head.theta))
            self._covariance = self._covariance.observing(rows, weights)[0]

    def _weights_in_h(self, search: Search, pairs: Array, teachers: Array | int, margins: Array) -> Array:
        if not self._strategy.uses_likelihood:
            return np.ones_like(margins)
        return information_weight(self._rationality[teachers, search.config.categories[pairs]], margins)

    def _targets(self) -> Tensor:
        """H^-1 X' / sqrt(p) [d, p], for a sample X of the pool."""
        size = self._head.pool.size
        sample = self._rng.choice(size, min(size, TARGET_SAMPLE), replace=False)
        return self._covariance.times(self._head.rows(sample)).T / math.sqrt(len(sample))
