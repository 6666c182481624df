"""A pair's true margin, from its context and the judges' votes on it, learned from the trusted labels.

    u = gamma . x + sum_j w_j v_j

The weights start equal, and each may go its own way, by category too. A vote that has not been bought stands at what
the `panel` expects of it, and what it might yet say is the variance of u.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.fit import Fit
from dal_trl.design.head.likelihood import Likelihood, moderated
from dal_trl.design.prior import Prior
from dal_trl.design.verdicts.panel import Ballots, Panel

# So many judges, and so many of their categories, get a weight: those with the most votes.
MOST_JUDGES, MOST_CELLS = 48, 192
# The prior, in logits: what all votes together are worth, and how far each kind of term may be from its mean.
ALL_VOTES, CONTEXT_SPREAD, OWN_SPREAD, CATEGORY_SPREAD = 2.0, 0.3, 0.35, 0.25
CATEGORY_PRIOR_PAIRS = 5


@dataclass(frozen=True)
class Margins:
    """For k pairs with the contexts `x`. u has this `mean` and `variance`. c has the mean `shared` and the variance
    `doubt`, and `reach` is the slope of u on c through the votes that are yet to come.
    """

    mean: Array
    variance: Array
    x: Array
    shared: Array
    doubt: Array
    reach: Array

    @property
    def log_odds(self) -> Array:
        return moderated(self.mean, self.variance)


class TrueMargin:
    """Fitted to trusted labels `y` on pairs with the contexts `x` [k, q]. The first column is the head's logit over
    `head_size`, and the last is 1, for a judge's taste for one side. `weights` [m g] is w by judge and category.
    `own_part` [k] is how far each label has moved its own pair's margin.
    """

    def __init__(
        self, panel: Panel, head_size: float, x: Array, categories: Array, ballots: Ballots, y: Array
    ) -> None:
        self.panel, (judges, groups), q = panel, panel.shape, x.shape[1] - 1
        seats = _busiest(panel.votes.reshape(panel.shape).sum(1) + panel.is_judge, MOST_JUDGES)
        checks = np.bincount(ballots.cell, minlength=judges * groups)
        cells = _busiest(checks * (groups > 1), MOST_CELLS)
        # Each coefficient after the context's moves the weights of some cells: [terms, m g].
        every = np.arange(judges * groups)
        self._moves = np.r_[seats[:, None] == every // groups, cells[:, None] == every] * 1.0
        # What each of those terms is expected to be, as a function of (x, c): [g, terms, q + 2].
        parts = np.c_[panel.lean, panel.load].reshape(judges, groups, -1)
        self._terms = np.einsum("tjg,jgq->gtq", self._moves.reshape(-1, judges, groups), parts)
        kinds = np.r_[np.zeros(q, int), 2 + np.arange(len(seats)), np.ones(len(cells), int)]
        equal = (kinds > 1) * ALL_VOTES / max(len(seats), 1) ** 0.75
        mean = equal + (np.arange(len(kinds)) == 0) * head_size * (0.7 if len(seats) else 1)
        spreads = np.r_[CONTEXT_SPREAD, CATEGORY_SPREAD, np.full(len(seats), OWN_SPREAD)] ** 2
        directions = np.stack([equal * 0.5, (mean - equal) / 2])
        doubt = np.r_[1.4, 1.4, np.full(len(seats), 2.0)]
        prior = Prior(torch.from_numpy(mean), torch.from_numpy(directions), kinds, spreads, spreads, doubt)
        rows = torch.from_numpy(np.c_[x[:, :-1], self._filled(x, categories, ballots)])
        self._take(prior.mean, q)
        for _ in range(2):
            beta = moderated(np.ones(len(y)), self.of(x, categories, ballots).variance)
            fit = Fit(Likelihood(rows, beta, y, np.zeros(len(y)), np.ones(len(y))), prior)
            fit.retune()
            prior = fit.prior
            self._take(fit.theta, q)
        self._covariance, margins = host(fit.covariance.matrix()), fit.likelihood.margins(fit.theta)
        fitted = host(fit.covariance.variance(rows))
        self.own_part = margins - fit.likelihood.leave_pair_out(margins, fitted, fit.weights, np.arange(len(y)))[0]

    def of(self, x: Array, categories: Array, ballots: Ballots) -> Margins:
        panel, row, cell, w = self.panel, ballots.row, ballots.cell, self.weights
        shared, doubt, alone = panel.read(x, ballots)
        lean, load, held = (
            self._by_category(part)[categories]
            for part in (w[:, None] * panel.lean, w * panel.load, w**2 * panel.noise)
        )
        mean = x[:, :-1] @ self._gamma + (lean * x).sum(1) + load * shared + np.bincount(row, w[cell] * alone, len(x))
        reach = load - np.bincount(row, (w * panel.load)[cell], len(x))
        unbought = np.maximum(held - np.bincount(row, (w**2 * panel.noise)[cell], len(x)), 0)
        return Margins(mean, reach**2 * doubt + unbought, x, shared, doubt, reach)

    def step(self, margins: Margins, cells: Array) -> Array:
        """[k, c]: the standard deviation of the move in u's mean, from one more vote of each of `cells`."""
        load, noise = self.panel.load[cells], self.panel.noise[cells]
        covariance = (margins.reach * margins.doubt)[:, None] * load + self.weights[cells] * noise
        return np.abs(covariance) / np.sqrt(load**2 * margins.doubt[:, None] + noise)

    def agreement(self, x: Array, categories: Array) -> tuple[Array, Array]:
        """[m, g]: the mean of a judge's v times the trusted label's, over the pairs `x`, and its standard deviation.

        The vote's unforeseen part moves the label's mean by Stein's lemma: its covariance with u, times the slope.
        """
        panel, margins, w = self.panel, self.of(x, categories, Ballots.none()), self.weights
        for_b, category = expit(margins.log_odds), np.arange(len(w)) % panel.shape[1]
        # The heads may know one category and not another, so each is judged on its own pairs.
        share = (categories[:, None] == np.arange(panel.shape[1])) + CATEGORY_PRIOR_PAIRS / len(x)
        share = (share / share.sum(0)).T
        foreseen = (share @ (x * (2 * for_b - 1)[:, None]))[category]
        slope = (share @ moderated(2 * for_b * (1 - for_b), margins.variance))[category]
        mean = (panel.lean * foreseen).sum(1) + slope * (
            self._by_category(w * panel.load)[category] * panel.load + w * panel.noise
        )
        # The covariance of each vote with each term of the regression.
        seen, terms = np.c_[panel.lean @ (x.T @ x) / len(x), panel.load], self._terms
        gradient = np.c_[
            seen[:, :-2], np.einsum("cq,ctq->ct", seen, terms[category]) + self._moves.T * panel.noise[:, None]
        ]
        variance = (gradient @ self._covariance * gradient).sum(1) + ~self._moves.any(0) * (
            OWN_SPREAD * panel.noise
        ) ** 2
        return mean.clip(-0.99, 0.99).reshape(panel.shape), (slope * np.sqrt(variance)).reshape(panel.shape)

    def _take(self, theta: torch.Tensor, context: int) -> None:
        self._gamma, self.weights = host(theta[:context]), host(theta[context:]) @ self._moves

    def _by_category(self, of_cells: Array) -> Array:
        return of_cells.reshape(*self.panel.shape, *of_cells.shape[1:]).sum(0)

    def _filled(self, x: Array, categories: Array, ballots: Ballots) -> Array:
        """[k, terms]: the vote that each coefficient multiplies."""
        shared, _, alone = self.panel.read(x, ballots)
        filled = np.einsum("ktq,kq->kt", self._terms[categories], np.c_[x, shared])
        np.add.at(filled, ballots.row, self._moves.T[ballots.cell] * alone[:, None])
        return filled


def _busiest(counts: Array, most: int) -> Array:
    return np.sort(np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))])
