"""How judges vote, whoever is right. It is a factor model with one factor, and needs no trusted label.

    v = bias . x + loading c + noise        c ~ N(0, 1)

v is a vote, from -1 for a to 1 for b. x is the pair's *context*: its margins under the heads, and its style. The
factor c is what the features miss in the pair and the judges see together, so an error that they share counts once.
Each *cell*, which is one judge in one category, has its own bias, loading and noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import logit

from dal_trl.design.arrays import Array
from dal_trl.design.labels import Labels

# A judge starts from this many votes of a typical judge, and a cell from this many of its own judge's.
JUDGE_PRIOR_VOTES = 10
CELL_PRIOR_VOTES = 20
TYPICAL_LOADING = 0.55
LEAST_NOISE_VARIANCE = 0.1
# A margin that leaves out its pair's votes is shifted slightly against them. Where the contexts are nearly collinear,
# a regression would read the vote off that shift with huge slopes. This ridge, in votes, keeps the slopes small.
BIAS_RIDGE = 2.0
EM_STEPS = 8


@dataclass(frozen=True)
class JudgeVotes:
    """Judges' votes on some pairs. For each vote, `row` is its pair's place among those, and `value` is v."""

    row: Array
    cell: Array
    value: Array

    @staticmethod
    def none() -> "JudgeVotes":
        return JudgeVotes(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class Factor:
    """The posterior `mean` and `variance` [k] of each pair's c, and each vote's `residual` beyond x and that mean."""

    mean: Array
    variance: Array
    residual: Array


@dataclass(frozen=True)
class Panel:
    """`shape` is (m, g). `bias` is [cells, q], and `loading`, `noise_variance` and `vote_counts` are [cells]."""

    shape: tuple[int, int]
    bias: Array
    loading: Array
    noise_variance: Array
    vote_counts: Array

    def factor(self, x: Array, votes: JudgeVotes) -> Factor:
        """Gaussian conditioning on the votes, for the contexts x [k, q]. This is the E step."""
        loading = self.loading[votes.cell]
        noise_variance = self.noise_variance[votes.cell]
        beyond_bias = votes.value - (self.bias[votes.cell] * x[votes.row]).sum(1)
        variance = 1 / (1 + np.bincount(votes.row, loading**2 / noise_variance, len(x)))
        mean = variance * np.bincount(votes.row, loading * beyond_bias / noise_variance, len(x))
        return Factor(mean, variance, beyond_bias - loading * mean[votes.row])


def fit_panel(x: Array, votes: JudgeVotes, shape: tuple[int, int], is_judge: Array) -> Panel:
    """By the EM algorithm, on the contexts x [k, q]. Teachers that are not marked in `is_judge` [m] get no loading."""
    cells = shape[0] * shape[1]
    count = len(votes.value)
    by_cell = sparse.csr_array((np.ones(count), (votes.cell, np.arange(count))), shape=(cells, count))
    panel = Panel(
        shape=shape,
        bias=np.zeros((cells, x.shape[1])),
        loading=np.full(cells, TYPICAL_LOADING),
        noise_variance=np.full(cells, 1 - TYPICAL_LOADING**2),
        vote_counts=by_cell.sum(1),
    )
    if count:
        for _ in range(EM_STEPS):
            sums = _summed_moments(x, votes, panel.factor(x, votes), by_cell)
            panel = _regressed(panel, _shrunk_moments(sums, panel))
    return replace(panel, loading=panel.loading * np.repeat(is_judge, shape[1]))


def _summed_moments(x: Array, votes: JudgeVotes, factor: Factor, by_cell: sparse.csr_array) -> Array:
    """[cells, q + 2, q + 2]: the expected outer product of (x, c, v), summed over each cell's votes."""
    parts = np.c_[x[votes.row], factor.mean[votes.row], votes.value]
    sums = np.stack([by_cell @ (parts * column[:, None]) for column in parts.T], axis=1)
    sums[:, -2, -2] += by_cell @ factor.variance[votes.row]
    return sums


def _shrunk_moments(sums: Array, panel: Panel) -> Array:
    """The means of those products, with each cell shrunk to its judge, and each judge to a typical one."""
    size = sums.shape[-1]
    typical = np.eye(size)
    typical[-2, -1] = typical[-1, -2] = TYPICAL_LOADING
    sums = sums.reshape(*panel.shape, size, size)
    counts = panel.vote_counts.reshape(*panel.shape, 1, 1)
    of_judge = (sums.sum(1) + JUDGE_PRIOR_VOTES * typical) / (counts.sum(1) + JUDGE_PRIOR_VOTES)
    of_cell = (sums + CELL_PRIOR_VOTES * of_judge[:, None]) / (counts + CELL_PRIOR_VOTES)
    return of_cell.reshape(-1, size, size)


def _regressed(panel: Panel, moments: Array) -> Panel:
    """The M step: for each cell, a ridge regression of v on (x, c)."""
    on_bias = np.diag(np.r_[np.full(panel.bias.shape[1], BIAS_RIDGE), 0])
    ridge = on_bias / (panel.vote_counts + CELL_PRIOR_VOTES)[:, None, None]
    slopes = np.linalg.solve(moments[:, :-1, :-1] + ridge, moments[:, :-1, -1:])[..., 0]
    unexplained = moments[:, -1, -1] - (slopes * moments[:, -1, :-1]).sum(1)
    noise_variance = np.maximum(unexplained, LEAST_NOISE_VARIANCE)
    return replace(panel, bias=slopes[:, :-1], loading=slopes[:, -1], noise_variance=noise_variance)


def vote_scales(labels: Labels, teachers: int) -> Array:
    """[m]: the median size of each teacher's log odds, where it gives probabilities, so that its scale is learned."""
    is_soft = (labels.y > 0) & (labels.y < 1) & (labels.y != 0.5)
    scales = np.ones(teachers)
    for teacher in np.unique(labels.teachers[is_soft]).tolist():
        scales[teacher] = np.median(np.abs(logit(labels.y[is_soft & (labels.teachers == teacher)])))
    return scales


def signed(labels: Labels, scales: Array) -> Array:
    """v: -1 for a sure a, 0 for a tie, 1 for a sure b."""
    return np.tanh(logit(labels.y) / scales[labels.teachers])
