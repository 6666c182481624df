"""The preference model: Bradley-Terry, with a rationality beta for each label.

P(b wins) = sigmoid(beta theta . z)
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from dal_trl.design.arrays import Array, Values, host, library_of, like
from dal_trl.design.labels import Labels


def sigmoid(logit: Values) -> Values:
    return logit.sigmoid() if isinstance(logit, Tensor) else expit(logit)


def sigmoid_slope(logit: Values) -> Values:
    """sigmoid'(x) = sigmoid(x) (1 - sigmoid(x))."""
    tail = library_of(logit).exp(-abs(logit))
    return tail / (1 + tail) ** 2


def moderated(logit: Array | float, variance: Array) -> Array:
    """The log odds of E[sigmoid(x)], for x ~ N(logit, variance). This is MacKay's probit approximation."""
    return logit / np.sqrt(1 + np.pi / 8 * variance)


def information_weight(beta: Values, margin: Values) -> Values:
    """The Fisher information that a label has about its margin: w = beta^2 sigmoid'(beta margin)."""
    return beta**2 * sigmoid_slope(beta * margin)


def cross_entropy(logit: Values, y: Values) -> Values:
    """-y log sigmoid(logit) - (1 - y) log sigmoid(-logit)."""
    library = library_of(logit)
    size = abs(logit)
    on_the_other_side = library.where(logit > 0, 1 - y, y)
    return library.log1p(library.exp(-size)) + on_the_other_side * size


@dataclass(frozen=True)
class Likelihood:
    """The loss sum_t weight_t BCE(y_t, sigmoid(beta_t theta . z_t - offset_t)), plus `centring` sum (theta . s)^2.

    `rows` holds z [t, d], and then any rows s for TRL's centring term. The other arrays are [t]. They are
    numpy's, and so are the margins that the methods take, except in the copy that `on_device` gives.
    """

    rows: Tensor
    beta: Any
    y: Any
    offset: Any
    weight: Any
    centring: float = 0.0

    @staticmethod
    def of(rows: Tensor, labels: Labels, beta: Array) -> "Likelihood":
        return Likelihood(rows, beta, labels.y, labels.offset, labels.weight)

    def on_device(self) -> "Likelihood":
        """With float64 tensors beside the rows, so that the steps of a fit copy nothing to the host."""
        table = np.array([self.beta, self.y, self.offset, self.weight], np.float64)
        beta, y, offset, weight = torch.from_numpy(table).to(self.rows.device)
        return replace(self, beta=beta, y=y, offset=offset, weight=weight)

    def margins(self, theta: Tensor) -> Array:
        """theta . row, for each of the `rows`."""
        return host(self.rows @ theta)

    def loss(self, margins: Values) -> Values:
        logits, reward_sums = self._split(margins)
        loss = (self.weight * cross_entropy(logits, self.y)).sum()
        if len(reward_sums):
            loss = loss + self.centring * (reward_sums**2).sum()
        return loss

    def derivatives(self, margins: Values) -> tuple[Values, Values]:
        """The loss's first and second derivative in each row's margin."""
        logits, reward_sums = self._split(margins)
        gradient = self.weight * self.beta * ((1 - self.y) * sigmoid(logits) - self.y * sigmoid(-logits))
        curvature = self.weight * self.beta**2 * sigmoid_slope(logits)
        if len(reward_sums):
            library = library_of(margins)
            gradient = library.concatenate([gradient, 2 * self.centring * reward_sums])
            curvature = library.concatenate([curvature, library.full_like(reward_sums, 2 * self.centring)])
        return gradient, curvature

    def curvature_at(self, theta: Tensor) -> Array:
        """The weight w of each row in the Hessian, sum w z z'."""
        return self.derivatives(self.margins(theta))[1]

    def losses_at(self, margins: Array) -> Array:
        """Each label's loss at several margins, [t, q] to [t, q]."""
        logits = self.beta[:, None] * margins - self.offset[:, None]
        return self.weight[:, None] * cross_entropy(logits, self.y[:, None])

    def leave_pair_out(self, margins: Array, variances: Array, weights: Array, pairs: Array) -> tuple[Array, Array]:
        """The mean and variance [t] of each label's margin, as if no label on its pair had been seen.

        This is approximate leave-one-out, by one Newton step away from the full fit. With v = z' H^-1 z, which is
        `variances`, and with W and g the summed `weights` and gradients of the pair's labels:

            variance = v / (1 - W v)        mean = theta . z + variance g
        """
        pair_of_label = np.unique(pairs, return_inverse=True)[1]
        pair_gradient = np.bincount(pair_of_label, self.derivatives(margins)[0])[pair_of_label]
        pair_weight = np.bincount(pair_of_label, weights)[pair_of_label]
        variance = variances / np.maximum(1 - pair_weight * variances, 1e-6)
        return margins + variance * pair_gradient, variance

    def weighted_rows(self, weights: Array | Tensor) -> Tensor:
        """X, whose rows are sqrt(w) z, so that X'X = sum w z z'."""
        roots = weights.sqrt().to(self.rows) if isinstance(weights, Tensor) else like(np.sqrt(weights), self.rows)
        return self.rows * roots[:, None]

    def _split(self, margins: Values) -> tuple[Values, Values]:
        """The labels' logits, and the margins of the centring rows."""
        count = len(self.y)
        return self.beta * margins[:count] - self.offset, margins[count:]
