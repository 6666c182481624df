"""A judge's agreement with the trusted teachers above chance, as the panel and the margin's regression imply it.

    agreement = E[v t]

v is the judge's vote and t the trusted label, both from -1 to 1. So a judge who guesses has 0, and one who always
agrees has 1. It comes from the model, since the pairs that both have answered were chosen for being hard.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dal_trl.design.arrays import Array
from dal_trl.design.head.likelihood import moderated
from dal_trl.design.verdicts.margin import JUDGE_STD, MarginFit
from dal_trl.design.verdicts.panel import JudgeVotes

# A category's mean starts from this many pairs of the whole pool.
CATEGORY_PRIOR_PAIRS = 5
HIGHEST_AGREEMENT = 0.99


@dataclass(frozen=True)
class Agreement:
    mean: Array
    std: Array


def agreement_by_category(fit: MarginFit, x: Array, categories: Array) -> Agreement:
    """[m, g], over a sample of pairs with the contexts x.

    The part of a vote that x predicts is averaged directly. For the rest, by Stein's lemma, E[v t] is the covariance
    of v and u times the mean slope of t in u.
    """
    model = fit.model
    panel = model.panel
    margins = model.predict(x, categories, JudgeVotes.none())
    for_b = expit(margins.log_odds)
    category_of_cell = np.arange(len(model.weights)) % panel.shape[1]
    # The heads may know one category and not another, so each is judged on its own pairs.
    averaging = _averaging_matrix(categories, panel.shape[1])
    context_times_label = (averaging @ (x * (2 * for_b - 1)[:, None]))[category_of_cell]
    slope = (averaging @ moderated(2 * for_b * (1 - for_b), margins.variance))[category_of_cell]

    through_factor = model.summed_by_category(model.weights * panel.loading)[category_of_cell] * panel.loading
    covariance = through_factor + model.weights * panel.noise_variance
    mean = (panel.bias * context_times_label).sum(1) + slope * covariance
    std = slope * np.sqrt(_variance_of_covariance(fit, x, category_of_cell))
    return Agreement(mean.clip(-HIGHEST_AGREEMENT, HIGHEST_AGREEMENT).reshape(panel.shape), std.reshape(panel.shape))


def _averaging_matrix(categories: Array, count: int) -> Array:
    """[g, k]: each row takes the mean over one category's pairs, shrunk to the mean over all."""
    weights = (categories[:, None] == np.arange(count)) + CATEGORY_PRIOR_PAIRS / len(categories)
    return (weights / weights.sum(0)).T


def _variance_of_covariance(fit: MarginFit, x: Array, category_of_cell: Array) -> Array:
    """[cells]: the posterior variance of cov(v, u), which is linear in the regression's coefficients."""
    panel = fit.model.panel
    terms = fit.model.terms
    with_context = panel.bias @ (x.T @ x) / len(x)
    with_expected_terms = np.einsum("cq,ctq->ct", np.c_[with_context, panel.loading], terms.expected[category_of_cell])
    with_terms = with_expected_terms + terms.covers.T * panel.noise_variance[:, None]
    gradient = np.c_[with_context[:, :-1], with_terms]
    variance = (gradient @ fit.covariance * gradient).sum(1)
    # A judge with no coefficient keeps the prior's uncertainty.
    return np.where(terms.covers.any(0), variance, variance + (JUDGE_STD * panel.noise_variance) ** 2)
