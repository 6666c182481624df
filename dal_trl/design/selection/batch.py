"""One batch of queries, picked greedily from shortlists of the pool."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.head.covariance import Covariance
from dal_trl.design.head.fit import HeadFit, pool_variance
from dal_trl.design.head.likelihood import MOST_INFORMATIVE_LOGIT, information_weight
from dal_trl.design.selection.availability import Availability
from dal_trl.design.selection.criteria import Shortlist, gain
from dal_trl.design.selection.exploration import Exploration
from dal_trl.design.selection.focus import Focus
from dal_trl.design.selection.strategies import Strategy

LONGEST_SHORTLIST = 1024
# Fast mode stays on a shortlist until its best gain falls below this share of what the rest could offer.
FAST_SLACK = 0.9

Pick = tuple[int, int]


@dataclass(frozen=True)
class Stage:
    """The rule for a batch's picks up to number `until`, among the share `focus` of pairs that are closest."""

    until: int
    i_optimal: bool
    focus: float


@dataclass(frozen=True)
class Contenders:
    """Pairs by their place in the whole pool, with theta . z and the share of its gain that focus leaves each."""

    pairs: Array
    margin: Array
    kept: Array

    def __getitem__(self, members: Array | slice) -> "Contenders":
        return Contenders(self.pairs[members], self.margin[members], self.kept[members])


@dataclass
class Selection:
    """Picks are counted in `availability` as they are made.

    A pick only lowers other pairs' log-det gains, so a pair's gain when the shortlist was drawn bounds its gain
    afterwards. While the shortlist's best beats every bound outside it, that is the best of the whole pool.
    """

    fit: HeadFit
    availability: Availability
    strategy: Strategy
    table: Array
    rng: np.random.Generator
    top_k: bool
    tie_tolerance: float
    exploration: Exploration | None
    picks: list[Pick] = field(default_factory=list)

    def run(self, count: int, stages: Sequence[Stage], outstanding: list[Pick]) -> list[Pick]:
        """Up to `count` picks, each under the first of `stages` that is not over."""
        self._priority = self.rng.random(self.fit.pool.size)
        if not self.strategy.scores_pairs:
            self._pick_at_random(count)
            return self.picks
        self._margin, self._variance = self.fit.pool_state()
        self._covariance = self.fit.covariance
        if not self.strategy.uses_likelihood:
            self._covariance = Covariance.of(self.fit.likelihood.rows, self.fit.prior_precision)
            self._variance = pool_variance(self.fit.pool, self._covariance)
        self._passed_over = np.zeros(self.fit.pool.size, bool)
        focus, unseen = Focus(self.fit, self._priority), outstanding
        while len(self.picks) < count:
            self._observe(unseen)
            stage = next(stage for stage in stages if len(self.picks) < stage.until)
            self._kept = focus.shares_kept(stage.focus, self.availability.asked_of_pair == 0, count)
            picked = self._pick_from_shortlist(min(count, stage.until) - len(self.picks), stage.i_optimal)
            if not picked and not self._passed_over.any():
                break
            self.picks += picked
            unseen = [] if self.top_k else picked
            # A top-K batch holds a pair once, unless it would otherwise fall short.
            self._passed_over &= bool(picked)
        return self.picks

    def _pick_from_shortlist(self, wanted: int, i_optimal: bool) -> list[Pick]:
        pool = self.fit.pool
        targets = self._targets() if i_optimal else None
        has_bound = not i_optimal and self.exploration is None
        size = min(5 * wanted + 8, LONGEST_SHORTLIST) if has_bound else self._sample_size()
        best, bound = self._best_of_pool(size, targets)
        if not len(best.pairs):
            return []
        rows = pool.rows(best.pairs, self.fit.dtype)
        wanted = min(wanted, LONGEST_SHORTLIST)
        floor = bound * (1.0 if self.fit.exact else FAST_SLACK) if has_bound else -np.inf
        seed = int(self.rng.integers(2**63))

        def pick() -> list[Pick]:
            shortlist = Shortlist(rows, self._covariance, targets, wanted)
            return self._greedy(shortlist, best, wanted, floor, np.random.default_rng(seed))

        # One rank decides, so that rounding on different devices cannot make the ranks part ways.
        picked = pool.group.on_main(pick)
        for pair, teacher in picked:
            self._passed_over[pair] = self.top_k
            if not pool.group.is_main:
                self.availability.count(pair, teacher)
        return picked

    def _greedy(
        self, shortlist: Shortlist, contenders: Contenders, wanted: int, floor: float, rng: np.random.Generator
    ) -> list[Pick]:
        picked: list[Pick] = []
        pairs, margin = contenders.pairs, contenders.margin
        taken = np.zeros(len(pairs), bool)
        bonus = self._bonus(contenders, shortlist.variance)
        while len(picked) < wanted:
            table = self.exploration.draw(rng) if self.exploration else self.table
            scores = self._scores(contenders, shortlist.variance, shortlist.reach, table, bonus)
            if self.exploration:
                owed = np.where(
                    self.exploration.owed_a_label(self.availability.load, self.availability.price), scores, -np.inf
                )
                scores = owed if owed.max() > -np.inf else scores
            best = np.where(taken, -np.inf, self._break_ties(scores.max(1), self._priority[pairs]))
            member = int(best.argmax())
            if best[member] == -np.inf or (picked and best[member] < floor):
                break
            pair, teacher = int(pairs[member]), int(self._break_ties(scores[member], rng.random(len(table))).argmax())
            picked.append((pair, teacher))
            self.availability.count(pair, teacher)
            if bonus is not None:
                bonus[member] = 0
            if self.top_k:
                taken[member] = True
            elif len(picked) < wanted:
                shortlist.observe(member, float(self._weight_in_design(pair, teacher, margin[member])))
        return picked

    def _scores(
        self, contenders: Contenders, variance: Array, reach: Array | None, table: Array, bonus: Array | None
    ) -> Array:
        """[pairs, teachers]; -inf where the teacher cannot be asked. Where teachers are drawn, a row is level."""
        pairs = contenders.pairs
        beta = table.T[self.availability.categories[pairs]]
        scores = gain(self.strategy.weights(beta, contenders.margin[:, None]), variance, reach)
        scores = scores * contenders.kept[:, None]
        if self.exploration is not None:
            scores = scores * self.exploration.novelty(self.availability.asked_of_pair[pairs])[:, None]
        if bonus is not None:
            scores = scores + bonus
        if self.strategy.chooses_teachers:
            scores = scores / self.availability.price
        return np.where(self.strategy.eligible(beta, self.availability.open(pairs)), scores, -np.inf)

    def _bonus(self, contenders: Contenders, variance: Array) -> Array | None:
        if self.exploration is None:
            return None
        pairs, margin = contenders.pairs, contenders.margin
        return self._label_gain * self.exploration.worth(pairs, self.availability.categories[pairs], margin, variance)

    def _best_of_pool(self, size: int, targets: Tensor | None) -> tuple[Contenders, float]:
        """The `size` best pairs of all ranks, and the best score left outside them."""
        pool = self.fit.pool
        reach = None
        if targets is not None:
            scaled = targets / pool.scale
            reach = pool.map(lambda z: (z @ scaled).square().sum(1), self.fit.dtype)

        local = np.arange(len(self._margin))
        mine = Contenders(local + pool.start, self._margin, self._kept)

        def scores_of(local: Array, exploring: bool = False) -> Array:
            some, variance = mine[local], self._variance[local]
            bonus = self._bonus(some, variance) if exploring else None
            scores = self._scores(some, variance, None if reach is None else reach[local], self.table, bonus).max(1)
            return np.where(
                self._passed_over[some.pairs], -np.inf, self._break_ties(scores, self._priority[some.pairs])
            )

        def leaders(local: Array, scores: Array) -> tuple[Contenders, Array]:
            top = _largest(scores, size + 1)
            some = mine[local[top]]
            shares = pool.group.gather((some.pairs, some.margin, some.kept, scores[top]))
            pairs, margin, kept, scores = (np.concatenate(part) for part in zip(*shares, strict=True))
            order = np.lexsort((pairs, -scores))
            order = order[scores[order] > -np.inf]
            return Contenders(pairs, margin, kept)[order], scores[order]

        if self.exploration is None and len(local) > 8 * size:
            # Scoring every teacher is the costly part, so it is kept for the pairs that could make the list.
            ceiling = self._ceiling(reach)
            likely = scores_of(_largest(ceiling, 4 * size))
            local = np.flatnonzero(ceiling >= np.sort(likely)[-size - 1])
        best, scores = leaders(local, scores_of(local))
        if self.exploration is not None and len(scores):
            self._label_gain = float(np.median(scores[:50]) * np.median(self.availability.price))
            best, scores = leaders(local, scores_of(local, exploring=True))
        return best[:size], float(scores[size]) if len(scores) > size else -np.inf

    def _ceiling(self, reach: Array | None) -> Array:
        """No teacher can score a pair above this: the best beta up to the sharpest, at the lowest price."""
        sharpest = np.abs(self.table).max(0)[self.availability.categories[self.fit.pool.local]]
        beta = np.minimum(sharpest, MOST_INFORMATIVE_LOGIT / np.maximum(np.abs(self._margin), 1e-300))
        best = gain(self.strategy.weights(beta[:, None], self._margin[:, None]), self._variance, reach)[:, 0]
        return self._break_ties(best / self.availability.price.min() if self.strategy.chooses_teachers else best, 2.0)

    def _sample_size(self) -> int:
        return LONGEST_SHORTLIST if self.fit.exact else LONGEST_SHORTLIST // 4

    def _targets(self) -> Tensor:
        pool = self.fit.pool
        sample = self.rng.choice(pool.size, min(pool.size, self._sample_size()), replace=False)
        return self._covariance.times(pool.rows(sample, self.fit.dtype)).T / math.sqrt(len(sample))

    def _observe(self, picks: list[Pick]) -> None:
        if not picks:
            return
        pool = self.fit.pool
        pairs, teachers = np.array(picks).T
        rows = pool.rows(pairs, self.fit.dtype)
        weights = self._weight_in_design(pairs, teachers, host(rows @ self.fit.theta))
        self._covariance, lost = self._covariance.observing(rows * like(np.sqrt(weights), rows)[:, None])
        scaled = lost.T / pool.scale
        fall = pool.map(lambda z: (z @ scaled).square().sum(1), self.fit.dtype)
        self._variance = np.maximum(self._variance - fall, 0)

    def _weight_in_design(self, pairs: Array | int, teachers: Array | int, margin: Array) -> Array:
        if not self.strategy.uses_likelihood:
            return np.ones_like(margin)
        return information_weight(self.table[teachers, self.availability.categories[pairs]], margin)

    def _pick_at_random(self, count: int) -> None:
        pool = self.fit.pool
        candidates = np.flatnonzero(self.availability.open(np.arange(pool.size)).any(1))
        while len(self.picks) < count and len(candidates):
            pairs = self.rng.choice(candidates, min(len(candidates), count - len(self.picks)), replace=False)
            margins = self._margins_of(pairs)
            for pair, margin in zip(pairs.tolist(), margins, strict=True):
                is_open = self.availability.open(np.array([pair]))[0]
                if not is_open.any():
                    continue
                scores = np.ones(len(is_open))
                if self.strategy.chooses_teachers:
                    table = self.exploration.draw(self.rng) if self.exploration else self.table
                    scores = (
                        information_weight(table[:, self.availability.categories[pair]], margin)
                        / self.availability.price
                    )
                teacher = int(
                    self._break_ties(np.where(is_open, scores, -np.inf), self.rng.random(len(is_open))).argmax()
                )
                self.picks.append((pair, teacher))
                self.availability.count(pair, teacher)
            if len(self.picks) < count:
                candidates = candidates[self.availability.open(candidates).any(1)]

    def _margins_of(self, pairs: Array) -> Array:
        rows = self.fit.pool.rows(pairs, self.fit.dtype)
        return self.fit.pool.group.on_main(lambda: host(rows @ self.fit.theta))

    def _break_ties(self, scores: Array, priority: Array | float) -> Array:
        """Scores within the tolerance of each other, zeros included, are ordered by `priority`, in [0, 1)."""
        return scores * (1 + self.tie_tolerance * priority) + 1e-300 * priority


def _largest(values: Array, count: int) -> Array:
    return np.arange(len(values)) if len(values) <= count else np.argpartition(values, -count)[-count:]
