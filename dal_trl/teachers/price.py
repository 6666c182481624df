"""What a model's tokens cost."""

import itertools
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dal_trl.errors import InputError

# Tokens are estimated from bytes, since characters would undercount scripts such as Chinese.
BYTES_PER_TOKEN = 4
# The next bill is foreseen from so many of the latest.
LATEST_BILLS = 50


@dataclass(frozen=True)
class Price:
    """Money for a million tokens."""

    input: float
    output: float

    @staticmethod
    def checked(given: Any, owner: str) -> "Price":
        is_complete = isinstance(given, Mapping) and set(given) == {"input", "output"}
        if not is_complete or not all(map(_is_money, given.values())):
            raise InputError(
                f"{owner}: `price` is the money for a million tokens, such as {{input: 0.15, output: 0.6}}; got "
                f"{given!r}."
            )
        return Price(float(given["input"]), float(given["output"]))

    def of(self, tokens: Mapping[str, float]) -> float:
        """For so many `prompt` and `completion` tokens."""
        return (self.input * tokens.get("prompt", 0) + self.output * tokens.get("completion", 0)) / 1e6


def about_tokens(texts: list[str]) -> int:
    return sum(len(text.encode(errors="replace")) for text in texts) // BYTES_PER_TOKEN


def _is_money(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < math.inf


class Purse:
    """Keeps questions whose bills are not known beforehand within the money that is left.

    Each is expected to overrun its estimate as much as the worst of the latest did. The first goes alone, and a batch
    never risks more than half of the money, so a budget is passed by at most one question's surprise.
    """

    def __init__(self) -> None:
        self._overruns: deque[float] = deque(maxlen=LATEST_BILLS)

    def note(self, estimate: float, bill: float) -> None:
        self._overruns.append(bill / estimate if estimate else 1.0)

    def how_many(self, estimates: Sequence[float], money: float) -> int:
        """Of the questions with these estimates, from the first on, to ask at once."""
        overrun = max(self._overruns, default=1.0)
        totals = [overrun * total for total in itertools.accumulate(estimates)]
        if not totals or totals[0] > money * (1 + 1e-9):
            return 0
        if not self._overruns:
            return 1
        return max(sum(total <= money / 2 for total in totals), 1)
