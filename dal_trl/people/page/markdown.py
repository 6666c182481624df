"""The Markdown that cannot be mistaken for content: code, tables, lists, headings, plain emphasis and maths.

A list's and a heading's own signs are still shown, since `- 5` may be a number and `# x` a comment. HTML, links,
images, quotes, escapes and underscores are left as they are written.
"""

import html
import re
from typing import Any

from markdown_it import MarkdownIt
from markdown_it.rules_block import StateBlock
from markdown_it.rules_inline import StateInline

from dal_trl.people.page.maths import LONGEST, typeset

# Stars are emphasis only around whole words, and single ones only around prose. So `2*3*4` and `*a + b*` stay.
_STARTS_A_WORD = r"""(?<![^\s("'“‘])"""
_ENDS_A_WORD = r"""(?![^\s).,:;!?"'”’])"""
_BOLD = re.compile(_STARTS_A_WORD + r"""\*\*(?=[\w"'“‘$`])([^*\n]{1,300})(?<![\s+=/(-])\*\*""" + _ENDS_A_WORD)
_ITALIC = re.compile(_STARTS_A_WORD + r"""\*([^\W\d_]{2}(?:[^\W\d_]|[ '’-]){0,300})(?<![ -])\*""" + _ENDS_A_WORD)
# Dollars are maths only where they cannot be prices or a shell's variables.
_MATHS = (
    (re.compile(r"\$\$([^$]{1,2000})\$\$"), True),
    (re.compile(r"\\\[(.{1,2000}?)\\\]", re.DOTALL), True),
    (re.compile(r"\\\((.{1,2000}?)\\\)", re.DOTALL), False),
    (re.compile(r"(?<![\w$\\])\$(?!\s)([^$\n]{1,300})(?<![\s\\])\$(?![\w${(])"), False),
)
_BLOCK_ENDS = {"$$": "$$", r"\[": r"\]"}


def _emphasis(state: StateInline, silent: bool) -> bool:
    for pattern, tag in ((_BOLD, "strong"), (_ITALIC, "em")):
        if found := pattern.match(state.src, state.pos, state.posMax):
            if not silent:
                state.push(f"{tag}_open", tag, 1)
                end = state.posMax
                state.pos, state.posMax = found.span(1)
                state.md.inline.tokenize(state)
                state.posMax = end
                state.push(f"{tag}_close", tag, -1)
            state.pos = found.end()
            return True
    return False


def _inline_maths(state: StateInline, silent: bool) -> bool:
    for pattern, is_block in _MATHS:
        if found := pattern.match(state.src, state.pos, state.posMax):
            if not silent:
                state.push("maths", "", 0).meta = {"source": found[0], "tex": found[1], "is_block": is_block}
            state.pos = found.end()
            return True
    return False


def _block_maths(state: StateBlock, start: int, end: int, silent: bool) -> bool:
    """Its lines may start like a list or a heading, so it is taken whole before they are looked at."""
    first = state.bMarks[start] + state.tShift[start]
    closing = _BLOCK_ENDS.get(state.src[first : first + 2])
    if closing is None or state.is_code_block(start):
        return False
    found = state.src.find(closing, first + 2, first + LONGEST)
    last_line = start + state.src.count("\n", first, max(found, first))
    if found < 0 or last_line >= end or state.src[found + 2 : state.eMarks[last_line]].strip():
        return False
    if not silent:
        source = state.getLines(start, last_line + 1, state.blkIndent, False).strip()
        state.push("maths", "", 0).meta = {"source": source, "tex": source[2:-2], "is_block": True}
        state.line = last_line + 1
    return True


def _maths(_: Any, tokens: Any, at: int, __: Any, environment: dict[str, bool]) -> str:
    found = tokens[at].meta
    source = html.escape(found["source"])
    drawn = typeset(found["tex"], found["is_block"]) if environment["typesets"] else None
    kind = "maths wide" if found["is_block"] else "maths"
    if drawn is None:
        return f'<span class="{kind} written">{source}</span>'
    return f'<span class="{kind}" title="{source}">{drawn}</span>'


def _item(_: Any, tokens: Any, at: int, *__: Any) -> str:
    return f'<li><span class="marker">{html.escape(tokens[at].info + tokens[at].markup)}</span> '


def _heading(_: Any, tokens: Any, at: int, *__: Any) -> str:
    return f'<{tokens[at].tag}><span class="faint">{tokens[at].markup}</span> '


def _fence(_: Any, tokens: Any, at: int, *__: Any) -> str:
    title = html.escape(tokens[at].info.strip())
    heading = f'<div class="role">{title}</div>' if title else ""
    return f"{heading}<pre><code>{html.escape(tokens[at].content)}</code></pre>"


def _parser() -> MarkdownIt:
    parser = MarkdownIt("zero", {"breaks": True, "maxNesting": 20})
    parser.enable(["code", "fence", "hr", "list", "heading", "table", "newline", "backticks"])
    parser.block.ruler.before("fence", "maths", _block_maths, {"alt": ["paragraph", "list"]})
    parser.inline.ruler.push("maths", _inline_maths)
    parser.inline.ruler.push("stars", _emphasis)
    rules = {"maths": _maths, "list_item_open": _item, "heading_open": _heading, "fence": _fence}
    for name, rule in rules.items():
        parser.add_render_rule(name, rule)
    # Alignment would be a style of the page's own, which its policy forbids.
    parser.add_render_rule("th_open", lambda *_: "<th>")
    parser.add_render_rule("td_open", lambda *_: "<td>")
    parser.add_render_rule("table_open", lambda *_: '<div class="wide"><table>')
    parser.add_render_rule("table_close", lambda *_: "</table></div>")
    return parser


MARKDOWN = _parser()
