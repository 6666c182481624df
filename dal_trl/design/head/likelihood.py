"""The preference model, and the head that is most probable under it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import Covariance, cholesky
from dal_trl.design.labels import Labels
from dal_trl.design.prior import Prior

DIRECT_WIDTH = 64
MAX_NEWTON_STEPS = 200
MAX_CG_STEPS = 30


def sigmoid_slope(logit: Array) -> Array:
    tail = np.exp(-np.abs(logit))
    return tail / (1 + tail) ** 2


def moderated(logit: Array | float, variance: Array) -> Array:
    """The log odds that are left when an uncertain logit is averaged over."""
    return logit / np.sqrt(1 + np.pi / 8 * variance)


def information_weight(beta: Array, margin: Array) -> Array:
    """w = beta^2 sigmoid'(beta theta . z)."""
    return beta**2 * sigmoid_slope(beta * margin)


def entropy(logit: Array, y: Array) -> Array:
    return np.log1p(np.exp(-np.abs(logit))) + np.where(logit > 0, 1 - y, y) * np.abs(logit)


@dataclass
class Likelihood:
    """sum_t weight_t BCE(y_t, sigmoid(beta_t theta . z_t - offset_t)), plus `centring` (theta . s)^2.

    `rows` holds z [t, d] and then any rows s; the rest are [t].
    """

    rows: Tensor
    beta: Array
    y: Array
    offset: Array
    weight: Array
    centring: float = 0.0

    @staticmethod
    def of(rows: Tensor, labels: Labels, beta: Array) -> "Likelihood":
        return Likelihood(rows, beta, labels.y, labels.offset, labels.weight)

    def margins(self, theta: Tensor) -> Array:
        return host(self.rows @ theta)

    def loss(self, margins: Array) -> float:
        logit, rest = self._logits(margins)
        return float((self.weight * entropy(logit, self.y)).sum() + self.centring * (rest**2).sum())

    def derivatives(self, margins: Array) -> tuple[Array, Array]:
        """The loss's first and second derivative in each row's margin."""
        logit, rest = self._logits(margins)
        slope = self.weight * self.beta * ((1 - self.y) * expit(logit) - self.y * expit(-logit))
        curvature = self.weight * self.beta**2 * sigmoid_slope(logit)
        if len(rest):
            return np.r_[slope, 2 * self.centring * rest], np.r_[curvature, np.full(len(rest), 2 * self.centring)]
        return slope, curvature

    def losses_at(self, margins: Array) -> Array:
        """Each label's loss at several margins, [t, q] to [t, q]."""
        logit = self.beta[:, None] * margins - self.offset[:, None]
        return self.weight[:, None] * entropy(logit, self.y[:, None])

    def left_out(self, margins: Array, fitted: Array, weights: Array, pairs: Array) -> tuple[Array, Array]:
        """Mean and variance of each label's margin as if no label on its pair had been seen.

        With W and g the summed `weights` and loss slopes of the pair's labels, and v = z' H^-1 z, which is `fitted`:
        variance = v / (1 - W v), mean = theta . z + variance g.
        """
        pair = np.unique(pairs, return_inverse=True)[1]
        slope, weight = (np.bincount(pair, values)[pair] for values in (self.derivatives(margins)[0], weights))
        variance = fitted / np.maximum(1 - weight * fitted, 1e-6)
        return margins + variance * slope, variance

    def weighted_rows(self, weights: Array) -> Tensor:
        return self.rows * like(np.sqrt(weights), self.rows)[:, None]

    def _logits(self, margins: Array) -> tuple[Array, Array]:
        return self.beta * margins[: len(self.y)] - self.offset, margins[len(self.y) :]


def fit_map(likelihood: Likelihood, prior: Prior, start: Tensor, guide: Covariance | None = None) -> Tensor:
    """argmin of the loss + (theta - mean)' C^-1 (theta - mean) / 2, by damped Newton steps from `start`.

    Wide problems solve each step by conjugate gradients, preconditioned by `guide`, any earlier H^-1.
    """
    rows, theta = likelihood.rows, start
    # The last step is taken too, so the error ends far below this: in units of posterior variance.
    tolerance = 1e-13 if rows.dtype == torch.float64 else 1e-2
    margins = likelihood.margins(theta)
    for _ in range(MAX_NEWTON_STEPS):
        slope, weights = likelihood.derivatives(margins)
        pull = prior.solve(theta - prior.mean)
        gradient = like(slope, rows) @ rows + pull
        step, guide = _newton_step(likelihood, weights, prior, gradient, guide)
        decrement, across, along = torch.stack([gradient @ step, pull @ step, prior.solve(step) @ step]).tolist()
        margin_step = likelihood.margins(step)
        before, length = likelihood.loss(margins), 1.0
        while length > 1e-12:
            change = likelihood.loss(margins - length * margin_step) - before
            change += length * (length * along / 2 - across)
            if change <= -1e-4 * length * decrement + 1e-13 * before:
                break
            length /= 2
        theta, margins = theta - length * step, margins - length * margin_step
        # Separable labels under a weak prior have a tiny loss, so the tolerance shrinks with it.
        if decrement <= tolerance * min(1.0, before) or length <= 1e-12:
            break
    return theta


def _newton_step(
    likelihood: Likelihood, weights: Array, prior: Prior, gradient: Tensor, guide: Covariance | None
) -> tuple[Tensor, Covariance | None]:
    rows = likelihood.rows
    if rows.shape[1] <= DIRECT_WIDTH:
        factor = cholesky(prior.added_to((rows.T * like(weights, rows)) @ rows))
        return torch.cholesky_solve(gradient[:, None], factor)[:, 0], None
    step = _conjugate_gradients(rows, like(weights, rows), prior, gradient, guide) if guide else None
    if step is None:
        guide = Covariance.of(likelihood.weighted_rows(weights), prior)
        step = guide.times(gradient)
    return step, guide


def _conjugate_gradients(
    rows: Tensor, weights: Tensor, prior: Prior, target: Tensor, guide: Covariance
) -> Tensor | None:
    """H^-1 target to a few per cent, or None if `guide` is too far from H^-1 to get there."""
    solution, residual = torch.zeros_like(target), target
    direction = guide.times(residual)
    size = residual @ direction
    enough = size * (1e-4 if rows.dtype == torch.float64 else 1e-2)
    tiny = torch.finfo(rows.dtype).tiny
    for count in range(1, MAX_CG_STEPS + 1):
        product = (weights * (rows @ direction)) @ rows + prior.solve(direction)
        length = size / (direction @ product).clamp_min(tiny)
        solution, residual = solution + length * direction, residual - length * product
        guided = guide.times(residual)
        previous, size = size, residual @ guided
        # Looking at a device value stalls its queue, so off the CPU it is done seldom.
        if (rows.is_cpu or count % 5 == 0) and bool(size <= enough):
            return solution
        direction = guided + size / previous.clamp_min(tiny) * direction
    return None
