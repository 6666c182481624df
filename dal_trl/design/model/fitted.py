"""The one model of the teachers. It turns labels into a reward, a rating of each teacher and a verdict on each pair.

The reward follows the trusted teachers, who share it and differ only in how rational they are. With nobody else, that
is the paper's model. Every other teacher is a judge, and is rated by agreeing with them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host, looked_up
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.head.pool_head import Head
from dal_trl.design.head.reward_prior import RewardPrior
from dal_trl.design.labels import Labels
from dal_trl.design.pool import Pool
from dal_trl.design.rationality.belief import Ratings
from dal_trl.design.rationality.inference import estimate_rationality
from dal_trl.design.rationality.judges import Judges
from dal_trl.design.rationality.screening import FEWEST_VOTES, screen_teachers
from dal_trl.design.setting import Setting
from dal_trl.design.verdicts.verdicts import Verdicts

# In fast mode on a large pool, teachers are rated anew once the labels have grown by this factor.
RATING_GROWTH = 1.06
# Beside judges, gold trains the head, as a label from a teacher this many times as rational as a typical one.
GOLD_RATIONALITY = 2.0
# The log odds that a teacher is more right than wrong.
LOG_ODDS_OF_USE = 3.0


class TeacherModel:
    """`head` is the reward. `_rated` and `_own` are the belief and the labels of the trusted, numbered apart."""

    def __init__(self, pool: Pool, setting: Setting) -> None:
        self.setting, self.labels, self._own, self._rated_at = setting, Labels(), Labels(), 0
        self._gold = setting.gold if setting.has_judges else Labels()
        # The pairs that a backbone has been trained on, with the two heads' margins and the variance that they had.
        self._frozen, self._before = np.empty(0, np.int64), np.empty((0, 3))
        self._rate(np.empty(0), np.empty(0))
        self._start(pool, setting.prior_mean)

    def learn(self, new: Labels) -> None:
        setting, theirs = self.setting, new[self.setting.trusted[new.teachers]]
        # The judges' new votes are weighed by what was known of them before.
        verdicts = self.verdicts if setting.has_judges else None
        self.labels += new
        self._own += replace(theirs, teachers=np.cumsum(setting.trusted)[theirs.teachers] - 1)
        is_due = self.head.exact or not self.head.pool.is_large or len(self._own) >= RATING_GROWTH * self._rated_at
        # The heads and the ratings lean on each other: after a large batch they need a second turn to agree.
        is_large = len(new) > 100 and 2 * len(new) > len(self.labels) and (setting.is_learned or setting.has_judges)
        for turn in range(1 + is_large):
            self._fit_heads(self.verdicts if turn and verdicts else verdicts)
            if setting.is_learned and len(theirs) and is_due:
                self._rated_at = len(self._own)
                self._rate(*self._left_out())
                self._fit_heads()

    def move_to(self, pool: Pool) -> None:
        """Go on with features that were trained on the labels. Those keep the margins they had."""
        pairs, first = np.unique(self.labels.pairs, return_index=True)
        verdicts, variance = self.verdicts, self.out_of_sample_margins()[1]
        self._frozen, self._before = pairs, np.c_[self._margins[pairs], variance[first]]
        self._start(pool, None, verdicts)

    @cached_property
    def belief(self) -> Ratings:
        """Of every teacher's rationality. A judge who always agrees with the trusted has their typical one."""
        if not self.setting.has_judges:
            return self._rated
        mean, error = self.verdicts.agreement, self.verdicts.agreement_error
        parts = self.setting.typical * np.stack([mean, error, error])
        parts[:, self.setting.trusted] = self._rated
        return Ratings(*parts)

    @cached_property
    def flagged(self) -> dict[int, str]:
        """The reason against each teacher who has one."""
        setting = self.setting
        return screen_teachers(self.labels, self.belief, setting.category_share, setting.trusted, setting.typical)

    @cached_property
    def verdicts(self) -> Verdicts:
        setting, skill = self.setting, np.ones(self.setting.shape)
        # Features can mislead, so only other trusted teachers and gold may take from a trusted teacher's word.
        rated = self._rated_by_agreement() if setting.is_anchored and self._has_rivals else self._rated
        # How far each is from guessing, with a category's best at 1 and the others given the benefit of the doubt.
        own, best = (np.tanh(beta / setting.typical / 2) for beta in (rated.mean + rated.std, rated.mean))
        best = best.max(0, initial=-1)
        skill[setting.trusted] = np.where(own >= best, 1, own / np.maximum(best, 0.05))
        return Verdicts(setting, self.labels, self._margins * [setting.typical, 1], skill)

    @cached_property
    def judge_worth(self) -> Array:
        """[m, g]: what a judge's next label tells of the reward, in labels of the best trusted teacher; else 0."""
        best = self._rated.mean.max(0).clip(0) if len(self._rated.mean) else np.full(1, self.setting.typical)
        return self._judges.worth(self.verdicts, best)

    def out_of_sample_margins(self) -> tuple[Array, Array]:
        """For each label, the mean and variance of theta . z under a head that saw no label on its pair."""
        head, (pairs, place) = self.head, np.unique(self.labels.pairs, return_inverse=True)
        chunks = np.array_split(pairs, len(pairs) // 16384 + 1)
        variance = np.concatenate([host(head.covariance.variance(head.rows(some))) for some in chunks])
        variance[np.searchsorted(pairs, self._own.pairs)] = self._left_out()[1]
        return self._margins[self.labels.pairs, 0], variance[place]

    def precision_factor(self, theta: Tensor) -> Tensor:
        """L, with L L' the precision around `theta`. Weak signals keep all of their doubt."""
        prior = self._prior.given(self._judges.hint, self.head.prior) if self._prior.has_signals else self.head.prior
        return self.head.precision_factor(theta, prior, averaged=True)

    @cached_property
    def _margins(self) -> Array:
        """[n, 2]: the reward's and the judges' head's, each as if no label on that pair had been seen."""
        margins = self.head.pool.all_margins(self.head.theta)
        margins[self.head.pairs] = self.head.left_out()[0]
        both = self._judges.beside(margins)
        both[self._frozen] = self._before[:, :2]
        return both

    def _left_out(self) -> tuple[Array, Array]:
        """The same as `out_of_sample_margins`, for the trusted labels alone and with no pass over the pool."""
        found = np.column_stack(self.head.left_out())[len(self._gold) :]
        place = looked_up(self._own.pairs, self._frozen, np.arange(len(self._frozen)), -1)
        found[place >= 0] = self._before[place[place >= 0]][:, [0, 2]]
        return found[:, 0], found[:, 1]

    def _rate(self, mean: Array, variance: Array) -> None:
        setting, own = self.setting, self._own
        known, categories = setting.known[setting.trusted], setting.categories[own.pairs]
        gold = looked_up(own.pairs, setting.gold.pairs, setting.gold.y)
        if not setting.is_learned:
            self._rated = Ratings(np.nan_to_num(known, nan=1.0), np.zeros(known.shape), np.zeros(known.shape))
            return
        if setting.goal == "labels" and setting.is_anchored and self._has_rivals:
            self._rated = self._rated_by_agreement()
            return
        self._rated = estimate_rationality(own, categories, known, gold, (mean, variance))
        # A head first taught by a wrong teacher makes the good ones look wrong. Most teachers are not, and known
        # teachers and gold are not: if the mirror image is likelier, the head is turned round.
        beta = np.where(np.isnan(gold), known[own.teachers, categories], setting.typical)
        anchored = np.nansum(
            (2 * np.where(np.isnan(gold), own.y, gold) - 1) * moderated(beta * mean, beta**2 * variance)
        )
        overall, error, _ = self._rated.overall(setting.category_share)
        is_rated = (np.bincount(own.teachers, minlength=len(known)) >= FEWEST_VOTES) & (error > 0)
        if anchored + LOG_ODDS_OF_USE * np.tanh(overall[is_rated] / error[is_rated]).sum() < -2:
            self._before[:, 0] *= -1
            self._rated = estimate_rationality(own, categories, known, gold, (-mean, variance))

    @property
    def _has_rivals(self) -> bool:
        return self.setting.is_learned and self.setting.trusted.sum() > 1

    def _rated_by_agreement(self) -> Ratings:
        setting, own = self.setting, self._own
        gold = looked_up(own.pairs, setting.gold.pairs, setting.gold.y)
        return estimate_rationality(own, setting.categories[own.pairs], setting.known[setting.trusted], gold)

    def _start(self, pool: Pool, mean: Array | None, verdicts: Verdicts | None = None) -> None:
        setting = self.setting
        self._prior = RewardPrior(pool, setting.kinds, setting.prior_precision, mean, setting.typical, setting.exact)
        self.head = Head(pool, self._prior.plain, setting.exact)
        self._judges = Judges(self.head, setting)
        self._fit_heads(verdicts)

    def _fit_heads(self, verdicts: Verdicts | None = None) -> None:
        """The judges' too, given the `verdicts` that say how to weigh them."""
        setting, head, own = self.setting, self.head, self._own
        if verdicts and len(own) < len(self.labels):
            self._judges.learn(self.labels[~setting.trusted[self.labels.teachers]], verdicts)
        for name in ("belief", "flagged", "verdicts", "judge_worth", "_margins"):
            vars(self).pop(name, None)
        labels, hint = self._gold + own, self._judges.hint
        beta = self._rated.mean[own.teachers, setting.categories[own.pairs]]
        beta = np.r_[np.full(len(self._gold), GOLD_RATIONALITY * setting.typical), beta]
        prior = self._prior
        head.learn(labels, beta, prior.given(hint, head.prior) if hint or prior.has_signals else None)
        if prior.has_signals:
            head.learn(labels, beta, prior.given(hint, head.prior, prior.heed(head.theta)))
