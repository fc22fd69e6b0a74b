"""Numbers, with a decimal point or a decimal comma, and with or without thousands separators."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .cells import is_missing, is_number, matches
from .sheet import Sheet


def _numeral(mark: str, other: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian way.
    grouped = rf"[1-9]\d{{0,2}}([{other} '’])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}


def read_numbers(
    sheet: Sheet,
    whole: Sheet,
    name: str,
    decimal: str | None,
    codes: Sequence[tuple[Any, float]] = (),
) -> np.ndarray:
    """A column as floats, with NaN where it is missing.

    Args:
        sheet: the rows to read.
        whole: all the rows, which may show what the decimal mark is.
        name: the column.
        decimal: the decimal mark, if the user gave it.
        codes: cells that stand for a value, each with that value.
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
            sheet.refuse(
                f"{sheet.cite(row, name)} is not a number. Correct it, say what it stands for with "
                f"missing=[{cells[row]!r}] or zeros=[{cells[row]!r}], or choose other columns "
                "with series=."
            )
    telling = [row for row, ways in readings.items() if not _is_plain(ways)]
    mark = decimal or (_decimal_mark(whole, name, telling[0]) if telling else ".")
    for row in telling:
        if mark not in readings[row]:
            sheet.refuse(
                f"{sheet.cite(row, name)} is not a number with decimal={mark!r}. Write the "
                "column's numbers in one way."
            )
    return np.array([ways[mark] for ways in readings.values()], float)


def _readings(cell: Any) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the cell."""
    if is_missing(cell):
        return dict.fromkeys(_NUMERALS, math.nan)
    if not is_number(cell):
        return {}
    if isinstance(cell, float):
        ways = dict.fromkeys(_NUMERALS, cell)
    else:
        ways = {
            mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(mark, "."))
            for mark, numeral in _NUMERALS.items()
            if numeral.fullmatch(cell)
        }
    return {mark: value for mark, value in ways.items() if math.isfinite(value)}


def _is_plain(ways: dict[str, float]) -> bool:
    return len(ways) == 2 and (ways["."] == ways[","] or math.isnan(ways["."]))


def _decimal_mark(whole: Sheet, name: str, row: int) -> str:
    """What the column shows, or else what the other columns of numbers agree on."""
    own = _marks_shown(whole.columns[name].values())
    if own:
        return max(own, key=lambda mark: own[mark])
    others = {
        mark
        for cells in whole.columns.values()
        if all(is_number(cell) or is_missing(cell) for cell in cells.values())
        for mark in _marks_shown(cells.values())
    }
    if len(others) != 1:
        ways = _readings(whole.columns[name][row])
        whole.refuse(
            f"{whole.cite(row, name)} is {ways['.']:g} with decimal='.' and {ways[',']:g} with "
            "decimal=',', and the rest of the table does not say which. Pass one of them."
        )
    return others.pop()


def _marks_shown(cells: Iterable[Any]) -> dict[str, int]:
    """How many different cells make sense with just one decimal mark, for each mark."""
    texts = {cell: _readings(cell) for cell in set(cells) if isinstance(cell, str)}
    shown = [mark for ways in texts.values() if len(ways) == 1 for mark in ways]
    # As decimals, 987 would have lost its trailing zeros and 1,230 kept them. No format does both.
    if not shown and any(re.fullmatch(r"[1-9]\d\d", text) for text in texts):
        padded = (re.fullmatch(r"[1-9]\d{0,2}([.,])\d\d0", text) for text in texts)
        shown = ["." if found[1] == "," else "," for found in padded if found]
    return {mark: shown.count(mark) for mark in _NUMERALS if mark in shown}
