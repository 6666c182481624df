"""The reward follows the trusted teachers. Every other teacher is a judge, and is rated by agreeing with them.

The judges share one head, fitted to their votes beside a taste for style and for a side. Only the head can carry over
to the reward: `design.head.carried` has that half of the model, and `design.verdicts` the other.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from dal_trl.design.arrays import Array, host, looked_up
from dal_trl.design.head.carried import Carried, CarriedFit
from dal_trl.design.head.fit import HeadFit
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool, StyledPool
from dal_trl.design.rationality.belief import BETA_GRID, Belief, Votes, bump
from dal_trl.design.rationality.screening import CONFIDENCE, FEWEST_VOTES, UNLIKE, WRONG, one_sided
from dal_trl.design.rationality.shared import SAMPLE, SharedReward
from dal_trl.design.rationality.table import RationalityTable
from dal_trl.design.verdicts.owner import Setting, Verdicts
from dal_trl.design.verdicts.panel import signed, vote_scales
from dal_trl.errors import InputError

# How far the judges' head is expected to carry over, for each unit of the best judge's agreement above chance.
CARRIED_PER_AGREEMENT, MOST_CARRIED = 1.6, 0.6
USELESS_AGREEMENT = 0.15

NewFit = Callable[[Pool, RationalityTable, Carried], CarriedFit]


class TrustedReward:
    """Stands where a `SharedReward` does. `people` is the trusted teachers' own, which numbers them as in `seats`."""

    def __init__(self, pool: Pool, known: Array, setting: Setting, new_fit: NewFit) -> None:
        self.labels, self.setting, self._known = Labels(), setting, known
        self.seats = np.flatnonzero(setting.trusted)
        own = known[self.seats] if len(self.seats) else np.ones((1, known.shape[1]))
        self.ratings = RationalityTable(own, setting.categories, setting.gold)
        self.carried = Carried(self._judges_head(pool), MOST_CARRIED, MOST_CARRIED)
        self.people = SharedReward(new_fit(pool, self.ratings, self.carried), self.ratings, setting)
        self.judged: Array = np.empty(0, np.int64)  # the pair of each row of the judges' head
        self._refit_verdicts()

    @property
    def fit(self) -> CarriedFit:
        assert isinstance(fit := self.people.fit, CarriedFit)
        return fit

    def learn(self, new: Labels) -> None:
        self.labels += new
        theirs = new[self.setting.trusted[new.teachers]]
        theirs = replace(theirs, teachers=np.searchsorted(self.seats, theirs.teachers))
        # The heads and the ratings lean on each other: after a large batch they need a second turn to agree.
        for turn in range(2 if len(new) > 100 and 2 * len(new) > len(self.labels) else 1):
            self._fit_judges()
            self.people.learn(Labels() if turn else theirs)
            self._refit_verdicts()

    def move_to(self, pool: Pool, new_fit: NewFit) -> None:
        """Go on with features that were trained on the labels. Those keep the margins they had."""
        pairs = np.unique(self.labels.pairs)
        self.people.frozen = pairs, self._heads()(pairs)
        self.carried.head = self._judges_head(pool)
        self._fit_judges()
        self.people.move_to(new_fit(pool, self.ratings, self.carried))
        self._refit_verdicts()

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        labels, fit = self.labels, self.fit
        pairs, place = np.unique(labels.pairs, return_inverse=True)
        variance = host(fit.covariance.variance(fit.pool.rows(pairs, fit.dtype)))[place]
        mean, trusted = self._heads()(pairs)[place, 0] / self.ratings.typical, self.setting.trusted[labels.teachers]
        variance[trusted] = self.people.out_of_sample_margins()[1]
        return mean, variance

    @property
    def overall(self) -> tuple[Array, Array]:
        """[m]: each judge's agreement above chance over the pool, from -1 to 1, and its standard deviation."""
        share = self.ratings.category_share * ~self.setting.trusted[:, None]
        return (self.verdicts.agreement * share).sum(1), (self.verdicts.agreement_error * share).sum(1)

    @property
    def weights(self) -> Array:
        """[m, g]: the beta of a judge's vote under the judges' head. The best judge's is about 1."""
        learned = self.verdicts.agreement / max(np.abs(self.overall[0]).max(), 0.02)
        given = self._known / (np.nan_to_num(self._known[~self.setting.trusted]).max() or 1)
        return np.where(np.isnan(given), learned.clip(-1.5, 1.5), given)

    @cached_property
    def table(self) -> Array:
        """A judge who always agrees with the trusted has their typical rationality."""
        table = self.ratings.typical * self.verdicts.agreement
        table[self.seats] = self.people.table[: len(self.seats)]
        return table

    @cached_property
    def belief(self) -> Belief:
        people, shape, seats = self.people.belief, self._known.shape, self.seats
        # The grid is only a carrier here: its standard normal is stretched to each cell's mean and spread.
        probability, levels = np.tile(bump(0.0, 1.0), (*shape, 1)), np.tile(bump(0.0, 1.0), (shape[0], 1))
        values = self.table[..., None] + self.ratings.typical * self.verdicts.agreement_error[..., None] * BETA_GRID
        if len(seats):
            probability[seats], values[seats] = people.probability, people.values
            levels[seats] = people.level_probability
        counts = np.bincount(self.setting.cells(self.labels), minlength=math.prod(shape)).reshape(shape)
        return replace(people, probability=probability, values=values, counts=counts, level_probability=levels)

    @cached_property
    def flagged(self) -> dict[int, str]:
        labels, (mean, error), count = self.labels, self.overall, len(self._known)
        enough = (np.bincount(labels.teachers, minlength=count) >= FEWEST_VOTES) & ~self.setting.trusted
        best = np.maximum(mean, (self.verdicts.agreement - self.verdicts.agreement_error).max(1))
        reasons: dict[int, str] = {}
        for limit, reason in ((USELESS_AGREEMENT, UNLIKE), (-0.05, WRONG)):
            is_below = ndtr((limit - best) / (error + 1e-12)) > CONFIDENCE
            reasons |= dict.fromkeys(np.flatnonzero(enough & is_below).tolist(), reason)
        reasons |= {int(self.seats[seat]): reason for seat, reason in self.people.flagged.items()}
        votes = Votes(labels.pairs, labels.teachers, self.setting.categories[labels.pairs], labels.y)
        return reasons | one_sided(votes, np.flatnonzero(enough), count)

    def _fit_judges(self) -> None:
        """One row a pair, with the judges' weighted vote: what the features miss in a pair is then counted once."""
        votes = self.labels[~self.setting.trusted[self.labels.teachers]]
        if len(votes):
            pairs, first, row = np.unique(votes.pairs, return_index=True, return_inverse=True)
            weight, order = self.weights.ravel()[self.setting.cells(votes)], np.argsort(first)
            total = np.bincount(row, np.abs(weight)) + 1e-9
            y = (1 + np.bincount(row, weight * signed(votes, vote_scales(votes, len(self._known)))) / total) / 2
            merged = replace(votes[first], y=y, offset=np.zeros(len(pairs)))[order]
            self.carried.head.add(merged, (np.bincount(row, weight**2) / total)[order])
            self.judged = merged.pairs
        mean, error = self.overall
        best = np.abs(mean).argmax()
        self.carried.mean = min(CARRIED_PER_AGREEMENT * abs(mean[best]), MOST_CARRIED)
        self.carried.spread = min(CARRIED_PER_AGREEMENT * math.hypot(mean[best], error[best]), MOST_CARRIED)

    def _heads(self) -> Callable[[Array], Array]:
        """The trusted head's logit and the judges', for any pair, as if no label on that pair had been seen."""
        head, pool, order = self.carried.head, self.fit.pool, np.argsort(self.judged)
        own_part = (head.likelihood.margins(head.theta) - head.left_out()[0])[order]
        trusted, judged, theirs = self.people.logits(), self.judged[order], pool.all_margins(head.theta[: pool.width])
        carried, frozen = self.fit.carry_over[0] * self.ratings.typical, self.people.frozen

        def heads(pairs: Array) -> Array:
            own = looked_up(pairs, judged, own_part, 0)
            found = np.c_[trusted(pairs) - carried * own, theirs[pairs] - own]
            return SharedReward.with_frozen(found, pairs, frozen)

        return heads

    def _refit_verdicts(self) -> None:
        # The trusted are taken at their word, unless they are flagged or their rationality is given.
        skill = np.ones(self._known.shape)
        for place, seat in enumerate(self.seats.tolist()):
            if place in self.people.flagged or not np.isnan(self._known[seat]).any():
                skill[seat] = self.people.skill[place]
        self.verdicts = Verdicts(self.setting, self.labels, self._heads(), skill, self.fit.pool.sample(SAMPLE))
        for name in ("belief", "table", "flagged"):
            vars(self).pop(name, None)

    def _judges_head(self, pool: Pool) -> HeadFit:
        return HeadFit(StyledPool(pool, self.setting.style), None, None, 1.0, exact=False, cautious=False)


def trusted_mask(trusted: Any, teachers: int, has_gold: bool) -> Array:
    """[m]. Where there is nobody and no gold to hold a judge against, all share the reward, as if all were trusted."""
    if trusted is None:
        return np.ones(teachers, bool)
    mask = host(trusted)
    if mask.shape != (teachers,) or not np.isin(mask, (0, 1)).all():
        raise InputError(f"`trusted` must be true or false for each of the {teachers} teachers; got {trusted}.")
    return mask.astype(bool) if mask.any() or has_gold else np.ones(teachers, bool)


def standard_style(style: Any, size: int) -> Callable[[Array], Array]:
    """A function from pairs [k] to their style [k, s], each column scaled to a root mean square of 1."""
    if not callable(style):
        values = np.empty((size, 0)) if style is None else host(style)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != size or not np.isfinite(values).all():
            raise InputError(
                f"`style` must be finite, with a row for each of the {size} pairs; got {list(values.shape)}."
            )
        style = values.__getitem__
    sample = np.random.default_rng(0).choice(size, min(size, 4096), replace=False)
    spread = np.sqrt((style(sample) ** 2).mean(0))
    return lambda pairs: style(pairs) / np.where(spread > 0, spread, 1)
