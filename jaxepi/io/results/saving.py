"""`save`, which chooses the kind of file by the ending of its name."""

import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from ...errors import StoreError
from ...model import Model
from ..files import cannot_write

if TYPE_CHECKING:
    import xarray

    from .run_to_dataset import SavableRun

FORMAT = 1
ENDINGS = (".nc", ".csv")


def save(result: "Model | SavableRun | xarray.Dataset", path: str | os.PathLike[str]) -> None:
    """Write a model, a run, or the dataset of `summarize` or `sweep`, whole or not at all.

    A result goes to NetCDF if the name ends in `.nc`. With `.csv` it goes to a tidy table, beside a
    `.csv.json` file that holds the rest. Either way it carries all that is needed to run it again.
    """
    if isinstance(result, Model):
        return result.save(path)
    import xarray

    from .run_to_dataset import SavableRun, as_dataset

    if not isinstance(result, xarray.Dataset | SavableRun):
        raise ValueError(f"Only a Model, a Run or a Dataset can be saved, not {type(result)}.")
    path = Path(path)
    if path.suffix.lower() not in ENDINGS:
        raise ValueError(f"The name of a saved result must end in .nc or .csv, unlike {path}.")
    dataset = result if isinstance(result, xarray.Dataset) else as_dataset(result)
    try:
        file_format(path).write(dataset.assign_attrs(jaxepi_format=FORMAT), path)
    except OSError as error:
        raise StoreError(cannot_write(path, error)) from None


def file_format(path: Path) -> ModuleType:
    """The module with `read` and `write` for this kind of file."""
    from . import csv_tables, netcdf

    return netcdf if path.suffix.lower() == ".nc" else csv_tables
