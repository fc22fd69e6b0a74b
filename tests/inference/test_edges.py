"""Times that are even only roughly, a count at time 0, and points outside the model."""

import numpy as np
import pytest
from common import sis

import jaxepi as je
from jaxepi.inference.particles import _sizes_in
from jaxepi.inference.reports import as_reports
from jaxepi.inference.unknowns import as_unknowns
from jaxepi.model.references import set_parameters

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


@pytest.mark.parametrize(
    ("environment", "values"),
    [
        (lambda: je.Schedule([1, 2], [0, 1, 0]), {"times[0]": 3}),
        (lambda: je.Schedule([1, 2], [0, 1, 0], period=4), {"times[1]": 5}),
        (lambda: je.Filtered(je.Markov([[-1, 1], [1, -1]]), [-1, 1]), {"generator[0,1]": -1}),
        (
            lambda: je.SemiMarkov([[0, 1], [1, 0]], [je.LogNormal(-1, 1), je.Fixed(1)]),
            {"holding[1].duration": -1},
        ),
    ],
)
def test_a_fit_can_tell_an_impossible_environment(environment, values):
    def is_possible(model):
        return all(np.all(np.asarray(size) >= 0) for size in _sizes_in(model.environment))

    model = je.Model({"I": 1}, environment=environment())
    assert is_possible(model)
    assert not is_possible(set_parameters(model, values))


def test_two_chances_in_one_row_cannot_both_be_fitted():
    environment = je.SemiMarkov((1 - np.eye(4)) / 3, [je.Fixed(1)] * 4)
    bounds = {"transitions[0,1]": (0, 1), "transitions[0,2]": (0, 1)}
    with pytest.raises(je.ModelError, match="shares its row"):
        as_unknowns(je.Model({"I": 1}, environment=environment), bounds, "continuous")
