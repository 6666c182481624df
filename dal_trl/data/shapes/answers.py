"""An answer, however it was typed, as the probability that b is better."""

import numbers
import re
from typing import Any

from dal_trl.errors import InputError

_WORDS = {
    **dict.fromkeys(["a", "left", "first", "response a", "model a", "option a", "answer a"], 0.0),
    **dict.fromkeys(["b", "right", "second", "response b", "model b", "option b", "answer b"], 1.0),
    **dict.fromkeys(["tie", "tied", "equal", "same", "draw", "tie (bothbad)"], 0.5),
}
PASSES = {"pass", "skip", "skipped"}
BLANKS = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}


def answer_word(value: Any) -> str:
    """Lower case, with stray spaces and a final full stop taken off."""
    text = "" if value is None else str(value).replace("_", " ").replace("\u200b", "")
    return " ".join(text.casefold().split()).removesuffix(".")


def parse_answer(value: Any, allow_numbers: bool = True) -> float | None:
    """0 for a, 1 for b, 0.5 for a tie, or a probability. None for a blank or a pass."""
    word = answer_word(value)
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
    raise InputError(f"{str(value)[:80]!r} is not an answer. Use {choices}.")
