"""A Gaussian prior on the head, whose variances are learned from the labels.

    theta ~ N(mean, C)        C = diag(variance of each column's block) + U'U

U has a few directions in which theta is expected to lie. The variances maximise the marginal likelihood, so a block
of columns that tells nothing is shrunk away. This is automatic relevance determination, a form of empirical Bayes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like

# One Newton step moves a log variance by at most this much.
LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Prior:
    """Each block's log variance has a normal hyperprior of its own.

    Attributes:
        mean: [d].
        directions: U [r, d].
        blocks: [d], the number of each column's block.
        variance: [blocks].
        expected_variance: [blocks], the median of the hyperprior.
        log_variance_std: [blocks], the hyperprior's standard deviation. At 0, the variance is fixed.
    """

    mean: Tensor
    directions: Tensor
    blocks: Array
    variance: Array
    expected_variance: Array
    log_variance_std: Array

    @staticmethod
    def isotropic(mean: Tensor, variance: float, log_variance_std: float = 0.0) -> "Prior":
        """C = variance I."""
        return Prior(
            mean=mean,
            directions=mean.new_empty(0, len(mean)),
            blocks=np.zeros(len(mean), np.int64),
            variance=np.array([variance], float),
            expected_variance=np.array([variance], float),
            log_variance_std=np.array([log_variance_std], float),
        )

    @cached_property
    def diagonal(self) -> Tensor:
        """[d]: the variance of each column's block."""
        return like(self.variance[self.blocks], self.mean)

    @cached_property
    def log_det(self) -> float:
        """log det C, by the matrix determinant lemma."""
        of_diagonal = np.log(self.variance[self.blocks]).sum()
        return float(of_diagonal + 2 * self._capacitance_factor.diagonal().log().sum())

    def times(self, x: Tensor) -> Tensor:
        """x C, for x [..., d]."""
        return x * self.diagonal + _low_rank_product(x, self.directions)

    def variance_of(self, z: Tensor) -> Tensor:
        """z' C z for each row of z [k, d]."""
        return z.square() @ self.diagonal.to(z) + (z @ self.directions.T.to(z)).square().sum(1)

    def solve(self, x: Tensor) -> Tensor:
        """x C^-1, for x [..., d]."""
        return x / self.diagonal - _low_rank_product(x, self._inverse_directions)

    def add_precision_to(self, gram: Tensor) -> Tensor:
        """`gram` + C^-1, in place."""
        gram.diagonal().add_(1 / self.diagonal)
        if len(self.directions):
            gram.addmm_(self._inverse_directions.T, self._inverse_directions, alpha=-1)
        return gram

    def to(self, dtype: torch.dtype) -> "Prior":
        return replace(self, mean=self.mean.to(dtype), directions=self.directions.to(dtype))

    def retuned(self, theta: Tensor, covariance: Tensor) -> "Prior":
        """One Newton step in each block's log variance, up the log marginal likelihood plus the log hyperprior.

        `theta` [d] and `covariance` [d, d] are the Laplace approximation under this prior.
        """
        return self._after_a_step(*self._terms_from_matrix(theta, covariance))

    def retuned_in_low_rank(self, theta: Tensor, downdates: Tensor) -> "Prior":
        """The same, where the covariance is C - D'D for the `downdates` D [r, d]. It makes no d x d matrix."""
        return self._after_a_step(*self._terms_from_downdates(theta, downdates))

    def _after_a_step(self, slope: Array, fisher: Array, average: Array) -> "Prior":
        """With p = C^-1 (theta - mean) and R = C^-1 - C^-1 covariance C^-1, both restricted to one block:

            slope = |p|^2 - tr R        fisher = |R|^2        average = p'R p

        In the log of the block's variance v, the log marginal likelihood has the gradient v slope / 2. Its curvature
        is v^2 / 2 times the expected (Fisher) information or the average information, whichever is larger.
        """
        gradient = self.variance * slope / 2
        curvature = self.variance**2 * np.maximum(fisher, average) / 2
        hyperprior_precision = 1 / np.maximum(self.log_variance_std, 1e-9) ** 2
        gradient = gradient - hyperprior_precision * np.log(self.variance / self.expected_variance)
        step = gradient / (curvature + hyperprior_precision)
        return replace(self, variance=self.variance * np.exp(step.clip(-LONGEST_STEP, LONGEST_STEP)))

    def _terms_from_matrix(self, theta: Tensor, covariance: Tensor) -> Array:
        """[3, blocks]: the arguments of `_after_a_step`."""
        p = self.solve(theta - self.mean)
        r = self.add_precision_to(self.solve(self.solve(covariance).T).neg_())
        if len(self.variance) > 1:
            r *= like(self.blocks[:, None] == self.blocks, r)
        by_column = host(torch.stack([p**2 - r.diagonal(), r.square().sum(1), p * (r @ p)]))
        return np.stack([np.bincount(self.blocks, values, len(self.variance)) for values in by_column])

    def _terms_from_downdates(self, theta: Tensor, downdates: Tensor) -> Array:
        """[3, blocks]. Here R = E'E, for E = D C^-1."""
        p = self.solve(theta - self.mean)
        e = self.solve(downdates)
        terms = []
        for block in range(len(self.variance)):
            columns = torch.from_numpy(np.flatnonzero(self.blocks == block)).to(p.device)
            own_p = p[columns]
            own_e = e[:, columns]
            gram = own_e @ own_e.T if len(own_e) < len(columns) else own_e.T @ own_e
            slope = own_p.square().sum() - gram.diagonal().sum()
            terms.append(torch.stack([slope, gram.square().sum(), (own_e @ own_p).square().sum()]))
        return host(torch.stack(terms, dim=1))

    @cached_property
    def _capacitance_factor(self) -> Tensor:
        """The Cholesky factor [r, r] of I + U diag^-1 U'."""
        capacitance = self.directions / self.diagonal @ self.directions.T
        capacitance.diagonal().add_(1)
        return torch.linalg.cholesky(capacitance)

    @cached_property
    def _inverse_directions(self) -> Tensor:
        """V [r, d], with C^-1 = diag^-1 - V'V by Woodbury's identity."""
        return torch.linalg.solve_triangular(self._capacitance_factor, self.directions / self.diagonal, upper=False)


def _low_rank_product(x: Tensor, rows: Tensor) -> Tensor | float:
    """x R'R, for R [r, d]."""
    if not len(rows):
        return 0.0
    return (x @ rows.T) @ rows
