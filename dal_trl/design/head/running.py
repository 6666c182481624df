"""The posterior of a head that is still learning, in the form in which the learner has it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dal_trl.design.covariance import Covariance, cholesky
from dal_trl.design.head.folding import Whitening
from dal_trl.design.head.posterior import Posterior


@dataclass(frozen=True)
class RunningPosterior:
    """It scores as a `Posterior` does, on the host. Making one factorises nothing, and it is small enough to send.

    Attributes:
        covariance: Laplace's, for features that have been whitened, if they are, and then divided by the `units` [d].
        theta, prior_precision, labels, reference, metadata: as for `Posterior`.
    """

    theta: Tensor
    covariance: Covariance
    units: Tensor
    whitening: Whitening | None
    prior_precision: float
    labels: int
    reference: Tensor | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def mean(self, features: Tensor) -> Tensor:
        """theta . x, [n, d] to [n]."""
        return features.to(self.theta) @ self.theta

    def std_from_reference(self, features: Tensor) -> Tensor:
        """[n, d] to [n]: that of theta . (x - reference)."""
        dtype = self.covariance.downdates.dtype
        reference = torch.zeros_like(self.theta) if self.reference is None else self.reference
        with torch.autocast("cpu", enabled=False):
            if self.whitening is not None:
                features = self.whitening.of_batch(features.float())
                reference = reference.float() @ self.whitening.matrix
            leads = (features.to(dtype) - reference.to(dtype)).div_(self.units.to(dtype))
            return self.covariance.variance(leads).sqrt()

    @cached_property
    def factorised(self) -> Posterior:
        """The same distribution, at a cost that is cubic in d."""
        precision = torch.cholesky_inverse(cholesky(self.covariance.matrix().double()))
        precision *= torch.outer(self.units, self.units)
        if self.whitening is not None:
            inverse = torch.linalg.inv(self.whitening.matrix.double())
            precision = inverse.T @ precision @ inverse
        factor = cholesky(precision)
        return Posterior(self.theta, factor, self.prior_precision, self.labels, self.reference, self.metadata)
