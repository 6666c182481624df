"""A pair's true margin, by a logistic regression of the trusted labels on its context and the judges' votes.

    u = gamma . x + sum_j w_j v_j

The weights w start equal, and each may go its own way, by category too. A vote that has not been bought is imputed by
the panel, and what it might yet say is the variance of u. The context x [k, q + 1] starts with the reward's margin,
and ends with a 1. That last column is for a judge's bias to one side, and has no part in gamma.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.fit import laplace_fit, with_tuned_prior
from dal_trl.design.head.likelihood import Likelihood, moderated
from dal_trl.design.prior import Prior
from dal_trl.design.verdicts.panel import Factor, JudgeVotes, Panel

# So many judges, and so many cells, get a coefficient: those with the most votes.
MOST_JUDGES = 48
MOST_CELLS = 192
# The prior mean, in logits. One judge's vote is worth the first, and among m judges each is worth that over m^0.75.
LONE_VOTE_WEIGHT = 2.0
SHARING_POWER = 0.75
# Beside judges, the reward's own margin is expected to count this much.
HEAD_SHARE_BESIDE_JUDGES = 0.7
# The votes together, and the reward's margin, may each be off by this share of their prior mean.
JOINT_STD_SHARE = 0.5
# The prior standard deviation of each kind of coefficient, and the hyperprior's of their log variances.
CONTEXT_STD = 0.3
JUDGE_STD = 0.35
CELL_STD = 0.25
LOG_VARIANCE_STD = 1.4
JUDGE_LOG_VARIANCE_STD = 2.0
# The regression and the variance that the missing votes leave depend on each other, so they are fitted in turn.
FITTING_ROUNDS = 2


@dataclass(frozen=True)
class Margins:
    """For k pairs: the `mean` and `variance` of u, the panel's `factor` c, and the slope of u on c through the votes
    that are yet to come.
    """

    mean: Array
    variance: Array
    factor: Factor
    slope_on_factor: Array

    @property
    def log_odds(self) -> Array:
        return moderated(self.mean, self.variance)


@dataclass(frozen=True)
class VoteTerms:
    """The regression's terms after the context's: one for each of some `judges`, and then one for each of some cells.

    Attributes:
        covers: [terms, cells], 1 where a cell's votes belong to a term.
        expected: [g, terms, q + 2], the slopes of each term's expected value on (x, c), by category.
    """

    judges: int
    covers: Array
    expected: Array


@dataclass(frozen=True)
class MarginModel:
    """`coefficients` has gamma [q] and then one for each of the `terms`."""

    panel: Panel
    terms: VoteTerms
    coefficients: Array

    @cached_property
    def weights(self) -> Array:
        """w [cells]."""
        return self.coefficients[self._context_width :] @ self.terms.covers

    def predict(self, x: Array, categories: Array, votes: JudgeVotes) -> Margins:
        """Every vote enters at its expected value, and one that has been bought adds its residual."""
        panel = self.panel
        factor = panel.factor(x, votes)

        def over_bought(of_cells: Array) -> Array:
            return np.bincount(votes.row, of_cells[votes.cell], len(x))

        bias = self.summed_by_category(self.weights[:, None] * panel.bias)[categories]
        loading = self.summed_by_category(self.weights * panel.loading)[categories]
        from_context = x[:, :-1] @ self.coefficients[: self._context_width]
        from_residuals = np.bincount(votes.row, self.weights[votes.cell] * factor.residual, len(x))
        mean = from_context + (bias * x).sum(1) + loading * factor.mean + from_residuals

        slope_on_factor = loading - over_bought(self.weights * panel.loading)
        noise = self.weights**2 * panel.noise_variance
        unbought_noise = np.maximum(self.summed_by_category(noise)[categories] - over_bought(noise), 0)
        return Margins(mean, slope_on_factor**2 * factor.variance + unbought_noise, factor, slope_on_factor)

    def std_of_move(self, margins: Margins, cells: Array) -> Array:
        """[k, c]: how far one more vote from each of `cells` would move the mean of u: |cov(u, v)| / std(v)."""
        loading = self.panel.loading[cells]
        noise_variance = self.panel.noise_variance[cells]
        through_factor = (margins.slope_on_factor * margins.factor.variance)[:, None] * loading
        covariance = through_factor + self.weights[cells] * noise_variance
        return np.abs(covariance) / np.sqrt(loading**2 * margins.factor.variance[:, None] + noise_variance)

    def summed_by_category(self, of_cells: Array) -> Array:
        """[cells, ...] to [g, ...], summed over the judges."""
        return of_cells.reshape(*self.panel.shape, *of_cells.shape[1:]).sum(0)

    @property
    def _context_width(self) -> int:
        return len(self.coefficients) - len(self.terms.covers)


@dataclass(frozen=True)
class MarginFit:
    """`covariance` is that of the coefficients. `own_part` [k] is how far each label has moved its own margin."""

    model: MarginModel
    covariance: Array
    own_part: Array


def fit_margin(
    panel: Panel, is_judge: Array, head_size: float, x: Array, categories: Array, votes: JudgeVotes, y: Array
) -> MarginFit:
    """To the trusted labels `y` [k]. The first column of x is the reward's logit divided by `head_size`."""
    terms = _vote_terms(panel, is_judge, votes)
    prior = _prior(terms, x.shape[1] - 1, head_size)
    rows = torch.from_numpy(np.c_[x[:, :-1], _imputed_terms(panel, terms, x, categories, votes)])
    model = MarginModel(panel, terms, host(prior.mean))
    for _ in range(FITTING_ROUNDS):
        attenuation = moderated(np.ones(len(y)), model.predict(x, categories, votes).variance)
        likelihood = Likelihood(rows, attenuation, y, offset=np.zeros(len(y)), weight=np.ones(len(y)))
        fit = with_tuned_prior(laplace_fit(likelihood, prior))
        prior = fit.prior
        model = MarginModel(panel, terms, host(fit.theta))
    margins = likelihood.margins(fit.theta)
    variances = host(fit.covariance.variance(rows))
    without_own_label = likelihood.leave_pair_out(margins, variances, fit.weights, np.arange(len(y)))[0]
    return MarginFit(model, host(fit.covariance.matrix()), margins - without_own_label)


def _vote_terms(panel: Panel, is_judge: Array, votes: JudgeVotes) -> VoteTerms:
    teachers, categories = panel.shape
    every_cell = np.arange(teachers * categories)
    judges = _busiest(panel.vote_counts.reshape(panel.shape).sum(1) + is_judge, MOST_JUDGES)
    covers = judges[:, None] == every_cell // categories
    if categories > 1:
        cells = _busiest(np.bincount(votes.cell, minlength=len(every_cell)), MOST_CELLS)
        covers = np.r_[covers, cells[:, None] == every_cell]
    covers = covers.astype(float)
    slopes = np.c_[panel.bias, panel.loading].reshape(teachers, categories, -1)
    expected = np.einsum("tjg,jgq->gtq", covers.reshape(-1, teachers, categories), slopes)
    return VoteTerms(len(judges), covers, expected)


def _prior(terms: VoteTerms, context_width: int, head_size: float) -> Prior:
    """The context's coefficients are block 0, the cells' are block 1, and each judge's has a block of its own."""
    cells = len(terms.covers) - terms.judges
    blocks = np.r_[np.zeros(context_width, int), 2 + np.arange(terms.judges), np.ones(cells, int)]
    equal_votes = np.where(blocks > 1, LONE_VOTE_WEIGHT / max(terms.judges, 1) ** SHARING_POWER, 0)
    head = np.zeros(len(blocks))
    head[0] = head_size * (HEAD_SHARE_BESIDE_JUDGES if terms.judges else 1)
    variance = np.r_[CONTEXT_STD, CELL_STD, np.full(terms.judges, JUDGE_STD)] ** 2
    return Prior(
        mean=torch.from_numpy(equal_votes + head),
        directions=torch.from_numpy(JOINT_STD_SHARE * np.stack([equal_votes, head])),
        blocks=blocks,
        variance=variance,
        expected_variance=variance,
        log_variance_std=np.r_[LOG_VARIANCE_STD, LOG_VARIANCE_STD, np.full(terms.judges, JUDGE_LOG_VARIANCE_STD)],
    )


def _imputed_terms(panel: Panel, terms: VoteTerms, x: Array, categories: Array, votes: JudgeVotes) -> Array:
    """[k, terms]: the vote that each coefficient multiplies, which is its expected value if it was not bought."""
    factor = panel.factor(x, votes)
    values = np.einsum("ktq,kq->kt", terms.expected[categories], np.c_[x, factor.mean])
    np.add.at(values, votes.row, terms.covers.T[votes.cell] * factor.residual[:, None])
    return values


def _busiest(counts: Array, most: int) -> Array:
    """The places of up to `most` of the largest counts that are not 0, in order of place."""
    return np.sort(np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))])
