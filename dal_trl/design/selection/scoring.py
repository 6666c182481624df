"""What each (pair, teacher) query is worth under a strategy, and which pairs of the pool are worth most."""

from dataclasses import dataclass

import numpy as np

from dal_trl.design.arrays import Array
from dal_trl.design.group import Group
from dal_trl.design.head.likelihood import MOST_INFORMATIVE_LOGIT, information_weight
from dal_trl.design.selection.availability import Availability, Openings
from dal_trl.design.selection.criteria import gain, novelty
from dal_trl.design.selection.focus import OUT_OF_FOCUS
from dal_trl.design.selection.strategies import Strategy

# After this many of a teacher's labels, its lean is as large a part of the head's error as its noise is.
LABELS_PER_LEAN = 20


@dataclass(frozen=True)
class Contenders:
    """Pairs by their place in the whole pool, each with theta . z, z' H^-1 z and what the criterion needs besides.

    `priority` is a uniform draw that orders equal scores. `reach` is None under the D criterion.
    """

    pairs: Array
    margin: Array
    variance: Array
    reach: Array | None
    in_focus: Array
    priority: Array

    def __getitem__(self, members: Array | slice) -> "Contenders":
        return Contenders(*(None if part is None else part[members] for part in vars(self).values()))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.pairs)

    @staticmethod
    def joined(parts: list["Contenders"]) -> "Contenders":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Contenders(*(None if column[0] is None else np.concatenate(column) for column in columns))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Scoring:
    """`residual` is tau. At 0, as in the paper, a pair loses no worth for having been asked before.

    With `has_leans`, teachers are taken to differ in taste too, which no number of one teacher's labels averages out.
    """

    strategy: Strategy
    availability: Availability
    table: Array
    residual: float
    tie_tolerance: float
    has_leans: bool = False

    def scores(self, some: Contenders, openings: Openings) -> Array:
        """[k, c]: gain per cost; -inf where the teacher cannot be asked. Where teachers are drawn, a row is level."""
        beta = openings.of(self.table)
        scores = gain(self.strategy.weights(beta, some.margin[:, None]), some.variance, some.reach)
        scores = scores * np.where(some.in_focus, 1, OUT_OF_FOCUS)[:, None]
        if self.residual:
            scores = scores * novelty(self.availability.asked_of_pair[some.pairs], self.residual)[:, None]
        if self.strategy.chooses_teachers:
            scores = scores / self.prices()[openings.teachers]
        return np.where(self.strategy.eligible(beta, openings.is_open), scores, -np.inf)

    def prices(self) -> Array:
        """[m]: what a gain is divided by. A teacher's lean makes each of its labels worth less than the last."""
        if not self.has_leans:
            return self.availability.price
        crowding = (LABELS_PER_LEAN + self.availability.load) ** 2
        return self.availability.price * crowding / crowding.mean()

    def weight_in_design(self, pairs: Array | int, teachers: Array | int, margin: Array) -> Array:
        if not self.strategy.uses_likelihood:
            return np.ones_like(margin)
        return information_weight(self.table[teachers, self.availability.categories[pairs]], margin)

    def untied(self, scores: Array, priority: Array | float) -> Array:
        """Scores within the tolerance of each other, zeros included, are ordered by `priority`, in [0, 1)."""
        return scores * (1 + self.tie_tolerance * priority) + 1e-300 * priority

    def best_teacher(self, scores: Array, teachers: Array, rng: np.random.Generator) -> int:
        """From one row of scores and its teachers."""
        return int(teachers[self.untied(scores, rng.random(len(self.table))[teachers]).argmax()])

    def leaders(self, mine: Contenders, left_out: Array, count: int, group: Group) -> tuple[Contenders, Array]:
        """The `count` best pairs of all ranks with their scores, best first. None is among the pairs `left_out`."""
        best, scores, step = mine[:0], np.empty(0), self.availability.chunk
        for start in range(0, len(mine), step):
            some = mine[start : start + step]
            if len(some) > 8 * count:
                # Scoring every teacher is the costly part, so it is kept for the pairs that could make the list.
                ceiling = self._ceiling(some)
                likely = np.r_[scores, self._best_scores(some[_largest(ceiling, 4 * count)], left_out)]
                some = some[ceiling >= np.sort(likely)[-count]]
            best, scores = (
                Contenders.joined([best, some]),
                np.r_[scores, self._best_scores(some, left_out)],
            )
            top = _largest(scores, count)
            best, scores = best[top], scores[top]
        shares, their_scores = zip(*group.gather((best, scores)), strict=True)
        best, scores = Contenders.joined(list(shares)), np.concatenate(their_scores)
        order = np.lexsort((best.pairs, -scores))
        order = order[scores[order] > -np.inf][:count]
        return best[order], scores[order]

    def _best_scores(self, some: Contenders, left_out: Array) -> Array:
        openings = self.availability.openings(some.pairs)
        scores = self.scores(some, openings).max(1)
        return np.where(np.isin(some.pairs, left_out), -np.inf, self.untied(scores, some.priority))

    def _ceiling(self, some: Contenders) -> Array:
        """No teacher can score a pair above this: the best beta up to the sharpest, at the lowest price."""
        sharpest = np.abs(self.table).max(0)[self.availability.categories[some.pairs]]
        beta = np.minimum(sharpest, MOST_INFORMATIVE_LOGIT / np.maximum(np.abs(some.margin), 1e-30))
        best = gain(self.strategy.weights(beta[:, None], some.margin[:, None]), some.variance, some.reach)[:, 0]
        best *= np.where(some.in_focus, 1, OUT_OF_FOCUS)
        return self.untied(best / self.prices().min() if self.strategy.chooses_teachers else best, 2.0)


def _largest(values: Array, count: int) -> Array:
    return np.arange(len(values)) if len(values) <= count else np.argpartition(values, -count)[-count:]
