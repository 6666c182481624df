"""A batch for the pool's own labels: the queries that remove most expected error, per cost."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.selection.availability import Availability, Pick
from dal_trl.design.verdicts.owner import Verdicts

# A vote that cannot turn a verdict by itself may still do so with the next, so a share of a query's worth is the
# variance of the verdict that it will leave.
LOOK_AHEAD = 0.3


def error_removed(for_b: Array, spread: Array) -> Array:
    """The expected fall in min(p, 1 - p), for a verdict p that an answer will move by N(0, spread^2)."""
    away = np.abs(for_b - 0.5) / (spread + 1e-12)
    return 2 * spread * (np.exp(-(away**2) / 2) / np.sqrt(2 * np.pi) - away * ndtr(-away))


@dataclass
class Offers:
    """Each pair's best query, with its worth per cost: -inf where there is none."""

    teachers: Array
    worth: Array


def best_offers(verdicts: Verdicts, labels: Labels, availability: Availability, numbers: PairNumbers | None) -> Offers:
    setting, size = verdicts.setting, len(availability.categories)
    decided, given = (np.bincount(labels.teachers, w, len(setting.trusted)) for w in (labels.y != 0.5, None))
    decisive = np.where(setting.trusted, (decided + 1) / (given + 1), 1)
    whole, relevance = verdicts.of_pool(labels, numbers) if numbers else (None, np.ones(size))
    offers = Offers(np.zeros(size, np.int64), np.empty(size))
    for pairs, margins, own in verdicts.in_chunks(np.arange(size), labels):
        openings, now = availability.openings(pairs), (own if whole is None else whole[pairs])[:, None]
        cells, is_trusted = (
            openings.teachers * setting.shape[1] + openings.categories,
            setting.trusted[openings.teachers],
        )
        after, chance = verdicts.margin.outcomes(margins, cells)
        right = verdicts.accuracy[cells]
        for_b, step = right * expit(now) + (1 - right) * expit(-now), np.log(right / (1 - right))
        after = now + np.where(is_trusted, np.stack([step, -step]), after - margins.log_odds[:, None])
        after, chance = expit(after), np.where(is_trusted, np.stack([for_b, 1 - for_b]), chance)
        spread, centre = np.sqrt(chance[0] * chance[1]) * np.abs(after[0] - after[1]), (chance * after).sum(0)
        settled = (chance * np.minimum(after, 1 - after)).sum(0)
        removed = np.where(is_trusted, np.minimum(centre, 1 - centre) - settled, error_removed(centre, spread))
        gain = ((1 - LOOK_AHEAD) * np.maximum(removed, 0) + LOOK_AHEAD * spread**2) * decisive[openings.teachers]
        worth = np.where(
            openings.is_open, gain * relevance[pairs, None] / availability.price[openings.teachers], -np.inf
        )
        column = worth.argmax(1)
        offers.teachers[pairs], offers.worth[pairs] = (
            x[range(len(pairs)), column] for x in (openings.teachers, worth)
        )
    return offers


def select_for_labels(
    verdicts: Verdicts,
    labels: Labels,
    availability: Availability,
    numbers: PairNumbers | None,
    count: int,
    outstanding: list[Pick],
    rng: np.random.Generator,
) -> list[Pick]:
    """An answer changes what the next one is worth, so a pair that has a query in hand comes after all others."""
    picks: list[Pick] = []
    tie_break = 1 + 1e-6 * rng.random(len(availability.categories))
    while len(picks) < count:
        offers, before = best_offers(verdicts, labels, availability, numbers), len(picks)
        in_hand = np.bincount([pair for pair, _ in outstanding + picks], minlength=len(tie_break))
        worth = (offers.worth + 1e-300) * tie_break * 1e-9 ** in_hand.clip(max=3)
        order = np.argsort(-worth)[: np.isfinite(worth).sum()]
        if numbers:
            order = order[np.argsort(-worth[order] / (1 + _rank_within(numbers.located(order)[0])), kind="stable")]
        for pair in order[: count - len(picks)].tolist():
            openings = availability.openings(np.array([pair]))
            if not (openings.is_open & (openings.teachers == offers.teachers[pair])).any():
                break  # that teacher is out of room or of money, so the pairs are ranked again
            picks.append((pair, int(offers.teachers[pair])))
            availability.count(*picks[-1])
        if len(picks) == before:
            break
    return picks


def _rank_within(groups: Array) -> Array:
    """How many earlier entries are of the same group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups))
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
