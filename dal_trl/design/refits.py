"""What a trainer needs beside the fit itself: heads from other rows or another loss, and targets for a backbone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.head.newton import fit_map
from dal_trl.design.labels import Labels
from dal_trl.design.model.fitted import FittedModel


@dataclass(frozen=True)
class Refit:
    """A learner's `arguments`, but for its features, and the `update` that gives it some labels again."""

    arguments: dict[str, Any]
    update: dict[str, Any]


def refit_on(model: FittedModel, labels: Labels, pairs: Array) -> Refit:
    """For a pool of the sorted `pairs` alone. The trusted teachers keep the ratings that they have."""
    config = model.config
    table = np.where(config.trusted[:, None], model.ratings.mean, config.known_rationality)
    has_anchor = config.trusted.any() or np.isin(pairs, config.gold.pairs).any()
    arguments = {
        "categories": config.categories[pairs],
        "rationality": np.abs(table),
        "prior_precision": config.prior_precision or "auto",
        "gold": looked_up(pairs, config.gold.pairs, config.gold.y),
        "trusted": config.trusted if has_anchor else None,
        "style": config.style(pairs),
        "signal_columns": config.column_kinds,
    }
    # A given rationality cannot be negative, so such a teacher's labels are turned round instead.
    is_backwards = table.ravel()[config.cells(labels)] < 0
    update = {
        "pairs": np.searchsorted(pairs, labels.pairs),
        "teachers": labels.teachers,
        "y": np.where(is_backwards, 1 - labels.y, labels.y),
        "margin": labels.margin,
        "weight": labels.weight,
    }
    return Refit(arguments, update)


def training_targets(
    model: FittedModel, labels: Labels, verdicts_on: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """y, beta and weight [t]. For a pair that judges labelled, the target is the verdict, and not their raw votes.

    That removes a judge's bias, such as a preference for length. Such a pair's votes count as one label together.
    """
    config = model.config
    y = labels.y.copy()
    beta = model.ratings.mean.ravel()[config.cells(labels)]
    weight = labels.weight.copy()
    is_judged = ~config.trusted[labels.teachers]
    if is_judged.any():
        _, pair_of_vote, votes_on_pair = np.unique(labels.pairs[is_judged], return_inverse=True, return_counts=True)
        y[is_judged] = verdicts_on(labels.pairs[is_judged])
        beta[is_judged] = config.typical_rationality
        weight[is_judged] /= votes_on_pair[pair_of_vote]
    return y, beta, weight


def centred_theta(model: FittedModel, sums: Tensor, coefficient: float) -> Tensor:
    """The MAP estimate with `coefficient` sum (theta . s)^2 added to the loss, for the rows s of `sums` [t, d]."""
    head = model.head
    units = model.pool.units
    rows = torch.cat([head.likelihood.rows.double(), sums.to(units) / units])
    likelihood = replace(head.likelihood, rows=rows, centring=coefficient)
    return fit_map(likelihood, head.prior.to(torch.float64), head.theta.double()) / units
