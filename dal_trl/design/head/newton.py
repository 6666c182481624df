"""The most probable head (the MAP estimate), by Newton's method with a backtracking line search.

It all runs on the features' device. The host reads only the few numbers that say whether to go on.
"""

import torch
from torch import Tensor

from dal_trl.design.covariance import Covariance, cholesky
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.prior import Prior

# Up to this many features a Newton step is solved directly, and past it by conjugate gradients.
DIRECT_WIDTH = 64
MOST_NEWTON_STEPS = 200
MOST_CG_STEPS = 30
# Newton's method stops at this decrement, which is a squared distance in posterior standard deviations. The last step
# is taken too, so the error ends far below it.
DECREMENT_IN_FLOAT64 = 1e-13
DECREMENT_IN_FLOAT32 = 1e-2
# Conjugate gradients stop once the squared residual has fallen to this share of what it was.
RESIDUAL_IN_FLOAT64 = 1e-4
RESIDUAL_IN_FLOAT32 = 1e-2
# Armijo's rule: a step must bring this share of the fall that the gradient foretells.
SUFFICIENT_FALL = 1e-4
SHORTEST_STEP = 1e-12
ROUNDING = 1e-13
# Reading a value from an accelerator stalls its queue, so there the residual is looked at only every so many steps.
STEPS_BETWEEN_LOOKS = 5


def fit_map(likelihood: Likelihood, prior: Prior, start: Tensor, preconditioner: Covariance | None = None) -> Tensor:
    """argmin over theta [d] of the loss + (theta - mean)' C^-1 (theta - mean) / 2.

    `preconditioner` is any earlier H^-1, which spares a wide problem from factorising H at each step.
    """
    tolerance = DECREMENT_IN_FLOAT64 if likelihood.rows.dtype == torch.float64 else DECREMENT_IN_FLOAT32
    rows = likelihood.rows
    likelihood = likelihood.on_device()
    theta = start
    margins = (rows @ theta).double()
    loss = likelihood.loss(margins)
    for _ in range(MOST_NEWTON_STEPS):
        margin_gradient, weights = likelihood.derivatives(margins)
        prior_gradient = prior.solve(theta - prior.mean)
        gradient = margin_gradient.to(rows) @ rows + prior_gradient
        step, preconditioner = _newton_step(likelihood, weights, prior, gradient, preconditioner)

        margin_step = (rows @ step).double()
        products = torch.stack([gradient @ step, prior_gradient @ step, prior.solve(step) @ step]).double()
        # The step is halved until the objective falls by enough. The prior's part is a parabola in the length.
        length = 1.0
        while True:
            new_margins = margins - length * margin_step
            new_loss = likelihood.loss(new_margins)
            numbers = torch.cat([products, torch.stack([loss, new_loss])]).tolist()
            decrement, prior_slope, prior_curvature, before, after = numbers
            change = after - before + length * (length * prior_curvature / 2 - prior_slope)
            if change <= -SUFFICIENT_FALL * length * decrement + ROUNDING * before or length <= SHORTEST_STEP:
                break
            length /= 2
        theta = theta - length * step
        margins = new_margins
        loss = new_loss

        # Separable labels under a weak prior have a tiny loss, so the tolerance shrinks with it.
        if decrement <= tolerance * min(1.0, before) or length <= SHORTEST_STEP:
            break
    return theta


def _newton_step(
    likelihood: Likelihood, weights: Tensor, prior: Prior, gradient: Tensor, preconditioner: Covariance | None
) -> tuple[Tensor, Covariance | None]:
    """H^-1 gradient, for H = C^-1 + sum w z z'; and the preconditioner for the next step."""
    rows = likelihood.rows
    if rows.shape[1] <= DIRECT_WIDTH:
        hessian = prior.add_precision_to((rows.T * weights.to(rows)) @ rows)
        return torch.cholesky_solve(gradient[:, None], cholesky(hessian))[:, 0], None
    if preconditioner is not None:
        step = _conjugate_gradients(rows, weights.to(rows), prior, gradient, preconditioner)
        if step is not None:
            return step, preconditioner
    inverse = Covariance.of(likelihood.weighted_rows(weights), prior)
    return inverse.times(gradient), inverse


def _conjugate_gradients(
    rows: Tensor, weights: Tensor, prior: Prior, target: Tensor, preconditioner: Covariance
) -> Tensor | None:
    """H^-1 target to a few per cent, or None if the preconditioner is too far from H^-1 to get there."""
    tiny = torch.finfo(rows.dtype).tiny
    solution = torch.zeros_like(target)
    residual = target
    direction = preconditioner.times(residual)
    size = residual @ direction
    small_enough = size * (RESIDUAL_IN_FLOAT64 if rows.dtype == torch.float64 else RESIDUAL_IN_FLOAT32)
    for count in range(1, MOST_CG_STEPS + 1):
        hessian_product = (weights * (rows @ direction)) @ rows + prior.solve(direction)
        length = size / (direction @ hessian_product).clamp_min(tiny)
        solution = solution + length * direction
        residual = residual - length * hessian_product
        preconditioned = preconditioner.times(residual)
        previous_size = size
        size = residual @ preconditioned
        if (rows.is_cpu or count % STEPS_BETWEEN_LOOKS == 0) and bool(size <= small_enough):
            return solution
        direction = preconditioned + size / previous_size.clamp_min(tiny) * direction
    return None
