"""Text to token ids. Training, selection and every kind of scoring get theirs here, so they see the same text."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jinja2 import TemplateError

from dal_trl.data.records import Record, Text, plain_text
from dal_trl.data.shapes.sides import as_messages, with_text_content
from dal_trl.design.arrays import Array
from dal_trl.errors import InputError
from dal_trl.features.readable_turns import ReadableTurns
from dal_trl.features.templates import FIXED_DAY, mend_template
from dal_trl.models.architectures import position_limit
from dal_trl.models.cutting import readout_model_of
from dal_trl.models.modeling_readout import after_marker, response_starts, shared_length, tokenise

logger = logging.getLogger(__name__)

TEXTS_PER_CALL = 2048
Template = dict[str, Any]


class Encoded(NamedTuple):
    """A text's token ids, and how many come before its response. `start` is 0 where the model has no use for it.

    `signals` holds its coordinates that do not come from the model, in a run that has any.
    """

    ids: Array
    start: int = 0
    signals: Array | None = None

    def cut_to(self, limit: float) -> "Encoded":
        """At most `limit` tokens: the first, and then the last ones."""
        if len(self.ids) <= limit:
            return self
        excess = len(self.ids) - int(limit)
        ids = np.concatenate([self.ids[:1], self.ids[1 + excess :]])
        return self._replace(ids=ids, start=max(self.start - excess, min(self.start, 1)))


class TextEncoder:
    """Formats as `RewardTrainer` does. In a conversational run a string is one turn; otherwise turns become text.

    A template is a record's `tools` and `chat_template_kwargs`.
    """

    def __init__(self, model: Any, tokenizer: Any, conversational: bool) -> None:
        self.tokenizer, self.conversational = tokenizer, conversational
        self.position_limit = position_limit(model)
        self._readout_model = readout_model_of(model)
        self._has_warned = False
        self._readable = ReadableTurns(tokenizer)
        if conversational:
            mend_template(tokenizer)

    @staticmethod
    def for_pool(model: Any, tokenizer: Any, first: Record) -> "TextEncoder":
        """The encoder for a pool in the form of its first record. A read-out model is set up to match."""
        encoder = TextEncoder(model, tokenizer, not isinstance(first.pair.prompt, str))
        if own := encoder._readout_model:
            own.config.conversational, own.config.whole_text = encoder.conversational, first.tokens is not None
            own.config.response_marker = encoder._template_marker() if encoder.conversational else None
            characters = _token_characters(tokenizer, own.config.get_text_config().vocab_size)
            own.token_characters = characters.to(own.token_characters.device)
            if own.config.whole_text:
                logger.warning("Token ids do not show where a response starts, so the whole text is read.")
        return encoder

    def encode(self, texts: Iterable[tuple[Text, Text, Template]]) -> list[Encoded]:
        """Each (prompt, response, template). A repeated text is encoded once."""
        batches: dict[str, dict[str, tuple[Any, Any]]] = defaultdict(dict)
        keys, templates = [], {}
        for prompt, response, template in texts:
            keys.append((repr(template) if self.conversational else "", repr((prompt, response))))
            templates[keys[-1][0]] = template
            batches[keys[-1][0]][keys[-1][1]] = self.in_form(prompt, "user"), self.in_form(response, "assistant")
        found = {}
        for template_text, distinct in batches.items():
            names = list(distinct)
            for start in range(0, len(names), TEXTS_PER_CALL):
                some = names[start : start + TEXTS_PER_CALL]
                prompts, responses = zip(*(distinct[name] for name in some), strict=True)
                encoded = self._encode(prompts, responses, templates[template_text])
                found.update({(template_text, name): one for name, one in zip(some, encoded, strict=True)})
        return [found[key] for key in keys]

    def encode_records(self, records: Sequence[Record]) -> Iterator[list[Encoded]]:
        """Each record's two responses, or its n."""
        for start in range(0, len(records), TEXTS_PER_CALL):
            some = records[start : start + TEXTS_PER_CALL]
            texts = ((r.pair.prompt, text, r.pair.template) for r in some if not r.tokens for text in r.sides)
            found = iter(self.encode(texts))
            yield from (list(self._from_ids(*r.tokens)) if r.tokens else [next(found) for _ in r.sides] for r in some)

    def longest(self, max_length: int | None) -> float:
        """The most tokens that a text may have in training."""
        return min(max_length or math.inf, self.position_limit or math.inf)

    def within_positions(self, text: Encoded) -> Encoded:
        """A text that is longer than the model can take loses what follows its first token."""
        if len(text.ids) <= (self.position_limit or math.inf):
            return text
        if not self._has_warned:
            self._has_warned = True
            message = "A text has %d tokens and the reward model takes %d. Such texts are scored on their last tokens."
            logger.warning(message, len(text.ids), self.position_limit)
        return text.cut_to(self.position_limit or math.inf)

    def check_marker(self, texts: Iterable[Encoded]) -> None:
        """The saved model finds responses in bare ids only if that would have been right for every one of these."""
        config = self._readout_model.config if self._readout_model else None
        if config and (marker := config.response_marker):
            ends = ((after_marker(text.ids.tolist(), marker) or 0, text) for text in texts)
            if any(min(end, len(text.ids) - 1) != text.start for end, text in ends):
                config.response_marker = None
                logger.info("Some responses are not one last turn, so the saved model must be told where they start.")

    def in_form(self, text: Text, role: str) -> Text:
        return with_text_content(as_messages(text, role)) if self.conversational else plain_text(text)

    def _encode(self, prompts: Sequence[Any], responses: Sequence[Any], template: Template) -> list[Encoded]:
        settings = template_arguments(template)
        if self.conversational:
            forms = [self._readable.of(*turns, settings) for turns in zip(prompts, responses, strict=True)]
            prompts, responses = zip(*forms, strict=True)
        try:
            ids = tokenise(self.tokenizer, prompts, responses, **settings)
            needs_starts = self._readout_model and not self._readout_model.config.whole_text
            starts = response_starts(self.tokenizer, prompts, ids, **settings) if needs_starts else [0] * len(ids)
        except TemplateError as error:
            raise InputError(
                f"The model's chat template rejects a conversation ({error}), even as one turn of text from each "
                "side. Train with another `chat_template_path`."
            ) from error
        return [Encoded(np.array(one, np.int32), start) for one, start in zip(ids, starts, strict=True)]

    def _from_ids(self, a: list[int], b: list[int]) -> tuple[Encoded, Encoded]:
        def encoded(ids: list[int]) -> Encoded:
            config = self._readout_model.config if self._readout_model else None
            if not config or config.whole_text:
                return Encoded(np.array(ids, np.int32))
            start = after_marker(ids, config.response_marker) or shared_length(a, b)
            return Encoded(np.array(ids, np.int32), min(start, len(ids) - 1))

        return encoded(a), encoded(b)

    def _template_marker(self) -> list[int] | None:
        """What the template puts between a user's turn and the response."""
        prompt = as_messages("a", "user")
        (text,) = self._encode([prompt], [as_messages("b", "assistant")], {})
        closed = tokenise(self.tokenizer, [prompt], [[]], strftime_now=FIXED_DAY.strftime)[0]
        header = text.ids.tolist()[shared_length(closed, text.ids.tolist()) : text.start]
        while header and not self.tokenizer.decode(header[:1]).strip():
            header.pop(0)
        return header or None


def template_arguments(template: Template) -> dict[str, Any]:
    """For `apply_chat_template`. Llama's template prints its preamble on tools for an empty list too."""
    own = template.get("chat_template_kwargs", {})
    return {"tools": template.get("tools") or None, "strftime_now": FIXED_DAY.strftime, **own}


def _token_characters(tokenizer: Any, size: int) -> torch.Tensor:
    """[size]: the characters that each token adds after a word. Special tokens add none."""
    word = tokenizer("a", add_special_tokens=False)["input_ids"][:1]
    known = min(size, len(tokenizer))
    sequences = [word, *([*word, token] for token in range(known))]
    if core := getattr(tokenizer, "backend_tokenizer", None):
        texts = core.decode_batch(sequences, skip_special_tokens=True)
    else:
        texts = tokenizer.batch_decode(sequences, skip_special_tokens=True)
    characters = [max(len(text) - len(texts[0]), 0) for text in texts[1:]]
    return torch.tensor(characters + [0] * (size - known), dtype=torch.int32, device="cpu")
