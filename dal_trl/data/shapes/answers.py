"""An answer, however it was typed, as the probability that b is better."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

from dal_trl.errors import InputError

_WORDS = {
    **dict.fromkeys(["a", "left", "first", "response a", "model a", "option a", "answer a"], 0.0),
    **dict.fromkeys(["b", "right", "second", "response b", "model b", "option b", "answer b"], 1.0),
    **dict.fromkeys(["tie", "tied", "equal", "same", "draw", "tie (bothbad)", "tie (inconsistent)", "both bad"], 0.5),
}
# AlpacaEval 2 gives 1 plus the chance that the second response is better.
BETWEEN = "1.x"
PASSES = {"pass", "skip", "skipped"}
BLANKS = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_NUMBER = re.compile(r"-?\d*[.,]?\d+(e[-+]?\d+)?")
_SIDE_WORDS = [("a", "b"), ("left", "right"), ("first", "second")]
_SIDE_WORD = re.compile(r"(?<![a-z])(a|b|left|right|first|second)(?![a-z])", re.IGNORECASE)


def answer_word(value: Any) -> str:
    """Lower case, with stray spaces and a final full stop taken off."""
    text = "" if value is None else str(value).replace("_", " ").replace("\u200b", "")
    return " ".join(text.casefold().split()).removesuffix(".")


def meaning_of(value: Any, meanings: Mapping[str, str]) -> Any:
    """What `--answers` makes of a value. Once it is given, a number that it leaves out has no meaning."""
    word = re.sub(r"\.0+$", "", answer_word(value))
    for given, meaning in meanings.items():
        if word == answer_word(given):
            return meaning
    if BETWEEN in meanings and re.fullmatch(r"1\.\d+", word):
        return float(word) - 1
    if meanings and re.fullmatch(r"-?[\d.]+", word):
        known = " ".join(f"{given}={meaning}" for given, meaning in meanings.items())
        raise InputError(f"{word} is not among the answers {known}. Give its meaning with --answers.")
    return value


def spelt_like(example: Any, for_b: float, meanings: Mapping[str, str]) -> Any:
    """The answer `for_b` as a file would write it that holds `example`: Left for Right, or 2 for 1."""
    for given, meaning in meanings.items():
        if given != BETWEEN and (value := parse_answer(meaning)) is not None and math.isclose(value, for_b):
            return typed_like(example, given)
    if _NUMBER.fullmatch(answer_word(example)):
        return typed_like(example, f"{for_b + (BETWEEN in meanings):g}")
    side = _SIDE_WORD.search(str(example))
    if not side or answer_word(example) not in _WORDS:
        return "b" if for_b > 0.5 else "a"
    word = next(both for both in _SIDE_WORDS if side[0].lower() in both)[for_b > 0.5]
    word = word.upper() if side[0].isupper() else word.title() if side[0].istitle() else word
    return f"{example[: side.start()]}{word}{example[side.end() :]}"


def typed_like(example: Any, text: str) -> Any:
    """`text` as a value of the type that `example` has."""
    if isinstance(example, bool):
        return text.lower() in ("1", "true")
    if not isinstance(example, numbers.Number) or not _NUMBER.fullmatch(text):
        return text
    return int(float(text)) if isinstance(example, int) and float(text).is_integer() else float(text)


def parse_answer(value: Any, allow_numbers: bool = True) -> float | None:
    """0 for a, 1 for b, 0.5 for a tie, or a probability. None for a blank or a pass."""
    word = value if isinstance(value, str) and value in _WORDS else answer_word(value)
    if word in _WORDS:
        return _WORDS[word]
    if word in BLANKS or word in PASSES:
        return None
    if allow_numbers and not isinstance(value, bool):
        if isinstance(value, numbers.Real) and 0 <= float(value) <= 1:
            return float(value)
        if re.fullmatch(r"\d*[.,]?\d+(e[-+]?\d+)?", word) and (number := float(word.replace(",", "."))) <= 1:
            return number
    choices = "a, b, tie, or the probability from 0 to 1 that b is better" if allow_numbers else "a, b, tie or pass"
    raise InputError(f"{str(value)[:80]!r} is not an answer. Use {choices}, or say what it means: --answers 1=a 2=b.")
