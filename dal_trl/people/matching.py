"""Whether the text beside an answer is its task's, after what spreadsheets do to text."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher
from typing import Any

from dal_trl.data.records import Pair, plain_text, shown_texts
from dal_trl.data.shapes.replies import TEXTS

_ERROR_VALUE = re.compile(r"#[A-Z/0]+[!?]|#N/A|#+|Err:\d+")
# Numbers, dates, times and truth values come back in the spreadsheet's own spelling.
_CONVERTIBLE = re.compile(r"\W*(true|false|[a-z]{0,9}\W*\d[\d\We]*[a-z]{0,9}[\d\W]*)", re.IGNORECASE)
_SHORTEST_CELL_LIMIT = 250


class TextCheck:
    """`pairs` are those of the tasks in the files, since a sorted column shows another task's text."""

    def __init__(self, pairs: Iterable[Pair]) -> None:
        self._all_texts = {_tidied(text) for pair in pairs for text in shown_texts(pair)}

    def fault(self, cells: Mapping[str, Any], pair: Pair) -> str | None:
        # Files from before reasoning and tools were shown hold the content alone.
        bare = map(plain_text, (pair.prompt, pair.response_a, pair.response_b))
        own = {name: set(map(_tidied, texts)) for name, *texts in zip(TEXTS, shown_texts(pair), bare, strict=True)}
        for name, value in cells.items():
            cell = _tidied("" if value is None else str(value))
            if not cell or cell in own[name]:
                continue
            other = {"response_a": "response_b", "response_b": "response_a"}.get(name)
            fits = max(_likeness(cell, text) for text in own[name])
            if other and (cell in own[other] or max(_likeness(cell, text) for text in own[other]) > max(fits, 0.9)):
                return "its two responses have changed places"
            if cell in self._all_texts:
                return f"its `{name}` is another task's, as if one column had been sorted"
            if fits < 0.85:
                return f"its `{name}` is not the text of this task"
        return None


def _tidied(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split()).lstrip("' ")


def _likeness(cell: str, text: str) -> float:
    """From 0 to 1, by ASCII letters and digits, which survive every code page."""
    if _ERROR_VALUE.fullmatch(cell) or text[:1] in "=+-@" and len(cell) < 30:
        return 0.9
    ours, theirs = (
        re.sub(r"[^a-z0-9]", "", one.casefold()) for one in (cell.removesuffix("[cut at the cell limit]"), text)
    )
    if not ours and not cell.isascii():
        return 0.9
    if ours == theirs or (len(cell) >= _SHORTEST_CELL_LIMIT and theirs.startswith(ours)):
        return 1.0
    if len(text) < 40 and _CONVERTIBLE.fullmatch(text) and _CONVERTIBLE.fullmatch(cell):
        return 0.9
    return SequenceMatcher(None, ours[:2000], theirs[:2000], autojunk=False).ratio()
