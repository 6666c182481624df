"""JSON and JSON Lines, within stated limits."""

import json
import re
from collections.abc import Iterable, Iterator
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


class JsonStream:
    """Reads JSON values from chunks of text, holding little more than one value at a time."""

    def __init__(self, chunks: Iterable[str], source: str) -> None:
        self._chunks, self._source = iter(chunks), source
        self._text, self._position, self._line = "", 0, 1

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while True:
            self._advance(_GAP.match(self._text, self._position).end())  # type: ignore[union-attr]
            if self._position < len(self._text) or not self._read_more():
                return self._text[self._position : self._position + 1]

    def values(self) -> Iterator[tuple[int, Any]]:
        """Each top-level value with its line: one for JSON, many for JSON Lines, pretty-printed or not."""
        while self.peek():
            yield self._line, self._value()

    def elements(self) -> Iterator[Any]:
        """Those of the one array that the text holds."""
        self._advance(self._position + 1)
        separator = "," if self.peek() != "]" else self._take()
        while separator == ",":
            self.peek()
            yield self._value()
            separator = self._take()
        if separator != "]" or self.peek():
            raise self._invalid(self._line, "expected one array of objects, or one object a line")

    def _take(self) -> str:
        character = self.peek()
        self._advance(self._position + len(character))
        return character

    def _value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                may_be_cut = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                lines = self._text.count("\n", self._position, error.pos)
                if may_be_cut and self._read_more():
                    continue
                # A line that was cut short is only noticed on the next one.
                is_cut_short = lines == 1 and self._text.startswith("{", self._position)
                raise self._invalid(self._line + lines - is_cut_short, error.msg) from error
            except RecursionError as error:
                raise _too_deep(f"{self._source}, line {self._line}") from error
            except ValueError as error:
                raise InputError(f"{self._source}, line {self._line}: {error}. Mend or remove that line.") from error
            self._advance(end)
            return value

    def _advance(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """At least doubles what is held, so that a long value is parsed only a few times."""
        parts = [self._text[self._position :]]
        wanted = len(parts[0]) or 1
        for chunk in self._chunks:
            parts.append(chunk)
            if (wanted := wanted - len(chunk)) <= 0:
                break
        self._text, self._position = "".join(parts), 0
        return len(self._text) > len(parts[0])

    def _invalid(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._source}, line {line}: not valid JSON ({cause}). Mend or remove it.")


def check_limits(record: Any, place: str) -> None:
    size, level = 0, [record]
    for _ in range(MAX_NESTING + 1):
        deeper: list[Any] = []
        for value in level:
            if isinstance(value, str):
                size += len(value)
            elif isinstance(value, dict):
                deeper += value.values()
            elif isinstance(value, list):
                deeper += value
        if size + len(deeper) > MAX_RECORD_CHARACTERS:
            raise too_large(place)
        if not (level := deeper):
            return
    raise _too_deep(place)


def too_large(place: str) -> InputError:
    return InputError(f"{place}: the record is over the limit of {MAX_RECORD_CHARACTERS:,} characters. Remove it.")


def _too_deep(place: str) -> InputError:
    return InputError(f"{place}: the record is nested deeper than the limit of {MAX_NESTING} levels. Flatten it.")
