"""The paper's model: teachers share one reward, and differ only in how rational they are."""

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.head.carried import Fit
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Belief
from dal_trl.design.rationality.table import RationalityTable

# In fast mode on a large pool, teachers are rated anew once the labels have grown by this factor.
RATING_GROWTH = 1.06


class SharedReward:
    """A head and the table of its teachers, each fitted given the other."""

    def __init__(self, fit: Fit, ratings: RationalityTable) -> None:
        self.fit, self.ratings, self.labels = fit, ratings, Labels()
        self._rated_at = 0
        self._frozen_margins = np.empty(0), np.empty(0)

    @property
    def table(self) -> Array:
        return self.ratings.table

    @property
    def belief(self) -> Belief:
        return self.ratings.belief

    @property
    def flagged(self) -> dict[int, str]:
        return self.ratings.flagged

    def learn(self, new: Labels) -> None:
        self.labels = labels = self.labels + new
        self.fit.add(labels, self.ratings.of_labels(labels))
        is_due = self.fit.exact or not self.fit.pool.is_large or len(labels) >= RATING_GROWTH * self._rated_at
        if self.ratings.is_learned and len(new) and is_due:
            self._rated_at = len(labels)
            # Head and table lean on each other: after a large batch they need a few turns to agree.
            for _ in range(3 if len(new) > 100 and 2 * len(new) > len(labels) else 1):
                sign = self.ratings.learn(labels, *self.out_of_sample_margins())
                self._frozen_margins[0][:] *= sign
                self.fit.reweigh(self.ratings.of_labels(labels))

    def move_to(self, fit: Fit) -> None:
        """Go on with a new fit, on features that were trained on the labels. Those keep the margins they had."""
        self._frozen_margins = self.out_of_sample_margins()
        self.fit = fit
        if len(self.labels):
            fit.add(self.labels, self.ratings.of_labels(self.labels))

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        mean, variance = self.fit.left_out()
        frozen = len(self._frozen_margins[0])
        mean[:frozen], variance[:frozen] = self._frozen_margins
        return mean, variance
