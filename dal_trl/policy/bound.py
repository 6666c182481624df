"""The pessimistic reward as a function of features, for policies that are being trained."""

import torch
from torch import Tensor, nn

from dal_trl.design.head.posterior import Posterior
from dal_trl.errors import InputError


class LowerBound(nn.Module):
    """theta . phi - gamma penalty, with x = L^-1 (phi - reference).

    In scope "response" the penalty is |x|. In scope "policy" it is x . m / |m|, where m is a running mean of the
    policy's x: over a batch with that mean, it averages to Algorithm 2's |m|.
    """

    theta: Tensor
    reference: Tensor
    whitener: Tensor
    running_mean: Tensor

    def __init__(self, posterior: Posterior, pessimism: float, scope: str, momentum: float) -> None:
        super().__init__()
        if not 0 <= momentum < 1:
            raise InputError(f"`momentum` must be at least 0 and below 1, got {momentum}.")
        self.pessimism, self.scope, self.momentum = pessimism, scope, momentum
        theta = posterior.theta.float()
        identity = torch.eye(len(theta), dtype=torch.float64, device=theta.device)
        self.register_buffer("theta", theta)
        self.register_buffer("reference", 0 * theta if posterior.reference is None else posterior.reference.float())
        self.register_buffer("whitener", posterior.whiten(identity).float())
        self.register_buffer("running_mean", torch.zeros_like(theta))

    def follow(self, features: Tensor) -> None:
        """Move the running mean towards this batch [B, d]. Only its direction is used, so it may start at zero."""
        self.running_mean.lerp_(self._whiten(features.detach()).mean(0), 1 - self.momentum)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mean, standard deviation and bound, each [...] for features [..., d]."""
        with torch.autocast(features.device.type, enabled=False):
            whitened = self._whiten(features)
            mean, std = features.float() @ self.theta, whitened.norm(dim=-1)
            direction = nn.functional.normalize(self.running_mean, dim=0)
            return mean, std, mean - self.pessimism * (std if self.scope == "response" else whitened @ direction)

    def _whiten(self, features: Tensor) -> Tensor:
        return ((features.float() - self.reference) @ self.whitener).float()
