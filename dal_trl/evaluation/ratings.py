"""Rating teachers from votes that are already held."""

from typing import Any

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.calibration import calibrate_rationality
from dal_trl.design.learner import DualActiveLearner
from dal_trl.design.rationality.belief import Votes
from dal_trl.design.rationality.inference import estimate_rationality
from dal_trl.design.rationality.screening import screen_teachers
from dal_trl.errors import InputError
from dal_trl.evaluation.vote_table import VoteTable

INTERVAL = (0.05, 0.95)
GOLD_FOLDS = 5


def rate_teachers(table: VoteTable, z: Tensor | None = None) -> dict[str, dict[str, Any]]:
    """Rationality by teacher, best first, with 90% intervals; its mean size is 1. Features `z` add evidence."""
    pairs, seats = np.nonzero(~np.isnan(table.answers))
    voted, first, numbered = np.unique(pairs, return_index=True, return_inverse=True)
    votes = Votes(numbered, seats, table.categories[pairs], table.answers[pairs, seats])
    if z is None and len(voted) == len(pairs) and np.isnan(table.gold[voted]).all():
        raise InputError(
            "No pair has two votes or gold, so the votes alone cannot tell teachers apart. Add overlap or a `gold` "
            "column, or pass --model_name_or_path."
        )
    margins = None
    if z is not None:
        learner = DualActiveLearner(z, table.categories, num_teachers=len(table.teachers), gold=table.gold)
        learner.update(pairs, seats, votes.y)
        mean, variance = learner.out_of_sample_margins()
        margins = mean[first], variance[first]
    unknown = np.full((len(table.teachers), len(table.category_names)), np.nan)
    belief = estimate_rationality(votes, unknown, table.gold[voted], margins, against_head=False)
    share = _own_shares(table)
    ratings = _ratings(table, belief.mean)
    overall = np.quantile(belief.overall_draws(share), INTERVAL, axis=0).T
    cells = np.stack([belief.quantile(level) for level in INTERVAL], axis=-1)
    flags = screen_teachers(votes, belief, share)
    for seat, name in enumerate(table.teachers):
        intervals = dict(zip(table.category_names, cells[seat].round(3).tolist(), strict=True))
        ratings[name] |= {"interval": overall[seat].round(3).tolist(), "intervals": intervals, "flag": flags.get(seat)}
    return ratings


def calibrate_teachers(
    table: VoteTable, z: Tensor, total: float | None, bounds: tuple[float, float]
) -> dict[str, dict[str, Any]]:
    """The paper's calibration, against a head trained on gold. A gold pair's margin comes from the other folds."""
    gold = np.flatnonzero(~np.isnan(table.gold))
    if len(gold) < GOLD_FOLDS:
        raise InputError(f"The paper's calibration needs a `gold` column with at least {GOLD_FOLDS} answers.")

    def margins_from(rows: Array) -> Array:
        learner = DualActiveLearner(z)
        learner.update(rows, np.zeros(len(rows)), table.gold[rows])
        return host(z @ learner.theta)

    margins = margins_from(gold)
    for fold in range(GOLD_FOLDS):
        inside = gold[table.prompts[gold] % GOLD_FOLDS == fold]
        margins[inside] = margins_from(np.setdiff1d(gold, inside))[inside]
    pairs, seats = np.nonzero(~np.isnan(table.answers))
    shape = len(table.teachers), len(table.category_names)
    beta = calibrate_rationality(
        margins[pairs], seats, table.categories[pairs], table.answers[pairs, seats], shape, total, bounds
    )
    return _ratings(table, host(beta))


def _own_shares(table: VoteTable) -> Array:
    """[m, g]: how each teacher's votes divide among categories. It is not rated on those it never saw."""
    counts = (~np.isnan(table.answers)).T @ np.eye(len(table.category_names))[table.categories]
    return counts / counts.sum(1, keepdims=True)


def _ratings(table: VoteTable, beta: Array) -> dict[str, dict[str, Any]]:
    overall = (beta * _own_shares(table)).sum(1)
    return {
        table.teachers[seat]: {
            "overall": round(float(overall[seat]), 4),
            "categories": dict(zip(table.category_names, beta[seat].round(4).tolist(), strict=True)),
            "votes": int((~np.isnan(table.answers[:, seat])).sum()),
        }
        for seat in np.argsort(-overall)
    }
