"""What a teacher may have a taste for, whatever a response says."""

import math
import re
from functools import lru_cache

from dal_trl.data.records import Pair, Text, plain_text

# For each measure, what a teacher leans to when it favours less and more of it.
STYLES = [("shorter responses", "longer responses"), ("plain text", "headings, lists and bold text")]
SIDES = ("the response shown first", "the response shown second")

_MARKUP = re.compile(r"^[ \t]*(?:#{1,6}|[-*•]|\d{1,2}[.)])[ \t]|\*\*[^*\n]{1,200}\*\*", re.MULTILINE)


@lru_cache(8192)
def _style_of(text: str) -> tuple[float, float]:
    return math.log(len(text) + 20), math.log1p(len(_MARKUP.findall(text)))


def style_of(response: Text) -> tuple[float, float]:
    return _style_of(plain_text(response))


def style_differences(pair: Pair) -> list[float]:
    """b minus a, in the order of `STYLES`."""
    sides = (style_of(response) for response in (pair.response_a, pair.response_b))
    return [b - a for a, b in zip(*sides, strict=True)]
