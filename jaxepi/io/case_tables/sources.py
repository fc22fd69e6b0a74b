"""From a text file or a workbook to numbered rows of cells."""

import csv
import io
import itertools
import zipfile
from collections.abc import Iterator

from ...errors import DataError, suggestion
from ..decoding import decode
from .cells import Cell, as_cell, is_value

Rows = dict[int, list[Cell]]

# Commas and spaces come last, since they also occur within numbers and dates.
_SEPARATORS = "\t;|, "
_ROWS_JUDGED = 200


def text_rows(
    content: bytes, label: str, encoding: str | None, separator: str | None
) -> tuple[Rows, str]:
    """The rows of delimited text that are not blank, by line number, and the separator."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{label} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if separator is not None and len(separator) != 1:
        raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
    text, rows = decode(content, label, encoding), {}
    try:
        separator = separator or _separator(text)
        for line, fields in _split(text, separator):
            if any(_holds_rows(field, separator) for field in fields):
                raise DataError(
                    f"{label}, line {line}: a quotation mark is not closed, and swallows the rows "
                    "below it. Close it or remove it."
                )
            rows[line] = [as_cell(field) for field in fields]
    except csv.Error as error:
        raise DataError(f"{label} cannot be split: {error}. Check its quotation marks.") from None
    return _filled(rows), separator


def workbook_rows(content: bytes, label: str, sheet: str | None) -> Rows:
    """The rows of a workbook's one table that are not blank, by row number."""
    sheets = _sheets(content, label, computed=True)
    if sheet is None:
        tables = [name for name, rows in sheets.items() if _records(rows) > 1] or list(sheets)
        if len(tables) > 1:
            raise DataError(
                f"{label} has the sheets {', '.join(map(repr, tables))}. Choose one, as in "
                f"sheet={tables[0]!r}."
            )
        sheet = tables[0]
    if sheet not in sheets:
        raise DataError(f"{label} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    results = [
        sheets[sheet][line][column] if line in sheets[sheet] else ""
        for line, row in _sheets(content, label, computed=False)[sheet].items()
        for column, cell in enumerate(row)
        if str(cell).startswith("=")
    ]
    if set(results) == {""}:
        raise DataError(
            f"{label} has formulas that were never computed. Open it in a spreadsheet and save it."
        )
    return sheets[sheet]


def _sheets(content: bytes, label: str, computed: bool) -> dict[str, Rows]:
    import openpyxl  # It takes a while, and most tables are text.

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=computed)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        raise DataError(
            f"{label} is an archive, but not a sound xlsx workbook. Save the table as xlsx or CSV."
        ) from None
    return {
        sheet.title: _filled({n: list(map(as_cell, row)) for n, row in enumerate(sheet.values, 1)})
        for sheet in book.worksheets
    }


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text, newline=None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    for fields in reader:
        yield line, fields
        line = reader.line_num + 1


def _separator(text: str) -> str:
    """The first that cuts a number or a date out of a fair share of the lines."""

    def successes(separator: str) -> int:
        rows = itertools.islice(_split(text, separator), _ROWS_JUDGED)
        return sum(_is_split(fields) for _, fields in rows)

    counts = {separator: successes(separator) for separator in _SEPARATORS}
    return next(each for each, count in counts.items() if 2 * count >= max(counts.values()))


def _is_split(fields: list[str]) -> bool:
    return len(fields) > 1 and any(is_value(as_cell(field)) for field in fields)


def _holds_rows(field: str, separator: str) -> bool:
    return "\n" in field and any(_is_split(line.split(separator)) for line in field.split("\n")[1:])


def _records(rows: Rows) -> int:
    return sum(sum(map(is_value, row)) > 1 for row in rows.values())


def _filled(rows: Rows) -> Rows:
    return {line: row for line, row in rows.items() if any(cell != "" for cell in row)}
