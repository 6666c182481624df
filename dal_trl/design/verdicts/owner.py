"""The verdict on a pair: its margin from features and judges, and then the trusted teachers' own votes on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.labels import Labels
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.verdicts.margin import Margins, TrueMargin
from dal_trl.design.verdicts.panel import Ballots, Panel, signed, vote_scales
from dal_trl.design.verdicts.prompts import within_prompts

# The best trusted teacher is taken to be right this often, until other trusted votes on the same pairs say otherwise.
TRUSTED_ACCURACY = 0.98
TEACHER_PRIOR_VOTES, CATEGORY_PRIOR_VOTES = 6, 20
GOLD_LOG_ODDS = 20.0
MOST_FITTED_PAIRS, CHUNK = 6000, 16384


@dataclass(frozen=True)
class Setting:
    """What is fixed for a run. `style` gives [k, s] for pairs [k]; `trusted` is [m]."""

    categories: Array
    shape: tuple[int, int]
    trusted: Array
    gold: Labels
    style: Callable[[Array], Array]

    def cells(self, labels: Labels) -> Array:
        return labels.teachers * self.shape[1] + self.categories[labels.pairs]


class Verdicts:
    """Fitted to `labels`, and then applied to those or to more.

    Args:
        heads: for pairs [k], their logits [k, h] under the trusted head and any other, each fitted without that pair.
        skill: [m, g], how far each trusted teacher is from guessing, with the best at 1.
        sample: pairs that stand for the pool.
    """

    def __init__(
        self, setting: Setting, labels: Labels, heads: Callable[[Array], Array], skill: Array, sample: Array
    ) -> None:
        self.setting, self._heads, self._sample = setting, heads, sample
        self._unvoted: Array | None = None
        self._sizes = np.maximum(np.sqrt((heads(sample) ** 2).mean(0)), 1e-3)
        judged = labels[~setting.trusted[labels.teachers]]
        self.scales = vote_scales(judged, setting.shape[0])
        voted = np.unique(judged.pairs)
        voted = voted[:: len(voted) // MOST_FITTED_PAIRS + 1]
        panel = Panel(self._context(voted), self._ballots(voted, labels), setting.shape, ~setting.trusted)
        own = labels[setting.trusted[labels.teachers]]
        prior = 0.5 + (TRUSTED_ACCURACY - 0.5) * skill.clip(-1, 1).ravel()
        self.accuracy = prior
        pairs = np.union1d(own.pairs, setting.gold.pairs)
        for _ in range(10):
            self.accuracy = self._accuracy_given(own, pairs, prior)
        # A tie says nothing of which side wins, so it teaches nothing here.
        lead = self._said(pairs, own)
        pairs, y = pairs[lead != 0], expit(2 * lead[lead != 0])
        x, weight = self._context(pairs), np.ones(len(pairs))
        ballots = self._ballots(pairs, labels)
        self.margin = TrueMargin(
            panel, setting.shape, self._sizes[0], x, setting.categories[pairs], ballots, y, weight
        )
        self.agreement, self.agreement_error = self.margin.agreement(self._context(sample), setting.categories[sample])

    def log_odds(self, pairs: Array, labels: Labels) -> Array:
        """That the trusted prefer b, for `pairs` [k] in any order."""
        distinct, place = np.unique(pairs, return_inverse=True)
        return np.concatenate([np.empty(0), *(odds for _, _, odds in self.in_chunks(distinct, labels))])[place]

    def of_pool(self, labels: Labels, numbers: PairNumbers | None) -> tuple[Array, Array]:
        """Every pair's log odds, and how much it matters: with n responses, to its prompt's best and worst."""
        pairs = np.arange(len(self.setting.categories))
        voted = self.log_odds(pairs, labels)
        if numbers is None:
            return voted, np.ones(len(pairs))
        if self._unvoted is None:
            self._unvoted = np.concatenate([found.log_odds for _, found, _ in self.in_chunks(pairs, Labels())])
        said = self._said(pairs, labels[self.setting.trusted[labels.teachers]])
        return within_prompts(numbers, self._unvoted, voted, said != 0)

    def in_chunks(self, pairs: Array, labels: Labels) -> Iterator[tuple[Array, Margins, Array]]:
        """Some of the sorted `pairs` at a time, with their margins before the trusted votes and log odds after."""
        setting, labels = self.setting, labels[np.argsort(labels.pairs, kind="stable")]
        for start in range(0, len(pairs), CHUNK):
            some = pairs[start : start + CHUNK]
            mine = labels[slice(*np.searchsorted(labels.pairs, [some[0], some[-1] + 1]))]
            margins = self.margin.of(self._context(some), setting.categories[some], self._ballots(some, mine))
            said = self._said(some, mine[setting.trusted[mine.teachers]])
            # Judges make a trusted teacher's word more or less sure, and never overturn it.
            most = np.where((np.abs(said) > 1) & ~setting.trusted.all(), np.abs(said) / 2, np.inf)
            yield some, margins, said + margins.log_odds.clip(-most, most)

    def without_own_vote(self, labels: Labels) -> Array:
        """For each label, the log odds of its pair from all else that is known. A judge's own vote stays in."""
        pairs, place = np.unique(labels.pairs, return_inverse=True)
        is_trusted = self.setting.trusted[labels.teachers]
        before = np.concatenate([np.empty(0), *(found.log_odds for _, found, _ in self.in_chunks(pairs, labels))])
        return (before + self._said(pairs, labels[is_trusted]))[place] - self.evidence(labels) * is_trusted

    def evidence(self, labels: Labels) -> Array:
        """The log odds for b that each trusted vote adds."""
        right = self.accuracy[self.setting.cells(labels)]
        for_b = right * labels.y + (1 - right) * (1 - labels.y)
        return labels.weight * np.log(for_b / (1 - for_b))

    def _said(self, pairs: Array, trusted: Labels) -> Array:
        trusted, gold = trusted[np.isin(trusted.pairs, pairs)], self.setting.gold
        said = np.bincount(np.searchsorted(pairs, trusted.pairs), self.evidence(trusted), len(pairs))
        return (said + GOLD_LOG_ODDS * looked_up(pairs, gold.pairs, 2 * gold.y - 1, 0)).round(9)

    def _accuracy_given(self, trusted: Labels, pairs: Array, prior: Array) -> Array:
        """One step of EM, on the votes that another trusted vote or gold can check."""
        lead = self._said(pairs, trusted)[np.searchsorted(pairs, trusted.pairs)]
        is_checked = (np.abs(lead - self.evidence(trusted)) > 1e-6) & (trusted.y != 0.5)
        right = expit(lead * np.sign(trusted.y - 0.5))[is_checked]
        cells, shape = self.setting.cells(trusted)[is_checked], self.setting.shape
        votes, excess = (np.bincount(cells, w, len(prior)).reshape(shape) for w in (None, right - prior[cells]))
        of_teacher = excess.sum(1, keepdims=True) / (votes.sum(1, keepdims=True) + TEACHER_PRIOR_VOTES)
        change = (excess + CATEGORY_PRIOR_VOTES * of_teacher) / (votes + CATEGORY_PRIOR_VOTES)
        return (prior + change.ravel()).clip(0.01, 0.99)

    def _context(self, pairs: Array) -> Array:
        return np.c_[self._heads(pairs) / self._sizes, self.setting.style(pairs), np.ones(len(pairs))]

    def _ballots(self, pairs: Array, labels: Labels) -> Ballots:
        judged = labels[~self.setting.trusted[labels.teachers] & np.isin(labels.pairs, pairs)]
        return Ballots(np.searchsorted(pairs, judged.pairs), self.setting.cells(judged), signed(judged, self.scales))
