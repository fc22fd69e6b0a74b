"""A table of reports, read into the form that `loglik` and `fit` take."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ...errors import DataError, suggestion
from .cells import as_cell, as_list, is_number, name_key
from .cumulative import increments, is_called_cumulative, looks_cumulative
from .dates import Conventions, Dates, part_named, read_dates
from .layout import open_sheet
from .numerals import read_numbers
from .selection import filtered, holds_dates, is_interval, series_columns, time_columns, time_order
from .sheet import Rowwise, Sheet
from .time_axis import DAYS_IN, Interval, TimeAxis, time_axis_of_dates, time_axis_of_numbers


def read_cases(
    source: object,
    series: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: bool | str | Sequence[str] | None = None,
    first_total: Literal["baseline", "count"] = "baseline",
    decreases: Literal["refuse", "merge", "missing", "keep"] = "refuse",
    origin: str | float | datetime.date | np.datetime64 | None = None,
    unit: Literal["hours", "days", "weeks", "years"] | None = None,
    interval: float | Literal["elapsed"] | None = None,
    dated: Literal["end", "start"] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: object = (),
    zeros: object = (),
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A tidy table of reports, oldest first, from a file as people really have it.

    What the table itself does not settle is refused, with the option that settles it.

    Args:
        source: a CSV, TSV or xlsx file, by path or open, or a DataFrame or a mapping of columns.
        series: a column, several, or a mapping such as `{"cases": "ILITOTAL"}` that renames them.
            By default, every column of numbers.
        time: the column of times, dates or weeks, or several, such as `("year", "week")`.
        where: the cells that a row must have to be kept, such as `{"region": "Bayern"}`.
        cumulative: whether the series are running totals, or the names of those that are.
        first_total: "baseline" gives the first running total no count, since it is not known when
            its cases arose. "count" puts them all after time 0.
        decreases: what to do where a running total falls. "merge" drops each total that is above
            a later one, "missing" blanks the negative counts, and "keep" keeps them.
        origin: the date at whose end the model starts, or a number to subtract from numeric times.
            By default the first dated report comes one reporting interval after time 0.
        unit: the model's unit of time, if the table has dates. Days by default.
        interval: the time that each count covers, in the model's unit, or "elapsed" for the time
            since the row before.
        dated: whether a date is the last day of its interval, as by default, or the first.
        dayfirst: whether 03/04/2020 is in April.
        date_format: a `strptime` pattern, for other dates and for years of two digits.
        weeks: how weeks are numbered.
        decimal: the decimal mark. The other mark separates thousands.
        missing: cells that mean no report, besides empty ones, NA, X and the like.
        zeros: cells that mean 0, such as "-".
        sheet: the sheet of a workbook that has several tables.
        header: the line that holds the names of the columns, counting from 1.
        separator: the character between cells.
        encoding: the encoding of a file that has no byte-order mark.

    Returns:
        The columns `time`, at the end of each reporting interval; `date`, if there are dates; one
        for each series, with NaN where it is missing; and `interval`, the time that a row's counts
        cover, if that is known. A series with intervals of its own has `interval_<name>`.

    Raises:
        DataError: if the table cannot be read, or can be read in more than one way.
    """
    _check_choice("first_total", first_total, ["baseline", "count"])
    _check_choice("decreases", decreases, ["refuse", "merge", "missing", "keep"])
    _check_choice("unit", unit, [*DAYS_IN, None])
    _check_choice("dated", dated, ["end", "start", None])
    _check_choice("dayfirst", dayfirst, [True, False, None])
    _check_choice("weeks", weeks, ["iso", "mmwr", None])
    _check_choice("decimal", decimal, [".", ",", None])
    if not (isinstance(interval, numbers.Real) and 0 < float(interval) < np.inf):
        _check_choice("interval, unless a positive number,", interval, ["elapsed", None])
    for option, text in (("date_format", date_format), ("sheet", sheet), ("separator", separator)):
        if not isinstance(text, str | None):
            raise DataError(f"{option} must be text in quotation marks, not {text!r}.")
    if not isinstance(header, numbers.Integral | None):
        raise DataError(f"header must be the number of a line, counting from 1, not {header!r}.")
    if not isinstance(where := where or {}, Mapping):
        raise DataError(f"where must be a mapping such as {{'region': 'North'}}, not {where!r}.")

    unfiltered = open_sheet(
        source, sheet=sheet, encoding=encoding, separator=separator, header=header
    )
    table = filtered(unfiltered, where)
    when = time_columns(table, time)
    conventions = Conventions(dayfirst, date_format, weeks)
    if _are_plain_numbers(table, when, conventions):
        if unit is not None:
            table.fail(
                f"unit is for dates, and the numbers in {when[0]!r} are taken as the model's time. "
                "Leave it out, or name a column of dates with time=."
            )
        table, axis = _by_numbers(
            table, unfiltered, when[0], decimal, conventions, origin, interval
        )
    else:
        dates = read_dates(table, unfiltered, when, conventions)
        order = time_order(table, dates.ends.to_numpy(), when)
        table = table.only(np.take(table.rows, order).tolist())
        lengths = None if dates.lengths is None else [dates.lengths[at] for at in order]
        dates = Dates(dates.ends.take(order), lengths, dates.certain)
        axis = time_axis_of_dates(table, when[-1], dates, origin, unit or "days", interval, dated)

    columns = series_columns(table, series, [*when, *map(table.find, where)])
    codes = [(as_cell(cell), np.nan) for cell in as_list(missing)]
    codes += [(as_cell(cell), 0.0) for cell in as_list(zeros)]
    values = {
        name: read_numbers(table, unfiltered, c, decimal, codes) for name, c in columns.items()
    }
    totals = _totals_among(table, columns, cumulative)
    counts = {name: column for name, column in columns.items() if name not in totals}

    intervals = _stated_intervals(table, counts, axis, decimal) if interval is None else {}
    if not intervals:
        _check_counts(table, counts, values, cumulative is None, axis.date is not None)
        if counts and axis.interval is not None:
            intervals["interval"] = axis.interval
        if counts and axis.warning:
            table.warn_later(axis.warning)
    for name in totals:
        values[name], intervals[f"interval_{name}"] = increments(
            table, columns[name], values[name], axis.time, first_total, decreases
        )
    if not counts:
        first, *others = intervals.values()
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            intervals = {"interval": first}

    table.issue_warnings()
    date = {} if axis.date is None else {"date": axis.date.as_unit("us")}
    return pd.DataFrame({"time": axis.time} | date | values | intervals)


def _check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if np.asarray(value, object).ndim or value not in choices:
        raise DataError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _are_plain_numbers(table: Sheet, when: list[str], given: Conventions) -> bool:
    name = when[0]
    if name_key(name) != "time" and (given.date_format or given.weeks):
        return False
    if len(when) > 1 or holds_dates(table, name) or name_key(name) == "date":
        return False
    if part_named(name) == "year" and table.share(name, _is_calendar_year) == 1:
        return False
    return table.share(name, is_number) > 0


def _is_calendar_year(cell: object) -> bool:
    return str(cell).removesuffix(".0").isdigit() and 1000 <= float(str(cell)) < 3000


def _by_numbers(
    table: Sheet,
    unfiltered: Sheet,
    name: str,
    decimal: str | None,
    conventions: Conventions,
    origin: object,
    interval: Interval,
) -> tuple[Sheet, TimeAxis]:
    """The rows in order of a numeric time, with any column `date` carried along."""
    for row, cell in table.columns[name].items():
        if not is_number(cell):
            table.fail(f"{table.cite(row, name)} is not a time. Correct or remove the row.")
    times = read_numbers(table, unfiltered, name, decimal)
    order = time_order(table, times, [name])
    table = table.only(np.take(table.rows, order).tolist())
    axis = time_axis_of_numbers(table, times[order], origin, interval)
    for column in table.columns:
        if name_key(column) == "date" and holds_dates(table, column):
            axis = axis._replace(date=read_dates(table, unfiltered, [column], conventions).ends)
    return table, axis


def _totals_among(table: Sheet, columns: dict[str, str], cumulative: object) -> list[str]:
    """The series that are running totals, which the user may call by their old or new names."""
    if cumulative is None or isinstance(cumulative, bool | np.bool_):
        return list(columns) if cumulative else []
    known = {name_key(column): name for name, column in columns.items()}
    known |= {name_key(name): name for name in columns}
    for name in as_list(cumulative):
        if name_key(name) not in known:
            table.fail(f"cumulative names {name!r}, not a series. {suggestion(name, columns)}")
    return list(dict.fromkeys(known[name_key(name)] for name in as_list(cumulative)))


def _stated_intervals(
    table: Sheet, counts: dict[str, str], axis: TimeAxis, decimal: str | None
) -> dict[str, Rowwise]:
    """The table's own columns of intervals, under the new names of their series."""
    keys = {name_key(column): column for column in table.columns if is_interval(column)}
    wanted = {"interval": "interval"} if counts else {}
    wanted |= {f"interval_{name}": name_key(f"interval_{old}") for name, old in counts.items()}
    stated = {}
    for name, column in ((name, keys[key]) for name, key in wanted.items() if key in keys):
        stated[name] = read_numbers(table, table, column, decimal)
        if (stated[name] <= 0).any():
            row = table.rows[np.argmax(stated[name] <= 0)]
            table.fail(f"{table.cite(row, column)} is not a positive length of time. Correct it.")
    # They are in the unit of the table's own times, which the user may have just changed.
    if stated and "time" in table.columns and table.share("time", is_number) == 1:
        span = np.ptp(read_numbers(table, table, "time", decimal))
        factor = np.ptp(axis.time) / span if span else 1.0
        return {name: lengths * factor for name, lengths in stated.items()}
    return stated


def _check_counts(
    table: Sheet, counts: dict[str, str], values: dict[str, Rowwise], undeclared: bool, dated: bool
) -> None:
    """Warn of the series that may not be counts for each interval."""
    rising = [
        column
        for name, column in counts.items()
        if is_called_cumulative(column) or (dated and looks_cumulative(values[name]))
    ]
    if rising and undeclared:
        table.warn_later(
            f"{', '.join(map(repr, rising))} may hold running totals, but is read as it stands. "
            "Pass cumulative=True to take differences, or cumulative=False."
        )
    for name, column in counts.items():
        negative = values[name] < 0
        if negative.any() and not (values[name] % 1 > 0).any():
            table.warn_later(
                f"{table.cite(table.rows[negative.argmax()], column)} is a negative count. If it "
                "is a code for no report, list it in missing=."
            )
