"""Numbers, with a decimal point or a decimal comma, and with or without thousands separators."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .cells import Cell, is_missing, is_number, matches
from .sheet import Column, Rowwise, Sheet


def _numeral(mark: str, other: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian way.
    grouped = rf"[1-9]\d{{0,2}}([{other} '’])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}


def read_numbers(
    sheet: Sheet,
    unfiltered: Sheet,
    name: str,
    decimal: str | None,
    codes: Sequence[tuple[Cell, float]] = (),
    remedy: str | None = None,
) -> Rowwise:
    """A column as floats, with NaN where it is missing.

    Args:
        sheet: the rows to read.
        unfiltered: all the rows, which may show what the decimal mark is.
        name: the column.
        decimal: the decimal mark, if the user gave it.
        codes: cells that stand for a value, each with that value.
        remedy: for a cell that is no number, in place of the options of `read_cases`.
    """
    cells = sheet.columns[name]
    known = {
        cell: value for cell in set(cells.values()) for code, value in codes if matches(cell, code)
    }
    readings = {
        row: dict.fromkeys(_NUMERALS, known[cell]) if cell in known else _readings(cell)
        for row, cell in cells.items()
    }
    for row, ways in readings.items():
        if not ways:
            remedy = remedy or (
                f"Correct it, say what it stands for with missing=[{cells[row]!r}] or "
                f"zeros=[{cells[row]!r}], or choose other columns with series=."
            )
            sheet.fail(f"{sheet.cite(row, name)} is not a number. {remedy}")
    ambiguous = [row for row, ways in readings.items() if not _is_unambiguous(ways)]
    mark = decimal or (_decimal_mark(unfiltered, name, ambiguous[0]) if ambiguous else ".")
    for row in ambiguous:
        if mark not in readings[row]:
            sheet.fail(
                f"{sheet.cite(row, name)} is not a number with decimal={mark!r}. Write the "
                "column's numbers in one way."
            )
    return np.array([ways[mark] for ways in readings.values()], float)


def _readings(cell: Cell) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the cell."""
    if is_missing(cell):
        return dict.fromkeys(_NUMERALS, math.nan)
    if not is_number(cell):
        return {}
    if isinstance(cell, float):
        ways = dict.fromkeys(_NUMERALS, cell)
    else:
        ways = {
            mark: float(re.sub(rf"[^-+\deE{mark}]", "", str(cell)).replace(mark, "."))
            for mark, numeral in _NUMERALS.items()
            if numeral.fullmatch(str(cell))
        }
    return {mark: value for mark, value in ways.items() if math.isfinite(value)}


def _is_unambiguous(ways: dict[str, float]) -> bool:
    return len(ways) == 2 and (ways["."] == ways[","] or math.isnan(ways["."]))


def _decimal_mark(unfiltered: Sheet, name: str, row: int) -> str:
    """What the column shows, or else the other columns of numbers, or else the separator."""
    cells = unfiltered.columns[name]
    own = _marks_shown(cells)
    if len(own) == 2:
        unfiltered.fail(
            f"{unfiltered.cite(own['.'], name)} suggests decimal='.', but "
            f"{unfiltered.cite(own[','], name)} suggests decimal=','. Write the column's numbers "
            "in one way, or pass one of these."
        )
    shown = set(own) or {
        mark
        for other in unfiltered.columns
        if unfiltered.share(other, lambda cell: is_number(cell) or is_missing(cell)) == 1
        for mark in _marks_shown(unfiltered.columns[other])
    }
    if len(shown) == 1:
        return shown.pop()
    ways = _readings(cells[row])
    choice = (
        f"{unfiltered.cite(row, name)} is {ways['.']:g} with decimal='.' and {ways[',']:g} with "
        "decimal=','"
    )
    like_counts = (
        "." in str(cells[row]) and unfiltered.share(name, lambda cell: str(cell).isdigit()) > 0
    )
    if shown or like_counts or unfiltered.separator != ",":
        unfiltered.fail(
            f"{choice}, and the rest of the table does not say which. Pass one of them."
        )
    unfiltered.warn_later(
        f"{choice}. The first is taken, since commas separate the cells. Pass one of them."
    )
    return "."


def _marks_shown(cells: Column) -> dict[str, int]:
    """Each decimal mark that some cell needs, with the row of such a cell."""
    texts = {cell: row for row, cell in reversed(cells.items()) if isinstance(cell, str)}
    shown = {}
    # As decimals, 987 would have lost its trailing zeros and 1,230 kept them. No format does both.
    trimmed = any(re.fullmatch(r"[1-9]\d\d", text) for text in texts)
    for text, row in texts.items():
        if len(ways := _readings(text)) == 1:
            shown[next(iter(ways))] = row
        elif trimmed and re.fullmatch(r"[1-9]\d{0,2}[.,]\d\d0", text):
            shown["." if "," in text else ","] = row
    return shown
