"""How judges vote, whoever is right: what can be foreseen, what they see together, and what each sees alone.

    v = lean . x + load c + noise        c ~ N(0, 1)

v is a vote from -1 to 1, x holds the pair's margins under the heads and its style, and c is what the features miss in
the pair and the judges share. It needs no trusted label. It is what makes an error that judges share count once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logit

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels

# A judge starts from this many votes of a typical one, and a category from this many of its judge's.
JUDGE_PRIOR_VOTES, CATEGORY_PRIOR_VOTES = 10, 20
# A margin that leaves out its pair's votes leans slightly against them. Where the contexts are nearly collinear, a
# regression would read the vote off that lean with huge slopes. This ridge, in votes, keeps the slopes small.
LEAN_RIDGE = 5.0
TYPICAL_LOAD, LEAST_NOISE, SWEEPS = 0.55, 0.1, 8


@dataclass(frozen=True)
class Ballots:
    """Judges' votes on some pairs. `row` is the pair's place among those, and `cell` numbers (judge, category)."""

    row: Array
    cell: Array
    v: Array

    @staticmethod
    def none() -> "Ballots":
        return Ballots(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def vote_scales(labels: Labels, teachers: int) -> Array:
    """[m]: the median size of each teacher's log odds, where it gives probabilities, so that scale is learned."""
    is_soft = (labels.y > 0) & (labels.y < 1) & (labels.y != 0.5)
    scales = np.ones(teachers)
    for teacher in np.unique(labels.teachers[is_soft]).tolist():
        scales[teacher] = np.median(np.abs(logit(labels.y[is_soft & (labels.teachers == teacher)])))
    return scales


def signed(labels: Labels, scales: Array) -> Array:
    """v: -1 for a sure a, 0 for a tie, 1 for a sure b."""
    return np.tanh(logit(labels.y) / scales[labels.teachers])


class Panel:
    """`lean` is [cells, q], and `load` and `noise` are [cells]. They are fitted by EM, on contexts `x` [k, q]."""

    def __init__(self, x: Array, ballots: Ballots, shape: tuple[int, int], is_judge: Array) -> None:
        cells, q, count = shape[0] * shape[1], x.shape[1], len(ballots.v)
        self.lean, self.load = np.zeros((cells, q)), np.full(cells, TYPICAL_LOAD)
        self.noise = 1 - self.load**2
        by_cell = sparse.csr_array((np.ones(count), (ballots.cell, np.arange(count))), shape=(cells, count))
        self.shape, self.is_judge, self.votes = shape, is_judge, by_cell.sum(1)
        votes = self.votes.reshape(*shape, 1, 1)
        typical = np.eye(q + 2)  # the second moments of (x, c, v)
        typical[q, q + 1] = typical[q + 1, q] = TYPICAL_LOAD
        for _ in range(SWEEPS if count else 0):
            shared, doubt, _ = self.read(x, ballots)
            parts = np.c_[x[ballots.row], shared[ballots.row], ballots.v]
            sums = np.stack([by_cell @ (parts * column[:, None]) for column in parts.T], axis=1)
            sums[:, q, q] += by_cell @ doubt[ballots.row]
            sums = sums.reshape(*shape, q + 2, q + 2)
            of_judge = (sums.sum(1) + JUDGE_PRIOR_VOTES * typical) / (votes.sum(1) + JUDGE_PRIOR_VOTES)
            moments = (sums + CATEGORY_PRIOR_VOTES * of_judge[:, None]) / (votes + CATEGORY_PRIOR_VOTES)
            moments = moments.reshape(cells, q + 2, q + 2)
            ridge = np.diag(np.r_[np.full(q, LEAN_RIDGE), 0]) / (self.votes + CATEGORY_PRIOR_VOTES)[:, None, None]
            slopes = np.linalg.solve(moments[:, :-1, :-1] + ridge, moments[:, :-1, -1:])[..., 0]
            self.lean, self.load = slopes[:, :q], slopes[:, q]
            self.noise = np.maximum(moments[:, -1, -1] - (slopes * moments[:, -1, :-1]).sum(1), LEAST_NOISE)
        self.load = self.load * np.repeat(is_judge, shape[1])

    def read(self, x: Array, ballots: Ballots) -> tuple[Array, Array, Array]:
        """The mean and the variance of each pair's c, and what each vote says beyond x and that mean."""
        row, load, noise = ballots.row, self.load[ballots.cell], self.noise[ballots.cell]
        surprise = ballots.v - (self.lean[ballots.cell] * x[row]).sum(1)
        doubt = 1 / (1 + np.bincount(row, load**2 / noise, len(x)))
        shared = doubt * np.bincount(row, load * surprise / noise, len(x))
        return shared, doubt, surprise - load * shared[row]
