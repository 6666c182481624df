r"""TeX as MathML, which browsers draw themselves, so that nothing is fetched.

Only TeX that is known to be drawn whole is typeset. `\phantom`, a comment or a stray brace would hide a part of it.
"""

import html
import re
from collections import Counter
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element

LONGEST = 2000
# Each of these is drawn as a sign or a word of its own.
SYMBOLS = frozenset(
    """alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi pi rho sigma tau
    phi varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega times cdot div pm mp circ le leq ge geq
    ne neq approx equiv sim propto in notin subset subseteq supset cup cap emptyset forall exists neg land lor to
    rightarrow leftarrow Rightarrow Leftarrow Leftrightarrow implies iff mapsto infty partial nabla sum prod int lim
    log ln exp sin cos tan cot sec csc arcsin arccos arctan sinh cosh tanh min max det gcd ldots cdots dots angle
    triangle perp parallel mid lfloor rfloor lceil rceil langle rangle % $ { } #""".split()
)
# These lay out their arguments, or are space.
LAYOUT = frozenset(
    r"""frac dfrac tfrac sqrt binom boxed text mathrm mathbf mathbb vec hat overline left right quad qquad , ; \
    """.split()
) | {" "}
MATRIX = re.compile(r"\\(?:begin|end)\{(?:pmatrix|bmatrix|vmatrix|cases)\}")
TAGS = frozenset(
    "math mrow mi mn mo mtext mspace msub msup msubsup mfrac msqrt mroot mover munder munderover mstyle".split()
    + "menclose mtable mtr mtd".split()
)
ATTRIBUTES = frozenset("display displaystyle stretchy fence form accent linethickness minsize maxsize width".split())

_COMMAND = re.compile(r"\\([A-Za-z]+|.)", re.DOTALL)
_SPACE = re.compile(r"(?<!\\)\\[,; ]")
_WORDS_IN_MATHS = re.compile(r"\\(?:text|mathrm)\{[^{}\\]*\}")
_ALPHABETS = re.compile(r"\\math(?:bf|bb)\{[A-Za-z]\}")
# A brace that only groups is not drawn, and its writer may have meant it to be.
_STRAY_BRACE = re.compile(
    r"(?<![}\]_^\\])(?<!frac)(?<!sqrt)(?<!binom)(?<!boxed)(?<!text)(?<!math..)(?<!vec)(?<!hat)(?<!overline)\{"
)
_DRAWN_AS = str.maketrans({"−": "-", "∗": "*", "′": "'", "∣": "|"})


def typeset(tex: str, is_block: bool) -> str | None:
    """None where it is better shown as it is written."""
    if not _is_known(tex):
        return None
    try:
        root = convert_to_element(tex.strip(), display="block" if is_block else "inline")
    except Exception:  # the library's errors have no common base
        return None
    if any(element.tag not in TAGS or _breaks_a_line(element) for element in root.iter()):
        return None
    drawn = Counter(html.unescape("".join(root.itertext())).translate(_DRAWN_AS))
    if drawn["\\"] or drawn["&"] or _signs_in(tex) - drawn:
        return None
    return _as_html(root)


def _is_known(tex: str) -> bool:
    without_matrices = MATRIX.sub(" ", tex)
    spaced = _SPACE.sub(" ", _WORDS_IN_MATHS.sub("+", without_matrices))
    bare = _COMMAND.sub("+", spaced)
    return (
        0 < len(tex.strip()) <= LONGEST
        and set(_COMMAND.findall(without_matrices)) <= SYMBOLS | LAYOUT
        and not _STRAY_BRACE.search(without_matrices)
        and not re.search(r"[A-Za-z]{4}|[%#$~]|\d\s+\d", bare)  # prose, code, and numbers that would be joined
        and bare.count("{") == bare.count("}")
    )


def _signs_in(tex: str) -> Counter[str]:
    """The characters that must be drawn as themselves."""
    bare = re.sub(r"\\sqrt\[(\w)\]|\\(?:left|right)\.", r"\1", _ALPHABETS.sub(" ", MATRIX.sub(" ", tex)))
    return Counter(re.sub(r"[\s{}^_&]", "", _COMMAND.sub(" ", bare)).translate(_DRAWN_AS))


def _breaks_a_line(element: Element) -> bool:
    """Browsers ignore that, and would run two lines together."""
    return "linebreak" in element.attrib


def _as_html(element: Element) -> str:
    """The library leaves its text unescaped, and writes characters as references."""
    kept = {name: value for name, value in element.attrib.items() if name in ATTRIBUTES}
    attributes = "".join(f' {name}="{html.escape(value)}"' for name, value in kept.items())
    text = re.sub(r"&#x([0-9A-Fa-f]+);", lambda found: chr(int(found[1], 16)), element.text or "")
    return f"<{element.tag}{attributes}>{html.escape(text)}{''.join(map(_as_html, element))}</{element.tag}>"
