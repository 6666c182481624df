"""The paper's own way to get the table: rationality fitted to a head that was trained on gold data."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor

from dal_trl.design.arrays import Array, host, indices
from dal_trl.errors import InputError


def calibrate_rationality(
    margins: Any,
    teachers: Any,
    categories: Any,
    y: Any,
    shape: tuple[int, int] | None = None,
    total: float | None = 10.0,
    bounds: tuple[float, float] = (0.0, 10.0),
) -> Tensor:
    """The table [m, g] of greatest likelihood, within `bounds`, each teacher's row summing to `total`.

    All arguments but the last three have one entry a vote; `margins` is theta . z under the gold head. Equal sums
    show what each teacher is best at, and hide who is better overall: `total=None` drops that constraint.
    """
    margins = host(margins)
    y = host(y)
    teachers = indices(teachers, "teachers")
    categories = indices(categories, "categories")
    if not (len(y) and margins.shape == y.shape == teachers.shape == categories.shape and np.isfinite(margins).all()):
        raise InputError("Give one finite margin, teacher, category and label for each vote, and at least one vote.")
    rows, columns = shape or (teachers.max() + 1, categories.max() + 1)
    if total is not None and not columns * bounds[0] <= total <= columns * bounds[1]:
        raise InputError(f"{columns} categories within {bounds} cannot sum to {total}. Change `total` or `bounds`.")
    own = [teachers == teacher for teacher in range(rows)]
    table = [_fit_row(margins[mine], categories[mine], y[mine], columns, total, bounds) for mine in own]
    return torch.from_numpy(np.array(table))


def _fit_row(
    margins: Array, categories: Array, y: Array, columns: int, total: float | None, bounds: tuple[float, float]
) -> Array:
    """One teacher's beta [columns], by minimising the mean of log(1 + e^l) - y l, with l = beta[category] margin."""

    def loss(beta: Array) -> tuple[float, Array]:
        logit = beta[categories] * margins
        gradient = np.bincount(categories, (expit(logit) - y) * margins, columns)
        return (np.logaddexp(0, logit) - y * logit).sum() / max(len(y), 1), gradient / max(len(y), 1)

    if total is None:
        start = np.full(columns, np.clip(1.0, *bounds))
        constraints = []
    else:
        start = np.full(columns, total / columns)
        constraints = [{"type": "eq", "fun": lambda beta: beta.sum() - total}]
    options = {"ftol": 1e-12, "maxiter": 500}
    found = minimize(
        loss, start, jac=True, method="SLSQP", bounds=[bounds] * columns, constraints=constraints, options=options
    )
    return np.clip(found.x, *bounds)
