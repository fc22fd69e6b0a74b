"""From a series of states to its sojourns."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from ..environments.base import as_list
from ..errors import DataError
from ..io.case_tables.cells import as_cell, as_text, is_missing
from ..io.case_tables.dates import DAY
from ..io.case_tables.time_axis import DAYS_IN, month_gaps

_MOST_REGIMES = 20

States = Sequence[Any] | np.ndarray | Array | pd.Series | pd.Categorical
Matrix = Float[np.ndarray, "regimes regimes"]
State = TypeVar("State")


class Record(NamedTuple):
    """A series of states, cut into sojourns."""

    names: tuple[str, ...]
    step: float
    """The time from one observation to the next."""
    sojourns: pd.DataFrame
    """As in `EnvironmentFit`."""

    def sojourns_of(self, regime: str) -> pd.DataFrame:
        return self.sojourns.loc[self.sojourns["regime"] == regime]

    def switches(self) -> Matrix:
        """How often each regime (row) was seen to give way to each other (column)."""
        regimes = self.sojourns["regime"].cat.codes.to_numpy()
        ended = np.flatnonzero(self.sojourns["end_seen"])
        counts = np.zeros((len(self.names),) * 2)
        np.add.at(counts, (regimes[ended], regimes[ended + 1]), 1)
        return counts


def as_record(
    states: States, names: Mapping[State, str | None] | None, step: float | None
) -> Record:
    """The sojourns of a series. One that touches an end, a gap or a missing state is censored."""
    if step is not None and not (isinstance(step, numbers.Real) and 0 < step < np.inf):
        raise DataError(f"step must be a positive number, not {step!r}.")
    if np.ndim(states) != 1 or len(states) < 2:
        raise DataError(
            "states must be one series with a state for each time, such as table['rain'] > 0, not "
            f"a {type(states).__name__} of shape {np.shape(states)}."
        )
    if not isinstance(states, pd.Series):
        states = pd.Series(states if isinstance(states, pd.Categorical) else as_list(states))
    positions, step = _grid(states.index, step)
    order = np.argsort(positions)
    regimes, labels = _regimes(states, names)
    order = order[regimes[order] >= 0]
    regimes, positions = regimes[order], positions[order]

    joined = np.diff(positions) == 1
    firsts = np.flatnonzero(np.append(True, ~joined | (np.diff(regimes) != 0)))
    steps = np.diff(firsts, append=len(regimes))
    start_seen = np.append(False, joined)[firsts]
    sojourns = {
        "regime": pd.Categorical.from_codes(regimes[firsts], pd.Index(labels)),
        "start": states.index[order[firsts]],
        "steps": steps,
        "duration": steps * step,
        "start_seen": start_seen,
        "end_seen": np.append(start_seen[1:], False),
    }
    return Record(labels, step, pd.DataFrame(sojourns))


def _regimes(states: pd.Series, names: object) -> tuple[np.ndarray, tuple[str, ...]]:
    """The number of each state's regime, or −1 if it is missing, and the regimes' names."""
    codes, distinct = pd.factorize(states)
    cells = [as_cell(state) for state in distinct]
    seen = {_key(cell): cell for cell in reversed(cells) if not _is_absent(cell)}
    if names is not None:
        if not isinstance(names, Mapping):
            raise DataError(
                f"names must map states to regimes, as in {{0: 'dry', 1: 'wet'}}, not {names!r}."
            )
        regime_of = {_key(as_cell(state)): name for state, name in names.items()}
        if unnamed := [as_text(cell) for key, cell in seen.items() if key not in regime_of]:
            raise DataError(f"names lacks the state {unnamed[0]!r}. Map it to a regime or to None.")
    else:
        fractional = any(isinstance(cell, float) and not cell.is_integer() for cell in cells)
        if fractional or len(seen) > _MOST_REGIMES:
            raise DataError(
                f"The {len(seen)} different values look like measurements. Turn them into a few "
                "states first, as with (rain > 0).where(rain.notna()), or give names=."
            )
        if isinstance(states.dtype, pd.CategoricalDtype):
            keys = [_key(as_cell(state)) for state in states.cat.categories]
        else:
            keys = sorted(seen, key=lambda key: (isinstance(key, str), key))
        regime_of = {key: as_text(seen[key]) for key in keys if key in seen}
    labels = tuple(dict.fromkeys(name for name in regime_of.values() if name is not None))
    number_of = {key: labels.index(name) for key, name in regime_of.items() if name is not None}
    # The last entry serves the code −1, which pandas gives to what is missing.
    regimes = np.array([*(number_of.get(_key(cell), -1) for cell in cells), -1])[codes]
    if len(set(regimes.tolist()) - {-1}) < 2:
        raise DataError("The series has fewer than two regimes, so there is no switching to fit.")
    return regimes, labels


def _key(cell: object) -> object:
    """What is common to the ways of writing one state. True is 1, as in Python."""
    text = as_text(cell).casefold()
    return cell if isinstance(cell, float) else {"false": 0.0, "true": 1.0}.get(text, text)


def _is_absent(cell: object) -> bool:
    # X marks a missing number, but is a fair name for a state.
    return is_missing(cell) and str(cell).casefold() != "x"


def _grid(index: pd.Index, step: float | None) -> tuple[np.ndarray, float]:
    """Each observation's place on a regular grid, and the time from one place to the next."""
    counts_rows = pd.api.types.is_integer_dtype(index) and index.name is None
    times, unit = _times(index)
    if pd.isna(times).any() or index.has_duplicates:
        raise DataError("The index has missing or repeated times. Keep one state for each time.")
    gaps = np.diff(np.sort(times))
    least = gaps.min()
    in_order = index.is_monotonic_increasing
    if counts_rows and not (in_order and (least == 1 or step is not None)):
        raise DataError(
            "The index looks like the row numbers of a table that was sorted or filtered. Index "
            "the states by date, or pass states.to_numpy() if they are in order and have no gaps."
        )
    multiples = gaps / least
    if not np.allclose(multiples, multiples.round(), rtol=1e-3) or np.mean(multiples > 1.5) > 0.5:
        raise DataError(
            "The states are not observed at regular times, apart from gaps. Put them on a grid "
            "first, as with states.resample('D').last()."
        )
    positions = np.append(0, np.cumsum(multiples.round()))[np.argsort(np.argsort(times))]
    regular = gaps[multiples < 1.5].mean() * unit
    return positions, float(regular if step is None else step)


def _times(index: pd.Index) -> tuple[np.ndarray, float]:
    """The index as numbers, and the days in one of them if it holds dates."""
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy(float, na_value=np.nan), 1.0
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / DAY, float), 1.0
    try:
        periods = isinstance(index, pd.PeriodIndex)
        dates = index.to_timestamp() if periods else pd.to_datetime(index, format="ISO8601")
    except (TypeError, ValueError):
        raise DataError(
            f"The index, which starts with {index[0]!r}, must hold numbers or ISO dates. Read the "
            "table with read_cases and set_index('date'), or pass states.to_numpy()."
        ) from None
    if dates.hasnans:
        return np.full(len(dates), np.nan), 1.0
    # Observations at one local hour are whole days apart, even across a change to summer time.
    if len(set(dates.time)) == 1:
        dates = dates.tz_localize(None)
    if month_gaps(dates.sort_values()) is not None:
        return np.asarray(12 * dates.year + dates.month, float), DAYS_IN["years"] / 12
    return np.asarray((dates - dates[0]) / DAY, float), 1.0
