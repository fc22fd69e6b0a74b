"""Names, and the signs of an equation that was pasted from a paper."""

import re
import unicodedata

from .limits import LONGEST_NAME

# Combining accents may follow a letter, as in q̃.
NAME = r"[^\W\d][\w\u0300-\u036f]*"
MINUS_SIGNS = "−–‐‑‒－"
INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"

_LOOKALIKES = {
    MINUS_SIGNS: "-",
    "·⋅∙•×⨯∗＊\u2062": "*",
    "÷⁄∕／": "/",
    "→⟶➔➝": "->",
    "＋": "+",
    "（": "(",
    "）": ")",
    "：∶": ":",
    INVISIBLE: "",
}
_PLAIN = str.maketrans({sign: plain for signs, plain in _LOOKALIKES.items() for sign in signs})
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_DOTTED = re.compile(r"(?<![\w.])(\d+)[·⋅∙•](\d+)(?![\d.])")
_POWER = re.compile(rf"\s*(\^|\*\*|[{_RAISED}])")


def is_name(text: object) -> bool:
    """Whether the text can be used as a name in an expression."""
    if not isinstance(text, str) or len(text) > LONGEST_NAME:
        return False
    return re.fullmatch(NAME, text) is not None and not has_superscript(text)


def has_superscript(text: str) -> bool:
    """Whether `canonical` would turn a power such as Iⁿ into the name In."""
    return not text.isascii() and any("<super>" in unicodedata.decomposition(c) for c in text)


def canonical(name: str) -> str:
    """The form in which names are compared: Python's own, so that keyword arguments match."""
    return unicodedata.normalize("NFKC", name)


def plain(text: str) -> str:
    """The text with the signs of a keyboard: `β·I²` is `β*I^2`."""

    def power(raised: re.Match[str]) -> str:
        exponent = raised[0].translate(_LOWERED)
        return f"^{exponent}" if exponent.isdigit() else f"^({exponent})"

    spaced = re.sub(r"[^\S ]", " ", text.translate(_PLAIN))
    return re.sub(f"[{_RAISED}]+", power, spaced).strip()


def raised_point(text: str) -> tuple[str, str] | None:
    """The two sides of a dot that may be a decimal point, as medical journals print 0·5."""
    for dotted in _DOTTED.finditer(text):
        left, right = dotted.groups()
        is_factor = right == "365" or (right == "10" and _POWER.match(text, dotted.end()))
        if left == "0" or not is_factor:
            return left, right
    return None
