"""Times that are even only roughly, and a count at time 0."""

import numpy as np
import pytest
from common import sis

import jaxepi as je
from jaxepi.inference.reports import as_reports

MODEL = sis(observations={"cases": "poisson(new(I))"})


def stops_of(times, **columns):
    return as_reports(MODEL, {"time": times, "cases": np.ones(len(times)), **columns}).stops


@pytest.mark.parametrize(
    "times",
    [np.cumsum([31, 28, 31, 30, 31, 30, 31]), (np.arange(2, 9) / 52).round(4)],
    ids=["months", "weeks in years"],
)
def test_an_absent_row_does_not_inflate_the_next_report(times):
    with pytest.warns(je.DataWarning, match="missing reports"):
        stops = stops_of(np.delete(times, 4))
    assert stops.duration[-2] == pytest.approx(times[5] - times[4], rel=0.02)
    assert stops.restarts[-3, 0]
    assert np.isnan(stops.values[-3, 0])


def test_times_in_single_precision_do_not_overlap():
    times = np.float32(300) + np.arange(1, 12, dtype=np.float32) / 10
    assert len(stops_of(times, interval=np.full(11, 0.1)).time) == 12


def test_new_cases_at_time_zero_are_named():
    with pytest.warns(je.DataWarning, match="1 at time 0.*Add one reporting interval"):
        stops_of(np.arange(3))
