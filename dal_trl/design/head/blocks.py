"""A logistic regression whose prior has a strength of its own for each block of coefficients.

    theta ~ N(mean, C)        C = fixed + sum_g sigma_g^2 I_g

Each sigma_g is learned from the labels, so a block that tells nothing is shrunk away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import Covariance, cholesky, factor_log_det
from dal_trl.design.head.likelihood import Likelihood, fit_map

_GRID = np.linspace(-3, 3, 49)


@dataclass
class Block:
    """Before any label, log sigma is normal around that of `median`, with the standard deviation `doubt`."""

    columns: Array
    median: float
    doubt: float = 0.7
    variance: float = field(init=False)

    def __post_init__(self) -> None:
        self.variance = self.median**2


class BlockFit:
    """The MAP `theta` and Laplace's `covariance`, in float64. `fixed` [d, d] is overwritten.

    With X the rows scaled by the roots of their weights, `evidence` is F = chol(I + X C X')^-1 X. The covariance is
    C - C F'F C, and `pull` is C^-1 (theta - mean).
    """

    def __init__(
        self, likelihood: Likelihood, mean: Tensor, fixed: Tensor, blocks: Sequence[Block], start: Tensor
    ) -> None:
        self.mean, self.prior, self.theta, self._blocks = mean, fixed, start, blocks
        spread = np.zeros(len(mean))
        for block in blocks:
            spread[block.columns] += block.variance
        self.prior.diagonal().add_(like(spread, mean))
        self.root = cholesky(self.prior, 0.0)
        self.theta = self.solve(likelihood)
        slope, weights = likelihood.derivatives(likelihood.margins(self.theta))
        rows = likelihood.weighted_rows(weights)
        rows = torch.linalg.qr(rows, mode="r").R if len(rows) > len(mean) else rows
        through_prior = rows @ self.prior
        factor = cholesky(through_prior @ rows.T, 1.0)
        self.evidence, lost = (torch.linalg.solve_triangular(factor, x, upper=False) for x in (rows, through_prior))
        self.covariance = Covariance(1.0, self.prior, lost, factor_log_det(factor) - factor_log_det(self.root))
        self.pull = -like(slope, rows) @ likelihood.rows

    def solve(self, likelihood: Likelihood) -> Tensor:
        """With C = L L', theta = L u has the prior N(L^-1 mean, I)."""
        mean, start = torch.linalg.solve_triangular(self.root, torch.stack([self.mean, self.theta], 1), upper=False).T
        return self.root @ fit_map(replace(likelihood, rows=likelihood.rows @ self.root), mean, 1.0, start)

    def retune(self) -> None:
        """Move each sigma to its posterior's centre, with the labels' likelihood taken as Gaussian around the fit."""
        for block in (block for block in self._blocks if block.doubt and len(block.columns) and len(self.evidence)):
            own = torch.from_numpy(block.columns).to(self.pull.device)
            seen, pull = self.evidence[:, own], self.pull[own]
            is_wide = seen.shape[1] > len(seen)
            values, vectors = map(host, torch.linalg.eigh(seen @ seen.T if is_wide else seen.T @ seen))
            pulls = (host(seen @ pull) @ vectors) ** 2 if is_wide else values * (host(pull) @ vectors) ** 2
            log_variance = 2 * (math.log(block.median) + block.doubt * _GRID)
            change = (np.exp(log_variance) - block.variance)[:, None]
            growth = np.maximum(1 + change * np.maximum(values, 0), 1e-9)
            fit = change[:, 0] * float(pull @ pull) - (change**2 * pulls / growth).sum(1)
            block.variance = math.exp(softmax((fit - np.log(growth).sum(1) - _GRID**2) / 2) @ log_variance)
