"""The reward head of a sequence classifier: finding it, reading it, setting it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from dal_trl.errors import InputError


def find_head(model: nn.Module) -> nn.Linear:
    """The last linear layer with one output; under PEFT, the copy that is trained and saved."""
    heads = [
        (name, module)
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear) and module.out_features == 1 and "original_module" not in name
    ]
    if not heads:
        raise InputError("The model has no head with one output. Load it as a sequence classifier, `num_labels=1`.")
    name, head = heads[-1]
    if "lora_" in name or "base_layer" in name:
        raise InputError("LoRA is applied to the reward head. Take the head out of `target_modules`.")
    return head


def head_weight(model: nn.Module) -> Tensor:
    """The head as a vector [d], in float64 on the CPU."""
    return find_head(model).weight.detach()[0].cpu().double()


@torch.no_grad()
def set_head(model: nn.Module, theta: Tensor) -> None:
    """Make the model's logit `features @ theta`. Comparisons cannot see a bias, so it is held at zero."""
    head = find_head(model)
    head.weight.copy_(theta[None].to(head.weight.dtype))
    if head.bias is not None:
        head.bias.zero_().requires_grad_(False)


def has_trained_head(model: Any) -> bool:
    """Whether the head came from a classifier's checkpoint or, failing that, cannot be a fresh random draw."""
    if any(name.endswith("ForSequenceClassification") for name in model.config.architectures or []):
        return True
    weight = head_weight(model)
    fresh = getattr(model.config.get_text_config(), "initializer_range", None)
    if not fresh:
        return False
    standard_error = 1 / math.sqrt(2 * len(weight))
    return abs(float(weight.square().mean().sqrt()) / fresh - 1) > 6 * standard_error
