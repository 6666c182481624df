"""TRL's reward loss, with each label weighed by its teacher's rationality."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits


def rational_loss(
    chosen: Tensor,
    rejected: Tensor,
    rationality: Tensor,
    preference: Tensor | None = None,
    margin: Tensor | None = None,
    center_rewards_coefficient: float | None = None,
    weight: Tensor | None = None,
) -> Tensor:
    """mean weight BCE(p, sigmoid(beta (r_c - r_r) - (2 p - 1) margin)) + c mean (r_c + r_r)^2, over vectors [B].

    p is the probability that `chosen` is better: 1 unless given, 0.5 for a tie.
    """
    chosen, rejected = chosen.float().flatten(), rejected.float().flatten()
    target = torch.ones_like(chosen) if preference is None else preference.flatten()
    logit = rationality.flatten() * (chosen - rejected)
    if margin is not None:
        logit = logit - (2 * target - 1) * margin.flatten()
    loss = binary_cross_entropy_with_logits(logit, target, None if weight is None else weight.flatten())
    if center_rewards_coefficient is not None:
        loss = loss + center_rewards_coefficient * (chosen + rejected).square().mean()
    return loss
