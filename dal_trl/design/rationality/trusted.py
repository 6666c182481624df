"""The reward follows the trusted teachers. Every other teacher is a judge, with a head and a style of its own.

Judge j prefers b with probability sigmoid(beta[j, k] (w_j . z + g_j . style + side_j)). Only w_j can carry over to
the reward, as far as the trusted labels bear it out: `design.head.carried` has that half of the model.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.carried import CarriedFit
from dal_trl.design.head.fit import HeadFit
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool, StyledPool
from dal_trl.design.rationality.belief import BETA_GRID, Belief, Votes, bump
from dal_trl.design.rationality.screening import CONFIDENCE, FEWEST_VOTES, UNLIKE, USELESS_SHARE, WRONG, one_sided
from dal_trl.design.rationality.shared import SharedReward
from dal_trl.design.rationality.table import RationalityTable
from dal_trl.errors import InputError

# More judges than this are a crowd, whose members have too few labels for a head each. They share one.
MOST_HEADS = 16
SAMPLE = 256


@dataclass
class Source:
    """The teachers who share a head. In `model`, they are numbered by their place in `teachers`."""

    teachers: Array
    model: SharedReward

    def own(self, labels: Labels) -> Labels:
        mine = labels[np.isin(labels.teachers, self.teachers)]
        return replace(mine, teachers=np.searchsorted(self.teachers, mine.teachers))


class TrustedReward:
    """Stands where a `SharedReward` does. Its `table` gives a judge's rationality about the trusted reward."""

    def __init__(
        self,
        pool: Pool,
        ratings: RationalityTable,
        trusted: Array,
        style: Callable[[Array], Array],
        prior_precision: float | None,
        prior_mean: Array | None,
    ) -> None:
        self.labels, self.style, self._prior_precision = Labels(), style, prior_precision
        self._shape, self._categories, self.gold = ratings.known.shape, ratings.categories, ratings.gold
        others = np.flatnonzero(~trusted)
        self.judges = []
        for teachers in others[:, None] if len(others) <= MOST_HEADS else others[None]:
            own = RationalityTable(ratings.known[teachers], ratings.categories, Labels())
            self.judges.append(Source(teachers, SharedReward(self._judge_fit(pool, own), own)))
        known = ratings.known[trusted] if trusted.any() else np.ones((1, self._shape[1]))
        own = RationalityTable(known, ratings.categories, ratings.gold)
        self.people = Source(np.flatnonzero(trusted), SharedReward(self._trusted_fit(pool, own, prior_mean), own))

    @property
    def fit(self) -> CarriedFit:
        assert isinstance(fit := self.people.model.fit, CarriedFit)
        return fit

    def learn(self, new: Labels) -> None:
        self.labels += new
        for judge in self.judges:
            if len(own := judge.own(new)):
                judge.model.learn(own)
        self.people.model.learn(self.people.own(new))
        self._forget()

    def move_to(self, pool: Pool) -> None:
        for judge in self.judges:
            judge.model.move_to(self._judge_fit(pool, judge.model.ratings))
        self.people.model.move_to(self._trusted_fit(pool, self.people.model.ratings, None))
        self._forget()

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For a judge's label, the reward's margin less the share of it that this very label carried over."""
        labels, fit = self.labels, self.fit
        rows = fit.pool.rows(labels.pairs, fit.dtype)
        mean, variance = host(rows @ fit.theta), host(fit.covariance.variance(rows))
        for judge, carried in zip(self.judges, fit.carry_over[0], strict=True):
            own = judge.model.fit
            in_sample = own.likelihood.margins(own.theta) - own.left_out()[0]
            mean[np.isin(labels.teachers, judge.teachers)] -= carried * in_sample
        trusted = np.isin(labels.teachers, self.people.teachers)
        mean[trusted], variance[trusted] = self.people.model.out_of_sample_margins()
        return mean, variance

    @cached_property
    def sample(self) -> Array:
        """The pairs that stand for the pool where judges are rated."""
        size = self.fit.pool.size
        return np.random.default_rng(0).choice(size, min(size, SAMPLE), replace=False)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """For each judge, the mean and standard deviation of its logit's slope on theta . z over the pool.

        What is left of its logit is its own taste, which flattens that slope as noise would.
        """
        fit = self.fit
        rows = fit.pool.rows(self.sample, fit.dtype)
        size = float((rows @ fit.theta).square().mean() + fit.covariance.variance(rows).mean()) or 1.0
        found = []
        for judge, carried, mean_square in zip(self.judges, *fit.carry_over, strict=True):
            own = judge.model.fit
            logit = (own.pool.rows(self.sample, own.dtype) @ own.theta).double()
            direction, doubt = (
                logit @ rows / len(rows),
                float(own.covariance.variance(self.without_style(rows, own)).mean()),
            )
            slope = (float(direction @ fit.theta) + carried * doubt) / size
            variance = float(fit.covariance.variance(direction[None])) + (mean_square - carried**2) * doubt**2
            taste = max(float(logit.square().mean()) + doubt - slope**2 * size, 0) * judge.model.ratings.typical**2
            found.append(moderated(np.array([slope, math.sqrt(variance) / size]), np.array(taste)))
        means, spreads = np.array(found).T
        return means, spreads

    @cached_property
    def belief(self) -> Belief:
        people = self.people.model.belief
        probability, values = (np.empty((*self._shape, len(BETA_GRID))) for _ in range(2))
        levels = np.empty((self._shape[0], len(BETA_GRID)))
        seats = self.people.teachers
        if len(seats):
            probability[seats], values[seats], levels[seats] = (
                people.probability,
                people.values,
                people.level_probability,
            )
        for judge, mean, spread in zip(self.judges, *self.slopes, strict=True):
            # The grid is only a carrier here: its standard normal is stretched to each cell's mean and spread.
            own = judge.model.belief
            spreads = np.hypot(own.mean * spread, own.std * mean)
            probability[judge.teachers] = levels[judge.teachers] = bump(0.0, 1.0)
            values[judge.teachers] = (own.mean * mean)[..., None] + spreads[..., None] * BETA_GRID
        cells = self.labels.teachers * self._shape[1] + self._categories[self.labels.pairs]
        counts = np.bincount(cells, minlength=math.prod(self._shape)).reshape(self._shape)
        return replace(people, probability=probability, values=values, counts=counts, level_probability=levels)

    @property
    def own_table(self) -> Array:
        """[m, g]: each teacher's rationality under its own head."""
        table = np.empty(self._shape)
        for source in [self.people, *self.judges]:
            table[source.teachers] = source.model.table[: len(source.teachers)]
        return table

    @cached_property
    def table(self) -> Array:
        table = self.own_table
        for judge, mean in zip(self.judges, self.slopes[0], strict=True):
            table[judge.teachers] *= mean
        return table

    @cached_property
    def flagged(self) -> dict[int, str]:
        labels, typical = self.labels, self.people.model.ratings.typical
        enough = np.bincount(labels.teachers, minlength=self._shape[0]) >= FEWEST_VOTES
        reasons: dict[int, str] = {}
        for judge, mean, spread in zip(self.judges, *self.slopes, strict=True):
            scale = judge.model.ratings.typical / typical
            for limit, reason in ((USELESS_SHARE, UNLIKE), (-0.1, WRONG)):
                if ndtr((limit - scale * mean) / (scale * spread + 1e-12)) > CONFIDENCE:
                    reasons |= dict.fromkeys(judge.teachers[enough[judge.teachers]].tolist(), reason)
        votes = Votes(labels.pairs, labels.teachers, self._categories[labels.pairs], labels.y)
        for source in [self.people, *self.judges]:
            reasons |= {int(source.teachers[seat]): reason for seat, reason in source.model.flagged.items()}
        enough[self.people.teachers] = False
        return reasons | one_sided(votes, np.flatnonzero(enough), self._shape[0])

    @staticmethod
    def without_style(rows: Tensor, judge: HeadFit | CarriedFit) -> Tensor:
        """Rows of the pool as rows of a judge's head, with zeros for the style."""
        padded = rows.new_zeros(len(rows), judge.pool.width, dtype=judge.dtype)
        padded[:, : rows.shape[1]] = rows
        return padded

    def _judge_fit(self, pool: Pool, ratings: RationalityTable) -> HeadFit:
        return HeadFit(StyledPool(pool, self.style), None, None, ratings.typical, exact=False, cautious=False)

    def _trusted_fit(self, pool: Pool, ratings: RationalityTable, prior_mean: Array | None) -> CarriedFit:
        heads = [fit for judge in self.judges if isinstance(fit := judge.model.fit, HeadFit)]
        return CarriedFit(pool, heads, self._prior_precision, prior_mean, ratings.typical, self.gold)

    def _forget(self) -> None:
        for name in ("slopes", "belief", "table", "flagged"):
            vars(self).pop(name, None)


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
    sample = np.random.default_rng(0).choice(size, min(size, 16 * SAMPLE), replace=False)
    spread = np.sqrt((style(sample) ** 2).mean(0))
    return lambda pairs: style(pairs) / np.where(spread > 0, spread, 1)
