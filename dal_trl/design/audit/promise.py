"""A promise that at most A of the pool's labels are wrong, with 95% confidence, however wrong the model is.

1. Labels are bought as usual, until the model expects at most A errors. Its labels and their order are then frozen.
2. Each unchecked pair is drawn with the chance f, and the trusted teachers check those that are.
3. Going from the surest label to the least sure, the labels stand up to the r-th error among the drawn. The trusted
   label all that come after it.

The errors that are left are those that were not drawn before the r-th that was. That number is at most negative
binomial (r, f), wherever the errors lie. So r and f are chosen with P(NB(r, f) > A) = 4.5%, and among those, to cost
least if the model is right.

A is a share of the rows that end up with a label, and ties and passes take rows away as the audit goes on. The plan
sets aside as many as it expects. If there are more, the labels stand only up to an earlier error. The other 0.5% of
the risk is split among those earlier stops, so that all of their bounds hold at once.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, expit, ndtri
from scipy.stats import nbinom

from dal_trl.design.arrays import Array
from dal_trl.design.audit.measured import Share
from dal_trl.design.selection.availability import Availability
from dal_trl.design.setting import Setting
from dal_trl.errors import InputError

CONFIDENCE = 0.95
# The part of the risk that is kept for stopping at an earlier error than the planned one.
FALLBACK_RISK = 0.005
# A verdict that no vote supports is no label below this confidence.
COIN_TOSS = 0.55
# A plan allows for the errors being off by this much in their log, and for this share of them lying anywhere.
MISCALIBRATION, BLIND_SHARE = 0.3, 0.3
_NORMAL = ndtri((np.arange(15) + 0.5) / 15)


def check_max_error(max_error: float, goal: str, strategy: str, repeats: str, is_tuned: bool) -> None:
    if isinstance(max_error, str) or not 0 <= max_error < 1:
        raise InputError(f"`max_error` is a share of the pool, such as 0.05; got {max_error!r}.")
    if (goal, strategy) != ("labels", "dual") or repeats == "never" or is_tuned:
        raise InputError("`max_error` needs goal='labels'. Leave `strategy`, `repeats` and `tune` at their defaults.")


@dataclass(frozen=True)
class Plan:
    """f, and how many trusted labels it is expected to take. `bounds[k]` is the most errors that are left if the
    labels stand up to the k-th that is found, for k from 0 to r.
    """

    bounds: Array
    chance: float
    labels: float

    @staticmethod
    def cheapest(doubt: Array, allowed: int) -> "Plan":
        """`doubt` is sorted, with the surest label first."""
        if len(doubt) <= allowed:
            return Plan(np.array([0, len(doubt)]), 0.0, 0.0)
        errors = np.unique(np.geomspace(1, 3 * allowed + 3, 60).round())
        chance = betaincinv(errors, allowed + 1, CONFIDENCE + FALLBACK_RISK)
        # The cut comes after about r / f errors, give or take luck and how far the model is off.
        reach = (errors / chance)[:, None] * np.exp(np.hypot(errors**-0.5, MISCALIBRATION)[:, None] * _NORMAL)
        cautious = (1 - BLIND_SHARE) * doubt + BLIND_SHARE * doubt.mean()
        labels = len(doubt) - (1 - chance) * np.searchsorted(np.cumsum(cautious), reach).mean(1)
        best = int(labels.argmin())
        earlier = np.arange(1, errors[best])
        fallbacks = nbinom.isf(FALLBACK_RISK / max(len(earlier), 1), earlier, chance[best])
        return Plan(np.r_[0, fallbacks.clip(max=allowed), allowed], float(chance[best]), float(labels[best]))


@dataclass(frozen=True)
class Audit:
    """The frozen `log_odds` [n], the pair of each unchecked row from the surest on, and a uniform draw for each."""

    log_odds: Array
    order: Array
    draws: Array
    plan: Plan


class Promise:
    """`said` [n] is the trusted teachers' log odds for b, as given: 0 for a tie, and NaN where none has answered.

    A pair that they pass on has no label that could be checked. It is left out, and counts as an error if drawn.
    """

    def __init__(self, max_error: float, availability: Availability, seed: int, setting: Setting) -> None:
        self.max_error, self._availability, self._seed = max_error, availability, seed
        self._copies, self._least = setting.copies, setting.min_confidence
        self._pair_of_row = np.repeat(np.arange(len(setting.copies)), setting.copies)
        self.audit: Audit | None = None

    def consider(self, log_odds: Array, said: Array) -> None:
        """Freeze the labels, if it is time."""
        if not self.until_ready(log_odds, said):
            rows = self._by_doubt(log_odds, said)[0]
            # Draws are new for each moment of freezing: a model that has learned from an audit must not meet it again.
            rng = np.random.default_rng([self._seed % 2**63, 11, self._availability.queries])
            draws = rng.random(len(self._pair_of_row))
            self.audit = Audit(log_odds, self._pair_of_row[rows], draws[rows], self._plan(log_odds, said))

    def until_ready(self, log_odds: Array, said: Array) -> int:
        """How many trusted labels would bring it to freezing, with no more from the judges."""
        doubt = self._by_doubt(log_odds, said)[1]
        decided = self._copies[np.nan_to_num(said) != 0].sum()
        return int((np.cumsum(doubt) > self._allowed(decided + len(doubt))).sum())

    def wanted(self, said: Array) -> Array:
        """The pairs that the trusted have yet to answer: the drawn ones, and then the others, least sure first."""
        assert self.audit is not None
        order, draws, cut = self.audit.order, self.audit.draws, self._walk(said)[0]
        drawn = np.flatnonzero(draws[:cut] < self.audit.plan.chance)
        pairs = np.r_[order[drawn[np.argsort(draws[drawn])]], order[cut:][::-1]]
        pairs = pairs[self._is_open(pairs, said)]
        return pairs[np.sort(np.unique(pairs, return_index=True)[1])]

    def is_kept(self, said: Array) -> bool:
        return self.audit is not None and not len(self.wanted(said))

    def left_out(self, said: Array) -> Array:
        """The pairs that the promise does not cover, since no trusted teacher would answer."""
        return np.flatnonzero(np.isnan(said) & ~self._is_open(np.arange(len(said)), said) & (self._copies > 0))

    def labels_to_go(self, log_odds: Array, said: Array) -> float:
        """About how many more trusted labels it takes."""
        if self.audit is None:
            return self._plan(log_odds, said).labels
        wanted, order = self.wanted(said), self.audit.order
        is_auditing = np.isin(wanted, order[: self._walk(said)[0]]).any()
        return max(len(wanted), is_auditing * (self.audit.plan.labels - (~np.isnan(said[order])).sum()))

    def error(self, said: Array) -> Share | None:
        """Once it is kept, by the audit's own count; None if no pair had to be drawn."""
        assert self.audit is not None
        plan, (cut, found) = self.audit.plan, self._walk(said)
        if not plan.chance:
            return None
        stop = self._stopping_error(said)
        low, high = nbinom.ppf([1 - CONFIDENCE, CONFIDENCE], [max(found, 1), min(found + 1, stop or 1)], plan.chance)
        high = min(high, plan.bounds[stop], self._copies[np.isnan(said)].sum())
        value = min(found * (1 - plan.chance) / plan.chance, high)
        shares = np.array([value, min(low, value), high]) / max(self._labelled_rows(self.audit.log_odds, said), 1)
        labels = int((self.audit.draws[:cut] < plan.chance).sum())
        return Share(zip(("value", "low", "high"), shares.tolist(), strict=True), labels=labels)

    def _plan(self, log_odds: Array, said: Array) -> Plan:
        doubt = self._by_doubt(log_odds, said)[1]
        decided = (np.nan_to_num(said) != 0).sum()
        undecided = (said == 0).sum() + self._availability.trusted_passes
        set_aside = len(doubt) * (undecided + 1) / (undecided + decided + 2)  # Laplace's rule of succession
        return Plan.cheapest(doubt, self._allowed(max(self._labelled_rows(log_odds, said) - set_aside, 0)))

    def _allowed(self, rows: float) -> int:
        return math.floor(self.max_error * rows + 1e-9)

    def _labelled_rows(self, log_odds: Array, said: Array) -> int:
        """The rows that are sure to be written, as things stand."""
        is_decided = (np.nan_to_num(said) != 0) & (expit(np.abs(said)) >= self._least)
        is_sure = expit(np.abs(log_odds)) >= max(self._least, COIN_TOSS)
        return int(self._copies[is_decided | (is_sure & self._is_open(np.arange(len(said)), said))].sum())

    def _stopping_error(self, said: Array) -> int:
        """The labels stand up to this error among the drawn: r, unless too many rows have dropped out."""
        assert self.audit is not None
        allowed = self._allowed(self._labelled_rows(self.audit.log_odds, said))
        return int(np.flatnonzero(self.audit.plan.bounds <= allowed)[-1])

    def _walk(self, said: Array) -> tuple[int, int]:
        """Where the labels stop standing, as far as is known, and the errors found up to there."""
        assert self.audit is not None
        order, stop = self.audit.order, self._stopping_error(said)
        if not stop:
            return 0, 0
        drawn = np.flatnonzero(self.audit.draws < self.audit.plan.chance)
        pairs, theirs = order[drawn], said[order[drawn]]
        is_overruled = (theirs != 0) & (theirs * self.audit.log_odds[pairs] <= 0)
        errors = drawn[is_overruled | (np.isnan(theirs) & ~self._is_open(pairs, said))][:stop]
        return int(errors[-1]) + 1 if len(errors) == stop else len(order), len(errors)

    def _is_open(self, pairs: Array, said: Array) -> Array:
        return np.isnan(said[pairs]) & self._availability.may_get_a_trusted_label(pairs)

    def _by_doubt(self, log_odds: Array, said: Array) -> tuple[Array, Array]:
        rows = np.flatnonzero(self._is_open(self._pair_of_row, said))
        sureness = np.abs(log_odds[self._pair_of_row[rows]])
        order = np.argsort(-sureness, kind="stable")
        return rows[order], expit(-sureness[order])
