"""All that is fixed for a learner, checked once.

Shapes throughout `design` use these letters: n pairs, d features, m teachers, g categories, t labels, and k for some
of the pairs. A *cell* is one teacher in one category, numbered teacher * g + category.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.inference import typical_rationality
from dal_trl.design.strategies import SelectionRule
from dal_trl.design.terms import Terms


@dataclass(frozen=True)
class LearnerConfig:
    """`DualActiveLearner` describes those that are not listed here.

    Attributes:
        known_rationality: [m, g], NaN where it is to be learned.
        is_anchored: false where teachers are only taken as trusted because nobody has been named.
        style: gives [k, s] for pairs [k], with each column scaled to a root mean square of 1.
        column_kinds: [d], which columns are features and which are signals.
        prior_precision: None where it is learned.
        random_order: the pairs in the order in which a fair sample takes them.
    """

    categories: Array
    copies: Array
    gold: Labels
    style: Callable[[Array], Array]
    known_rationality: Array
    trusted: Array
    is_anchored: bool
    terms: Terms
    column_kinds: Array
    prior_precision: float | None
    prior_mean: Array | None
    judges_mean: Array | None
    exact: bool
    rule: SelectionRule
    random_order: Array
    min_confidence: float
    seed: int

    @property
    def goal(self) -> str:
        return self.rule.goal

    @property
    def shape(self) -> tuple[int, int]:
        """(m, g)."""
        teachers, categories = self.known_rationality.shape
        return teachers, categories

    @cached_property
    def has_judges(self) -> bool:
        return not self.trusted.all()

    @cached_property
    def typical_rationality(self) -> float:
        """That of the trusted teachers, which is the unit of the reward."""
        return typical_rationality(self.known_rationality[self.trusted])

    @cached_property
    def rates_the_trusted(self) -> bool:
        """Whether the trusted teachers have a table to learn. One cell alone only sets the scale."""
        known = self.known_rationality[self.trusted]
        return known.size > 1 and bool(np.isnan(known).any())

    @cached_property
    def category_share(self) -> Array:
        """[g]: each category's share of the pool."""
        return np.bincount(self.categories, minlength=self.shape[1]) / len(self.categories)

    def cell_of(self, teachers: Array, categories: Array) -> Array:
        return teachers * self.shape[1] + categories

    def cells(self, labels: Labels) -> Array:
        """[t]: the cell of each label."""
        return self.cell_of(labels.teachers, self.categories[labels.pairs])

    def trusted_among(self, labels: Labels) -> Labels:
        return labels[self.trusted[labels.teachers]]

    def judged_among(self, labels: Labels) -> Labels:
        return labels[~self.trusted[labels.teachers]]
