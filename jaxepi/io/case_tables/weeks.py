"""ISO weeks, which end on Sunday, and MMWR weeks, which end on Saturday."""

import datetime
import functools
from collections.abc import Sequence

import epiweeks
import pandas as pd

from .sheet import Sheet

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}


def week_ends(
    sheet: Sheet, names: Sequence[str], weeks: dict[int, tuple[int, int]], system: str | None
) -> list[pd.DatetimeIndex]:
    """The last day of each row's (year, week), in each system that the table leaves open."""
    heading = " ".join(names).casefold()
    named = [each for each in _SYSTEMS if each in heading.replace("episo", "")]
    systems = [system] if system else named or list(_SYSTEMS)
    ends = {each: {row: _end(*week, each) for row, week in weeks.items()} for each in systems}
    valid = [days for days in ends.values() if all(days.values())]
    if not valid:
        row = next(row for row, day in ends[systems[0]].items() if day is None)
        others = [each for each in _SYSTEMS if each not in systems and _end(*weeks[row], each)]
        remedy = f"Pass weeks={others[0]!r} if that is meant." if others else "Correct it."
        sheet.fail(
            f"{sheet.cite(row, names[-1])} is not an {systems[0].upper()} week of {weeks[row][0]}. "
            f"{remedy}"
        )
    return [pd.DatetimeIndex(list(days.values())) for days in valid]


@functools.lru_cache(maxsize=4096)
def _end(year: int, week: int, system: str) -> datetime.date | None:
    try:
        return epiweeks.Week(year, week, _SYSTEMS[system]).enddate()
    except ValueError:
        return None
