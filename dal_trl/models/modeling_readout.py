"""A reward model that reads a backbone over the response's tokens, with a term of its own for length.

This file is copied into every saved model of its kind, and so imports only torch and transformers.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModel, PreTrainedConfig, PreTrainedModel
from transformers.modeling_outputs import SequenceClassifierOutput

# Added to a response's characters before the logarithm, so that the shortest ones are not outliers.
LENGTH_OFFSET = 20


class ReadoutConfig(PreTrainedConfig):
    """Where the reward is read.

    Args:
        body: the backbone's own config, with the layers that are kept, unless `kept_layers` gives their number.
        pooling: "mean" over the response's tokens, or its "last" token.
        length_term: whether log(characters + 20) is one more feature.
        conversational: whether training put its text through the chat template.
        whole_text: whether the prompt counts as part of the response, as after training on bare token ids.
        response_marker: the token ids that open the last response, where they did so in all of the training text.
    """

    model_type = "dal_trl_readout"
    sub_configs = {"body": AutoConfig}
    has_no_defaults_at_init = True
    kept_layers: int | None = None

    def __init__(
        self,
        body: Any = None,
        pooling: str = "mean",
        length_term: bool = True,
        conversational: bool = False,
        whole_text: bool = False,
        response_marker: list[int] | None = None,
        **kwargs: Any,
    ) -> None:
        self.body = AutoConfig.for_model(**body) if isinstance(body, dict) else body
        self.pooling, self.length_term = pooling, length_term
        self.conversational, self.whole_text, self.response_marker = conversational, whole_text, response_marker
        super().__init__(**kwargs)

    def get_text_config(self, *args: Any, **kwargs: Any) -> Any:
        return self if self.body is None else self.body.get_text_config(*args, **kwargs)


class ReadoutForSequenceClassification(PreTrainedModel):
    token_characters: Tensor
    config_class = ReadoutConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _supports_sdpa = _supports_flash_attn = _supports_flex_attn = True
    # Averaged states share a large common part, in which half precision would lose their differences.
    _keep_in_fp32_modules_strict = ["score"]

    def __init__(self, config: ReadoutConfig) -> None:
        super().__init__(config)
        self.model = without_pooler(AutoModel.from_config(config.body))
        if config.kept_layers is not None:
            del self.model.layers[config.kept_layers :]
        text = config.get_text_config()
        width = getattr(text, "word_embed_proj_dim", text.hidden_size) + config.length_term
        self.score = nn.Linear(width, 1, bias=False, dtype=torch.float32)
        self.register_buffer("token_characters", torch.zeros(text.vocab_size, dtype=torch.int32))
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.model.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.model.set_input_embeddings(value)

    def resize_token_embeddings(self, *args: Any, **kwargs: Any) -> nn.Module:
        """Tokens that are added count as no characters, as special ones do."""
        embeddings = self.model.resize_token_embeddings(*args, **kwargs)
        self.config.get_text_config().vocab_size = size = len(embeddings.weight)
        self.token_characters = nn.functional.pad(self.token_characters, (0, size - len(self.token_characters)))
        return embeddings

    def forward(
        self, input_ids: Tensor, attention_mask: Tensor | None = None, response_start: Any = None, **more: Any
    ) -> SequenceClassifierOutput:
        """`response_start` [B] counts each text's tokens before its response, not counting padding.

        With `spans`, as `pool` takes them, rows are run as they are given, and there is a logit for each span.
        """
        if (spans := more.get("spans")) is not None:
            inputs = {"attention_mask": attention_mask, "position_ids": more.get("position_ids")}
            return self._scored(input_ids, spans, {name: one for name, one in inputs.items() if one is not None})
        attended = torch.ones_like(input_ids).bool() if attention_mask is None else attention_mask.bool()
        # Padding moves to the right, where it shifts no position.
        order = (~attended).long().argsort(dim=1, stable=True)
        input_ids, attended = input_ids.gather(1, order), attended.gather(1, order)
        lengths = attended.sum(1)
        if response_start is None:
            rows = zip(input_ids.tolist(), lengths.tolist(), strict=True)
            response_start = [self._find_response(ids[:length]) for ids, length in rows]
        start = torch.as_tensor(response_start, device=lengths.device).minimum(lengths - 1)
        span = attended & (torch.arange(attended.shape[1], device=start.device) >= start[:, None])
        return self._scored(input_ids, span[:, None], {"attention_mask": attended.long()})

    def _scored(self, input_ids: Tensor, spans: Tensor, inputs: dict[str, Any]) -> SequenceClassifierOutput:
        hidden = self.model(input_ids=input_ids, **inputs, use_cache=False).last_hidden_state
        features = self.pool(hidden, input_ids, spans)[spans.any(-1).to(hidden.device)]
        with torch.autocast(features.device.type, enabled=False):
            return SequenceClassifierOutput(logits=self.score(features.to(next(self.score.parameters()).dtype)))

    def pool(self, hidden: Tensor, input_ids: Tensor, spans: Tensor) -> Tensor:
        """Features [B, S, d] in float32, from states [B, T, h] and S responses a row, marked in `spans` [B, S, T]."""
        with torch.autocast(hidden.device.type, enabled=False):
            inside = spans.to(hidden.device).float()
            count = inside.sum(-1, keepdim=True).clamp_min(1)
            weights = inside / count if self.config.pooling == "mean" else inside * (inside.cumsum(-1) == count)
            features = weights @ hidden.float()
            if not self.config.length_term:
                return features
            characters = self.token_characters[input_ids.to(self.token_characters.device)].to(inside)
            return torch.cat([features, (inside @ characters[..., None] + LENGTH_OFFSET).log()], dim=-1)

    @torch.no_grad()
    def rewards(self, tokenizer: Any, prompts: Sequence[Any], responses: Sequence[Any], **template: Any) -> Tensor:
        """[n], for text formatted as in training. `template` goes to the chat template, as `tools` does."""
        if self.config.conversational:
            prompts, responses = (
                [[{"role": role, "content": text}] if isinstance(text, str) else text for text in texts]
                for texts, role in ((prompts, "user"), (responses, "assistant"))
            )
        ids = tokenise(tokenizer, prompts, responses, **template)
        starts = [0] * len(ids) if self.config.whole_text else response_starts(tokenizer, prompts, ids, **template)
        texts = (torch.tensor([one], device=self.device) for one in ids)
        return torch.cat([self(one, None, [start]).logits[0] for one, start in zip(texts, starts, strict=True)])

    def _find_response(self, ids: list[int]) -> int:
        needs_no_start = self.config.whole_text or (self.config.pooling == "last" and not self.config.length_term)
        start = 0 if needs_no_start else after_marker(ids, self.config.response_marker)
        if start is None:
            raise ValueError(
                "This reward model reads the response alone, and these token ids do not show where it starts. Call "
                "`model.rewards(tokenizer, prompts, responses)`, or pass `response_start`, each prompt's token count."
            )
        return start


def tokenise(tokenizer: Any, prompts: Sequence[Any], responses: Sequence[Any], **template: Any) -> list[list[int]]:
    """As TRL does: strings are joined and end with EOS; messages go through the chat template."""
    texts = [prompt + response for prompt, response in zip(prompts, responses, strict=True)]
    if texts and isinstance(texts[0], str):
        eos = tokenizer.eos_token or ""
        return tokenizer([text if text.endswith(eos) else text + eos for text in texts], verbose=False)["input_ids"]
    return _markup_ids(tokenizer, [tokenizer.apply_chat_template(text, tokenize=False, **template) for text in texts])


def response_starts(tokenizer: Any, prompts: Sequence[Any], ids: Sequence[list[int]], **template: Any) -> list[int]:
    """How many tokens each text shares with its prompt alone. At least one is left for the response."""
    distinct = {repr(prompt): prompt for prompt in prompts}
    if prompts and isinstance(prompts[0], str):
        alone = tokenizer(list(distinct.values()), verbose=False)["input_ids"]
    else:
        opening = {**template, "tokenize": False, "add_generation_prompt": True}
        # White space at the end of the header may merge with the response's, so it counts as the response's.
        rendered = [tokenizer.apply_chat_template(one, **opening).rstrip() if one else "" for one in distinct.values()]
        alone = _markup_ids(tokenizer, rendered)
    of_prompt = dict(zip(distinct, alone, strict=True))
    return [shared_length(of_prompt[repr(prompt)], one[:-1]) for prompt, one in zip(prompts, ids, strict=True)]


def shared_length(first: Sequence[int], second: Sequence[int]) -> int:
    differing = (i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return next(differing, min(len(first), len(second)))


def after_marker(ids: list[int], marker: list[int] | None) -> int | None:
    """The place after the marker's last occurrence, if it has one."""
    if not marker:
        return None
    ends = range(len(ids), len(marker) - 1, -1)
    return next((end for end in ends if ids[end - 1] == marker[-1] and ids[end - len(marker) : end] == marker), None)


def without_pooler(backbone: Any) -> Any:
    if getattr(backbone, "pooler", None) is not None:
        backbone.pooler = None
    return backbone


def _markup_ids(tokenizer: Any, texts: list[str]) -> list[list[int]]:
    return tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"] if texts else []


ReadoutConfig.register_for_auto_class()
ReadoutForSequenceClassification.register_for_auto_class("AutoModelForSequenceClassification")
