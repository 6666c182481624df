"""The criterion for the pool's own labels: the expected fall in the probability of a wrong verdict.

This is known as expected error reduction, or as the value of information.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.loop import PENDING_SHARE, Shortlist
from dal_trl.design.selection.search import Gains, Search
from dal_trl.design.verdicts.margin import Margins
from dal_trl.design.verdicts.verdicts import Verdicts

# A vote that cannot turn a verdict by itself may still do so with the next, so this share of a query's gain is the
# variance of the verdict that it will leave.
LOOK_AHEAD = 0.3
# A round looks at so many pairs for each of its queries, and at least the fewest, so its cost follows its size.
PAIRS_PER_QUERY = 30
FEWEST_PAIRS = 20_000
# A shortlist is used until its best score is this share of its last pair's.
FLOOR_SHARE = 0.5
# With n responses, a shortlist is this many times as long as the batch, so that picks can spread over prompts.
SHORTLIST_FACTOR = 8
# Pending queries past this many do not lower a pair's gain any further.
MOST_PENDING_COUNTED = 3


def error_removed(for_b: Array, std: Array) -> Array:
    """The expected fall in min(p, 1 - p), for a verdict p that an answer will move by N(0, std^2).

    With a = |p - 1/2| / std, it is 2 std (phi(a) - a Phi(-a)), the unit normal loss function.
    """
    a = np.abs(for_b - 0.5) / (std + 1e-12)
    density = np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    return 2 * std * (density - a * ndtr(-a))


@dataclass(frozen=True)
class ForLabels:
    """An answer changes what the next one is worth, so a pair that has a query pending comes after all others."""

    verdicts: Verdicts
    labels: Labels
    rng: np.random.Generator
    weighs_cost = True

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        pool = search.pool
        pending_on_pair = np.bincount(pending[:, 0], minlength=pool.size).clip(max=MOST_PENDING_COUNTED)
        log_odds, relevance = self.verdicts.of_pool(self.labels, pool.numbers) if pool.numbers else (None, 1.0)
        relevance = relevance * search.config.copies * PENDING_SHARE**pending_on_pair
        gains = self._gains(search, log_odds, relevance)

        sample = np.flatnonzero(search.tie_breaks * pool.size < max(FEWEST_PAIRS, PAIRS_PER_QUERY * wanted))
        pairs, scores = search.best(gains, SHORTLIST_FACTOR * wanted if pool.numbers else wanted, sample)
        if not len(pairs) and len(sample) < pool.size:
            pairs, scores = search.best(gains, wanted)

        floor = -np.inf
        if pool.numbers and len(pairs):
            # One prompt's pairs tell of each other, so its second best counts half, its third a third, and so on.
            relevance[pairs] /= 1 + _rank_within(pool.numbers.located(pairs)[0])
            gains = self._gains(search, log_odds, relevance)
            floor = scores[-1] / SHORTLIST_FACTOR / wanted
        elif len(pairs) == wanted:
            floor = FLOOR_SHARE * scores[-1]
        listed = np.sort(pairs)
        return Shortlist(listed, lambda members, openings: gains(listed[members], openings), self.rng, floor=floor)

    def _gains(self, search: Search, pool_log_odds: Array | None, relevance: Array) -> Gains:
        """`pool_log_odds` [n] are the verdicts where a pair's own votes are not all that speaks of it."""
        config = search.config
        decisiveness = self._decisiveness(config.trusted)

        def gains(pairs: Array, openings: Openings) -> Array:
            labels = self.labels.on(pairs)
            margins = self.verdicts.margins(pairs, labels)
            if pool_log_odds is None:
                log_odds = self.verdicts.with_trusted_votes(margins, pairs, labels)
            else:
                log_odds = pool_log_odds[pairs]
            cells = config.cell_of(openings.teachers, openings.categories)
            if_trusted = _gain_from_trusted(expit(log_odds)[:, None], self.verdicts.evidence.accuracy[cells])
            if_judge = _gain_from_judge(log_odds, margins, self.verdicts.margin_fit.model.std_of_move(margins, cells))
            gain = np.where(config.trusted[openings.teachers], if_trusted, if_judge)
            return gain * decisiveness[openings.teachers] * relevance[pairs, None]

        return gains

    def _decisiveness(self, trusted: Array) -> Array:
        """[m]: the share of a trusted teacher's answers that are no tie. The panel allows for a judge's ties."""
        decided = np.bincount(self.labels.teachers, self.labels.y != 0.5, len(trusted))
        given = np.bincount(self.labels.teachers, minlength=len(trusted))
        return np.where(trusted, (decided + 1) / (given + 1), 1)


def _gain_from_trusted(for_b: Array, accuracy: Array) -> Array:
    """[k, c]. After a trusted vote, the verdict is wrong only as often as that teacher is."""
    removed = np.maximum(np.minimum(for_b, 1 - for_b) - np.minimum(accuracy, 1 - accuracy), 0)
    says_b = accuracy * for_b + (1 - accuracy) * (1 - for_b)
    std_of_verdict = np.abs(2 * accuracy - 1) * for_b * (1 - for_b) / np.sqrt(says_b * (1 - says_b))
    return _with_look_ahead(removed, std_of_verdict)


def _gain_from_judge(log_odds: Array, margins: Margins, move: Array) -> Array:
    """[k, c]. A judge's vote takes the margin a `move` up or down, and leaves it with less variance."""
    variance_left = np.maximum(margins.variance[:, None] - move**2, 0)
    from_elsewhere = (log_odds - margins.log_odds)[:, None]
    if_up = expit(from_elsewhere + moderated(margins.mean[:, None] + move, variance_left))
    if_down = expit(from_elsewhere + moderated(margins.mean[:, None] - move, variance_left))
    std_of_verdict = (if_up - if_down) / 2
    return _with_look_ahead(error_removed(expit(log_odds)[:, None], std_of_verdict), std_of_verdict)


def _with_look_ahead(removed: Array, std_of_verdict: Array) -> Array:
    return (1 - LOOK_AHEAD) * removed + LOOK_AHEAD * std_of_verdict**2


def _rank_within(groups: Array) -> Array:
    """How many earlier entries are of the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups))
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
