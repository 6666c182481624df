"""A reward model in the shape that TRL's PPO reads: a backbone, and then `.score` on every position."""

from typing import Any

import torch
from torch import Tensor, nn

from dal_trl.errors import InputError
from dal_trl.policy.bound import LowerBound

_SAME_TOKENIZER = (
    "PPO feeds the policy's token ids to the reward model as they are. Train the reward on a model with the "
    "policy's tokenizer, or use GRPO or RLOO with `as_reward_func()`, which pass text."
)


class PpoRewardModel(nn.Module):
    """PPO never calls `forward`, so the bound lives in `score`."""

    base_model_prefix = "backbone"

    def __init__(self, classifier: Any, bound: LowerBound) -> None:
        super().__init__()
        classifier = classifier.get_base_model() if hasattr(classifier, "get_base_model") else classifier
        if not hasattr(classifier, "score"):
            raise InputError("PPO needs a decoder as its reward model. With an encoder, use `as_reward_func()`.")
        self.config = classifier.config
        self.backbone = _WatchedBackbone(classifier.base_model)
        self.bound = bound.to(classifier.device)

    def score(self, hidden: Tensor) -> Tensor:
        """[B, T, d] to [B, T, 1]."""
        if self.bound.scope == "policy":
            self.bound.follow(self.backbone.at_last_tokens(hidden))
        return self.bound(hidden)[2][..., None]


class _WatchedBackbone(nn.Module):
    """Remembers where each sequence ends, which `score` is not told."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self._mask: Tensor | None = None

    def forward(self, input_ids: Tensor, attention_mask: Tensor | None = None, **kwargs: Any) -> Any:
        size = self.model.get_input_embeddings().num_embeddings
        if int(input_ids.max()) >= size:
            raise InputError(f"The policy's tokenizer has ids past the reward model's {size}. {_SAME_TOKENIZER}")
        self._mask = attention_mask
        return self.model(input_ids=input_ids, attention_mask=attention_mask, **kwargs)

    def at_last_tokens(self, hidden: Tensor) -> Tensor:
        if self._mask is None or self._mask.shape != hidden.shape[:2]:
            return hidden[:, -1]
        return hidden[torch.arange(len(hidden), device=hidden.device), self._mask.long().cumsum(1).argmax(1)]


def check_same_tokenizer(reward: Any, policy: Any) -> None:
    """A pad token that only the policy has is fine: PPO masks it before the reward model sees it."""
    known = reward.get_vocab()
    foreign = [token for token, id_ in policy.get_vocab().items() if known.get(token) != id_]
    if foreign and foreign != [policy.pad_token]:
        raise InputError(
            f"The policy's tokenizer differs from the reward's in {len(foreign)} tokens. {_SAME_TOKENIZER}"
        )
