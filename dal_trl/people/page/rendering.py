"""A response for a person to read: as a chat would show it, and with its differences from the other marked.

Its text stays text. Nothing in it runs, is fetched or is hidden.
"""

import html
import re
from collections.abc import Sequence
from difflib import SequenceMatcher

from markdown_it.token import Token

from dal_trl.people.page.markdown import MARKDOWN

# Past these many characters, rendering and comparing would hold the page up.
LONGEST_RENDERED = 100_000
LONGEST_COMPARED = 20_000
_PIECES = re.compile(r"\w+|\s+|.")
# Stars, backticks and bars leave the page only as emphasis, code and tables, by the parser's own rules.
_FORMATTING = re.compile(r"[\s*`|]")


def rendered(text: str) -> str | None:
    """As HTML. It is None, for the text to be shown as it is, where that would lose a sign or an indentation."""
    if not text.strip() or len(text) > LONGEST_RENDERED:
        return None
    tokens = MARKDOWN.parse(text)
    if any(token.type == "inline" and re.search(r"\n[ \t]{2}|\n\t", token.content) for token in tokens):
        return None
    with_maths_as_written = MARKDOWN.renderer.render(tokens, MARKDOWN.options, {"typesets": False})
    shown = html.unescape(re.sub(r"<[^<>]*>", "", with_maths_as_written))
    if _FORMATTING.sub("", shown) != _FORMATTING.sub("", _without_drawn_lines(text, tokens)):
        return None
    return MARKDOWN.renderer.render(tokens, MARKDOWN.options, {"typesets": True})


def _without_drawn_lines(text: str, tokens: Sequence[Token]) -> str:
    """A rule across the page, and the one under a table's heading, are drawn and not written."""
    offsets = {"hr": 0, "table_open": 1}
    drawn = {token.map[0] + offsets[token.type] for token in tokens if token.type in offsets and token.map}
    return "\n".join(line for number, line in enumerate(re.split(r"\r\n?|\n", text)) if number not in drawn)


def differences(a: str, b: str) -> list[list[tuple[str, bool]]] | None:
    """Each side in parts, with whether the other lacks that part."""
    if max(len(a), len(b)) > LONGEST_COMPARED:
        return None
    first = _PIECES.findall(a)
    second = _PIECES.findall(b)
    parts: list[list[tuple[str, bool]]] = [[], []]
    for kind, start, stop, other_start, other_stop in SequenceMatcher(None, first, second).get_opcodes():
        for own, pieces in zip(parts, (first[start:stop], second[other_start:other_stop]), strict=True):
            own += [("".join(pieces), kind != "equal")] * bool(pieces)
    return parts
