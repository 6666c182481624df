"""A run's pool and teachers as the arrays that the learner takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.style import STYLES, style_of
from dal_trl.design.arrays import Array
from dal_trl.labelling.choosing.groups import picks_a_question, question_cost
from dal_trl.labelling.index import RunIndex

# Past this many teachers, who can be asked about what is kept as a sparse matrix.
CROWD = 32


def learner_arguments(
    index: RunIndex, trusted: list[bool] | None, worthless: Sequence[int], goal: str
) -> dict[str, Any]:
    """Nobody is asked about the records `worthless`, or about a copy of another record."""
    pool = index.pool
    pairs_per_record = np.array(pool.counts)
    is_worth_asking = ~np.isin(np.arange(len(pool)), worthless)
    rows_per_record = np.where(is_worth_asking, index.copies.rows_per_record, 0)
    offered = sparse.csr_array(index.offered.multiply(rows_per_record[:, None] > 0))
    if len(index.names) > CROWD:
        available = offered[np.repeat(np.arange(len(pool)), pairs_per_record)]
    else:
        available = np.repeat(offered.toarray(), pairs_per_record, 0)
    gold = [record.gold for record in pool]
    return {
        "categories": np.repeat(index.category_of_row, pairs_per_record),
        "rationality": index.known_rationality(),
        "cost": _costs(index, trusted, goal),
        "capacity": _capacities(index),
        "available": available,
        "gold": None if set(gold) == {None} else np.repeat(np.array(gold, float), pairs_per_record),
        "copies": np.repeat(rows_per_record, pairs_per_record),
        "trusted": trusted,
        "style": PairStyles(pool),
    }


class PairStyles:
    """b's style less a's [k, s], for pairs by their places. A response is measured when it is first wanted."""

    def __init__(self, pool: PairPool) -> None:
        self._pool = pool
        self._of_responses = np.full((sum(pool.sizes), len(STYLES)), np.nan)

    def __call__(self, places: Array) -> Array:
        rows, a, b = self._pool.numbers.located(places)
        first = self._pool.numbers.first_response
        for row in np.unique(rows[np.isnan(self._of_responses[first[rows], 0])]).tolist():
            sides = self._pool[row].sides
            self._of_responses[first[row] : first[row] + len(sides)] = [style_of(side) for side in sides]
        return self._of_responses[first[rows] + b] - self._of_responses[first[rows] + a]


def _costs(index: RunIndex, trusted: list[bool] | None, goal: str) -> Array:
    """Of teachers who are only in the ledger, a judge's labels have cost nothing, and any other's count as 1."""
    costs = np.ones(len(index.names))
    if trusted and any(trusted):
        costs[~np.array(trusted)] = 0
    for teacher_index, teacher in enumerate(index.teachers):
        costs[teacher_index] = question_cost(teacher, index.pool)
        if teacher.takes_groups:
            costs[teacher_index] /= picks_a_question(teacher, index.pool, goal)
    return costs


def _capacities(index: RunIndex) -> Array:
    """The learner counts the labels that it is shown against capacity. The ledger knows which were really bought."""
    capacity = index.capacity.copy()
    capacity[[place for place, teacher in enumerate(index.teachers) if teacher.takes_groups]] = np.inf
    for entry in index.entries:
        if entry.is_committed or entry.preference is not None:
            is_shown = index.pool.place(entry.pair_id) is not None and not entry.withdrawn
            capacity[index.teacher_index[entry.teacher]] += is_shown - entry.is_committed
    return np.maximum(capacity, 0)
