"""Datasets that a user has added to."""

import pytest
import xarray

import jaxepi as je

RATES = xarray.Dataset({"rate": ("q", [0.1, 0.2], {"units": "per day"})}, {"q": [0.0, 1.0]})


def test_a_table_keeps_the_attributes_of_its_columns(tmp_path):
    je.save(RATES, tmp_path / "rates.csv")
    xarray.testing.assert_identical(je.load(tmp_path / "rates.csv"), RATES)


def test_an_empty_table_is_refused_and_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="empty"):
        je.save(RATES.isel(q=slice(0)), tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())
