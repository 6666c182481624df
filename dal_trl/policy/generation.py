"""Best-of-n as a policy: generate n, return the pessimistic choice."""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from jinja2 import TemplateError
from tqdm.auto import tqdm

from dal_trl.data.records import Text, digest, plain_text
from dal_trl.data.shapes.sides import as_messages, with_text_content
from dal_trl.errors import InputError
from dal_trl.features.encoding import Template, template_arguments
from dal_trl.features.templates import mend_template
from dal_trl.models.architectures import position_limit
from dal_trl.models.causal import load_causal_lm
from dal_trl.policy.reward import PessimisticReward, templates_for

logger = logging.getLogger(__name__)

# RL trainers sample a policy's own distribution, whatever settings it ships for chatting. These undo those.
UNSHAPED = {
    "do_sample": True,
    "temperature": 1.0,
    "top_k": 0,
    "top_p": 1.0,
    "typical_p": 1.0,
    "min_p": 0.0,
    "num_beams": 1,
}
UNSHAPED |= {"repetition_penalty": 1.0, "no_repeat_ngram_size": 0, "min_new_tokens": 0}
UNSHAPED |= {"epsilon_cutoff": 0.0, "eta_cutoff": 0.0, "return_dict_in_generate": False}
# A string that ends like this is a transcript already, and is continued as it is.
_TRANSCRIPT = re.compile(r"\n[\w #]{1,20}:\s*\Z")


class Sampler:
    """n responses for each prompt from a causal LM, or its name or folder.

    `generation` goes to `generate`. A conversation is answered with a list of one message, a string with a string.
    A string is a user's turn to a model that has a chat template, unless `chat=False` is among `generation`.

    Attributes:
        cut_short: how many responses so far reached their limit of tokens.
    """

    def __init__(self, model: Any, n: int = 8, tokenizer: Any = None, **generation: Any) -> None:
        if n < 1:
            raise InputError(f"`n` must be 1 or more, got {n}.")
        self.model, self.tokenizer = load_causal_lm(model, tokenizer)
        if self.tokenizer.chat_template:
            mend_template(self.tokenizer)
        self.n, self.chat, self.cut_short = n, generation.pop("chat", None), 0
        if self.chat and not self.tokenizer.chat_template:
            raise InputError("The policy's tokenizer has no chat template. Leave `chat` out, or use a chat model.")
        shipped, stops = self.model.generation_config, self._stop_tokens()
        if unused := [
            k for k, v in UNSHAPED.items() if getattr(shipped, k, None) not in (None, v, False) and k not in generation
        ]:
            logger.info(
                "The policy's own settings of %s are not used: it is sampled as RL trainers do.", ", ".join(unused)
            )
        ends = {"eos_token_id": stops, "pad_token_id": stops[0]} if stops else {}
        self.generation: dict[str, Any] = UNSHAPED | {"max_new_tokens": 128} | ends | generation
        config = self.model.config.get_text_config()
        self._positions = position_limit(self.model) or getattr(config, "max_position_embeddings", None) or math.inf

    def is_chat(self, prompt: Text) -> bool:
        """Whether the prompt goes through the chat template."""
        if not self.tokenizer.chat_template or not isinstance(prompt, str):
            return bool(self.tokenizer.chat_template)
        is_written_out = _TRANSCRIPT.search(prompt) or prompt.startswith(tuple(self.tokenizer.all_special_tokens))
        return not is_written_out if self.chat is None else self.chat

    def fits(self, prompt: Text, template: Template) -> bool:
        return 0 < len(self._ids(prompt, template)) < self._positions

    def candidates(self, prompts: Sequence[Text], **template: Any) -> list[list[Text]]:
        if isinstance(prompts, str):
            raise InputError("Give a list of prompts, not one string.")
        templates = templates_for(len(prompts), **template)
        for number, (prompt, own) in enumerate(zip(prompts, templates, strict=True), 1):
            if not self.fits(prompt, own):
                raise InputError(
                    f"Prompt {number} has {len(self._ids(prompt, own))} tokens, and the policy takes from 1 to "
                    f"{self._positions - 1}. Shorten it, or leave it out."
                )
        bar = tqdm(prompts, desc="Generating", leave=False, delay=2)
        return [self._sample(prompt, own) for prompt, own in zip(bar, templates, strict=True)]

    def one_each(
        self, prompts: Sequence[Text], templates: Sequence[Template], batch_size: int, seed: int
    ) -> list[Text]:
        """A response for each prompt that `fits`, in batches of like length. The caller's random state is left alone.

        Each batch is seeded anew, so two policies that are nearly the same write many of the same responses.
        """
        openings = [self._ids(prompt, template) for prompt, template in zip(prompts, templates, strict=True)]
        order = sorted(range(len(prompts)), key=lambda place: len(openings[place]))
        device = self.model.device
        responses: dict[int, Text] = {}
        for start in tqdm(range(0, len(order), batch_size), desc="Generating", leave=False, delay=2):
            places = order[start : start + batch_size]
            batch = [openings[place] for place in places]
            with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
                _generator_of(device).manual_seed(int(digest([seed, batch]), 16))
                responses.update(zip(places, self._generated([prompts[one] for one in places], batch, 1), strict=True))
        return [responses[place] for place in range(len(prompts))]

    def _ids(self, prompt: Text, template: Template) -> list[int]:
        tokenizer = self.tokenizer
        if not self.is_chat(prompt):
            ids = tokenizer(text := plain_text(prompt), verbose=False)["input_ids"]
            # Some tokenizers close every text, and a policy would then begin another.
            ids = ids[:-1] if ids[-1:] == [tokenizer.eos_token_id] and not text.endswith(tokenizer.eos_token) else ids
            return ids[ids[:2] == [tokenizer.bos_token_id] * 2 :]
        turns = with_text_content(as_messages(prompt, "user"))
        try:
            text = tokenizer.apply_chat_template(
                turns, add_generation_prompt=True, tokenize=False, **template_arguments(template)
            )
        except TemplateError as error:
            raise InputError(
                f"The policy's chat template rejects a conversation ({error}). Mend its turns."
            ) from error
        return tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _stop_tokens(self) -> list[int]:
        """The model's, the tokenizer's, and the one that ends a turn: a tuned model often lists only the first."""
        tokenizer, own = self.tokenizer, self.model.generation_config.eos_token_id
        stops = [*(own if isinstance(own, list) else [own]), tokenizer.eos_token_id]
        with suppress(TemplateError, ValueError, TypeError):
            turns = [{"role": "user", "content": "a"}, {"role": "assistant", "content": "\ue000"}]
            closing = tokenizer.apply_chat_template(turns, tokenize=False).rpartition("\ue000")[2].strip()
            first = tokenizer(closing, add_special_tokens=False)["input_ids"][:1]
            stops += [token for token in first if token in tokenizer.added_tokens_decoder]
        size = self.model.get_input_embeddings().num_embeddings
        return [token for token in dict.fromkeys(stops) if token is not None and token < size]

    def _sample(self, prompt: Text, template: Template) -> list[Text]:
        return self._generated([prompt], [self._ids(prompt, template)], self.n)

    def _generated(self, prompts: Sequence[Text], openings: Sequence[list[int]], each: int) -> list[Text]:
        """So many responses for each prompt, whose token ids are its opening. Shorter ones are padded on the left."""
        width = max(map(len, openings))
        padding = self.generation.get("pad_token_id") or 0
        ids = torch.tensor([[padding] * (width - len(own)) + own for own in openings], device=self.model.device)
        mask = torch.tensor([[0] * (width - len(own)) + [1] * len(own) for own in openings], device=ids.device)
        room = min(self.generation["max_new_tokens"], self._positions - width)
        settings = self.generation | {"max_new_tokens": room, "num_return_sequences": each}
        output = self.model.generate(input_ids=ids, attention_mask=mask, **settings)
        new_tokens = output[:, width:].tolist()
        return [self._response(prompts[row // each], openings[row // each], new) for row, new in enumerate(new_tokens)]

    def _response(self, prompt: Text, opening: list[int], new: list[int]) -> Text:
        stops = np.ravel(self.generation.get("eos_token_id", [])).tolist()
        end = next((place for place, token in enumerate(new) if token in stops), None)
        self.cut_short += end is None
        # Decoded with the prompt and then cut: alone, a completion would lose its leading space.
        decode = partial(self.tokenizer.decode, skip_special_tokens=True, clean_up_tokenization_spaces=False)
        start = decode(opening)
        whole = decode(opening + new[:end])
        text = whole[len(start) :] if whole.startswith(start) else decode(new[:end])
        return text if isinstance(prompt, str) else [{"role": "assistant", "content": text}]


def _generator_of(device: torch.device) -> Any:
    """What seeds this device alone. `torch.manual_seed` would seed every other too."""
    return torch.default_generator if device.type == "cpu" else torch.get_device_module(device)


class BestOfNPolicy(Sampler):
    """Samples n, and returns the pessimistic choice. Its tokenizer need not be the reward's."""

    def __init__(
        self, model: Any, reward: PessimisticReward, n: int = 8, tokenizer: Any = None, **generation: Any
    ) -> None:
        super().__init__(model, n, tokenizer, **generation)
        self.reward = reward

    def __call__(self, prompts: Sequence[Text], **template: Any) -> list[Text]:
        """`template` is as for `PessimisticReward`, and reaches the policy's chat template too."""
        candidates = self.candidates(prompts, **template)
        best = self.reward.best_of_n(prompts, candidates, **template)
        return [options[index] for options, index in zip(candidates, best, strict=True)]

    generate = __call__


def least_sure(
    reward: PessimisticReward,
    prompts: Sequence[Text],
    candidates: Sequence[Sequence[Text]],
    count: int,
    **template: Any,
) -> list[int]:
    """The `count` prompts among whose candidates the reward's mean standard deviation is largest, in their order."""
    features = reward.candidate_features(prompts, candidates, **template)
    std = [float(reward.posterior.std(block - block.mean(0)).mean()) for block in features]
    return sorted(sorted(range(len(std)), key=std.__getitem__, reverse=True)[:count])
