"""The budgets, held against what the pool and the teachers can supply."""

import math
from collections.abc import Sequence

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.errors import InputError, PoolExhaustedError
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.settings import RunSettings
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher


def label_limit(settings: RunSettings, index: RunIndex) -> float:
    """The most labels to buy. It is infinite if only cost, or a promise, sets the end."""
    # A growing pool may be open with its money spent, and what a priced question costs changes with its texts.
    is_priced_online = index.grows and any(teacher.price for teacher in index.teachers)
    if (
        settings.cost_budget is not None
        and not is_priced_online
        and settings.cost_budget < min(teacher.cost for teacher in index.teachers)
    ):
        raise InputError(f"`cost_budget` is {settings.cost_budget:g}, less than any teacher's cost. Raise it.")
    if settings.ask_share is not None and not index.grows:
        raise InputError("`ask_share` is for ActiveReward. For a pool, set `label_budget` or `cost_budget` instead.")
    supply = _supply(index, settings.repeats)
    if not supply:
        raise PoolExhaustedError("No teacher can answer any pair. Check their `capacity` and `categories`.")

    if settings.label_budget is not None:
        if settings.label_budget > supply and settings.max_error is None:
            raise PoolExhaustedError(
                f"`label_budget` is {settings.label_budget}, but the pool of {index.pool.pair_count} pairs and its "
                f"teachers can give at most {supply:.0f} labels. Lower the budget, or add pairs, teachers or capacity."
            )
        return settings.label_budget
    if settings.counts_its_own_labels or (index.grows and settings.ask_share is not None):
        return math.inf
    if settings.cost_budget is not None or settings.max_error is not None:
        if supply == math.inf and not all(teacher.cost for teacher in index.teachers):
            raise InputError("A free teacher would never run out of pairs to be asked. Set `label_budget`.")
        return math.inf
    if index.grows or not all(isinstance(teacher, RecordedTeacher) for teacher in index.teachers):
        other_way = " Or set `max_error`." if settings.goal == "labels" else ""
        raise InputError(f"There is no budget. Set `label_budget`, `cost_budget` or both.{other_way}")
    # The dataset answers by itself: one label a pair, or n - 1 for a prompt with n responses.
    return min(supply, sum(index.pool.sizes) - len(index.pool))


def planned_labels(settings: RunSettings, index: RunIndex) -> int:
    """About how many labels the budgets will buy, which sets the number of rounds."""
    affordable = affordable_labels(settings, index.teachers)
    return math.ceil(min(label_limit(settings, index), affordable, _supply(index, settings.repeats)))


def affordable_labels(settings: RunSettings, teachers: Sequence[Teacher]) -> float:
    """About how many the `cost_budget` pays for."""
    costs = np.array([teacher.cost for teacher in teachers])
    if settings.cost_budget is None or not costs.any():
        return math.inf
    if settings.tune != "head" and costs.all():
        # A backbone needs steps for all the cheap labels too, so its plan has each teacher take an equal spend.
        harmonic_mean = len(costs) / (1 / costs).sum()
        return settings.cost_budget / harmonic_mean
    return settings.cost_budget / costs.mean()


def labels_left(index: RunIndex, repeats: str) -> Array:
    """[teachers]: the most that each could still give, whatever the budget."""
    if repeats == "always":
        unasked = np.where(index.offered.sum(0) > 0, np.inf, 0)
    else:
        unasked = index.offered.T @ np.array(index.pool.counts, float)
        for _, teacher in _used_queries(index):
            unasked[index.teacher_index[teacher]] -= 1
    bought_from = [index.teacher_index[entry.teacher] for entry in index.entries if entry.is_committed]
    capacity_left = index.capacity - np.bincount(bought_from, minlength=len(index.names))
    return np.maximum(np.minimum(unasked, capacity_left), 0)


def _supply(index: RunIndex, repeats: str) -> float:
    """An upper bound on the labels that the pool can yield, those that are bought included."""
    if index.grows:
        return math.inf
    left = float(labels_left(index, repeats).sum())
    if repeats == "never":
        has_a_teacher = np.diff(index.offered.indptr) > 0
        used_pairs = {pair_id for pair_id, _ in _used_queries(index)}
        left = min(left, max(float(index.pool.numbers.counts @ has_a_teacher) - len(used_pairs), 0))
    return sum(entry.is_committed for entry in index.entries) + left


def _used_queries(index: RunIndex) -> set[tuple[str, str]]:
    """The pair and teacher of each query on this pool that is answered or outstanding."""
    return {
        (entry.pair_id, entry.teacher)
        for entry in index.entries
        if (entry.is_committed or not entry.requested)
        and not entry.may_be_asked_again
        and index.pool.place(entry.pair_id) is not None
    }
