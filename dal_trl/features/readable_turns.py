"""Conversations in a form that a chat template prints whole.

Templates drop tool calls and thoughts without a word, or reject a tool's turn. A reward must see all that its teachers
see, so such parts are written into the text of turns that the template does print. All else is left as it is.
"""

import itertools
import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from dal_trl.data.records import shown_message

Turns = list[dict[str, Any]]

# Templates look for these inside a turn's text, and may drop what they enclose.
_TAGS = re.compile(r"(</?(?:think|thinking|tool_response)>|\[/?THINK\]|<\|(?:channel|message|think)\|?>|<channel\|>)")
# These say whose a part is, and hold no text of the conversation.
_LABELS = ("role", "type", "id", "tool_call_id")
_MARK = "zq{}qz"
REMEMBERED_SHAPES = 4096


class ReadableTurns:
    """Whether the template prints all of a conversation is tried once for each shape, with a mark for each text."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        self._known: dict[tuple[str, str], bool] = {}

    def of(self, prompt: Turns, response: Turns, settings: dict[str, Any]) -> tuple[Turns, Turns]:
        """The first form that loses nothing. If there is none, the template is at fault, and they stay as they are."""
        forms = itertools.chain(_plainer_forms(prompt, response), map(_as_parts, _plainer_forms(prompt, response)))
        return next((form for form in forms if self._is_printed_whole(*form, settings)), (prompt, response))

    def _is_printed_whole(self, prompt: Turns, response: Turns, settings: dict[str, Any]) -> bool:
        numbers = itertools.count()
        marked = [_marked_turn(turn, numbers) for turn in [*prompt, *response]]
        key = repr((marked, len(prompt))), repr({**settings, "strftime_now": None})
        if key not in self._known:
            if len(self._known) >= REMEMBERED_SHAPES:
                self._known.clear()
            self._known[key] = self._prints_marks(marked, len(prompt), next(numbers), settings)
        return self._known[key]

    def _prints_marks(self, marked: Turns, prompt_length: int, count: int, settings: dict[str, Any]) -> bool:
        render = self._tokenizer.apply_chat_template
        try:
            if prompt_length:
                render(marked[:prompt_length], **settings | {"tokenize": False, "add_generation_prompt": True})
            text = render(marked, **settings | {"tokenize": False})
        except Exception:  # a template refuses a turn in any way it likes
            return False
        return all(_MARK.format(number) in text for number in range(count))


def _plainer_forms(prompt: Turns, response: Turns) -> Iterator[tuple[Turns, Turns]]:
    yield prompt, response
    one_turn = [_joined(response, "assistant")]
    yield prompt, one_turn
    yield _taking_turns(prompt), response
    yield _taking_turns(prompt), one_turn
    yield [_joined(prompt, "user")], one_turn


def _as_parts(form: tuple[Turns, Turns]) -> tuple[Turns, Turns]:
    """The templates of some models that also read pictures take each turn's content only as a list of parts."""
    prompt, response = (
        [turn | {"content": [{"type": "text", "text": turn.get("content") or ""}]} for turn in turns] for turns in form
    )
    return prompt, response


def _taking_turns(turns: Turns) -> Turns:
    """A system turn if there is one, and then the user and the assistant in turn. A tool speaks for the user."""
    system = turns[:1] if turns and turns[0].get("role") == "system" else []
    runs = itertools.groupby(turns[len(system) :], lambda turn: turn.get("role") == "assistant")
    return system + [_joined(list(run), "assistant" if is_assistant else "user") for is_assistant, run in runs]


def _joined(turns: Turns, role: str) -> dict[str, Any]:
    texts = [
        shown_message(turn) if turn.get("role") == role else f"{turn.get('role')}: {shown_message(turn)}"
        for turn in turns
    ]
    # In parentheses a tag is only text to the template.
    return {"role": role, "content": _TAGS.sub(lambda tag: f"({tag[0].strip('<>[]|')})", "\n\n".join(texts))}


def _marked_turn(turn: dict[str, Any], numbers: Iterator[int]) -> dict[str, Any]:
    """A turn's `name` is left, since templates that print a tool's answer seldom print its name again."""
    return {key: value if key == "name" else _marked(key, value, numbers) for key, value in turn.items()}


def _marked(key: str, value: Any, numbers: Iterator[int]) -> Any:
    if key in _LABELS:
        return value
    if isinstance(value, dict):
        is_arguments = key == "arguments"
        return {name: _marked("" if is_arguments else name, one, numbers) for name, one in value.items()}
    if isinstance(value, list):
        return [_marked(key, one, numbers) for one in value]
    if not isinstance(value, str):
        return _MARK.format(next(numbers)) if key == "" and value is not None else value
    if key == "arguments" and _is_json_object(value):
        return json.dumps({"text": _MARK.format(next(numbers))})
    pieces = _TAGS.split(value)
    pieces[::2] = [_MARK.format(next(numbers)) if piece.strip() else piece for piece in pieces[::2]]
    return "".join(pieces)


@lru_cache(maxsize=64)
def _is_json_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except ValueError:
        return False
