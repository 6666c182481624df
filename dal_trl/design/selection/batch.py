"""One batch of queries, picked greedily from shortlists of the pool.

A pick only lowers other pairs' log-det gains, so a pair's gain when the shortlist was drawn bounds its gain
afterwards. While the shortlist's best beats every bound outside it, that is the best of the whole pool.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import Covariance
from dal_trl.design.head.carried import Fit
from dal_trl.design.selection.availability import Pick
from dal_trl.design.selection.criteria import Shortlist
from dal_trl.design.selection.focus import Focus
from dal_trl.design.selection.scoring import Contenders, Scoring

LONGEST_SHORTLIST = 1024
# Fast mode stays on a shortlist until its best gain falls below this share of what the rest could offer.
FAST_SLACK = 0.9


@dataclass(frozen=True)
class Stage:
    """The rule for a batch's picks up to number `until`, among the share `focus` of pairs that are closest."""

    until: int
    i_optimal: bool
    focus: float


@dataclass(frozen=True)
class Design:
    """H as it will be once the queries so far are answered, and this rank's z' H^-1 z under it."""

    fit: Fit
    covariance: Covariance
    margin: Array
    variance: Array

    @staticmethod
    def of(fit: Fit, uses_likelihood: bool) -> "Design":
        if uses_likelihood:
            return Design(fit, fit.covariance, *fit.pool_state())
        covariance = Covariance.of(fit.likelihood.rows, fit.prior_precision)
        return Design(fit, covariance, fit.pool.margins(fit.theta), fit.pool.variances(covariance))

    def after(self, picks: list[Pick], scoring: Scoring) -> "Design":
        if not picks:
            return self
        pairs, teachers = np.array(picks).T
        rows = self.fit.pool.rows(pairs, self.fit.dtype)
        weights = scoring.weight_in_design(pairs, teachers, host(rows @ self.fit.theta))
        covariance, lost = self.covariance.observing(rows * like(np.sqrt(weights), rows)[:, None])
        variance = np.maximum(self.variance - self.fit.pool.squared_norms(lost.T), 0)
        return replace(self, covariance=covariance, variance=variance)

    def targets(self, size: int, rng: np.random.Generator) -> Tensor:
        """H^-1 X' / sqrt(p), for a sample X of the pool."""
        pool = self.fit.pool
        sample = rng.choice(pool.size, min(pool.size, size), replace=False)
        return self.covariance.times(pool.rows(sample, self.fit.dtype)).T / math.sqrt(len(sample))


def select_batch(
    fit: Fit, scoring: Scoring, stages: Sequence[Stage], outstanding: list[Pick], top_k: bool, rng: np.random.Generator
) -> list[Pick]:
    """The selection step of the paper's Algorithm 1: picks up to the last stage's end, each with the largest gain
    given those before it. They are counted in the scoring's availability as they are made.
    """
    pool, count = fit.pool, stages[-1].until
    priority = rng.random(pool.size)
    design, focus = Design.of(fit, scoring.strategy.uses_likelihood), Focus(fit, priority)
    picks: list[Pick] = []
    unseen, left_out = outstanding, np.empty(0, np.int64)
    while len(picks) < count:
        design = design.after(unseen, scoring)
        stage = next(stage for stage in stages if len(picks) < stage.until)
        targets = design.targets(_sample_size(fit), rng) if stage.i_optimal else None
        mine = Contenders(
            np.arange(pool.local.start, pool.local.stop),
            design.margin,
            design.variance,
            None if targets is None else pool.squared_norms(targets),
            focus.members(stage.focus, scoring.availability.asked_of_pair == 0, count),
            priority[pool.local],
        )
        wanted = min(min(count, stage.until) - len(picks), LONGEST_SHORTLIST)
        picked = _from_shortlist(design, scoring, mine, left_out, targets, wanted, top_k, rng)
        if not picked and not len(left_out):
            break
        picks += picked
        unseen = [] if top_k else picked
        # A top-K batch holds a pair once, unless it would otherwise fall short.
        left_out = np.array([*left_out, *(pair for pair, _ in picked)] if top_k and picked else [], np.int64)
    return picks


def _from_shortlist(
    design: Design,
    scoring: Scoring,
    mine: Contenders,
    left_out: Array,
    targets: Tensor | None,
    wanted: int,
    top_k: bool,
    rng: np.random.Generator,
) -> list[Pick]:
    fit, group = design.fit, design.fit.pool.group
    has_bound = targets is None
    size = min(5 * wanted + 8, LONGEST_SHORTLIST) if has_bound else _sample_size(fit)
    best, scores = scoring.leaders(mine, left_out, size + 1, group)
    if not len(best):
        return []
    floor = scores[size] * (1.0 if fit.exact else FAST_SLACK) if has_bound and len(scores) > size else -np.inf
    best, own_rng = best[:size], np.random.default_rng(int(rng.integers(2**63)))
    rows = fit.pool.rows(best.pairs, fit.dtype)
    best = best if fit.exact else replace(best, margin=host(rows @ fit.theta))

    def pick() -> list[Pick]:
        shortlist = Shortlist(rows, design.covariance, targets, wanted)
        return _greedy(scoring, shortlist, best, wanted, floor, top_k, own_rng)

    return scoring.availability.decided_on_main(group, pick)


def _greedy(
    scoring: Scoring,
    shortlist: Shortlist,
    members: Contenders,
    wanted: int,
    floor: float,
    top_k: bool,
    rng: np.random.Generator,
) -> list[Pick]:
    availability = scoring.availability
    picked: list[Pick] = []
    taken = np.zeros(len(members), bool)
    while len(picked) < wanted:
        members, openings = (
            replace(members, variance=shortlist.variance, reach=shortlist.reach),
            availability.openings(members.pairs),
        )
        scores = scoring.scores(members, openings)
        best = np.where(taken, -np.inf, scoring.untied(scores.max(1), members.priority))
        member = int(best.argmax())
        if best[member] == -np.inf or (picked and best[member] < floor):
            break
        pair, teacher = (
            int(members.pairs[member]),
            scoring.best_teacher(scores[member], openings.teachers[member], rng),
        )
        picked.append((pair, teacher))
        availability.count(pair, teacher)
        taken[member] = top_k
        if not top_k and len(picked) < wanted:
            shortlist.observe(member, float(scoring.weight_in_design(pair, teacher, members.margin[member])))
    return picked


def _sample_size(fit: Fit) -> int:
    return LONGEST_SHORTLIST if fit.exact else LONGEST_SHORTLIST // 4
