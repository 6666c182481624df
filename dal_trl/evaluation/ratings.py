"""Rating teachers from votes that are already held."""

from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from dal_trl.design.arguments import trusted_mask
from dal_trl.design.arrays import Array, host
from dal_trl.design.calibration import calibrate_rationality
from dal_trl.design.labels import Labels
from dal_trl.design.learner import DualActiveLearner
from dal_trl.design.rationality.inference import estimate_rationality
from dal_trl.design.rationality.screening import screen_teachers
from dal_trl.errors import InputError
from dal_trl.evaluation.biases import biases_in_votes
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.vote_table import VoteTable

INTERVAL = (0.05, 0.95)
GOLD_FOLDS = 5
# A head that predicts fewer of the labels than this is weak; this many gold or shared pairs rate a teacher without it.
STRONG_HEAD, ENOUGH_CHECKS = 0.8, 30


def rate_teachers(table: VoteTable, z: Tensor | None = None, trusted: Any = None) -> dict[str, dict[str, Any]]:
    """Rationality by teacher, best first, with 90% intervals; its mean size is 1. Features `z` add evidence.

    With `trusted` [m], only their votes and gold say which response is better, and the others are held against that.
    """
    pairs, teacher_indices, count = table.pair, table.teacher_index, len(table.teachers)
    trusted = trusted_mask(trusted, count, not np.isnan(table.gold).all())
    votes, gold = Labels.checked(pairs, teacher_indices, table.y, weight=table.weight[pairs]), table.gold[pairs]
    if z is None and len(np.unique(pairs)) == len(pairs) and np.isnan(gold).all():
        raise InputError(
            "No pair has two votes or gold, so the votes alone cannot tell teachers apart. Add overlap or a `gold` "
            "column, or pass --model_name_or_path."
        )
    margins, is_weak = None, np.zeros(count, bool)
    if z is not None:
        offered = sparse.csr_array((np.ones(len(pairs)), (pairs, teacher_indices)), shape=(len(z), count))
        about = {"gold": table.gold, "trusted": trusted, "style": table.style, "available": offered}
        learner = DualActiveLearner(z, table.categories, num_teachers=count, **about)
        learner.update(pairs, teacher_indices, table.y, weight=table.weight[pairs])
        margins = learner.out_of_sample_margins()
        is_weak = rests_on_weak_head(learner.labels, margins[0], np.flatnonzero(~np.isnan(table.gold)), trusted)
    unknown = np.full((count, len(table.category_names)), np.nan)
    belief = estimate_rationality(
        votes, table.categories[pairs], unknown, gold, margins, trusted[teacher_indices], against_head=False
    )
    share = _own_shares(table)
    ratings = _ratings(table, belief.mean)
    overall, cells = (
        np.stack([one.quantile(level) for level in INTERVAL], -1) for one in (belief.overall(share), belief)
    )
    flags = screen_teachers(votes, belief, share, np.ones(count, bool))
    biases = {} if trusted.all() else biases_in_votes(table, trusted, (belief.mean * share).sum(1))
    for teacher_index, name in enumerate(table.teachers):
        intervals = _by_category(table, cells[teacher_index].round(3), share[teacher_index])
        ratings[name] |= {
            "interval": overall[teacher_index].round(3).tolist(),
            "intervals": intervals,
            "flag": flags.get(teacher_index),
        }
        ratings[name] |= {
            "trusted": bool(trusted[teacher_index]),
            "taste": biases.get(teacher_index),
            "rests_on_weak_head": bool(is_weak[teacher_index]),
        }
    return ratings


def rests_on_weak_head(labels: Labels, out_of_sample: Array, gold_pairs: Array, trusted: Array) -> Array:
    """[m]: whether most of a teacher's labels can be checked only against a head that is often wrong itself."""
    teachers, decided = len(trusted), (labels.y != 0.5) & trusted[labels.teachers]
    if not decided.any() or hits(out_of_sample * (labels.y - 0.5))[decided].mean() >= STRONG_HEAD:
        return np.zeros(teachers, bool)
    _, pair, votes = np.unique(labels.pairs, return_inverse=True, return_counts=True)
    is_checked = (votes[pair] > 1) | np.isin(labels.pairs, gold_pairs)
    checked, given = (np.bincount(labels.teachers, weights, teachers) for weights in (is_checked, None))
    return (checked < given / 2) & (checked < ENOUGH_CHECKS)


def calibrate_teachers(
    table: VoteTable, z: Tensor, total: float | None, bounds: tuple[float, float]
) -> dict[str, dict[str, Any]]:
    """The paper's calibration, against a head trained on gold. A gold pair's margin comes from the other folds."""
    gold = np.flatnonzero(~np.isnan(table.gold))
    if len(gold) < GOLD_FOLDS:
        raise InputError(
            f"The paper's calibration needs a `gold` column with at least {GOLD_FOLDS} answers, and the file has "
            f"{len(gold)}. Add some, or leave out --method."
        )

    def margins_from(rows: Array) -> Array:
        learner = DualActiveLearner(z)
        learner.update(rows, np.zeros(len(rows)), table.gold[rows])
        return host(z @ learner.theta)

    margins = margins_from(gold)
    for fold in range(GOLD_FOLDS):
        inside = gold[table.prompts[gold] % GOLD_FOLDS == fold]
        margins[inside] = margins_from(np.setdiff1d(gold, inside))[inside]
    shape = len(table.teachers), len(table.category_names)
    beta = calibrate_rationality(
        margins[table.pair], table.teacher_index, table.categories[table.pair], table.y, shape, total, bounds
    )
    return _ratings(table, host(beta), everywhere=True)


def _own_shares(table: VoteTable) -> Array:
    """[m, g]: how each teacher's votes divide among categories. It is not rated on those it never saw."""
    counts = np.zeros((len(table.teachers), len(table.category_names)))
    np.add.at(counts, (table.teacher_index, table.categories[table.pair]), 1)
    return counts / counts.sum(1, keepdims=True).clip(min=1)


def _by_category(table: VoteTable, values: Array, share: Array) -> dict[str, Any]:
    return {table.category_names[column]: values[column].tolist() for column in np.flatnonzero(share)}


def _ratings(table: VoteTable, beta: Array, everywhere: bool = False) -> dict[str, dict[str, Any]]:
    share, votes = _own_shares(table), np.bincount(table.teacher_index, minlength=len(beta))
    overall = (beta * share).sum(1)
    return {
        table.teachers[teacher_index]: {
            "overall": round(float(overall[teacher_index]), 4),
            "categories": _by_category(table, beta[teacher_index].round(4), share[teacher_index] + everywhere),
            "votes": int(votes[teacher_index]),
        }
        for teacher_index in np.argsort(-overall)
    }
