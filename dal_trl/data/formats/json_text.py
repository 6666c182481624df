"""JSON and JSON Lines, within stated limits."""

import json
import re
from collections.abc import Iterator
from typing import Any

from dal_trl.errors import InputError

MAX_RECORD_CHARACTERS = 16_000_000
MAX_NESTING = 64

_GAP = re.compile(r"[\s\ufeff\x1e]*")


def _without_clashes(items: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(items)
    for key, value in items if len(result) < len(items) else []:
        if result[key] != value:
            raise ValueError(f"the key {key!r} appears twice with different values")
    return result


_DECODER = json.JSONDecoder(strict=False, object_pairs_hook=_without_clashes)


def json_values(text: str, source: str) -> Iterator[tuple[int, Any]]:
    """Each top-level value with its line: one for JSON, many for JSON Lines, pretty-printed or not."""
    position, line = 0, 1
    while True:
        start = _GAP.match(text, position).end()  # type: ignore[union-attr]
        if start == len(text):
            return
        line += text.count("\n", position, start)
        try:
            value, position = _DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            # A line that was cut short is only noticed on the next one.
            at = line if text[start] == "{" and error.lineno == line + 1 else error.lineno
            raise InputError(f"{source}, line {at}: not valid JSON ({error.msg}). Mend or remove it.") from error
        except RecursionError as error:
            raise _too_deep(f"{source}, line {line}") from error
        except ValueError as error:
            raise InputError(f"{source}, line {line}: {error}. Mend or remove that line.") from error
        yield line, value
        line += text.count("\n", start, position)


def check_limits(record: Any, place: str) -> None:
    size, level = 0, [record]
    for _ in range(MAX_NESTING + 1):
        deeper: list[Any] = []
        for value in level:
            size += len(value) if isinstance(value, str) else 1
            if isinstance(value, dict | list):
                deeper += value.values() if isinstance(value, dict) else value
        if size + len(deeper) > MAX_RECORD_CHARACTERS:
            raise too_large(place)
        if not (level := deeper):
            return
    raise _too_deep(place)


def too_large(place: str) -> InputError:
    return InputError(f"{place}: the record is over the limit of {MAX_RECORD_CHARACTERS:,} characters. Remove it.")


def _too_deep(place: str) -> InputError:
    return InputError(f"{place}: the record is nested deeper than the limit of {MAX_NESTING} levels. Flatten it.")
