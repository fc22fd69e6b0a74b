"""From running totals to the counts between them."""

import re

import numpy as np

from .sheet import Rowwise, Sheet

_CUMULATIVE = re.compile(r"[ck]umul|(?<![a-z])cum(?![a-z])", re.IGNORECASE)


def increments(
    sheet: Sheet, name: str, totals: Rowwise, time: Rowwise, first_total: str, decreases: str
) -> tuple[Rowwise, Rowwise]:
    """The count since the previous total and the time that it covers, or NaN for both."""
    seen = np.flatnonzero(~np.isnan(totals))
    falls = np.flatnonzero(np.diff(totals[seen]) < 0)
    if len(falls) and decreases == "refuse":
        before, after = (sheet.rows[seen[falls[0] + step]] for step in (0, 1))
        sheet.fail(
            f"the running total falls from {sheet.cite(before, name)} to {sheet.cite(after, name)}"
            f", and {len(falls)} times in all. Pass decreases='merge' to trust the later totals, "
            "'missing' to leave those counts out, or 'keep' for negative counts."
        )
    if decreases == "merge":
        least_to_come = np.minimum.accumulate(totals[seen][::-1])[::-1]
        seen = seen[totals[seen] == least_to_come]
    counts, intervals = np.full((2, len(totals)), np.nan)
    counts[seen], intervals[seen] = (np.diff(each[seen], prepend=0) for each in (totals, time))
    if first_total == "baseline":
        counts[seen[:1]] = np.nan
    elif len(seen) and time[seen[0]] <= 0:
        sheet.fail(
            f"the first total, {sheet.cite(sheet.rows[seen[0]], name)}, is not after time 0, so "
            "it cannot be a count since then. Pass an earlier origin=, or first_total='baseline'."
        )
    if decreases == "missing":
        counts[counts < 0] = np.nan
    return counts, np.where(np.isnan(counts), np.nan, intervals)


def is_called_cumulative(name: str) -> bool:
    return bool(_CUMULATIVE.search(name))


def looks_cumulative(values: Rowwise) -> bool:
    """Whether a series rises for long, with at most a few revisions, and ends near its peak."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(rises >= 8 and falls <= rises / 8 and values[-1] >= 0.95 * values.max())
