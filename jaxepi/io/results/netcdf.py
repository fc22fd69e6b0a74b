"""Datasets as NetCDF files."""

from collections.abc import Callable
from pathlib import Path

import xarray

from ..files import drafted
from ..values import Table


def write(dataset: xarray.Dataset, path: Path) -> None:
    """Write the file, whole or not at all."""
    try:
        with drafted(path) as draft:
            dataset.to_netcdf(draft, engine="h5netcdf")
    except TypeError as error:
        raise ValueError(f"NetCDF cannot keep all of this. {error}") from None


def read(path: Path, check: Callable[[Table], None]) -> xarray.Dataset:
    """The dataset, in memory, once its attributes have passed the `check`."""
    # Numbers whose units are "days" would otherwise come back as spans of time.
    spans = xarray.coders.CFTimedeltaCoder(decode_via_units=False)
    with xarray.open_dataset(path, engine="h5netcdf", decode_timedelta=spans) as dataset:
        check(dataset.attrs)
        return dataset.load()
