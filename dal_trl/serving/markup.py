"""A conversation recovered from text in a policy's chat markup, so that it can be formatted as the reward knows it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dal_trl.data.records import Text
from dal_trl.errors import InputError

ROLES = {"human": "user", "model": "assistant", "inst": "user", "/inst": "assistant", "ipython": "tool"}
_CONTROL = r"<\|[^<>\s]*\|>|<｜[^<>]*｜>|</?s>|<(?:bos|eos|pad|end_of_turn|end_of_text)>|\[PAD\]"
# What templates put in for a system turn that the conversation did not have.
_ADDED_SYSTEM = re.compile(
    r"\A(Cutting Knowledge Date: .*\nToday Date: .*\s*|You are Qwen, created by Alibaba Cloud\. You are a helpful "
    r"assistant\.\Z|You are a helpful AI assistant named SmolLM, trained by Hugging Face\Z)"
)


@dataclass(frozen=True)
class Markup:
    """`header` matches what opens a turn; the name of its last group that matched, or else its text, is the role."""

    header: str
    control: str = _CONTROL

    @staticmethod
    def of(tokenizer: Any) -> "Markup":
        """Read off the tokenizer's own template."""
        specials = {
            *tokenizer.all_special_tokens,
            *(t.content for t in tokenizer.added_tokens_decoder.values() if t.special),
        }
        control = "|".join(map(re.escape, sorted(specials, key=len, reverse=True))) or _CONTROL
        if not tokenizer.chat_template:
            return Markup("(?!)", control)

        def between(roles: Sequence[str]) -> list[str]:
            text = tokenizer.apply_chat_template([{"role": role, "content": "\0"} for role in roles], tokenize=False)
            return text.split("\0")

        def loosely(text: str) -> str:
            """Decoding may change the spaces around special tokens, and the first BOS is often left out."""
            text = text.strip().removeprefix(tokenizer.bos_token or "")
            parts = (word for part in re.split(f"({control})", text) for word in part.split())
            return r"\s*".join(map(re.escape, parts))

        start = rf"\A(?:\s*{re.escape(tokenizer.bos_token)})*\s*" if tokenizer.bos_token else r"\A\s*"
        opening, to_assistant, to_user, *_ = between(["user", "assistant", "user", "assistant"])
        headers = {"user_0": start + loosely(opening), "assistant": loosely(to_assistant), "user_1": loosely(to_user)}
        try:
            system, after_system, *_ = between(["system", "user", "assistant"])
        except Exception:  # a template refuses a system turn in any way it likes
            system = after_system = ""
        if after_system.strip() and loosely(system) != loosely(opening):
            headers |= {"system": start + loosely(system), "user_2": loosely(after_system)}
        if not headers["assistant"]:
            return Markup("(?!)", control)
        return Markup("|".join(f"(?P<{role}>{pattern})" for role, pattern in headers.items() if pattern), control)

    def turns(self, text: str) -> list[dict[str, str]] | None:
        """None unless the text opens in this markup."""
        headers = list(re.finditer(self.header, text))
        if not headers or self.bare(text[: headers[0].start()]).strip():
            return None
        ends = [header.start() for header in headers[1:]] + [len(text)]
        turns = []
        for header, end in zip(headers, ends, strict=True):
            name = (header.lastgroup.partition("_")[0] if header.lastgroup else header[1]).lower()
            role, content = ROLES.get(name, name), self.bare(text[header.end() : end]).strip()
            content = _ADDED_SYSTEM.sub("", content) if role == "system" else content
            turns += [{"role": role, "content": content}] * (role != "system" or bool(content))
        return turns if any(turn["role"] == "assistant" for turn in turns) else None

    def bare(self, text: str) -> str:
        """Without the control tokens at its two ends."""
        tokens = list(re.finditer(self.control, text))
        start, end = 0, len(text)
        for token in tokens:
            start = token.end() if not text[start : token.start()].strip() and token.start() >= start else start
        for token in reversed(tokens):
            if token.start() < start or text[token.end() : end].strip():
                break
            end = token.start()
        return text[start:end]


KNOWN_MARKUPS = [
    Markup(r"<\|im_start\|>(\w+)(?:\n|<\|im_sep\|>)"),
    Markup(r"<\|start_header_id\|>(\w+)<\|end_header_id\|>"),
    Markup(r"<\|start_of_role\|>(\w+)<\|end_of_role\|>"),
    Markup(r"<start_of_turn>(\w+)\n"),
    Markup(r"<\|(system|user|assistant)\|>"),
    Markup(r"<｜(User|Assistant)｜>"),
    Markup(r"\[(/?INST)\]"),
]


def recovered(query: str, prompt: str | None, markups: Sequence[Markup]) -> tuple[Text, Text]:
    """The prompt and the response in `query`, which is both together. Text in no markup stays text."""
    for markup in markups:
        turns = markup.turns(query if prompt is None else prompt)
        if turns and turns[-1]["role"] == "assistant":
            if prompt is None:
                return turns[:-1], turns[-1:]
            # Anything in the response that looks like a turn is the policy's own text, and stays so.
            response = markup.bare(_after(prompt, query, markup)).strip()
            opening = turns[-1]["content"]
            return turns[:-1], [{"role": "assistant", "content": f"{opening}\n{response}" if opening else response}]
    markup = Markup("", "|".join(dict.fromkeys(markup.control for markup in markups)))
    if prompt is None:
        raise InputError(
            "`prompts` is missing, and `query` is in no chat markup that shows where the response starts."
        )
    text = markup.bare(prompt)
    if unknown := re.search(r"<\|[^<>\s]*\|>|<start_of_turn>|<｜[^<>]*｜>", text):
        raise InputError(
            f"The prompt holds {unknown[0]}, in a markup that is not known. Start the server with --policy."
        )
    return text, markup.bare(_after(prompt, query, markup))


def _after(prompt: str, query: str, markup: Markup) -> str:
    """A query is decoded from tokens, so it may differ from its prompt in padding, BOS and spaces."""
    if (found := query.find(prompt)) >= 0 and not markup.bare(query[:found]).strip():
        return query[found + len(prompt) :]
    leading = re.compile(rf"(?:\s*(?:{markup.control}))*")
    wanted = "".join(prompt[leading.match(prompt).end() :].split())  # type: ignore[union-attr]
    rest = query[leading.match(query).end() :]  # type: ignore[union-attr]
    places = [place for place, character in enumerate(rest) if not character.isspace()][: len(wanted)]
    if "".join(rest[place] for place in places) != wanted:
        raise InputError(
            "`query` does not begin with its prompt. Send the prompt and the response together in `query`."
        )
    return rest[places[-1] + 1 :] if places else rest
