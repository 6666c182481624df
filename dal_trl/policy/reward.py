"""A trained reward model that knows where it is guessing."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dal_trl._files import PathLike
from dal_trl.data.records import Text
from dal_trl.data.shapes.cells import template_cells
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.pessimism import DEFAULT_PESSIMISM, best_of_n, check_pessimism, paper_radius
from dal_trl.errors import InputError
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import Template, TextEncoder
from dal_trl.features.readout import Readout
from dal_trl.features.saved_model import load_reward_model
from dal_trl.policy.bound import LowerBound
from dal_trl.policy.ppo import PpoRewardModel, check_same_tokenizer

logger = logging.getLogger(__name__)

DEFAULT_MOMENTUM = 0.9


@dataclass(frozen=True)
class Rewards:
    """Each [n]. `mean` is the model's logit; `std` is that of its lead over the training pool's mean response."""

    mean: Tensor
    std: Tensor
    lower: Tensor


class PessimisticReward:
    """A saved run's model with its posterior. `pessimism` counts standard deviations; at 0 it is the plain model.

    `length_weight` is the share of the length term that the reward keeps, if the model has one.

    Methods that take text also take the chat template's arguments, such as `tools`, for all prompts alike; or
    `templates`, a mapping with `tools` and `chat_template_kwargs` for each prompt.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        posterior: Posterior,
        pessimism: float = DEFAULT_PESSIMISM,
        scope: str = "response",
        length_weight: float = 1.0,
    ) -> None:
        check_pessimism(pessimism, scope)
        if isinstance(length_weight, str) or not 0 <= length_weight < math.inf:
            raise InputError(f"`length_weight` is a share of the length term, 0 or more; got {length_weight!r}.")
        self.model, self.tokenizer, self.pessimism, self.scope = model, tokenizer, pessimism, scope
        self.embedder, self.length_weight = Embedder(model), length_weight
        self.encoder = TextEncoder(model, tokenizer, posterior.metadata.get("conversational", False))
        self._kept = torch.ones(len(posterior.theta), device="cpu")
        if Readout.of(model.config).length_term:
            self._kept[-1] = length_weight
        elif length_weight != 1:
            logger.warning("This model has no length term, so `length_weight` changes nothing.")
        # Features come to the host, so the posterior is kept there whatever device it was fitted on.
        posterior = posterior.to("cpu")
        self.posterior = replace(
            posterior, reference=None if posterior.reference is None else posterior.reference * self._kept
        )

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
        length_weight: float = 1.0,
        **model_kwargs: Any,
    ) -> "PessimisticReward":
        """`folder` may be a hub name. `pessimism="paper"` takes the paper's radius, from `c1`, `c2` and `delta`."""
        model, tokenizer, posterior = load_reward_model(folder, device, **model_kwargs)
        radius = paper_radius(posterior, c1, c2, delta) if pessimism == "paper" else pessimism
        return cls(model, tokenizer, posterior, radius, scope, length_weight)  # type: ignore[arg-type]

    def features(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Tensor:
        """[n, d], with the text formatted as in training."""
        if isinstance(prompts, str) or isinstance(completions, str) or len(prompts) != len(completions):
            raise InputError("Give a list of prompts and a list of completions, of the same length.")
        texts = self.encoder.encode(zip(prompts, completions, templates_for(len(prompts), **template), strict=True))
        return self.embedder([self.encoder.within_positions(text) for text in texts]) * self._kept

    def rewards(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Rewards:
        """The bound per response, whatever the scope."""
        features, reference = self.features(prompts, completions, **template), self.posterior.reference
        mean = self.posterior.mean(features).float()
        std = self.posterior.std(features if reference is None else features - reference).float()
        return Rewards(mean, std, mean - self.pessimism * std)

    def candidate_features(
        self, prompts: Sequence[Text], candidates: Sequence[Sequence[Text]], **template: Any
    ) -> list[Tensor]:
        """[n_i, d] for each prompt."""
        if isinstance(prompts, str) or len(prompts) != len(candidates) or any(isinstance(c, str) for c in candidates):
            raise InputError("Give a list of prompts and, for each prompt, a list of candidates.")
        owners, templates = (
            [i for i, options in enumerate(candidates) for _ in options],
            templates_for(len(prompts), **template),
        )
        flat = [option for options in candidates for option in options]
        features = self.features([prompts[i] for i in owners], flat, templates=[templates[i] for i in owners])
        return list(features.split([len(options) for options in candidates])) if len(prompts) else []

    def best_of_n(
        self, prompts: Sequence[Text], candidates: Sequence[Sequence[Text]], scope: str | None = None, **template: Any
    ) -> list[int]:
        """An index for each prompt. Uncertainty is measured from the mean of that prompt's candidates."""
        features = self.candidate_features(prompts, candidates, **template)
        return best_of_n(features, self.posterior, self.pessimism, scope or self.scope).tolist()

    def as_reward_func(
        self, scope: str | None = None, momentum: float = DEFAULT_MOMENTUM, **template: Any
    ) -> Callable[..., list[float]]:
        """For `GRPOTrainer` and `RLOOTrainer`. It logs `pessimistic_reward/mean` and `pessimistic_reward/std`.

        The dataset's `tools` and `chat_template_kwargs` columns are followed, as in training.
        """
        bound = self._bound(scope, momentum)

        def pessimistic_reward(prompts: Sequence[Text], completions: Sequence[Text], **kwargs: Any) -> list[float]:
            columns = {name: kwargs[name] for name in ("tools", "chat_template_kwargs") if kwargs.get(name)}
            rows = [{name: column[row] for name, column in columns.items()} for row in range(len(prompts))]
            features = self.features(prompts, completions, templates=rows, **template)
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
        return PpoRewardModel(self.model, self._bound(scope, momentum), self._kept)

    def _bound(self, scope: str | None, momentum: float) -> LowerBound:
        check_pessimism(self.pessimism, scope or self.scope)
        return LowerBound(self.posterior, self.pessimism, scope or self.scope, momentum)


def templates_for(count: int, templates: Sequence[Template] | None = None, **shared: Any) -> list[Template]:
    """One for each prompt: its own settings, over those given for all."""
    if templates is not None and len(templates) != count:
        raise InputError(f"`templates` has {len(templates)} entries for {count} prompts. Give one each.")
    tools, settings = shared.pop("tools", None), shared.pop("chat_template_kwargs", None) or {}
    return [
        {
            "tools": own.get("tools", tools),
            "chat_template_kwargs": shared | settings | own.get("chat_template_kwargs", {}),
        }
        for own in map(template_cells, templates or [{}] * count)
    ]
