"""Folding labels into the prior, so that a fit's cost does not grow with them. This is assumed density filtering.

The labels that leave are replaced by their Laplace approximation, which makes the prior a normal with a full
covariance S S'. The features are then *whitened*, from z to z S. In those coordinates the prior is isotropic again,
so the learner needs no d x d matrix, and each fold changes S by a product of low rank.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host, like
from dal_trl.design.covariance import cholesky
from dal_trl.design.head.fit import Fit, retuned_prior, with_tuned_prior
from dal_trl.design.head.pool_head import Head

# The hyperprior's standard deviation for the log of the factor by which earlier labels' covariance is inflated.
LOG_INFLATION_STD = 1.0


@dataclass(frozen=True)
class ChangeOfBasis:
    """z becomes y + y Q' (M - I) Q, where y = z * `scale`. Q [k, d] is the orthonormal `basis`, and M the `mixing`."""

    scale: Tensor
    basis: Tensor
    mixing: Tensor

    def of_features(self, z: Tensor) -> Tensor:
        """[n, d]."""
        scaled = z * self.scale
        inside = scaled @ self.basis.T
        return scaled.addmm_(inside @ self.mixing - inside, self.basis)

    def matrix(self) -> Tensor:
        """[d, d]: what z is multiplied by."""
        matrix = self.basis.T @ (self.mixing @ self.basis - self.basis)
        matrix.diagonal().add_(1)
        return matrix.mul_(self.scale[:, None])

    def of_head(self, theta: Tensor) -> Tensor:
        """[d]: the head that gives the new features the margins that `theta` gave the old."""
        scaled = theta / self.scale
        inside = self.basis @ scaled
        return scaled + (torch.linalg.solve(self.mixing, inside) - inside) @ self.basis


@dataclass(frozen=True)
class Whitening:
    """S [d, d] is the `matrix`. It is the product of so many `changes`, of which this was the `latest`."""

    matrix: Tensor
    changes: int
    latest: ChangeOfBasis
    _last_batch: dict[bytes, Tensor] = field(default_factory=dict, repr=False, compare=False)

    def of_batch(self, features: Tensor) -> Tensor:
        """x S [n, d], for a batch that is being scored. Its rows are remembered, since they are soon wanted again."""
        keys = _keys(features)
        whitened = self._product(features, keys)
        self._last_batch.clear()
        self._last_batch.update(zip(keys, whitened, strict=True))
        return whitened

    def of_features(self, features: Tensor) -> Tensor:
        """x S [n, d]."""
        return self._product(features, _keys(features))

    def _product(self, features: Tensor, keys: list[bytes]) -> Tensor:
        whitened = features.new_empty(features.shape)
        unseen = []
        for place, key in enumerate(keys):
            if (known := self._last_batch.get(key)) is None:
                unseen.append(place)
            else:
                whitened[place] = known
        whitened[unseen] = features[unseen] @ self.matrix
        return whitened

    @staticmethod
    def after(earlier: "Whitening | None", change: ChangeOfBasis) -> "Whitening":
        if earlier is None:
            return Whitening(change.matrix(), 1, change)
        return Whitening(change.of_features(earlier.matrix), earlier.changes + 1, change)


def with_inflated_prior(head: Head) -> Head:
    """Covariance inflation, by empirical Bayes: earlier labels count less as far as the held ones contradict them.

    So a head can follow a policy that has moved on, however many labels it has. They never count for more.
    """
    prior = replace(head.prior, log_variance_std=np.full(1, LOG_INFLATION_STD))
    fit = Fit(head.likelihood, prior, head.theta, head.weights, head.covariance)
    if retuned_prior(fit).variance[0] <= prior.variance[0]:
        return head
    return replace(head, **vars(with_tuned_prior(fit)))


def fold(head: Head, leaving: Array) -> tuple[ChangeOfBasis, Array]:
    """New coordinates, and the mean [d] of a prior N(mean, I) in them, which stands for the labels marked `leaving`.

    With the labels that stay, that prior gives the same head and the same H as before. So its mean is the head plus
    the gradient of those labels' loss.
    """
    likelihood = head.likelihood
    gradient, curvature = likelihood.derivatives(likelihood.margins(head.theta))
    change = _whitening_change(head, likelihood.weighted_rows(curvature)[torch.from_numpy(leaving)])
    units = head.pool.units
    gradient_of_the_rest = like(np.where(leaving, 0, gradient), likelihood.rows) @ likelihood.rows * units
    mean = change.of_head((head.theta / units).float()) + change.of_features(gradient_of_the_rest.float()[None])[0]
    return change, host(mean)


def _whitening_change(head: Head, x: Tensor) -> ChangeOfBasis:
    """To where C^-1 + X'X is the identity, for the prior's C = diag + U'U.

    Once the diagonal is scaled to 1, that precision differs from the identity only in the span of U and X.
    """
    root = head.prior.diagonal.sqrt()
    x = x * root
    directions = head.prior.directions / root
    basis, triangle = torch.linalg.qr(torch.cat([directions, x]).T)
    u_inside, x_inside = triangle.double().split([len(directions), len(x)], dim=1)

    prior_precision = torch.cholesky_inverse(cholesky(u_inside @ u_inside.T, 1.0))
    factor = cholesky(prior_precision + x_inside @ x_inside.T)
    mixing = torch.linalg.inv(factor).T
    return ChangeOfBasis((root / head.pool.units).float(), basis.T.float().contiguous(), mixing.float())


def _keys(features: Tensor) -> list[bytes]:
    return [row.tobytes() for row in features.numpy()]
