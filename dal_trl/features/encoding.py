"""A prompt and a response as the token ids that `RewardTrainer` trains on."""

from typing import Any

from dal_trl.data.shapes.sides import as_messages
from dal_trl.errors import InputError


def encode(tokenizer: Any, prompt: Any, response: Any, *, conversational: bool = False, **template: Any) -> list[int]:
    """Plain text ends with EOS; messages go through the chat template, which adds the special tokens itself.

    With `conversational`, or when either part is a list of messages, a string stands for one turn.
    """
    if not conversational and isinstance(prompt, str) and isinstance(response, str):
        ending = "" if response.endswith(tokenizer.eos_token) else tokenizer.eos_token
        return tokenizer(text=prompt + response + ending)["input_ids"]
    if not tokenizer.chat_template:
        raise InputError("The text is a conversation but the tokenizer has no chat template. Pass plain strings.")
    messages = as_messages(prompt, "user") + as_messages(response, "assistant")
    return tokenizer.apply_chat_template(messages, tokenize=True, return_dict=True, **template)["input_ids"]
