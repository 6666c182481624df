"""`chosen` and `rejected` as a prompt and two sides, in a way that cannot tell which was which."""

from bisect import bisect_left
from typing import Any

from dal_trl.data.records import Text, digest_of_parts, plain_text, serialised
from dal_trl.errors import InputError


def split_prompt(first: Text, second: Text) -> tuple[Text, Text, Text]:
    """The prompt that two whole dialogues share, and what is left of each. Swapping them changes nothing."""
    shared = _shared_length(first, second)
    if isinstance(first, str):
        turn = first.rfind("\nAssistant:", 0, shared) + 1
        has_turn = first.startswith("Assistant:", turn, shared)
        shared = (
            turn + len("Assistant:") if has_turn else max(first.rfind(" ", 0, shared), first.rfind("\n", 0, shared), 0)
        )
    elif shared == min(len(first), len(second)):
        shared = max(shared - 1, 0)
    return first[:shared], first[shared:], second[shared:]


def matching_forms(prompt: Text | None, first: Text, second: Text) -> tuple[Text, Text, Text]:
    """All three as strings or all as messages; with no prompt, the shared start is taken for it."""
    if isinstance(first, str) and isinstance(second, str) and not isinstance(prompt, list):
        return split_prompt(first, second) if prompt is None else (prompt, first, second)
    first, second = as_messages(first, "assistant"), as_messages(second, "assistant")
    if (
        first
        and second
        and len({has_users_turn(side) and side[0]["role"] != "assistant" for side in (first, second)}) > 1
    ):
        raise InputError(
            "one side is a whole dialogue and the other only a response, so the prompt would be inside one side. Give "
            "both in the same form, or name the prompt's column with --columns prompt=NAME."
        )
    # Some hub datasets repeat the prompt as a string beside two whole conversations.
    if prompt is None or (isinstance(prompt, str) and has_users_turn(first)):
        return split_prompt(first, second)
    return as_messages(prompt, "user"), first, second


def last_turn(text: Text) -> str:
    return plain_text(text if isinstance(text, str) else text[-1:])


def has_users_turn(text: Text) -> bool:
    return isinstance(text, list) and any(turn["role"] == "user" for turn in text)


def as_messages(text: Text, role: str) -> list[dict[str, Any]]:
    return [{"role": role, "content": text}] if isinstance(text, str) else text


def with_text_content(turns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A message's list of parts as its text. Most chat templates would print Python's form of the list."""

    def text_of(part: Any) -> str:
        if isinstance(part, dict) and (part.get("type") or "text") != "text" and not part.get("text"):
            raise InputError(
                f"A message has a part of the type {part['type']!r}, and only text can be read. Leave out such rows."
            )
        return part.get("text") or "" if isinstance(part, dict) else str(part)

    return [
        turn | {"content": "".join(map(text_of, turn["content"]))} if isinstance(turn.get("content"), list) else turn
        for turn in turns
    ]


def ordered(prompt: Any, chosen: Any, rejected: Any) -> tuple[bool, str]:
    """Whether `chosen` is side b, and the pair's digest in that order.

    Sides are ordered by a hash of their content, so a pair looks the same whichever of them won.
    """
    start, *sides = map(serialised, (prompt, chosen, rejected))
    chosen_is_b = digest_of_parts(start, sides[0]) > digest_of_parts(start, sides[1])
    return chosen_is_b, digest_of_parts(start, *sides[:: -1 if chosen_is_b else 1])


def _shared_length(first: Text, second: Text) -> int:
    lengths = range(1, min(len(first), len(second)) + 1)
    return bisect_left(lengths, True, key=lambda length: first[:length] != second[:length])
