"""A pair's true margin, from the features and the judges' votes on it, learned from the trusted labels.

    u = gamma . x + g c + sum_j w_j noise_j

with x, c and noise as in `panel`. The last two terms are the pair's own, e: what the features miss. Every weight may
differ by category. A vote that has not been bought is averaged over.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.blocks import Block, BlockFit
from dal_trl.design.head.likelihood import Likelihood, moderated
from dal_trl.design.verdicts.panel import Ballots, Panel

# So many judges, and so many of their categories, get a weight of their own: those that the trusted have checked most.
MOST_JUDGES, MOST_CELLS = 48, 192
# The prior, in logits for a usual value of each term. Judges are taken to be of some use until shown otherwise.
SHARED_MEAN, JUDGES_HEAD_MEAN = 1.4, 0.3
SHARED_SPREAD, CONTEXT_SPREAD, OWN_SPREAD, CATEGORY_SPREAD = 0.8, 0.3, 0.35, 0.25
CATEGORY_PRIOR_PAIRS = 5
# The prior shrinks the weights, and labels on unsure pairs say little of their size. Over four real sets the
# log odds come out about this much too small.
SHARPENING = 1.1


@dataclass(frozen=True)
class Margins:
    """For k pairs. u has this `mean` and `variance`. `foreseen` [k, q] is x; c has the mean `shared` and the variance
    `doubt`, and `reach` is the slope of u on c with the votes held as they are.
    """

    mean: Array
    variance: Array
    foreseen: Array
    shared: Array
    doubt: Array
    reach: Array

    @property
    def log_odds(self) -> Array:
        return SHARPENING * moderated(self.mean, self.variance)


class TrueMargin:
    """Fitted to trusted labels `y` on pairs with the contexts `x` [k, q], whose first column is the head's margin.

    `head_size` is what that column was divided by. The last column is 1, for a judge's taste for one side.
    """

    def __init__(
        self,
        panel: Panel,
        shape: tuple[int, int],
        head_size: float,
        x: Array,
        categories: Array,
        ballots: Ballots,
        y: Array,
        weight: Array,
    ) -> None:
        self.panel, self._shape = panel, shape
        self._last_doubt = 1 / (1 + (panel.load**2 / panel.noise).reshape(shape).sum(0))  # of c, with every vote in
        seen = np.sqrt(max(1 - self._last_doubt.mean(), 0.1))
        checks = np.bincount(ballots.cell, minlength=shape[0] * shape[1])
        self._judges, self._cells = _busiest(checks.reshape(shape).sum(1), MOST_JUDGES), np.empty(0, np.int64)
        self._groups = np.empty(0, np.int64)
        if shape[1] > 1:
            self._cells, self._groups = _busiest(checks, MOST_CELLS), _busiest(np.bincount(categories), MOST_JUDGES)
        sizes = [x.shape[1] - 1, 1, len(self._judges), len(self._cells), len(self._groups), len(self._groups)]
        self._parts = context, shared, own, *by_category = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        blocks = [Block(context, CONTEXT_SPREAD), Block(shared, SHARED_SPREAD / seen, 0.0), Block(own, OWN_SPREAD)]
        blocks += [Block(columns, CATEGORY_SPREAD) for columns in by_category]
        mean = torch.zeros(sum(sizes), dtype=torch.float64, device="cpu")
        mean[0], mean[shared[0]] = head_size, SHARED_MEAN / seen
        mean[1] += JUDGES_HEAD_MEAN * panel.load.any()
        self._take(mean, np.zeros((len(mean), len(mean))))
        rows = torch.from_numpy(self._design(x, categories, ballots)[0])
        for _ in range(4):
            unseen = self._design(x, categories, ballots)[1]
            likelihood = Likelihood(rows, moderated(np.ones(len(y)), unseen), y, np.zeros(len(y)), weight)
            found = BlockFit(likelihood, mean, torch.outer(mean, mean) / 4, blocks, self._theta)
            found.retune()
            self._take(found.theta, host(found.covariance.matrix()))

    def of(self, x: Array, categories: Array, ballots: Ballots) -> Margins:
        rows, unseen, *rest = self._design(x, categories, ballots)
        return Margins(host(torch.from_numpy(rows) @ self._theta), unseen, x, *rest)

    def outcomes(self, margins: Margins, cells: Array) -> tuple[Array, Array]:
        """For one more vote from each of `cells` [k, c]: the log odds after it [2, k, c], and their chances."""
        panel, own = self.panel, self.own[cells]
        load, noise = panel.load[cells], panel.noise[cells]
        variance = load**2 * margins.doubt[:, None] + noise
        step = ((margins.reach * margins.doubt)[:, None] * load + own * noise) / np.sqrt(variance)
        expected = np.einsum("kcq,kq->kc", panel.lean[cells], margins.foreseen) + load * margins.shared[:, None]
        for_b = (1 + expected.clip(-0.85, 0.85)) / 2
        surprise = np.stack([np.sqrt((1 - for_b) / for_b), -np.sqrt(for_b / (1 - for_b))])
        left = np.maximum(margins.variance[:, None] - step**2, 0)
        return SHARPENING * moderated(margins.mean[:, None] + step * surprise, left), np.stack([for_b, 1 - for_b])

    def agreement(self, x: Array, categories: Array) -> tuple[Array, Array]:
        """[m, g]: the mean of a judge's v times the trusted label's, over the pairs `x`, and its standard deviation.

        The vote's unforeseen part moves the label's mean by Stein's lemma: its covariance with u, times the slope.
        """
        nothing = np.empty(0, np.int64)
        margins, panel = self.of(x, categories, Ballots(nothing, nothing, np.empty(0))), self.panel
        for_b, (judge, category) = (
            expit(margins.log_odds / SHARPENING),
            np.divmod(np.arange(len(self.own)), self._shape[1]),
        )
        slope = moderated(2 * for_b * (1 - for_b), margins.variance)
        # The heads may know one category and not another, so each is judged on its own pairs.
        share = (categories[:, None] == np.arange(self._shape[1])) + CATEGORY_PRIOR_PAIRS / len(x)
        share = (share / share.sum(0)).T
        foreseen, slope = (share @ (x * (2 * for_b - 1)[:, None]))[category], (share @ slope)[category]
        mean = (panel.lean * foreseen).sum(1) + slope * (self.shared[category] * panel.load + self.own * panel.noise)
        gradient = np.c_[
            panel.lean @ (x.T @ x[:, :-1]) / len(x),
            panel.load,
            (judge[:, None] == self._judges) * panel.noise[:, None],
        ]
        covariance = self._covariance[: gradient.shape[1], : gradient.shape[1]]
        variance = (gradient @ covariance * gradient).sum(1)
        variance += np.where(np.isin(judge, self._judges), 0, OWN_SPREAD * panel.noise) ** 2
        return mean.clip(-0.99, 0.99).reshape(self._shape), (slope * np.sqrt(variance)).reshape(self._shape)

    def _take(self, theta: torch.Tensor, covariance: Array) -> None:
        self._theta, self._covariance = theta, covariance
        _, shared, of_judge, of_cell, shared_in_category, _ = (host(theta)[part] for part in self._parts)
        self.shared, own = np.full(self._shape[1], shared[0]), np.zeros(self._shape)
        self.shared[self._groups] += shared_in_category
        own[self._judges] += of_judge[:, None]
        self.own = own.ravel()
        self.own[self._cells] += of_cell

    def _design(self, x: Array, categories: Array, ballots: Ballots) -> tuple[Array, Array, Array, Array, Array]:
        """The regression's rows, the variance of u that unbought votes hold, and the last three parts of `Margins`."""
        panel, row, cell = self.panel, ballots.row, ballots.cell
        shared, doubt, alone = panel.read(x, ballots)

        def columns(keys: Array, wanted: Array) -> Array:
            found, mine = np.zeros((len(x), len(wanted))), np.isin(keys, wanted)
            np.add.at(found, (row[mine], np.searchsorted(wanted, keys[mine])), alone[mine])
            return found

        inside = categories[:, None] == self._groups
        by_judge = columns(cell // self._shape[1], self._judges), columns(cell, self._cells)
        rows = np.c_[x[:, :-1], shared, *by_judge, inside * shared[:, None], inside * x[:, :1]]
        reach = self.shared[categories] - np.bincount(row, (self.own * panel.load)[cell], len(x))
        held = self.own**2 * panel.noise
        unbought = held.reshape(self._shape).sum(0)[categories] - np.bincount(row, held[cell], len(x))
        # What no vote would ever tell is part of the trusted label's own noise.
        never = (self.shared - (self.own * panel.load).reshape(self._shape).sum(0)) ** 2 * self._last_doubt
        return rows, np.maximum(reach**2 * doubt + unbought - never[categories], 0), shared, doubt, reach


def _busiest(counts: Array, most: int) -> Array:
    return np.sort(np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))])
