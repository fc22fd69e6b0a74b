import numpy as np
import pandas
import pytest
from common import sis

import jaxepi as je
from jaxepi.inference.reports import as_reports

MODEL = sis(observations={"cases": "poisson(new(I))"})


def covered(**columns):
    """The interval that each report present covers."""
    stops, start, intervals = as_reports(MODEL, columns).stops, 0, []
    for time, value, restarts in zip(stops.time, stops.values[:, 0], stops.restarts, strict=True):
        intervals += [] if np.isnan(value) else [(start, time)]
        start = time if restarts[0] else start
    return intervals


def test_each_report_covers_its_own_interval():
    assert covered(time=[107, 114, 121], cases=[1, np.nan, 2]) == [(100, 107), (114, 121)]
    assert covered(time=[1, 3, 8], cases=[1, 1, 1]) == [(0, 1), (1, 3), (3, 8)]
    assert covered(time=[5], cases=[1]) == [(0, 5)]
    assert covered(time=[7, 28], cases=[1, 1], interval=[7, 14]) == [(0, 7), (14, 28)]
    assert covered(time=[9, 7], CASES=[1, 2], interval_cases=[1, 2]) == [(5, 7), (8, 9)]
    tenths = np.arange(1, 30) * 0.1
    assert len(as_reports(MODEL, {"time": tenths, "cases": np.ones(29)}).stops.time) == 29


def test_absent_rows_and_a_start_before_zero_are_named():
    with pytest.warns(je.DataWarning, match="before time 35.*interval column"):
        assert covered(time=[7, 14, 21, 35], cases=[1] * 4)[-1] == (28, 35)
    with pytest.warns(je.DataWarning, match="from -4 to 3"):
        assert covered(time=[3, 10], cases=[1, 1]) == [(0, 3), (3, 10)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("cases.csv", "read_cases"),
        ({"cases": [1]}, "no column 'time'"),
        ({"time": [1], "case": [1]}, "Did you mean 'case'"),
        ({"time": [1, 1], "cases": [1, 2]}, "time 1 has more than one row"),
        ({"time": [-1, 1], "cases": [1, 2]}, "starts at time 0"),
        ({"time": [1, np.nan], "cases": [1, 2]}, "needs a time"),
        ({"time": [1, 2], "cases": [1]}, "1 rows, not 2"),
        ({"time": [1, 2], "cases": [1, 2.5]}, "2.5 at time 2"),
        ({"time": [1, 2], "cases": [-1, 2]}, "-1 at time 1"),
        ({"time": [1, 2], "cases": [np.inf, 2]}, "infinite"),
        ({"time": [1, 2], "cases": ["1.234", "2"]}, "must hold numbers"),
        ({"time": [1, 2], "cases": [np.nan, None]}, "Every report"),
        ({"time": [1, 2], "cases": [1, 2], "interval": [1, 2]}, "overlap"),
        ({"time": [1, 2], "cases": [1, 2], "interval": [1, np.nan]}, "above zero"),
        (pandas.DataFrame({"time": pandas.date_range("2020", periods=1), "cases": [1]}), "dates"),
    ],
)
def test_bad_tables_are_refused(data, message):
    with pytest.raises(je.DataError, match=message):
        je.loglik(MODEL, data)


def test_a_model_without_observations_is_refused():
    with pytest.raises(je.ModelError, match="no observations"):
        je.loglik(sis(), {"time": [1], "cases": [1]})
