"""The verdict on a pair: its margin from features and judges, and then the trusted teachers' own votes on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array, looked_up, sample_of
from dal_trl.design.config import LearnerConfig
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.labels import Labels
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.verdicts.agreement import Agreement, agreement_by_category
from dal_trl.design.verdicts.margin import MarginFit, Margins, fit_margin
from dal_trl.design.verdicts.panel import JudgeVotes, fit_panel, signed, vote_scales
from dal_trl.design.verdicts.prompts import within_prompts
from dal_trl.design.verdicts.trusted import TRUSTED_ACCURACY, summed_log_odds, vote_log_odds

# A margin that leaves out its pair's label is shifted slightly against that label. If a head's tiny logits were
# scaled up, the regression would read the label off that shift. So they are scaled as if they had at least this size.
LEAST_HEAD_SIZE = 0.5
# From these log odds on, judges can take away at most half of what the trusted teachers have said.
FIRM_LOG_ODDS = 1.0
MOST_FITTED_PAIRS = 6000
# So many pairs stand for the pool in a mean, and so many are worked on at once.
SAMPLE = 512
CHUNK = 65536


@dataclass(frozen=True)
class Evidence:
    """How pairs and labels are turned into the inputs of the panel and of the margin's regression.

    Attributes:
        head_logits: [n, 2], under the reward and the judges' head, each fitted without that pair.
        head_sizes: [2], their root mean squares.
        vote_scales: [m], the usual size of each judge's log odds.
        accuracy: [cells], how often each trusted teacher is taken to be right.
    """

    config: LearnerConfig
    head_logits: Array
    head_sizes: Array
    vote_scales: Array
    accuracy: Array

    def context(self, pairs: Array) -> Array:
        """x [k, q + 1]."""
        return np.c_[self.head_logits[pairs] / self.head_sizes, self.config.style(pairs), np.ones(len(pairs))]

    def judge_votes(self, pairs: Array, labels: Labels) -> JudgeVotes:
        """Those on the sorted `pairs`."""
        votes = self.config.judged_among(labels).on(pairs)
        rows = np.searchsorted(pairs, votes.pairs)
        return JudgeVotes(rows, self.config.cells(votes), signed(votes, self.vote_scales))

    def vote_log_odds(self, labels: Labels) -> Array:
        """[t]: the log odds for b that each vote would add, if its teacher is trusted."""
        return vote_log_odds(labels, self.accuracy[self.config.cells(labels)])

    def trusted_log_odds(self, pairs: Array, labels: Labels) -> Array:
        """For the sorted `pairs`, from the trusted votes and gold alone."""
        votes = self.config.trusted_among(labels).on(pairs)
        return summed_log_odds(pairs, votes, self.vote_log_odds(votes), self.config.gold)


@dataclass(frozen=True)
class Verdicts:
    """It is fitted to some labels, and then applied to those or to more. `fitted_pairs` are the regression's rows."""

    evidence: Evidence
    margin_fit: MarginFit
    fitted_pairs: Array
    agreement: Agreement

    @property
    def overall_agreement(self) -> Agreement:
        """[m]: each judge's over the whole pool. A trusted teacher has 0."""
        config = self.evidence.config
        share = config.category_share * ~config.trusted[:, None]
        return Agreement((self.agreement.mean * share).sum(1), (self.agreement.std * share).sum(1))

    def margins(self, pairs: Array, labels: Labels) -> Margins:
        """Of the sorted `pairs`, before the trusted votes on them."""
        evidence = self.evidence
        categories = evidence.config.categories[pairs]
        return self.margin_fit.model.predict(evidence.context(pairs), categories, evidence.judge_votes(pairs, labels))

    def with_trusted_votes(self, margins: Margins, pairs: Array, labels: Labels) -> Array:
        """The log odds of the sorted `pairs`. Judges may weaken a trusted answer, but never overturn it."""
        trusted = self.evidence.trusted_log_odds(pairs, labels)
        is_firm = (np.abs(trusted) > FIRM_LOG_ODDS) & self.evidence.config.is_anchored
        limit = np.where(is_firm, np.abs(trusted) / 2, np.inf)
        return trusted + margins.log_odds.clip(-limit, limit)

    def log_odds(self, pairs: Array, labels: Labels) -> Array:
        """That the trusted prefer b, for `pairs` [k] in any order."""

        def of_sorted(some: Array) -> Array:
            relevant = labels.on(some)
            return self.with_trusted_votes(self.margins(some, relevant), some, relevant)

        distinct, place = np.unique(pairs, return_inverse=True)
        return _in_chunks(of_sorted, distinct)[place]

    def of_pool(self, labels: Labels, numbers: PairNumbers | None) -> tuple[Array, Array]:
        """Every pair's log odds, and how much it matters: with n responses, to its prompt's best and worst."""
        pairs = np.arange(len(self.evidence.config.categories))
        log_odds = self.log_odds(pairs, labels)
        if numbers is None:
            return log_odds, np.ones(len(pairs))
        is_trusted = self.evidence.trusted_log_odds(pairs, labels) != 0
        return within_prompts(numbers, self._unvoted_log_odds, log_odds, is_trusted)

    def without_own_vote(self, labels: Labels) -> Array:
        """For each label, the log odds of its pair from all else that is known. A judge's own vote stays in."""
        pairs, place = np.unique(labels.pairs, return_inverse=True)
        with_all_votes = self._before_the_trusted(pairs, labels) + self.evidence.trusted_log_odds(pairs, labels)
        is_trusted = self.evidence.config.trusted[labels.teachers]
        return with_all_votes[place] - np.where(is_trusted, self.evidence.vote_log_odds(labels), 0)

    def unseen(self, pairs: Array, labels: Labels) -> Array:
        """The log odds of the sorted `pairs`, as if no trusted teacher had been asked about each."""

        def of_sorted(some: Array) -> Array:
            margins = self.margins(some, labels)
            own_part = looked_up(some, self.fitted_pairs, self.margin_fit.own_part, 0)
            return moderated(margins.mean - own_part, margins.variance)

        return _in_chunks(of_sorted, pairs)

    @cached_property
    def _unvoted_log_odds(self) -> Array:
        return self._before_the_trusted(np.arange(len(self.evidence.config.categories)), Labels())

    def _before_the_trusted(self, pairs: Array, labels: Labels) -> Array:
        return _in_chunks(lambda some: self.margins(some, labels).log_odds, pairs)


def fit_verdicts(config: LearnerConfig, labels: Labels, head_logits: Array, skill: Array) -> Verdicts:
    """`skill` [m, g] is how far each trusted teacher is from guessing, with the best at 1."""
    sample = sample_of(len(config.categories), SAMPLE)
    judged = config.judged_among(labels)
    evidence = Evidence(
        config=config,
        head_logits=head_logits,
        head_sizes=np.maximum(np.sqrt((head_logits[sample] ** 2).mean(0)), LEAST_HEAD_SIZE),
        vote_scales=vote_scales(judged, config.shape[0]),
        accuracy=0.5 + (TRUSTED_ACCURACY - 0.5) * skill.clip(-1, 1).ravel(),
    )
    voted = _thinned(np.flatnonzero(np.bincount(judged.pairs)))
    panel = fit_panel(evidence.context(voted), evidence.judge_votes(voted, judged), config.shape, ~config.trusted)

    trusted = config.trusted_among(labels)
    answered = np.union1d(trusted.pairs, config.gold.pairs)
    # A tie says nothing of which side wins, so it teaches nothing here.
    decided = _thinned(answered[evidence.trusted_log_odds(answered, trusted) != 0])
    margin_fit = fit_margin(
        panel,
        is_judge=~config.trusted,
        head_size=evidence.head_sizes[0],
        x=evidence.context(decided),
        categories=config.categories[decided],
        votes=evidence.judge_votes(decided, judged),
        # The target is what the trusted say, and not the truth, so it is sharper than their accuracy.
        y=expit(2 * evidence.trusted_log_odds(decided, trusted)),
    )
    agreement = agreement_by_category(margin_fit, evidence.context(sample), config.categories[sample])
    return Verdicts(evidence, margin_fit, decided, agreement)


def _in_chunks(function: Callable[[Array], Array], pairs: Array) -> Array:
    return np.concatenate([function(some) for some in np.array_split(pairs, len(pairs) // CHUNK + 1)])


def _thinned(pairs: Array) -> Array:
    return pairs[:: len(pairs) // MOST_FITTED_PAIRS + 1]
