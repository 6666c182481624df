"""Which teacher has been asked about which pair. A query counts from when it is picked, answered or not."""

import copy

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.config import LearnerConfig

# A teacher that has passed this often in a category, and never answered there, is not taken through all of it.
PASSES_BEFORE_GIVING_UP = 100


class QueryCounts:
    """
    Attributes:
        by_teacher: [m].
        trusted_by_pair, judged_by_pair: [n], the queries to trusted teachers and to judges.
        has_given_up: [m, g], where a teacher has only ever passed.
    """

    def __init__(self, config: LearnerConfig) -> None:
        self.config = config
        self.by_teacher = np.zeros(config.shape[0], np.int64)
        self.has_given_up = np.zeros(config.shape, bool)
        self._by_cell = np.zeros(config.shape, np.int64)
        self._passes_by_cell = np.zeros(config.shape, np.int64)
        # These are as long as the pool, but pages of zeros take no memory until they are written to.
        self.trusted_by_pair = np.zeros(len(config.categories), np.int32)
        self.judged_by_pair = np.zeros(len(config.categories), np.int32)
        self._by_slot = np.zeros(config.terms.is_offered.shape, np.int32)
        self._is_passed = np.zeros(config.terms.is_offered.shape, bool)

    @property
    def spend(self) -> float:
        return float((self.by_teacher * self.config.terms.cost).sum())

    @property
    def passes(self) -> Array:
        """[m]."""
        return self._passes_by_cell.sum(1)

    def add(self, pairs: Array, teachers: Array, change: int = 1) -> None:
        is_trusted = self.config.trusted[teachers]
        np.add.at(self.by_teacher, teachers, change)
        np.add.at(self._by_cell, (teachers, self.config.categories[pairs]), change)
        np.add.at(self.trusted_by_pair, pairs[is_trusted], change)
        np.add.at(self.judged_by_pair, pairs[~is_trusted], change)
        np.add.at(self._by_slot, self.config.terms.slots_of(pairs, teachers), change)

    def add_passes(self, pairs: Array, teachers: Array) -> None:
        self._is_passed[self.config.terms.slots_of(pairs, teachers)] = True
        np.add.at(self._passes_by_cell, (teachers, self.config.categories[pairs]), 1)
        self.has_given_up |= (self._passes_by_cell >= PASSES_BEFORE_GIVING_UP) & (self._by_cell == 0)

    def draft(self) -> "QueryCounts":
        """A copy for a batch to `add` its picks to. It shares the passes, which a batch does not change."""
        asked = np.flatnonzero(np.logical_or(self.trusted_by_pair, self.judged_by_pair))
        draft = copy.copy(self)
        draft.by_teacher = self.by_teacher.copy()
        draft._by_cell = self._by_cell.copy()
        draft.trusted_by_pair = _copy_of_rows(self.trusted_by_pair, asked)
        draft.judged_by_pair = _copy_of_rows(self.judged_by_pair, asked)
        draft._by_slot = _copy_of_rows(self._by_slot, asked)
        return draft

    def is_untaken(self, pairs: Array) -> Array:
        """[k, c]: whether each slot is on offer, has not been passed on, and is allowed by the rule on repeats."""
        terms = self.config.terms
        is_untaken = terms.is_offered[pairs] & ~self._is_passed[pairs]
        if terms.repeats == "never":
            is_untaken &= (self.trusted_by_pair[pairs] + self.judged_by_pair[pairs] == 0)[:, None]
        elif terms.repeats == "other_teacher":
            is_untaken &= self._by_slot[pairs] == 0
        return is_untaken

    def are_new_to_the_trusted(self, pairs: Array) -> Array:
        """[k]: whether none of them has had each pair, or passed on it."""
        is_trusted = self.config.trusted[self.config.terms.slot_teachers[pairs]]
        return (self.trusted_by_pair[pairs] == 0) & ~(self._is_passed[pairs] & is_trusted).any(1)

    def may_get_a_trusted_label(self, pairs: Array) -> Array:
        """[k]: whether a trusted teacher has each pair, or could be asked about it if there were money."""
        config = self.config
        is_willing = (config.trusted & (config.terms.capacity > 0))[:, None] & ~self.has_given_up
        willing_slots = is_willing[config.terms.slot_teachers[pairs], config.categories[pairs, None]]
        return (self.trusted_by_pair[pairs] > 0) | (willing_slots & self.is_untaken(pairs)).any(1)

    def fair_sample(self) -> Array:
        """The pairs of the random order that the trusted were asked, up to the first one that was skipped.

        A pair is skipped if they could have been asked about it, and were not.
        """
        order = self.config.random_order
        is_skipped = self.are_new_to_the_trusted(order) & self.may_get_a_trusted_label(order)
        return order[(self.trusted_by_pair[order] > 0) & (np.cumsum(is_skipped) == 0)]


def _copy_of_rows(counts: Array, rows: Array) -> Array:
    """A copy of counts that are 0 outside `rows`, which leaves its other pages untouched."""
    copied = np.zeros(counts.shape, counts.dtype)
    copied[rows] = counts[rows]
    return copied
