"""The verdict on a pair: its margin from features and judges, and then the trusted teachers' own votes on it."""

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array, looked_up, sample_of
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.setting import Setting
from dal_trl.design.verdicts.margin import Margins, TrueMargin
from dal_trl.design.verdicts.panel import Ballots, Panel, signed, vote_scales
from dal_trl.design.verdicts.prompts import within_prompts

# The best trusted teacher is taken to be right this often.
TRUSTED_ACCURACY = 0.98
GOLD_LOG_ODDS = 20.0
# A margin that leaves out its pair's label leans slightly against that label. If a head's tiny logits were scaled up,
# the regression would read the label off that lean, so they are scaled as if they had at least this size.
LEAST_HEAD_SIZE = 0.5
MOST_FITTED_PAIRS, SAMPLE, CHUNK = 6000, 512, 65536


class Verdicts:
    """Fitted to `labels`, and then applied to those or to more.

    Args:
        heads: [n, h], the pool's logits under the trusted head and any other, each fitted without that pair.
        skill: [m, g], how far each trusted teacher is from guessing, with the best at 1.
    """

    def __init__(self, setting: Setting, labels: Labels, heads: Array, skill: Array) -> None:
        self.setting, self.heads, sample = setting, heads, sample_of(len(setting.categories), SAMPLE)
        self._unvoted: Array | None = None
        self._sizes = np.maximum(np.sqrt((heads[sample] ** 2).mean(0)), LEAST_HEAD_SIZE)
        judged, own = (labels[side[labels.teachers]] for side in (~setting.trusted, setting.trusted))
        self.scales = vote_scales(judged, setting.shape[0])
        voted = _thinned(np.flatnonzero(np.bincount(judged.pairs)))
        panel = Panel(self._context(voted), self._ballots(voted, judged), setting.shape, ~setting.trusted)
        self.accuracy = 0.5 + (TRUSTED_ACCURACY - 0.5) * skill.clip(-1, 1).ravel()
        pairs = np.union1d(own.pairs, setting.gold.pairs)
        # A tie says nothing of which side wins, so it teaches nothing here.
        self._fitted = pairs = _thinned(pairs[self._said(pairs, own) != 0])
        x, y, ballots = self._context(pairs), expit(2 * self._said(pairs, own)), self._ballots(pairs, judged)
        self.margin = TrueMargin(panel, self._sizes[0], x, setting.categories[pairs], ballots, y)
        self.agreement, self.agreement_error = self.margin.agreement(self._context(sample), setting.categories[sample])

    @property
    def overall(self) -> tuple[Array, Array]:
        """[m]: each judge's agreement above chance over the pool, from -1 to 1, and its standard deviation."""
        share = self.setting.category_share * ~self.setting.trusted[:, None]
        return (self.agreement * share).sum(1), (self.agreement_error * share).sum(1)

    def of(self, pairs: Array, labels: Labels) -> tuple[Margins, Array]:
        """For sorted `pairs`: their margins before the trusted votes, and their log odds after."""
        setting, labels = self.setting, labels.on(pairs)
        margins = self.margin.of(self._context(pairs), setting.categories[pairs], self._ballots(pairs, labels))
        said = self._said(pairs, labels[setting.trusted[labels.teachers]])
        # Judges make a trusted teacher's word more or less sure, and never overturn it.
        most = np.where((np.abs(said) > 1) & setting.is_anchored, np.abs(said) / 2, np.inf)
        return margins, said + margins.log_odds.clip(-most, most)

    def log_odds(self, pairs: Array, labels: Labels) -> Array:
        """That the trusted prefer b, for `pairs` [k] in any order."""
        distinct, place = np.unique(pairs, return_inverse=True)
        chunks = np.array_split(distinct, len(distinct) // CHUNK + 1)
        return np.concatenate([self.of(some, labels)[1] for some in chunks])[place]

    def of_pool(self, labels: Labels, numbers: PairNumbers | None) -> tuple[Array, Array]:
        """Every pair's log odds, and how much it matters: with n responses, to its prompt's best and worst."""
        pairs = np.arange(len(self.setting.categories))
        voted = self.log_odds(pairs, labels)
        if numbers is None:
            return voted, np.ones(len(pairs))
        if self._unvoted is None:
            self._unvoted = self._before_the_trusted(pairs, Labels())
        said = self._said(pairs, labels[self.setting.trusted[labels.teachers]])
        return within_prompts(numbers, self._unvoted, voted, said != 0)

    def without_own_vote(self, labels: Labels) -> Array:
        """For each label, the log odds of its pair from all else that is known. A judge's own vote stays in."""
        pairs, place = np.unique(labels.pairs, return_inverse=True)
        is_trusted = self.setting.trusted[labels.teachers]
        before = self._before_the_trusted(pairs, labels)
        return (before + self._said(pairs, labels[is_trusted]))[place] - self.evidence(labels) * is_trusted

    def unseen(self, pairs: Array, labels: Labels) -> Array:
        """The log odds of sorted `pairs`, as if no trusted teacher had been asked about each."""
        margins = self.of(pairs, labels)[0]
        return moderated(margins.mean - looked_up(pairs, self._fitted, self.margin.own_part, 0), margins.variance)

    def said(self, labels: Labels) -> Array:
        """[n]: the log odds from trusted votes and gold alone: 0 for a tie, and NaN where there is none.

        The votes count as they were given, however their teachers are rated: this is what verdicts are audited by.
        """
        trusted, said = labels[self.setting.trusted[labels.teachers]], np.full(len(self.setting.categories), np.nan)
        pairs = np.union1d(trusted.pairs, self.setting.gold.pairs)
        said[pairs] = self._said(pairs, trusted, as_given=True)
        return said

    def evidence(self, labels: Labels, as_given: bool = False) -> Array:
        """The log odds for b that each trusted vote adds."""
        right = TRUSTED_ACCURACY if as_given else self.accuracy[self.setting.cells(labels)]
        for_b = right * labels.y + (1 - right) * (1 - labels.y)
        return labels.weight * np.log(for_b / (1 - for_b))

    def _before_the_trusted(self, pairs: Array, labels: Labels) -> Array:
        chunks = np.array_split(pairs, len(pairs) // CHUNK + 1)
        return np.concatenate([self.of(some, labels)[0].log_odds for some in chunks])

    def _said(self, pairs: Array, trusted: Labels, as_given: bool = False) -> Array:
        trusted, gold = trusted.on(pairs), self.setting.gold
        said = np.bincount(np.searchsorted(pairs, trusted.pairs), self.evidence(trusted, as_given), len(pairs))
        return (said + GOLD_LOG_ODDS * looked_up(pairs, gold.pairs, 2 * gold.y - 1, 0)).round(9)

    def _context(self, pairs: Array) -> Array:
        return np.c_[self.heads[pairs] / self._sizes, self.setting.style(pairs), np.ones(len(pairs))]

    def _ballots(self, pairs: Array, labels: Labels) -> Ballots:
        judged = labels[~self.setting.trusted[labels.teachers]].on(pairs)
        return Ballots(np.searchsorted(pairs, judged.pairs), self.setting.cells(judged), signed(judged, self.scales))


def _thinned(pairs: Array) -> Array:
    return pairs[:: len(pairs) // MOST_FITTED_PAIRS + 1]
