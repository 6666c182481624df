"""A batch of pairs drawn at random, for the strategies that do not score them."""

import numpy as np

from dal_trl.design.arrays import host
from dal_trl.design.head.carried import Fit
from dal_trl.design.head.likelihood import information_weight
from dal_trl.design.selection.availability import Pick
from dal_trl.design.selection.scoring import Scoring


def select_at_random(fit: Fit, scoring: Scoring, count: int, rng: np.random.Generator) -> list[Pick]:
    """The teacher is the one with the largest w per cost, where the strategy chooses teachers, and else anyone."""
    availability, pool = scoring.availability, fit.pool
    rng.bit_generator.advance(pool.size)  # type: ignore[attr-defined]  # past the draws that order scored pairs
    candidates = np.arange(pool.size)
    picks: list[Pick] = []
    while len(picks) < count and len(candidates := availability.open_pairs(candidates)):
        pairs = rng.choice(candidates, min(len(candidates), count - len(picks)), replace=False)
        margins = pool.group.gather(host(pool.rows(pairs, fit.dtype) @ fit.theta))[0]
        for pair, margin in zip(pairs.tolist(), margins, strict=True):
            openings = availability.openings(np.array([pair]))
            if not openings.is_open.any():
                continue
            scores = np.ones(openings.is_open.shape)
            if scoring.strategy.chooses_teachers:
                scores = information_weight(openings.of(scoring.table), margin) / scoring.prices()[openings.teachers]
            scores = np.where(openings.is_open, scores, -np.inf)
            teacher = scoring.best_teacher(scores[0], openings.teachers[0], rng)
            picks.append((pair, teacher))
            availability.count(pair, teacher)
    return picks
