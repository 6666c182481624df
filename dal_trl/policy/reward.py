"""A trained reward model that knows where it is guessing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dal_trl._files import PathLike
from dal_trl.data.records import Text, plain_text
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.pessimism import DEFAULT_PESSIMISM, best_of_n, check_pessimism, paper_radius
from dal_trl.errors import InputError
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import encode
from dal_trl.features.saved_model import load_reward_model
from dal_trl.policy.bound import LowerBound
from dal_trl.policy.ppo import PpoRewardModel, check_same_tokenizer

DEFAULT_MOMENTUM = 0.9


@dataclass(frozen=True)
class Rewards:
    """Each [n]. `mean` is the model's logit; `std` is that of its lead over the training pool's mean response."""

    mean: Tensor
    std: Tensor
    lower: Tensor


class PessimisticReward:
    """A saved run's model with its posterior. `pessimism` counts standard deviations; at 0 it is the plain model."""

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        posterior: Posterior,
        pessimism: float = DEFAULT_PESSIMISM,
        scope: str = "response",
    ) -> None:
        check_pessimism(pessimism, scope)
        self.model, self.tokenizer, self.posterior = model, tokenizer, posterior
        self.pessimism, self.scope = pessimism, scope
        self.embedder = Embedder(model)

    @classmethod
    def from_pretrained(
        cls,
        folder: PathLike,
        pessimism: float | str = DEFAULT_PESSIMISM,
        scope: str = "response",
        *,
        c1: float = 1.0,
        c2: float = 1.0,
        delta: float = 0.05,
        device: Any = None,
        **model_kwargs: Any,
    ) -> "PessimisticReward":
        """`pessimism="paper"` takes the paper's radius, from `c1`, `c2` and `delta`."""
        model, tokenizer, posterior = load_reward_model(folder, device, **model_kwargs)
        radius = paper_radius(posterior, c1, c2, delta) if pessimism == "paper" else pessimism
        return cls(model, tokenizer, posterior, radius, scope)  # type: ignore[arg-type]

    def features(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Tensor:
        """[n, d], with the text formatted as in training. `template` goes to the chat template, as `tools` does."""
        if isinstance(prompts, str) or isinstance(completions, str) or len(prompts) != len(completions):
            raise InputError("Give a list of prompts and a list of completions, of the same length.")
        conversational = self.posterior.metadata.get("conversational", False)
        texts: Any = zip(prompts, completions, strict=True)
        if not conversational:
            texts = ((plain_text(prompt), plain_text(completion)) for prompt, completion in texts)
        return self.embedder(
            [encode(self.tokenizer, *both, conversational=conversational, **template) for both in texts]
        )

    def rewards(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Rewards:
        """The bound per response, whatever the scope."""
        features, reference = self.features(prompts, completions, **template), self.posterior.reference
        mean = self.posterior.mean(features).float()
        std = self.posterior.std(features if reference is None else features - reference).float()
        return Rewards(mean, std, mean - self.pessimism * std)

    def candidate_features(self, prompts: Sequence[Text], candidates: Sequence[Sequence[Text]]) -> list[Tensor]:
        """[n_i, d] for each prompt."""
        if isinstance(prompts, str) or len(prompts) != len(candidates) or any(isinstance(c, str) for c in candidates):
            raise InputError("Give a list of prompts and, for each prompt, a list of candidates.")
        repeated = [prompt for prompt, options in zip(prompts, candidates, strict=True) for _ in options]
        features = self.features(repeated, [option for options in candidates for option in options])
        return list(features.split([len(options) for options in candidates])) if len(prompts) else []

    def best_of_n(
        self, prompts: Sequence[Text], candidates: Sequence[Sequence[Text]], scope: str | None = None
    ) -> list[int]:
        """An index for each prompt. Uncertainty is measured from the mean of that prompt's candidates."""
        features = self.candidate_features(prompts, candidates)
        return best_of_n(features, self.posterior, self.pessimism, scope or self.scope).tolist()

    def as_reward_func(
        self, scope: str | None = None, momentum: float = DEFAULT_MOMENTUM
    ) -> Callable[..., list[float]]:
        """For `GRPOTrainer` and `RLOOTrainer`. It logs `pessimistic_reward/mean` and `pessimistic_reward/std`."""
        bound = self._bound(scope, momentum)

        def pessimistic_reward(prompts: Sequence[Text], completions: Sequence[Text], **kwargs: Any) -> list[float]:
            features = self.features(prompts, completions)
            bound.follow(features)
            mean, std, lower = bound(features)
            if log_metric := kwargs.get("log_metric"):
                log_metric("pessimistic_reward/mean", float(mean.mean()))
                log_metric("pessimistic_reward/std", float(std.mean()))
            return lower.tolist()

        return pessimistic_reward

    def as_ppo_model(
        self, policy_tokenizer: Any = None, scope: str | None = None, momentum: float = DEFAULT_MOMENTUM
    ) -> PpoRewardModel:
        """For `PPOTrainer`'s `reward_model`. Pass the policy's tokenizer to have it checked against the reward's."""
        if policy_tokenizer is not None:
            check_same_tokenizer(self.tokenizer, policy_tokenizer)
        return PpoRewardModel(self.model, self._bound(scope, momentum))

    def _bound(self, scope: str | None, momentum: float) -> LowerBound:
        check_pessimism(self.pessimism, scope or self.scope)
        return LowerBound(self.posterior, self.pessimism, scope or self.scope, momentum)
