"""The paper's pessimistic objective, maximised over the convex hull of policies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dal_trl.design.arrays import Array

# The search ends with this many policies in the mixture, or once the duality gap is this share of the points' size.
MOST_VERTICES = 60
GAP_TOLERANCE = 1e-7


@dataclass
class Mixture:
    """Policies with mixing weights. No policy, mixed or not, is worth more than `upper_bound`."""

    policies: list[Any]
    points: Array
    weights: Array
    value: float
    upper_bound: float


def pessimistic_value(points: Array, pessimism: float) -> Array:
    """J = theta . m - gamma |L^-1 m|, for points [..., 1 + d] that hold theta . m and then L^-1 m."""
    return points[..., 0] - pessimism * np.linalg.norm(points[..., 1:], axis=-1)


def maximise(best_response: Callable[[Array], tuple[Any, Array]], width: int, pessimism: float) -> Mixture:
    """Fully corrective Frank-Wolfe. `best_response(c)` gives the policy whose point has the largest c . point.

    For any |u| <= 1, J is at most the linear reward c = (1, -gamma u); so each best response bounds the optimum.
    """
    policies: list[Any] = []
    points = np.empty((0, width))
    weights = np.empty(0)
    direction = np.r_[1.0, np.zeros(width - 1)]
    upper_bound = np.inf
    value = -np.inf
    while len(policies) < MOST_VERTICES:
        policy, point = best_response(direction)
        upper_bound = min(upper_bound, float(direction @ point))
        if policies and upper_bound - value <= GAP_TOLERANCE * np.abs(points).max():
            break
        policies.append(policy)
        points = np.vstack([points, point])
        weights, unit = _best_weights(points, pessimism)
        value = float(pessimistic_value(weights @ points, pessimism))
        direction = np.r_[1.0, -pessimism * unit]
    return Mixture(policies, points, weights, value, max(upper_bound, value))


def _best_weights(points: Array, pessimism: float) -> tuple[Array, Array]:
    """The best mixture of `points`, and its u.

    It is solved in the dual, min over |u| <= 1 of the largest linear reward, which stays smooth where m = 0.
    """
    points = points / (np.abs(points).max() or 1.0)
    basis, coordinates = np.linalg.qr(points[:, 1:].T)
    rank, count = coordinates.shape
    # The unknown x is (t, u in that basis): minimise t, where t is at least every point's linear reward.
    slopes = np.column_stack([np.ones(count), pessimism * coordinates.T])
    first = np.eye(1 + rank)[0]
    constraints = [
        {"type": "ineq", "fun": lambda x: slopes @ x - points[:, 0], "jac": lambda x: slopes},
        {"type": "ineq", "fun": lambda x: 1 - x[1:] @ x[1:], "jac": lambda x: np.r_[0, -2 * x[1:]]},
    ]
    start = points[:, 0].max() * first
    options = {"ftol": 1e-13, "maxiter": 200}
    result = minimize(lambda x: x[0], start, jac=lambda x: first, constraints=constraints, options=options)
    weights = np.maximum(result.multipliers[:count], 0)
    if not weights.sum() > 0:
        weights = np.eye(count)[pessimistic_value(points, pessimism).argmax()]
    unit = basis @ result.x[1:]
    return weights / weights.sum(), unit / max(1.0, float(np.linalg.norm(unit)))
