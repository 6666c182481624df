"""The teachers' terms: what each costs, how many labels it gives, and which pairs it can be asked about."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dal_trl.design.arrays import Array, check_choice, host
from dal_trl.errors import InputError

REPEATS = ("other_teacher", "never", "always")
# A free teacher is ranked as costing this share of the dearest, so that gain still orders its pairs.
FREE_PRICE_SHARE = 1e-6


@dataclass(frozen=True)
class Terms:
    """Each pair has c *slots* for teachers. In a crowd c is the most that any pair has, and else it is m. So work
    follows the votes that are on offer, and not pairs times teachers.

    Attributes:
        cost, capacity: [m].
        price: [m], the cost that gains are divided by, which is never 0.
        slot_teachers, is_offered: [n, c], the teacher in each slot, and whether it can be asked about that pair.
        can_be_asked: [m], whether there is any pair for the teacher.
    """

    repeats: str
    cost: Array
    price: Array
    capacity: Array
    slot_teachers: Array
    is_offered: Array
    can_be_asked: Array

    def slots_of(self, pairs: Array, teachers: Array) -> tuple[Array, Array]:
        """An index into an [n, c] array, for those of these queries that have a slot."""
        queries, slots = np.nonzero(self.slot_teachers[pairs] == teachers[:, None])
        return pairs[queries], slots


def checked_terms(pairs: int, teachers: int, repeats: str, cost: Any, capacity: Any, available: Any) -> Terms:
    """The last four arguments are `DualActiveLearner`'s."""
    check_choice("repeats", repeats, REPEATS)
    cost = _per_teacher(cost, teachers, "cost", 1.0)
    if not np.isfinite(cost).all():
        raise InputError("`cost` must be finite.")
    price = np.maximum(cost, FREE_PRICE_SHARE * (cost.max() or 1.0))
    capacity = _per_teacher(capacity, teachers, "capacity", np.inf)

    slot_teachers = np.broadcast_to(np.arange(teachers), (pairs, teachers))
    if available is None:
        is_offered = np.broadcast_to(True, (pairs, teachers))
        return Terms(repeats, cost, price, capacity, slot_teachers, is_offered, np.ones(teachers, bool))
    is_offered = available if sparse.issparse(available) else host(available, bool).copy()
    if is_offered.shape != (pairs, teachers):
        raise InputError(f"`available` must be [{pairs} pairs, {teachers} teachers], got {is_offered.shape}.")
    if sparse.issparse(available):
        slot_teachers, is_offered = _slots_of_a_crowd(available)
    can_be_asked = np.bincount(slot_teachers[is_offered], minlength=teachers) > 0
    return Terms(repeats, cost, price, capacity, slot_teachers, is_offered, can_be_asked)


def _slots_of_a_crowd(available: Any) -> tuple[Array, Array]:
    matrix = sparse.csr_array(available, dtype=bool, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    counts = np.diff(matrix.indptr)
    is_offered = np.arange(max(counts.max(), 1)) < counts[:, None]
    slot_teachers = np.zeros(is_offered.shape, np.int32)
    slot_teachers[is_offered] = matrix.indices
    return slot_teachers, is_offered


def _per_teacher(values: Any, teachers: int, name: str, default: float) -> Array:
    if values is None:
        return np.full(teachers, default)
    if isinstance(values, list | tuple):
        values = [default if value is None else value for value in values]
    array = host(values)
    if array.shape != (teachers,) or not (array >= 0).all():
        raise InputError(f"`{name}` must be one number, 0 or more, for each of the {teachers} teachers; got {values}.")
    return array
