"""The one fit: a logistic regression under a prior, with Laplace's covariance."""

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array
from dal_trl.design.covariance import Covariance
from dal_trl.design.head.likelihood import Likelihood
from dal_trl.design.head.newton import fit_map
from dal_trl.design.prior import Prior

# The prior is retuned until no block's log variance would move by more than this.
SETTLED, MOST_TURNS = 0.2, 6


class Fit:
    """`theta` is the MAP, and `covariance` the inverse of H = C^-1 + X'X, where X's rows are sqrt(`weights`) z."""

    def __init__(self, likelihood: Likelihood, prior: Prior) -> None:
        self.likelihood, self.prior, self.theta = likelihood, prior, prior.mean
        self.solve(None)
        self.rebuild()

    def solve(self, guide: Covariance | None) -> None:
        self.theta = fit_map(self.likelihood, self.prior, self.theta, guide)

    def rebuild(self) -> None:
        self.weights = self.weights_at(self.theta)
        self.covariance = Covariance.of(self.likelihood.weighted_rows(self.weights), self.prior)

    def weights_at(self, theta: Tensor) -> Array:
        return self.likelihood.derivatives(self.likelihood.margins(theta))[1]

    def retune(self) -> None:
        """Bring the head and the strengths of its prior to agree."""
        for _ in range(MOST_TURNS if self.prior.log_variance_std.any() else 0):
            prior = self.prior.retuned(self.theta, self.covariance.matrix())
            if np.abs(np.log(prior.variance / self.prior.variance)).max() < SETTLED:
                break
            self.prior = prior
            self.solve(self.covariance)
            self.rebuild()
