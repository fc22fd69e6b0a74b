"""Datasets that a user has added to."""

import pandas
import pytest
import xarray

import jaxepi as je

RATES = xarray.Dataset({"rate": ("q", [0.1, 0.2], {"units": "per day"})}, {"q": [0.0, 1.0]})


@pytest.mark.parametrize("name", ["rates.csv", "rates.nc"])
def test_units_are_kept_and_change_nothing(tmp_path, name):
    dataset = RATES.assign(delay=("q", [1.5, 2.5], {"units": "days"}))
    je.save(dataset, tmp_path / name)
    xarray.testing.assert_identical(je.load(tmp_path / name), dataset)


@pytest.mark.parametrize(
    ("dataset", "name", "message"),
    [
        (RATES.isel(q=slice(0)), "a.csv", "empty"),
        (RATES.assign_coords(q=pandas.date_range("2020", periods=2)), "a.csv", r"Save it as \.nc"),
        (RATES.assign_attrs(note={"a": 1}), "a.nc", "note"),
    ],
)
def test_what_a_format_cannot_keep_is_refused_and_leaves_no_file(tmp_path, dataset, name, message):
    with pytest.raises(ValueError, match=message):
        je.save(dataset, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_spans_of_time_stay_spans(tmp_path):
    dataset = RATES.assign(delay=("q", pandas.to_timedelta([1, 2], "D")))
    je.save(dataset, tmp_path / "rates.nc")
    xarray.testing.assert_identical(je.load(tmp_path / "rates.nc"), dataset)
