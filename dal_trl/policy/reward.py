"""A trained reward model that knows where it is guessing."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl._files import PathLike
from dal_trl.data.formats.columns import tidy
from dal_trl.data.records import Text
from dal_trl.data.shapes.beside import OWN, one_each
from dal_trl.data.shapes.cells import template_cells
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.head.running import RunningPosterior
from dal_trl.design.policies.pessimism import DEFAULT_PESSIMISM, best_of_n, check_pessimism, paper_radius
from dal_trl.errors import InputError
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import Template, TextEncoder
from dal_trl.features.probe import check_probe
from dal_trl.models.architectures import input_device
from dal_trl.models.precision import autocast_as_trained
from dal_trl.models.readout import Readout
from dal_trl.models.saved_model import load_reward_model
from dal_trl.models.sharding import built_whole
from dal_trl.policy.bound import LowerBound
from dal_trl.policy.ppo import PpoRewardModel, check_same_tokenizer
from dal_trl.policy.readings import Readings
from dal_trl.policy.tolerant import TolerantReader
from dal_trl.signals.base import Sample
from dal_trl.signals.columns import SignalColumns
from dal_trl.signals.roster import Signals, restored
from dal_trl.signals.scoring import ScoreStore, scores_of

logger = logging.getLogger(__name__)

DEFAULT_MOMENTUM = 0.9

Columns = Mapping[str, Sequence[Any]] | None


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

    A run with signals rebuilds those that it can, and a function is passed again in `signals`. Those methods then
    also take `columns`, a mapping from each column that the signals read, and `category`, to a value for each prompt.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        posterior: Posterior,
        pessimism: float = DEFAULT_PESSIMISM,
        scope: str = "response",
        length_weight: float = 1.0,
        signals: Signals = None,
    ) -> None:
        check_pessimism(pessimism, scope)
        if isinstance(length_weight, str) or not 0 <= length_weight < math.inf:
            raise InputError(f"`length_weight` is a share of the length term, 0 or more; got {length_weight!r}.")
        self.model, self.tokenizer, self.pessimism, self.scope = model, tokenizer, pessimism, scope
        self.embedder, self.length_weight = Embedder(model), length_weight
        self.encoder = TextEncoder(model, tokenizer, posterior.metadata.get("conversational", False))
        if length_weight != 1 and not Readout.of(model.config).length_term:
            logger.warning("This model has no length term, so `length_weight` changes nothing.")
        self.signals = restored(posterior.metadata.get("signals", {"specs": []})["specs"], signals, is_local=True)
        self.scores = ScoreStore(None)
        with built_whole():
            for signal in self.signals:
                signal.prepare()
        self._loading: dict[str, Any] | None = None
        self.set_posterior(posterior)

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
        signals: Signals = None,
        **model_kwargs: Any,
    ) -> "PessimisticReward":
        """`folder` may be a hub name. `pessimism="paper"` takes the paper's radius, from `c1`, `c2` and `delta`."""
        with built_whole():
            model, tokenizer, posterior = load_reward_model(folder, device, **model_kwargs)
        check_probe(model, posterior.metadata.get("probe"), folder)
        radius = paper_radius(posterior, c1, c2, delta) if pessimism == "paper" else pessimism
        is_local = os.path.isdir(folder)
        own = restored(posterior.metadata.get("signals", {"specs": []})["specs"], signals, is_local)
        reward = cls(model, tokenizer, posterior, radius, scope, length_weight, **({"signals": own} if own else {}))  # type: ignore[arg-type]
        if not model_kwargs.get("dtype"):
            reward.embedder.autocast = autocast_as_trained(posterior.metadata, input_device(model))
        if is_local and any(signal.kind == "openai" for signal in own) and os.access(folder, os.W_OK):
            reward.scores = ScoreStore(Path(folder))  # paid ratings join the run's, and are never bought twice
        source = os.path.abspath(folder) if is_local else folder
        reward._loading = {"folder": source, "signals": signals, **model_kwargs}
        return reward

    def __reduce_ex__(self, protocol: Any) -> Any:
        """One that was loaded is pickled as where it came from, and is loaded again onto that process's device."""
        if self._loading is None:
            return super().__reduce_ex__(protocol)
        terms: dict[str, Any] = {"pessimism": self.pessimism, "scope": self.scope, "length_weight": self.length_weight}
        return partial(type(self).from_pretrained, **self._loading, **terms), ()

    def __copy__(self) -> "PessimisticReward":
        """On the same model. It keeps its head when the original is given another."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    @property
    def posterior(self) -> Posterior:
        """`head` is what scores. While that is still learning, this costs a factorisation."""
        return self.head.factorised if isinstance(self.head, RunningPosterior) else self.head

    @posterior.setter
    def posterior(self, posterior: Posterior) -> None:
        self.head: Posterior | RunningPosterior = posterior

    def set_posterior(self, posterior: Posterior | RunningPosterior) -> None:
        """Score with another head on the same model and signals."""
        self._loading = None  # it is no longer the reward that was saved
        self._columns = SignalColumns(**posterior.metadata["signals"]["columns"]) if self.signals else None
        self._kept = torch.ones(len(posterior.theta), device="cpu")
        self._kept[self.embedder.width - 1] = self.length_weight if Readout.of(self.model.config).length_term else 1
        if isinstance(posterior, Posterior):
            posterior = posterior.to("cpu")  # features come to the host, whatever device it was fitted on
        self.head = replace(
            posterior, reference=None if posterior.reference is None else posterior.reference * self._kept
        )

    def read(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Readings:
        """With the text formatted as in training. `fitted(place, tokens)` may cut or refuse each text."""
        readings = self.read_by_the_model(prompts, completions, **template)
        scores = [scores_of(signal, readings.samples, self.scores) for signal in self.signals]
        return replace(readings, scores=np.column_stack([readings.scores, *scores]))

    @property
    def width(self) -> int:
        """Of the model's features."""
        return self.embedder.width

    def read_by_the_model(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Readings:
        """As `read`, without the signals."""
        if isinstance(prompts, str) or isinstance(completions, str) or len(prompts) != len(completions):
            raise InputError("Give a list of prompts and a list of completions, of the same length.")
        fitted, rows = template.pop("fitted", lambda _, text: text), _rows(template.pop("columns", None), len(prompts))
        templates, form = templates_for(len(prompts), **template), self.encoder.in_form
        texts = self.encoder.encode(zip(prompts, completions, templates, strict=True))
        states = self.embedder([self.encoder.within_positions(fitted(*one)) for one in enumerate(texts)])
        owns = [row.pop(OWN, None) for row in rows]
        samples = [
            Sample(form(prompt, "user"), form(completion, "assistant"), settings, row, _own(row, own), self.tokenizer)
            for prompt, completion, settings, row, own in zip(prompts, completions, templates, rows, owns, strict=True)
        ]
        return Readings(samples, states, np.empty((len(samples), 0)))

    def features_of(self, readings: Readings) -> Tensor:
        return readings.features(self._columns) * self._kept

    def features(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Tensor:
        """[n, d]."""
        return self.features_of(self.read(prompts, completions, **template))

    def rewards(self, prompts: Sequence[Text], completions: Sequence[Text], **template: Any) -> Rewards:
        """The bound per response, whatever the scope."""
        return self.rewards_of(self.read(prompts, completions, **template))

    def rewards_of(self, readings: Readings) -> Rewards:
        features = self.features_of(readings)
        mean = self.head.mean(features).float()
        std = self.head.std_from_reference(features).float()
        return Rewards(mean, std, mean - self.pessimism * std)

    def candidate_features(
        self, prompts: Sequence[Text], candidates: Sequence[Sequence[Text]], **template: Any
    ) -> list[Tensor]:
        """[n_i, d] for each prompt. For a column signal, a list of one number a candidate is shared out."""
        rows = _rows(template.pop("columns", None), len(prompts))
        if isinstance(prompts, str) or len(prompts) != len(candidates) or any(isinstance(c, str) for c in candidates):
            raise InputError("Give a list of prompts and, for each prompt, a list of candidates.")
        owners, templates = (
            [i for i, options in enumerate(candidates) for _ in options],
            templates_for(len(prompts), **template),
        )
        flat = [option for options in candidates for option in options]
        columns = {name: [rows[i][name] for i in owners] for name in (rows[0] if rows else ())}
        columns[OWN] = [
            {tidy(name): shared[at] if (shared := one_each(cell, len(some))) else cell for name, cell in row.items()}
            for row, some in zip(rows, candidates, strict=True)
            for at in range(len(some))
        ]
        own_prompts, own_templates = [prompts[i] for i in owners], [templates[i] for i in owners]
        features = self.features(own_prompts, flat, templates=own_templates, columns=columns)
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
        return RewardFunction(self, self._bound(scope, momentum), template)

    def as_ppo_model(
        self, policy_tokenizer: Any = None, scope: str | None = None, momentum: float = DEFAULT_MOMENTUM
    ) -> PpoRewardModel:
        """For `PPOTrainer`'s `reward_model`. Pass the policy's tokenizer to have it checked against the reward's."""
        if self.signals:
            raise InputError(
                "PPO gives its reward model token ids, and this reward's signals need text. Use GRPO or RLOO with "
                "`as_reward_func()`, or `dal-trl serve`."
            )
        if policy_tokenizer is not None:
            check_same_tokenizer(self.tokenizer, policy_tokenizer)
        return PpoRewardModel(self.model, self._bound(scope, momentum), self._kept)

    def _bound(self, scope: str | None, momentum: float) -> LowerBound:
        check_pessimism(self.pessimism, scope or self.scope)
        return LowerBound(self.posterior, self.pessimism, scope or self.scope, momentum)


class RewardFunction:
    """What `as_reward_func` gives. It is a class so that it can be pickled."""

    def __init__(self, reward: PessimisticReward, bound: LowerBound, template: dict[str, Any]) -> None:
        self.__name__ = "pessimistic_reward"
        self._reward = reward
        self._bound = bound
        self._template = template
        self._reader = TolerantReader()

    def __call__(self, prompts: Sequence[Text], completions: Sequence[Text], **kwargs: Any) -> list[float]:
        given = from_trainer(len(prompts), kwargs) | self._template
        readable = self._reader.read(self._reward, prompts, completions, **given)
        features = self._reward.features_of(readable.readings)
        if not readable.places:
            return readable.for_all([], prompts)
        self._bound.follow(features)
        mean, std, lower = self._bound(features)
        if log_metric := kwargs.get("log_metric"):
            log_metric("pessimistic_reward/mean", float(mean.mean()))
            log_metric("pessimistic_reward/std", float(std.mean()))
        return readable.for_all(lower.tolist(), prompts)


def from_trainer(count: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """The `templates` and `columns` among what GRPO or RLOO gives a reward function."""
    columns = {name: values for name, values in given.items() if isinstance(values, list) and len(values) == count}
    columns.pop("completion_ids", None)  # they are the policy's; signals get the reward's, as in training
    own: dict[str, Any] = {name: columns[name] for name in ("tools", "chat_template_kwargs") if name in columns}
    return {"templates": _rows(own, count), "columns": columns}


def _own(row: dict[str, Any], own: dict[str, Any] | None) -> dict[str, Any]:
    return {tidy(name): value for name, value in row.items()} if own is None else own


def _rows(columns: Columns, count: int) -> list[dict[str, Any]]:
    for name, values in (columns or {}).items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != count:
            raise InputError(f"The column {name!r} must be a list with {count} entries, one for each prompt.")
    return [{name: values[row] for name, values in (columns or {}).items()} for row in range(count)]


def templates_for(count: int, templates: Sequence[Template] | None = None, **shared: Any) -> list[Template]:
    """One for each prompt: its own settings, over those given for all."""
    if templates is not None and len(templates) != count:
        raise InputError(f"`templates` has {len(templates)} entries for {count} prompts. Give one each.")
    shared.pop("columns", None)
    tools, settings = shared.pop("tools", None), shared.pop("chat_template_kwargs", None) or {}
    return [
        {
            "tools": own.get("tools", tools),
            "chat_template_kwargs": shared | settings | own.get("chat_template_kwargs", {}),
        }
        for own in map(template_cells, templates or [{}] * count)
    ]
