"""The paper's model: teachers share one reward, and differ only in how rational they are."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.head.carried import CarriedFit, Fit
from dal_trl.design.labels import Labels
from dal_trl.design.rationality.belief import Belief
from dal_trl.design.rationality.table import RationalityTable
from dal_trl.design.verdicts.owner import Setting, Verdicts

# In fast mode on a large pool, teachers are rated anew once the labels have grown by this factor.
RATING_GROWTH = 1.06
SAMPLE = 512


class SharedReward:
    """A head and the table of its teachers, each fitted given the other.

    `frozen` holds the pairs that a backbone has been trained on, with the logits [k, h] that they had before.
    """

    def __init__(self, fit: Fit, ratings: RationalityTable, setting: Setting) -> None:
        self.fit, self.ratings, self.setting, self.labels = fit, ratings, setting, Labels()
        self.frozen: tuple[Array, Array] = np.empty(0, np.int64), np.empty((0, 1))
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

    @property
    def skill(self) -> Array:
        """[m, g]: how far each teacher is from guessing, with a category's best at 1: the head may be weak there."""
        beyond_chance = np.tanh(self.table / self.ratings.typical / 2)
        best = beyond_chance.max(0)
        return np.where(beyond_chance == best, 1, beyond_chance / np.maximum(best, 0.05))

    @cached_property
    def verdicts(self) -> Verdicts:
        logits, frozen = self.logits(), self.frozen

        def heads(pairs: Array) -> Array:
            return self.with_frozen(logits(pairs)[:, None], pairs, frozen)

        return Verdicts(self.setting, self.labels, heads, self.skill, self.fit.pool.sample(SAMPLE))

    def logits(self) -> Callable[[Array], Array]:
        """A typical teacher's logit for any pair, under a head that saw no label on that pair."""
        fit, pairs = self.fit, self.labels.pairs
        margins = fit.pool.all_margins(fit.theta)
        if isinstance(fit, CarriedFit):
            margins[fit.pairs] = fit.left_out(with_gold=True)[0]
        else:
            margins[pairs] = fit.left_out()[0]
        return lambda some: self.ratings.typical * margins[some]

    @staticmethod
    def with_frozen(logits: Array, pairs: Array, frozen: tuple[Array, Array]) -> Array:
        place = looked_up(pairs, frozen[0], np.arange(len(frozen[0])), -1)
        logits[place >= 0] = frozen[1][place[place >= 0]]
        return logits

    def learn(self, new: Labels) -> None:
        vars(self).pop("verdicts", None)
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
        if self.setting.trusted.all():
            pairs, first = np.unique(self.labels.pairs, return_index=True)
            self.frozen = pairs, self.ratings.typical * self._frozen_margins[0][first, None]
        vars(self).pop("verdicts", None)
        self.fit = fit
        if len(self.labels):
            fit.add(self.labels, self.ratings.of_labels(self.labels))

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        mean, variance = self.fit.left_out()
        frozen = len(self._frozen_margins[0])
        mean[:frozen], variance[:frozen] = self._frozen_margins
        return mean, variance
