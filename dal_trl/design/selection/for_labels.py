"""The criterion for the pool's own labels: the expected fall in the chance of a wrong verdict."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.loop import IN_HAND, Search, Shortlist
from dal_trl.design.verdicts.verdicts import Verdicts

# A vote that cannot turn a verdict by itself may still do so with the next, so a share of a query's worth is the
# variance of the verdict that it will leave.
LOOK_AHEAD = 0.3
# A round looks at so many pairs for each of its queries, and at least the fewest, so its cost follows its size.
PAIRS_PER_QUERY, FEWEST_PAIRS = 30, 20_000


def error_removed(for_b: Array, spread: Array) -> Array:
    """The expected fall in min(p, 1 - p), for a verdict p that an answer will move by N(0, spread^2)."""
    away = np.abs(for_b - 0.5) / (spread + 1e-12)
    return 2 * spread * (np.exp(-(away**2) / 2) / np.sqrt(2 * np.pi) - away * ndtr(-away))


@dataclass
class ForLabels:
    """An answer changes what the next one is worth, so a pair that has a query in hand comes after all others."""

    verdicts: Verdicts
    labels: Labels
    rng: np.random.Generator
    weighs_cost = True

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        numbers, size, trusted = search.pool.numbers, search.pool.size, self.verdicts.setting.trusted
        whole, relevance = self.verdicts.of_pool(self.labels, numbers) if numbers else (None, np.ones(size))
        relevance = (
            relevance
            * self.verdicts.setting.copies
            * IN_HAND ** np.bincount(pending[:, 0], minlength=size).clip(max=3)
        )
        decided, given = (np.bincount(self.labels.teachers, w, len(trusted)) for w in (self.labels.y != 0.5, None))
        decisive = np.where(trusted, (decided + 1) / (given + 1), 1)

        def gains(pairs: Array, openings: Openings) -> Array:
            found = self._gains(pairs, openings, None if whole is None else whole[pairs])
            return found * decisive[openings.teachers] * relevance[pairs, None]

        looked_at = np.flatnonzero(search.priority * size < max(FEWEST_PAIRS, PAIRS_PER_QUERY * wanted))
        pairs, scores = search.best(gains, 8 * wanted if numbers else wanted, looked_at)
        if not len(pairs) and len(looked_at) < size:
            pairs, scores = search.best(gains, wanted)
        if numbers:
            relevance[pairs] /= 1 + _rank_within(numbers.located(pairs)[0])
        pairs, floor = np.sort(pairs), scores[-1] / 8 / wanted if numbers and len(pairs) else -np.inf
        if not numbers and len(pairs) == wanted:
            floor = scores[-1] / 2
        return Shortlist(pairs, lambda members, openings: gains(pairs[members], openings), self.rng, floor=floor)

    def _gains(self, pairs: Array, openings: Openings, whole: Array | None) -> Array:
        verdicts, setting = self.verdicts, self.verdicts.setting
        margins, own = verdicts.of(pairs, self.labels)
        now = (own if whole is None else whole)[:, None]
        cells = openings.teachers * setting.shape[1] + openings.categories
        for_b, right = expit(now), verdicts.accuracy[cells]
        # A judge's vote moves the margin a step either way. A trusted one is wrong only as often as its teacher.
        step = verdicts.margin.step(margins, cells)
        left = np.maximum(margins.variance[:, None] - step**2, 0)
        up, down = (
            expit(now - margins.log_odds[:, None] + moderated(margins.mean[:, None] + move, left))
            for move in (step, -step)
        )
        says_b = right * for_b + (1 - right) * (1 - for_b)
        is_trusted = setting.trusted[openings.teachers]
        spread = np.where(
            is_trusted, np.abs(2 * right - 1) * for_b * (1 - for_b) / np.sqrt(says_b * (1 - says_b)), (up - down) / 2
        )
        settled = np.maximum(np.minimum(for_b, 1 - for_b) - np.minimum(right, 1 - right), 0)
        removed = np.where(is_trusted, settled, error_removed(for_b, spread))
        return (1 - LOOK_AHEAD) * removed + LOOK_AHEAD * spread**2


def _rank_within(groups: Array) -> Array:
    """How many earlier entries are of the same group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups))
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
