"""One cell as the type that its column should hold."""

import ast
import json
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

from dal_trl.data.records import Text
from dal_trl.errors import InputError

_LISTED_TURNS = re.compile(r"""\[\s*\{\s*["'](role|content|from|value)["']\s*:""")
_PRINTED_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|array\(|,\s*dtype=[^)]*|\.\.\.|[-+]?[\w.]+(?:(?<=e)[-+]\d+)?|\S""",
    re.DOTALL,
)
_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant", "function_call": "assistant", "observation": "tool"}


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    return value is None or (isinstance(value, float) and math.isnan(value))


def name_cell(value: Any) -> str | None:
    """An id, a category or a teacher, as a string: 7, 7.0 and " 7 " are the same, and "007" is another."""
    if is_blank(value):
        return None
    return _whole_text(str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip())


def number_cell(value: Any, column: str) -> float | None:
    if is_blank(value):
        return None
    if re.fullmatch(r"\s*-?[1-9]\d{0,2},\d{3}\s*", str(value)):
        raise InputError(f"`{column}` is {value!r}, where the comma could be decimal or group thousands. Use a point.")
    try:
        number = float(str(value).replace(",", ".").replace("−", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"`{column}` must be a finite number, got {str(value)[:80]!r}.")
    return number


def structured_cell(value: Any, column: str) -> Any:
    """A list or a mapping, which a spreadsheet holds as JSON or as Python or numpy prints it."""
    if not isinstance(value, str):
        return value
    for parse in (json.loads, _as_printed):
        try:
            return parse(value.strip() or "null")
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    raise InputError(f"`{column}` must be JSON, got {value[:80]!r}.")


def text_cell(value: Any, column: str) -> Text:
    """A string, or chat messages without the empty fields that Arrow pads them with."""
    if isinstance(value, str) and _LISTED_TURNS.match(value):
        try:
            return text_cell(structured_cell(value, column), column)
        except InputError:
            pass  # text that merely starts like a conversation
    if isinstance(value, str):
        return _whole_text(value)
    if isinstance(value, numbers.Real):
        return json.dumps(value)
    turns = [value] if isinstance(value, dict) else value
    if isinstance(turns, list) and all(
        isinstance(turn, dict) and ("role" in turn or "from" in turn) for turn in turns
    ):
        return [_message(turn) for turn in turns]
    raise InputError(f"`{column}` must be text, or a list of messages with `role` and `content`.")


def holds_turns(value: Any) -> bool:
    """Whether it is a conversation or a message, or one written out as text."""
    try:
        return bool(value) and isinstance(value, str | list | dict) and isinstance(text_cell(value, ""), list)
    except InputError:
        return False


def template_cells(values: Mapping[str, Any]) -> dict[str, Any]:
    """A row's `tools` and `chat_template_kwargs`, where it has them."""
    found = {name: structured_cell(values.get(name), name) for name in ("tools", "chat_template_kwargs")}
    if not isinstance(found["chat_template_kwargs"] or {}, dict):
        raise InputError('`chat_template_kwargs` must be a mapping, such as {"enable_thinking": false}.')
    return {name: value for name, value in found.items() if value}


def _as_printed(text: str) -> Any:
    """numpy puts no commas between an array's items. Python would refuse that, or join neighbouring strings."""
    parts, ends_a_value = [], False
    for token in _PRINTED_TOKEN.findall(text):
        if token == "...":
            raise ValueError("numpy left out the middle of a long array")
        token = {"array(": "(", "nan": "None"}.get(token, "" if re.match(r",\s*dtype=", token) else token)
        if token:
            parts.append("," * (ends_a_value and token not in ",:]})") + token)
            ends_a_value = token not in ",:[{("
    return ast.literal_eval("".join(parts))


def _message(turn: dict[str, Any]) -> dict[str, Any]:
    if "role" in turn:
        return {key: part for key, part in turn.items() if part is not None}
    return {"role": _SHAREGPT_ROLES.get(turn["from"], turn["from"]), "content": turn.get("value") or ""}


def _whole_text(text: str) -> str:
    try:
        text.isascii() or text.encode()
    except UnicodeEncodeError as error:
        raise InputError("the text holds half of a character (a lone surrogate). Remove it.") from error
    return text
