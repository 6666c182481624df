"""The scores in a judge's reply, in the forms in which real judges write them.

Where a reply holds several, the last counts: a judge gives its verdict after it has reasoned or quoted.
"""

import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from dal_trl.teachers.judging import after_thought, answer_lines

# The keys of a JSON object that hold a score, a list of them, an order, and the name of a response.
SCORE_KEYS = ("score", "rating", "overall", "overall_score", "final_score", "grade", "result", "value")
LIST_KEYS = ("scores", "ratings", "results", "responses", "evaluations")
ORDER_KEYS = ("ranking", "order")
NAME_KEYS = ("response", "id", "response_id", "label", "name", "letter")
# Only the end of a longer reply is read.
LONGEST_READ = 20_000

_NUMBER = r"-?\d+(?:\.\d+)?"
_OUT_OF = r"(?:\s*(?:/|out of)\s*\d+)?"
_SCORE_WORD = r"(?:(?:final|overall|total|my|the) )?(?:rating|score|grade)"
_RATING_LINE = re.compile(
    rf"[^\w-]*(?:{_SCORE_WORD}\W*(?:is\W+)?)?(?P<number>\d+(?:\.\d+)?){_OUT_OF}\W*", re.IGNORECASE
)
_RATING_THEN_REASON = re.compile(
    rf"\W*{_SCORE_WORD}\W*(?:is\W+)?(?P<number>\d+(?:\.\d+)?){_OUT_OF}[*\s]*(?:[.,;:(—–-] ?[^\W\d]).*", re.IGNORECASE
)
# MT-Bench's [[7]], Prometheus's [RESULT] 7, and tags.
_MARKED_RATING = re.compile(
    rf"\[\[({_NUMBER}){_OUT_OF}\]\]|\[RESULT\]\W*({_NUMBER})|<(?:score|rating)>\s*({_NUMBER}){_OUT_OF}\s*</", re.I
)
_SCORED_LINE = re.compile(
    rf"(?:\W*\d+[.)])?\W*(?i:response\W*)?(?P<name>[A-Z]{{1,2}})\b[^\w\n-]*(?:- )?\W*?(?i:{_SCORE_WORD}[^\w\n-]*)?"
    rf"(?P<number>{_NUMBER}){_OUT_OF}"
)
_HEADING = re.compile(r"(?:\W*\d+[.)])?\W*(?i:response)\W+([A-Z]{1,2})\b")


def read_rating(reply: str) -> float | None:
    """The one score that a reply gives, or None if it gives none or they differ."""
    answer = after_thought(reply)[-LONGEST_READ:]
    for value in _json_values(answer):
        if isinstance(value, dict) and (score := _score_in(value)) is not None:
            return score
    if marked := _MARKED_RATING.findall(answer):
        return float("".join(marked[-1]))
    matches = (_RATING_LINE.fullmatch(line) or _RATING_THEN_REASON.fullmatch(line) for line in answer_lines(reply))
    found = {float(match["number"]) for match in matches if match}
    return found.pop() if len(found) == 1 else None


def read_scores(reply: str, names: Sequence[str]) -> list[float] | None:
    """A score for each of the responses of these names, or None. In an order, it is the number ranked below."""
    answer = after_thought(reply)[-LONGEST_READ:]
    for value in _json_values(answer):
        if scores := _from_json(value, names):
            return scores
    lines = [line for line in answer.splitlines() if re.search(r"\w", line)]
    return _from_lines(lines, names) or (_from_one_line(lines[-1], names) if lines else None)


def _json_values(text: str) -> Iterator[Any]:
    """The outermost objects and lists in the text, from the last to the first."""
    decoder = json.JSONDecoder(strict=False)
    found = []
    end = 0
    for opening in re.finditer(r"[{\[]", text):
        if opening.start() >= end:
            try:
                value, end = decoder.raw_decode(text, opening.start())
            except (ValueError, RecursionError):
                continue
            found.append(value)
    return reversed(found)


def _from_json(value: Any, names: Sequence[str]) -> list[float] | None:
    if isinstance(value, dict):
        fields = _lowered(value)
        for key in LIST_KEYS:
            if scores := _from_json(fields.get(key), names):
                return scores
        for key in ORDER_KEYS:
            if isinstance(order := fields.get(key), list):
                return _from_order([one if isinstance(one, list) else [one] for one in order], names)
            if isinstance(order, str):
                return _from_one_line(order, names)
        return _by_name({_name_in(key, names): _score_in(one) for key, one in value.items()}, names)
    if not isinstance(value, list) or len(value) != len(names):
        return None
    given = [_own_name(one, names) for one in value]
    return _by_name(dict(zip(given if any(given) else names, map(_score_in, value), strict=True)), names)


def _from_lines(lines: Sequence[str], names: Sequence[str]) -> list[float] | None:
    """Lines such as "Response A: 7/10" and "| A | 7 |"; or a heading for each, with "Score: 7" under it."""
    found: dict[str | None, float | None] = {}
    heading = None
    for line in lines:
        if opened := _HEADING.match(line):
            heading = opened[1]
        parts = [_SCORED_LINE.match(part) for part in re.split(r"[,;]", line)]
        if parts[0]:
            found |= {part["name"]: float(part["number"]) for part in parts if part}
        elif heading and (stated := re.search(rf"{_SCORE_WORD}[*\s]*[:=][^\w-]*({_NUMBER})", line, re.IGNORECASE)):
            found[heading] = float(stated[1])
    return _by_name(found, names)


def _from_one_line(line: str, names: Sequence[str]) -> list[float] | None:
    """ "B > A = C", or "7, 3, 5"."""
    line = line.rpartition(":")[2].strip(" \t*`.[]")
    if re.search("[>=]", line):
        return _from_order([level.split("=") for level in re.split(">+", line)], names)
    numbers = re.split(r"[,;\s]+", line)
    if len(numbers) == len(names) and all(re.fullmatch(_NUMBER, number) for number in numbers):
        return [float(number) for number in numbers]
    return None


def _from_order(levels: Sequence[Sequence[Any]], names: Sequence[str]) -> list[float] | None:
    """Best first. Those of one level are tied."""
    below = sum(map(len, levels))
    if below != len(names):
        return None
    found: dict[str | None, float | None] = {}
    for level in levels:
        below -= len(level)
        found |= {_name_in(one, names): float(below) for one in level}
    return _by_name(found, names)


def _by_name(found: dict[str | None, float | None], names: Sequence[str]) -> list[float] | None:
    scores = [score for name in names if (score := found.get(name)) is not None]
    return scores if len(scores) == len(names) else None


def _own_name(item: Any, names: Sequence[str]) -> str | None:
    fields = _lowered(item) if isinstance(item, dict) else {}
    return next((_name_in(fields[key], names) for key in NAME_KEYS if key in fields), None)


def _name_in(given: Any, names: Sequence[str]) -> str | None:
    """A judge may write "Response A", or count from 1."""
    name = re.sub(r"response|[\W_]", "", str(given), flags=re.IGNORECASE).upper()
    if name.isascii() and name.isdigit() and 1 <= int(name[:9]) <= len(names):
        return names[int(name) - 1]
    return name if name in names else None


def _score_in(value: Any) -> float | None:
    if isinstance(value, dict):
        fields = _lowered(value)
        value = next((fields[key] for key in SCORE_KEYS if key in fields), None)
    if isinstance(value, str) and (match := re.fullmatch(rf"\s*({_NUMBER}){_OUT_OF}\s*", value)):
        value = float(match[1])
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf
    return float(value) if is_number and abs(value) < 1e100 else None


def _lowered(fields: dict[str, Any]) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in fields.items()}
