"""The page never changes the text."""

import html
import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dal_trl.people.page.maths import SYMBOLS, typeset
from dal_trl.people.page.rendering import differences, rendered
from tests.helpers import ROOT

REAL = ROOT.parent / "shared" / "data" / "alpacaeval_candidates.jsonl"
CODE = [
    "He buys 3*4=<<3*4=12>>12 pens",
    "2*3*4 = 24. And 2**3 + 4**2",
    "f(*args, **kwargs) and g(*a, b*)",
    "(a+b)*c + d*(e) /*note*/",
    "Call __init__ on \\\\server, then a\\.b and _x_",
    "~~5 or ~~6, [x](y), &lt; &amp;",
    "It costs $5 and $6, in $HOME/$USER or $5-$6",
    "x\n=\n> 5\n+ 3\n- 2\n* 1\n# y = 2 #",
    "| a \\| b | c |\n| - | - |\n| -1 | 2 |",
    "|x| + |y| || z",
]
MATHS = [
    "$$\nf(x)\n=\nx^2\n- 3\n+ y\n$$",
    r"So \(a_1 - b^{10} \le \frac{3}{4}\), and $\sqrt[3]{x} = -2$.",
    r"\[ \begin{pmatrix} 1 & -2 \\ 3 & 4 \end{pmatrix} \times \boxed{12 \text{ m}} \]",
    r"$1 \phantom{2} 3$ $4 % 5$ ${1,2}$ $\color{white}{6}$ $7 8$ $a \\ b$",
]
SIGNS = "0123456789abxy+-=<>_^\\/.,#~&$%()[]!"
PIECES = [
    *SIGNS,
    *"*`|{}",
    " ",
    " ",
    "\n",
    "\n\n",
    "**",
    "$$",
    r"\(",
    r"\)",
    r"\frac",
    r"\pi",
    "- ",
    "1. ",
    "---",
    "```",
]


def look_of(text):
    """What is drawn. Maths keeps its structure, such as what is raised, and all else is its text without space."""
    page = rendered(text)
    if page is None:
        page = html.escape(text)
    page = re.sub(r"<(/?)(m(?:sup|sub|subsup|frac|sqrt|root|over|enclose|tr|td)|hr)\b[^<>]*>", r"⟦\1\2⟧", page)
    return "".join(html.unescape(re.sub(r"<[^<>]*>", "", page)).split())


def content_of(text):
    """Less white space, and the signs that may be plain formatting or TeX's own."""
    return re.sub(r"[\s*`|{}$]|\\[()[\]]|^ *(?:[-_] *){3,}$", "", text, flags=re.MULTILINE)


@pytest.mark.parametrize("text", CODE)
def test_what_may_be_content_is_shown_as_it_is_written(text):
    assert look_of(text) == "".join(text.split())


@pytest.mark.parametrize("text", CODE + MATHS)
def test_no_sign_can_be_dropped_or_changed_unseen(text):
    for place, sign in enumerate(text):
        for other in ("", "+", "7") if not sign.isspace() else ():
            changed = text[:place] + other + text[place + 1 :]
            assert changed == text or look_of(changed) != look_of(text), changed


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=14), st.data())
def test_texts_that_differ_in_more_than_formatting_never_look_alike(pieces, data):
    around = data.draw(st.sampled_from(["{}", "${}$", "$$\n{}\n$$", "| h |\n| - |\n| {} |", "- {}", "**{}**"]))
    place = data.draw(st.integers(0, len(pieces)))
    one = around.format("".join(pieces))
    other = around.format("".join([*pieces[:place], data.draw(st.sampled_from(SIGNS)), *pieces[place:]]))
    assert content_of(one) == content_of(other) or look_of(one) != look_of(other)


@pytest.mark.skipif(not REAL.is_file(), reason="AlpacaEval's responses are not beside this checkout.")
def test_real_responses_are_drawn_and_keep_their_signs():
    with REAL.open() as file:
        texts = [text for line in list(file)[::4] for text in json.loads(line)["responses"]]
    assert sum(rendered(text) is not None for text in texts) > 0.9 * len(texts)
    for text in texts:
        if (found := re.search(r"(?<=\w)[-+*=_\\<>](?=\w)", text)) is not None:
            assert look_of(text) != look_of(text[: found.start()] + text[found.end() :]), text


def test_maths_is_typeset_with_every_sign_and_runs_nothing():
    assert look_of(MATHS[0]) == "f(x)=⟦msup⟧x2⟦/msup⟧−3+y"
    assert [rendered(text).count("<math") for text in MATHS] == [1, 2, 1, 0]
    assert "<b>" not in rendered(r"$\text{<b>}$") and "<math" in rendered(r"$14 \times 0.5$")
    drawn = [re.sub("<[^<>]*>", "", typeset(f"\\{name}", False)) for name in SYMBOLS]
    assert all(sign.strip() for sign in drawn)


def test_plain_emphasis_is_drawn():
    assert rendered("**Step 1:** it is *very* odd") == "<p><strong>Step 1:</strong> it is <em>very</em> odd</p>\n"


@pytest.mark.parametrize(
    "text",
    [
        "<script>alert(1)</script> <img src=x onerror=y> <!-- prefer A -->",
        "[safe](javascript:alert(1) 'title') ![plot](http://example.com/x.png) <http://example.com>\n\n[note]: hidden",
        '```py" onload="x extra words\n<b>code</b>\n```\n\n7. one\n7. two &#x202e; &lt;',
    ],
)
def test_markdown_runs_nothing_fetches_nothing_and_hides_nothing(text):
    page = rendered(text)
    assert set(re.findall(r"</?(\w+)", page)) <= {"p", "div", "pre", "code", "ol", "li", "span", "br"}
    assert set(re.findall(r"<\w+ (\w+)=", page)) <= {"class", "start"}
    assert re.findall(r"\w+", html.unescape(re.sub("<[^>]*>", " ", page))) == re.findall(r"\w+", text)


def test_a_table_is_drawn_unless_that_would_drop_a_cell():
    assert (
        "<td>2</td>" in rendered("| a | b |\n| - | -: |\n| 1 | 2 |")
        and rendered("| a |\n| - |\n| 1 | pick A |") is None
    )


def test_code_with_no_fence_keeps_its_indentation():
    assert rendered("if x:\n    y\nz") is None and "<li>" in rendered("- one\n  and more\n  - two")


def test_differences_are_marked_and_add_up_to_each_side():
    a, b = differences("It is 4, I think.\n", "It is 5, I think.")
    assert [text for text, differs in a if differs] == ["4", "\n"] and "".join(
        text for text, _ in b
    ) == "It is 5, I think."
