"""A promise that at most a share of the pool's labels are wrong, with 95% confidence, however wrong the model is.

1. Labels are bought as usual, until the model expects no more errors than are allowed.
2. Its verdicts are then *frozen*, in the order of how sure they are.
3. The trusted teachers audit them, by a plan from `sampling_plan.py`.

The share is of the rows that end up with a label, and ties and passes take rows away as the audit goes on. The plan
sets aside as many as it expects. A pair that the trusted pass on is left out, and counts as an error if it is drawn.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit
from scipy.stats import nbinom

from dal_trl.design.arrays import Array, distinct_in_order, random_stream
from dal_trl.design.audit.answers import TrustedAnswers
from dal_trl.design.audit.label_errors import error_probability
from dal_trl.design.audit.measured import Share
from dal_trl.design.audit.sampling_plan import CONFIDENCE, SamplingPlan, cheapest_plan
from dal_trl.design.config import LearnerConfig
from dal_trl.design.pool import Pool
from dal_trl.design.selection.counts import QueryCounts
from dal_trl.errors import InputError

# A verdict that no vote supports is no label below this confidence.
COIN_TOSS = 0.55
AUDIT_STREAM = 11


@dataclass(frozen=True)
class Audit:
    """The frozen `log_odds` [n]. For each row that was unchecked, surest first, its pair and a uniform draw."""

    log_odds: Array
    pairs: Array
    draws: Array
    plan: SamplingPlan

    def drawn_before(self, cut: int) -> Array:
        """The places of the rows that are drawn."""
        return np.flatnonzero(self.draws[:cut] < self.plan.rate)


@dataclass(frozen=True)
class Progress:
    """As far as is known: the labels stand before the place `cut`, up to the `stopping_error`-th error drawn."""

    cut: int
    errors_found: int
    stopping_error: int


@dataclass(frozen=True)
class Promise:
    """`audit` is None until the verdicts are frozen. `log_odds` [n] is always the model's verdict on each pair."""

    config: LearnerConfig
    max_error: float
    audit: Audit | None = None

    def labels_until_frozen(self, log_odds: Array, answers: TrustedAnswers) -> int:
        """How many trusted labels would bring the expected errors within the limit, with no more from the judges."""
        pairs = self._open_rows(log_odds, answers)[1]
        allowed = self._allowed(self.config.copies[answers.is_decided].sum() + len(pairs))
        return int((np.cumsum(error_probability(log_odds[pairs])) > allowed).sum())

    def frozen_if_ready(self, log_odds: Array, answers: TrustedAnswers, queries: int) -> "Promise":
        """The draws depend on the `queries` so far: a model that has learned from an audit must not meet it again."""
        if self.labels_until_frozen(log_odds, answers):
            return self
        rows, pairs = self._open_rows(log_odds, answers)
        draws = random_stream(self.config.seed, AUDIT_STREAM, queries).random(self.config.copies.sum())
        return replace(self, audit=Audit(log_odds, pairs, draws[rows], self._plan(log_odds, answers)))

    def pairs_wanted(self, answers: TrustedAnswers) -> Array:
        """Those that the trusted have yet to answer: the drawn ones, and then those past the cut, least sure first."""
        audit = self._audit
        cut = self._progress(answers).cut
        drawn = audit.drawn_before(cut)
        in_random_order = drawn[np.argsort(audit.draws[drawn])]
        pairs = np.r_[audit.pairs[in_random_order], audit.pairs[cut:][::-1]]
        return distinct_in_order(pairs[answers.is_open[pairs]])

    def is_kept(self, answers: TrustedAnswers) -> bool:
        return self.audit is not None and not len(self.pairs_wanted(answers))

    def promised_log_odds(self, answers: TrustedAnswers) -> Array:
        """[n]: the frozen verdicts, with the trusted answers in their place wherever there is one."""
        return np.where(answers.is_decided, answers.log_odds, self._audit.log_odds)

    def left_out(self, answers: TrustedAnswers) -> Array:
        """The pairs that the promise does not cover, since no trusted teacher would answer."""
        return np.flatnonzero(answers.is_unanswerable & (self.config.copies > 0))

    def cost_to_go(self, log_odds: Array, answers: TrustedAnswers) -> float:
        """About what it still takes, at the cheapest trusted teacher's cost."""
        terms = self.config.terms
        return float(
            terms.cost[self.config.trusted & (terms.capacity > 0)].min() * self.labels_to_go(log_odds, answers)
        )

    def labels_to_go(self, log_odds: Array, answers: TrustedAnswers) -> float:
        """About how many more the trusted teachers must give."""
        if self.audit is None:
            return self._plan(log_odds, answers).expected_labels
        wanted = self.pairs_wanted(answers)
        is_cut_settled = not np.isin(wanted, self.audit.pairs[: self._progress(answers).cut]).any()
        if is_cut_settled:
            return len(wanted)
        return max(len(wanted), self.audit.plan.expected_labels - answers.is_answered[self.audit.pairs].sum())

    def error(self, answers: TrustedAnswers) -> Share | None:
        """Once it is kept, by the audit's own count; None if no pair had to be drawn."""
        audit = self._audit
        rate = audit.plan.rate
        if not rate:
            return None
        progress = self._progress(answers)
        found = progress.errors_found
        low = nbinom.ppf(1 - CONFIDENCE, max(found, 1), rate)
        high = nbinom.ppf(CONFIDENCE, min(found + 1, max(progress.stopping_error, 1)), rate)
        unchecked_rows = self.config.copies[~answers.is_answered].sum()
        high = min(high, audit.plan.bounds[progress.stopping_error], unchecked_rows)
        value = min(found * (1 - rate) / rate, high)
        rows = max(self._labelled_rows(audit.log_odds, answers), 1)
        return Share(
            value=float(value / rows),
            low=float(min(low, value) / rows),
            high=float(high / rows),
            labels=len(audit.drawn_before(progress.cut)),
        )

    @property
    def _audit(self) -> Audit:
        assert self.audit is not None, "the verdicts are not frozen yet"
        return self.audit

    def _progress(self, answers: TrustedAnswers) -> Progress:
        audit = self._audit
        stopping_error = audit.plan.stopping_error(self._allowed(self._labelled_rows(audit.log_odds, answers)))
        if stopping_error == 0:
            return Progress(cut=0, errors_found=0, stopping_error=0)
        drawn = audit.drawn_before(len(audit.pairs))
        pairs = audit.pairs[drawn]
        is_overruled = answers.is_decided[pairs] & (answers.log_odds[pairs] * audit.log_odds[pairs] <= 0)
        errors = drawn[is_overruled | answers.is_unanswerable[pairs]]
        if len(errors) < stopping_error:
            return Progress(len(audit.pairs), len(errors), stopping_error)
        return Progress(int(errors[stopping_error - 1]) + 1, stopping_error, stopping_error)

    def _plan(self, log_odds: Array, answers: TrustedAnswers) -> SamplingPlan:
        pairs = self._open_rows(log_odds, answers)[1]
        # The share of the open rows that will be ties or passes, by Laplace's rule of succession.
        undecided = answers.is_tie.sum() + answers.passes
        set_aside = len(pairs) * (undecided + 1) / (undecided + answers.is_decided.sum() + 2)
        allowed = self._allowed(max(self._labelled_rows(log_odds, answers) - set_aside, 0))
        return cheapest_plan(error_probability(log_odds[pairs]), allowed)

    def _allowed(self, rows: float) -> int:
        return math.floor(self.max_error * rows + 1e-9)

    def _labelled_rows(self, log_odds: Array, answers: TrustedAnswers) -> int:
        """How many rows are sure to be written, as things stand."""
        least = self.config.min_confidence
        by_the_trusted = answers.is_decided & (expit(np.abs(answers.log_odds)) >= least)
        by_the_model = answers.is_open & (expit(np.abs(log_odds)) >= max(least, COIN_TOSS))
        return int(self.config.copies[by_the_trusted | by_the_model].sum())

    def _open_rows(self, log_odds: Array, answers: TrustedAnswers) -> tuple[Array, Array]:
        """The numbers and the pairs of the rows that could still be checked, surest first."""
        pair_of_row = np.repeat(np.arange(len(log_odds)), self.config.copies)
        rows = np.flatnonzero(answers.is_open[pair_of_row])
        rows = rows[np.argsort(-np.abs(log_odds[pair_of_row[rows]]), kind="stable")]
        return rows, pair_of_row[rows]


def checked_promise(max_error: float, counts: QueryCounts, pool: Pool) -> Promise:
    if not counts.config.is_anchored or not counts.may_get_a_trusted_label(np.arange(pool.size)).any():
        raise InputError("`max_error` is a promise about what trusted teachers would say. Name one who can be asked.")
    if pool.numbers:
        raise InputError("`max_error` is a promise about pairs, and this pool has n responses a prompt. Give pairs.")
    return Promise(counts.config, max_error)
