"""What a row holds beside its prompt that a teacher must see: a system turn, earlier turns, or pictures."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from dal_trl.data.formats.columns import tidy
from dal_trl.data.formats.rows import Row
from dal_trl.data.shapes.cells import is_blank, structured_cell, text_cell
from dal_trl.errors import InputError

MEDIA = {"image", "img", "picture", "video", "audio"}
MEDIA_COLUMNS = {
    f"{kind}{form}{plural}" for kind in MEDIA for form in ("", "_url", "_path", "_file") for plural in ("", "s")
}
Turns = list[dict[str, Any]]


def has_context(row: Row) -> bool:
    """Whether the row has a column for a system turn, or one that lists earlier turns."""
    history = next((value for name, value in row.unread.items() if tidy(name) == "history"), None)
    lists_turns = isinstance(history, list) or (isinstance(history, str) and history.lstrip().startswith("["))
    return "system" in row.values or lists_turns


def system_turns(cell: Any) -> Turns:
    return [] if is_blank(cell) else [{"role": "system", "content": str(cell)}]


def earlier_turns(cell: Any) -> Turns:
    """From a list of messages, or of [question, answer] lists."""
    history = [] if is_blank(cell) else structured_cell(cell, "history") or []
    if history and isinstance(history[0], dict):
        return list(text_cell(history, "history"))  # type: ignore[arg-type]
    texts = [text for exchange in history for text in ([exchange] if isinstance(exchange, str) else exchange)]
    return [{"role": ("user", "assistant")[place % 2], "content": text} for place, text in enumerate(texts)]


def check_text_only(row: Row, texts: list[Any]) -> None:
    """Nobody is shown pictures or sound, so a label on a row that has some would be given blind."""
    for name in _media_among(row.raw):
        raise InputError(
            f"the column {name!r} points to pictures or other media, and teachers are shown only text. Leave out such "
            "rows, or remove that column if the pairs can be judged without it."
        )
    for turn in (turn for text in texts if isinstance(text, list) for turn in text):
        parts = turn["content"] if isinstance(turn.get("content"), list) else []
        kinds = [str(part.get("type")) for part in parts if isinstance(part, dict) and not part.get("text")]
        for kind in [*(kind for kind in kinds if MEDIA & set(kind.split("_"))), *_media_among(turn)]:
            raise InputError(
                f"a message has a part of the type {kind!r}, and teachers are shown only text. Leave out such rows."
            )


def _media_among(cells: Mapping[str, Any]) -> list[str]:
    named = [name for name in cells if _is_media(name)]
    return [name for name in named if not is_blank(cells[name]) and cells[name] not in ([], {}, "[]")]


@lru_cache(4096)
def _is_media(name: str) -> bool:
    return tidy(name) in MEDIA_COLUMNS
