"""Chat markups, and the turns of a text that is written in one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

ROLES = {"human": "user", "model": "assistant", "inst": "user", "/inst": "assistant", "ipython": "tool"}
ROLES |= {"system_prompt": "system", "developer": "system", "observation": "tool"}
CONTROL = (
    r"<\|[^<>\s]*\|>|<｜[^<>]*｜>|</?s>|<(?:bos|eos|pad|unk|sop|end_of_turn|end_of_text)>|<turn\|>"
    r"|\[(?:PAD|UNK|gMASK|/SYSTEM_PROMPT)\]"
)
# What templates put in for a system turn that the conversation did not have.
_ADDED_SYSTEM = re.compile(
    r"\A(Cutting Knowledge Date: .*\nToday Date: .*\s*|You are Qwen, created by Alibaba Cloud\. You are a helpful "
    r"assistant\.\Z|You are a helpful AI assistant named SmolLM, trained by Hugging Face\Z)"
)
# Today's date, which some templates print.
_DATE_PART = re.compile(r"\d+|\b(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*\b")
_MARK = "\ue000"


@dataclass(frozen=True)
class Markup:
    """`header` matches what opens a turn; the name of its last group that matched, or else its text, is the role.

    `closing` matches what ends the last turn, where that is more than control tokens.
    """

    header: str
    control: str = CONTROL
    closing: str = "(?!)"

    @staticmethod
    def of(tokenizer: Any) -> "Markup":
        """Read off the tokenizer's own template, by rendering conversations whose every message is a mark."""
        added = (token.content for token in tokenizer.added_tokens_decoder.values() if token.special)
        specials = sorted({*tokenizer.all_special_tokens, *added}, key=len, reverse=True)
        control = "|".join([*map(re.escape, specials), CONTROL])
        bos = tokenizer.bos_token or ""

        def loosely(text: str) -> str:
            """Decoding may change the spaces around special tokens, and the first BOS is often left out."""
            words = (
                word for part in re.split(f"({control})", text.strip().removeprefix(bos)) for word in part.split()
            )
            return r"\s*".join(r"\w+".join(map(re.escape, _DATE_PART.split(word))) for word in words)

        headers: dict[str, str] = {}
        for settings in ({}, {"enable_thinking": False}, {"enable_thinking": True}):
            for roles in (["user"], ["user", "assistant", "user"], ["system", "user"]):
                parts = _rendered(tokenizer, roles, add_generation_prompt=True, **settings)
                for place, (role, text) in enumerate(zip([*roles, "assistant"], parts, strict=False)):
                    # An open thought is the start of the response.
                    pattern = loosely(re.sub(r"<think>\s*\Z", "", text) if place == len(roles) else text)
                    if pattern or not place:
                        headers.setdefault(rf"\A(?:\s*{re.escape(bos)})*\s*" * (not place) + pattern, role)
        if "assistant" not in headers.values():
            return Markup("(?!)", control)
        *_, header, closing = _rendered(tokenizer, ["user", "assistant"]) or ["", ""]
        headers.setdefault(loosely(header) or "(?!)", "assistant")
        ordered = enumerate(sorted(headers, key=len, reverse=True))
        groups = "|".join(f"(?P<{headers[pattern]}_{number}>{pattern})" for number, pattern in ordered)
        return Markup(groups, control, loosely(closing) or "(?!)")

    def turns(self, text: str) -> list[dict[str, str]] | None:
        """None unless the text opens in this markup."""
        headers = list(re.finditer(self.header, text))
        if not headers or self.bare(text[: headers[0].start()]).strip():
            return None
        ends = [header.start() for header in headers[1:]] + [len(text)]
        turns = []
        for header, end in zip(headers, ends, strict=True):
            name = (header.lastgroup.partition("_")[0] if header.lastgroup else header[1]).lower()
            role, content = ROLES.get(name, name), self.said(text[header.end() : end])
            content = _ADDED_SYSTEM.sub("", content) if role == "system" else content
            turns += [{"role": role, "content": content}] * (role != "system" or bool(content))
        return turns if any(turn["role"] == "assistant" for turn in turns) else None

    def said(self, text: str) -> str:
        """One turn's content. An empty thought goes, and of gpt-oss's channels only the final one stays."""
        text = re.split(rf"(?:{self.closing})(?:\s*(?:{self.control}))*\s*\Z", text, maxsplit=1)[0]
        text = text.rpartition("<|channel|>final<|message|>")[2]
        empty = r"\A\s*(?:(?:<think>\s*)?</think>|<\|channel>thought\s*<channel\|>)"
        return self.bare(re.sub(empty, "", text)).strip()

    def bare(self, text: str) -> str:
        """Without the control tokens at its two ends."""
        tokens = list(re.finditer(self.control, text))
        start, end = 0, len(text)
        for token in tokens:
            if text[start : token.start()].strip():
                break
            start = token.end()
        for token in reversed(tokens):
            if token.start() < start or text[token.end() : end].strip():
                break
            end = token.start()
        return text[start:end]


def _rendered(tokenizer: Any, roles: Sequence[str], **settings: Any) -> list[str]:
    """What the template puts before, between and after the messages; nothing if it does not take them in order."""
    marks = [f"{_MARK}{number}{_MARK}" for number in range(len(roles))]
    for contents in (marks, [[{"type": "text", "text": mark}] for mark in marks]) if tokenizer.chat_template else ():
        messages = [{"role": role, "content": content} for role, content in zip(roles, contents, strict=True)]
        try:
            parts = tokenizer.apply_chat_template(messages, tokenize=False, **settings).split(_MARK)
        except Exception:  # a template refuses a turn in any way it likes
            continue
        if parts[1::2] == list(map(str, range(len(roles)))):
            return parts[::2]
    return []


KNOWN_MARKUPS = [
    Markup(r"<\|im_start\|>(\w+)(?:\n|<\|im_sep\|>)"),
    Markup(r"<\|start_header_id\|>(\w+)<\|end_header_id\|>"),
    Markup(r"<\|start_of_role\|>(\w+)<\|end_of_role\|>"),
    Markup(r"<start_of_turn>(\w+)\n"),
    Markup(r"<\|turn>(\w+)\n"),
    Markup(r"<\|(system|user|assistant|observation)\|>"),
    Markup(r"<｜(User|Assistant)｜>"),
    Markup(r"\[(/?INST|SYSTEM_PROMPT)\]"),
]
