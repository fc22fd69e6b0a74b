"""Bytes to text, however an editor or a spreadsheet saved them."""

import codecs
import re
from collections import Counter

from ..errors import DataError

# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# For each code page and language: its letters beyond ASCII, and those seen standing alone.
_LANGUAGES = (
    ("cp1252", "àâçéèêëîïôœùûü", "àé"),
    ("cp1252", "äöüß", "ß"),
    ("cp1252", "áéíóúñüàèòçïºª", "ó"),
    ("cp1252", "áàâãçéêíóôõúºª", "àé"),
    ("cp1252", "àèéìòù", "è"),
    ("cp1252", "åäöæøé", "åø"),
    ("cp1253", "αβγδεζηθικλμνξοπρσςτυφχψωάέήίόύώϊ", "αβγδεζηθικλμνξοπρστυφχψωή"),
    ("cp1250", "ąćęłńóśźż", ""),
    ("cp1250", "áčďéěíňóřšťúůýžäľĺôŕ", ""),
    ("cp1250", "áéíóöőúüű", ""),
    ("cp1250", "ăâîşţ", ""),
    ("cp1250", "čćđšž", ""),
    ("cp1251", "абвгдеёжзийклмнопрстуфхцчшщъыьэюяіїєґ", "авикосуяі"),
)
_SIGNS = "\u00a0µ·×÷°±§©«»‘’‚“”„–—…•€‰№"
# Spellings that no language has, and that the wrong code page often makes.
_UNSPOKEN = re.compile(r"œ(?![ui])|ς\w|[άέήίόύώ]\w*[άέήίόύώ]|^[Α-Ωα-ω][α-ω]{3,}$|^[ъыь]")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_WORDS_JUDGED = 2_000


def decode(content: bytes, label: str, encoding: str | None = None) -> str:
    """The text of a file, without its byte-order mark. Line ends stay as they are.

    A byte-order mark decides, and then `encoding`. Otherwise the text is UTF-16 if it has that
    pattern of zeros, or else UTF-8, or else in the Windows code page (Western, Greek, Central
    European or Cyrillic) that spells it most plausibly. These have one byte a character and agree
    on ASCII, spaces and dashes, so a wrong guess may misspell a name, but alters no numeral.

    Raises:
        DataError: if this is not text in one encoding. The message starts with `label`.
    """
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked(content)
    try:
        text = content.decode(encoding)
    except (LookupError, TypeError):
        raise DataError(f"{label}: {encoding!r} is not an encoding, as 'cp1252' is.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"{label}, line {line}: this is not valid {encoding}. Retype the line's special "
            "characters, and save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise DataError(f"{label} is not a text file. Save it as plain text, in UTF-8.")
    return text.lstrip("\ufeff")


def _unmarked(content: bytes) -> str:
    even, odd = content[::2].count(0), content[1::2].count(0)
    if abs(even - odd) > len(content) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    text = content.decode("utf-8", "replace")
    broken = text.count("\ufffd") - content.count("\ufffd".encode())
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    # A code page seldom makes valid UTF-8 by chance. A damaged UTF-8 file is better refused.
    return "utf-8" if 2 * broken <= beyond_ascii else _code_page(content)


def _code_page(content: bytes) -> str:
    """Statistical detectors need paragraphs of prose, where these files have a few names."""
    words = Counter(word for word in _WORD.findall(content) if not word.isascii())
    judged = [word for word, _ in words.most_common(_WORDS_JUDGED)]

    def oddity(language: tuple[str, str, str]) -> int:
        page, letters, lone = language
        return sum(_oddity(word.decode(page, "replace"), letters, lone) for word in judged)

    return min(_LANGUAGES, key=oddity)[0]


def _oddity(word: str, letters: str, lone: str) -> int:
    """How unlike a word of a language this is."""
    score = 100 * word.count("\ufffd")
    for part in re.split(f"[{_SIGNS}]|(?<=.)[²³]$", word):
        special = [letter for letter in part.lower() if not letter.isascii()]
        score += 3 * sum(letter not in letters for letter in special)
        score += 2 * len(_UNSPOKEN.findall(part))
        if len(part) == 1:
            score += 2 * sum(letter not in lone for letter in special)
        elif letters[0] < "α":
            score += 2 * len(special) * (len(special) == len(part))
        else:
            score += 2 * len(special) * (len(special) < len(part))
            score += 2 * (part[1:] != part[1:].lower() and not part.isupper())
    return score
