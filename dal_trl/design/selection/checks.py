"""Queries that are bought to rate a teacher: on pairs that have gold, or a trusted teacher's vote."""

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.selection.availability import Openings
from dal_trl.design.selection.loop import Shortlist
from dal_trl.design.selection.search import Search

# The last pair's gain is lower than the first's by this share, which orders the pairs and not the teachers.
ORDERING_SHARE = 1e-4


class Checks:
    """Each teacher gets the `wanted` [m] number of `pairs`, in their order, so that teachers meet on the same ones.

    `done` [m] counts those that it has had. The next goes to whoever has had the least spent on them, while the
    `money` lasts.
    """

    weighs_cost = True

    def __init__(self, pairs: Array, wanted: Array, done: Array, money: float, rng: np.random.Generator) -> None:
        self._pairs = pairs
        self._wanted = wanted
        self._done = done.copy()
        self._money = money
        self._rng = rng

    def shortlist(self, search: Search, wanted: int, pending: Array) -> Shortlist:
        def gains(members: Array, openings: Openings) -> Array:
            money_left = self._money - np.minimum(self._done, self._wanted) @ search.price
            is_owed = (self._done < self._wanted) & (search.price <= money_left)
            of_teachers = np.where(is_owed, 1 / (self._done + 1), -np.inf)
            of_pairs = 1 - ORDERING_SHARE * members / len(members)
            return of_teachers[openings.teachers] * of_pairs[:, None]

        def observe(member: int, teacher: int) -> None:
            self._done[teacher] += 1

        return Shortlist(self._pairs, gains, self._rng, observe)
