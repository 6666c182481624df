"""The posterior covariance: the inverse of the precision H = C^-1 + X'X, in whichever form is cheaper to work with."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, like
from dal_trl.design.prior import Prior

# Symmetric products are taken in blocks of this many columns, so that only one triangle is computed.
GRAM_BLOCK = 512
# Past this width, H^-1 is kept in low-rank form while the labels are fewer than this share of the features.
LOW_RANK_WIDTH = 64
LOW_RANK_SHARE = 0.6


def cholesky(gram: Tensor, ridge: float = 0.0) -> Tensor:
    """The lower factor of `gram + ridge I`, read from the lower triangle. Overwrites `gram`."""
    gram.diagonal().add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(gram)
    jitter = 0.0
    while failed and math.isfinite(jitter):
        # A ridge below the rounding error of `gram` is lost in it; the least that survives stands in.
        jitter = 10 * jitter or torch.finfo(gram.dtype).eps * float(gram.diagonal().max())
        gram.diagonal().add_(jitter)
        factor, failed = torch.linalg.cholesky_ex(gram)
    return factor


def lower_gram(x: Tensor) -> Tensor:
    """The lower triangle of X'X, by blocks, for little more than half the work."""
    width = x.shape[1]
    if width <= GRAM_BLOCK:
        return x.T @ x
    gram = x.new_zeros(width, width)
    for start in range(0, width, GRAM_BLOCK):
        stop = start + GRAM_BLOCK
        gram[start:stop, :stop] = x[:, start:stop].T @ x[:, :stop]
    return gram


def factor_log_det(factor: Tensor) -> float:
    return 2 * float(factor.diagonal().double().log().sum())


@dataclass(frozen=True)
class Covariance:
    """H^-1 = B - D'D. B is the prior's C while labels are few (`dense` is None), and a d x d matrix after that."""

    prior: Prior
    dense: Tensor | None
    downdates: Tensor  # D [r, d]
    log_det: float  # of H

    @staticmethod
    def of(x: Tensor, prior: Prior) -> "Covariance":
        """From X [t, d], whose rows are sqrt(w) z. With few rows, by Woodbury's identity:

        H^-1 = C - C X' (I + X C X')^-1 X C
        """
        count, width = x.shape
        if width > LOW_RANK_WIDTH and count < LOW_RANK_SHARE * width:
            whitened = torch.cat([x * prior.diagonal.sqrt(), x @ prior.directions.T], dim=1)
            factor = cholesky(lower_gram(whitened.T), 1.0)
            downdates = torch.linalg.solve_triangular(factor, prior.times(x), upper=False)
            return Covariance(prior, None, downdates, factor_log_det(factor) - prior.log_det)
        factor = cholesky(prior.add_precision_to(lower_gram(x)))
        return Covariance(prior, torch.cholesky_inverse(factor), x[:0], factor_log_det(factor))

    def times(self, z: Tensor) -> Tensor:
        """z H^-1, for z [..., d]."""
        product = self._times_base(z)
        if len(self.downdates):
            product = product - (z @ self.downdates.T) @ self.downdates
        return product

    def variance(self, z: Tensor) -> Tensor:
        """z' H^-1 z for each row of z [k, d]. Products are in this matrix's dtype, and sums in that of z."""
        converted = z.to(self.downdates.dtype)
        variance = self.prior.variance_of(z) if self.dense is None else _quadratic(converted, self.dense, z.dtype)
        if len(self.downdates):
            variance = variance - row_squares((converted @ self.downdates.T).to(z.dtype))
        return variance.clamp_min(0)

    def to(self, dtype: torch.dtype) -> "Covariance":
        dense = None if self.dense is None else self.dense.to(dtype)
        return replace(self, dense=dense, downdates=self.downdates.to(dtype))

    def matrix(self) -> Tensor:
        """H^-1 [d, d]."""
        base = self.dense
        if base is None:
            base = self.prior.diagonal.diag().addmm_(self.prior.directions.T, self.prior.directions)
        return base.addmm(self.downdates.T, self.downdates, alpha=-1)

    def kernel(self, z: Tensor) -> Tensor:
        """z H^-1 z' [k, k]."""
        projected = z @ self.downdates.T
        return self._times_base(z) @ z.T - projected @ projected.T

    def observing(self, z: Tensor, weights: Array) -> tuple["Covariance", Tensor]:
        """The inverse of H + sum w z z' by Woodbury's identity, for z [k, d].

        It also gives the new rows D [k, d] of the downdates: the variance of any x falls by |D x|^2.
        """
        x = z * like(np.sqrt(weights), z)[:, None]
        x_covariance = self.times(x)
        factor = cholesky(x_covariance @ x.T, 1.0)
        downdate = torch.linalg.solve_triangular(factor, x_covariance, upper=False)
        log_det = self.log_det + factor_log_det(factor)
        return replace(self, downdates=torch.cat([self.downdates, downdate]), log_det=log_det), downdate

    def folded(self) -> "Covariance":
        """The same matrix, with the downdates taken into the dense part if it has one."""
        if self.dense is None:
            return self
        return replace(self, dense=self.matrix(), downdates=self.downdates[:0])

    def _times_base(self, z: Tensor) -> Tensor:
        return self.prior.times(z) if self.dense is None else z @ self.dense


def row_squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1).square()


def _quadratic(z: Tensor, symmetric: Tensor, dtype: torch.dtype) -> Tensor:
    """z' S z for each row, from the blocks on and above the diagonal."""
    if len(symmetric) <= GRAM_BLOCK:
        return (z @ symmetric * z).sum(1, dtype=dtype)
    total = z.new_zeros(len(z), dtype=dtype)
    for start in range(0, len(symmetric), GRAM_BLOCK):
        block = slice(start, start + GRAM_BLOCK)
        product = torch.addmm(z[:, block] @ symmetric[block, block], z[:, :start], symmetric[:start, block], alpha=2)
        total += (product * z[:, block]).sum(1, dtype=dtype)
    return total
