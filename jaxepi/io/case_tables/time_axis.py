"""From dates or numbers to the model's time, and the interval that each report covers."""

import contextlib
import datetime
import numbers
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .dates import DAY, Dates
from .sheet import Rowwise, Sheet

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "years": 365.25}
_STARTING = re.compile(r"start|begin|commenc", re.IGNORECASE)

Interval = float | Literal["elapsed"] | None


class TimeAxis(NamedTuple):
    """The times of the rows, oldest first."""

    time: Rowwise
    interval: Rowwise | None
    """None if it is not known."""
    date: pd.DatetimeIndex | None = None
    warning: str | None = None
    """What to say if `interval` comes to be used."""


def time_axis_of_numbers(
    sheet: Sheet, times: Rowwise, origin: object, interval: Interval
) -> TimeAxis:
    """Numbers are the model's time already."""
    if origin is not None:
        if not isinstance(origin, numbers.Real) or not np.isfinite(float(origin)):
            sheet.fail(
                f"the times are numbers, so origin must be one too, not {origin!r}. To use a "
                "column of dates, name it with time=."
            )
        times = times - float(origin)
    gaps = np.diff(times)
    if interval == "elapsed":
        return TimeAxis(times, _elapsed(gaps) if len(gaps) else times)
    if interval is not None:
        return TimeAxis(times, np.full(len(times), float(interval)))
    even = len(gaps) > 0 and np.allclose(gaps, gaps[0], rtol=1e-4, atol=0)
    return TimeAxis(times, _elapsed(gaps) if even else None)


def time_axis_of_dates(
    sheet: Sheet,
    name: str,
    dates: Dates,
    origin: object,
    unit: str,
    interval: Interval,
    dated: str | None,
) -> TimeAxis:
    """A date stands for the end of its day, and so does a date given as `origin`."""
    ends, lengths, warning = dates.ends, dates.lengths, None
    per_unit = DAYS_IN[unit]
    stated = None if interval in (None, "elapsed") else np.full(len(ends), interval * per_unit)
    if lengths is None:
        starting = _are_starts(sheet, name, ends) if dated is None else dated == "start"
        lengths, warning = (stated, None) if stated is not None else _spacing(ends, starting)
        if starting:
            if lengths is None:
                sheet.fail(
                    f"the dates in {name!r} start their intervals, but are not evenly spaced. Give "
                    "the length with interval=, or pass dated='end'."
                )
            # The start of a day is the end of the day before.
            whole_days = bool((ends == ends.normalize()).all())
            ends = ends + pd.to_timedelta(np.asarray(lengths) - whole_days, "D")
    gaps = _days(ends[1:] - ends[:-1])
    if stated is not None:
        lengths = stated
    elif interval == "elapsed" and len(gaps):
        lengths, warning = _elapsed(gaps), None
    if lengths is None and not len(gaps) and origin is None:
        sheet.fail("one date does not show the reporting interval. Pass interval= or origin=.")
    if origin is None:
        days = _days(ends - ends[0]) + (gaps if lengths is None else lengths)[0]
    else:
        days = _days_since(sheet, origin, ends)
    if not dates.certain:
        problem = "ISO and MMWR weeks end on different days. Pass weeks='iso' or weeks='mmwr'."
        if origin is not None:
            sheet.fail(f"origin needs dates, and {problem}")
        sheet.warn_later(f"the times are right, but the dates are left out, since {problem}")
    lengths = None if lengths is None else np.asarray(lengths, float) / per_unit
    return TimeAxis(days / per_unit, lengths, ends if dates.certain else None, warning)


def _are_starts(sheet: Sheet, name: str, dates: pd.DatetimeIndex) -> bool:
    if _STARTING.search(name):
        return True
    monthly = len(dates) > 1 and bool((dates.day == 1).all()) and month_gaps(dates) is not None
    if monthly:
        sheet.warn_later(
            "every date is the first of a month, and is taken as the start of its interval. Pass "
            "dated='start' to confirm that, or dated='end'."
        )
    return monthly


def _spacing(dates: pd.DatetimeIndex, starting: bool) -> tuple[Rowwise | None, str | None]:
    """The days that each report covers if the dates lie on a grid, and any warning about it."""
    if len(dates) < 2:
        return None, None
    months = month_gaps(dates)
    gaps = _days(dates[1:] - dates[:-1]) if months is None else months
    step = gaps.min()
    steps = gaps / step
    skips = steps > 1 + 1e-9
    if not np.allclose(steps, steps.round(), rtol=0, atol=1e-9) or skips.mean() > 0.5:
        return None, (
            "the dates are unevenly spaced, so the interval that a count covers is not known. "
            "Pass interval='elapsed' if it is the time since the row before (or if the reports "
            "are of prevalence), or give its length with interval=."
        )
    warning = None
    if skips.any():
        warning = (
            f"rows are absent after {dates[skips.argmax()]:%Y-%m-%d} ({skips.sum()} such gaps in "
            f"all). Each count is taken to cover {step:g} {'day' if months is None else 'month'}"
            f"{'s' * int(step != 1)}. Confirm the length with interval=, or pass "
            "interval='elapsed' if the next count includes those that are absent."
        )
    if months is None:
        return np.full(len(dates), step), warning
    # Counted from the first of a month, since months end on different days.
    anchors = dates + DAY if dates.is_month_end.all() else dates
    shift = pd.DateOffset(months=int(step) if starting else -int(step))
    return np.abs(_days((anchors + shift) - anchors)), warning


def month_gaps(dates: pd.DatetimeIndex) -> Int[np.ndarray, " rows-1"] | None:
    """The months between dates that all have the same place in their month."""
    gaps = np.diff(12 * dates.year + dates.month)
    aligned = dates.day.nunique() == 1 or dates.is_month_end.all()
    return gaps if aligned and gaps.all() else None


def _days_since(sheet: Sheet, origin: object, dates: pd.DatetimeIndex) -> Rowwise:
    if isinstance(origin, str):
        with contextlib.suppress(ValueError):
            origin = datetime.datetime.fromisoformat(origin)
    if not isinstance(origin, datetime.date | np.datetime64):
        sheet.fail(f"origin must be a date such as '2020-03-31', not {origin!r}.")
    return _days(dates - pd.Timestamp(origin).tz_localize(None))


def _elapsed(gaps: Float[np.ndarray, " rows-1"]) -> Rowwise:
    """The first report has none before it, and is taken to cover as long as the second."""
    return np.concatenate([gaps[:1], gaps])


def _days(spans: pd.Index) -> Float[np.ndarray, " spans"]:
    return np.asarray(spans / DAY, float)
