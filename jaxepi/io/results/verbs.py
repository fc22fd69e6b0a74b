"""`save` and `load`, which go by the ending of a file's name."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ...errors import StoreError
from ...model import Model
from .. import model_files as formats
from ..files import cannot_write

if TYPE_CHECKING:
    import xarray

    from ...simulation import Run

FORMAT = 1
ENDINGS = (".nc", ".csv")


def save(result: "Model | Run | xarray.Dataset", path: str | os.PathLike[str]) -> None:
    """Write a model, a run, or the dataset of `summarize` or `sweep`, whole or not at all.

    A result goes to NetCDF if the name ends in `.nc`. With `.csv` it goes to a tidy table, beside a
    `.csv.json` file that holds the rest. Either way it carries all that is needed to run it again.
    """
    if isinstance(result, Model):
        return result.save(path)
    import xarray

    from ...simulation import Run
    from . import runs

    if not isinstance(result, Run | xarray.Dataset):
        raise ValueError(f"Only a Model, a Run or a Dataset can be saved, not {type(result)}.")
    path = Path(path)
    if path.suffix.lower() not in ENDINGS:
        raise ValueError(f"The name of a saved result must end in .nc or .csv, unlike {path}.")
    dataset = runs.as_dataset(result) if isinstance(result, Run) else result
    try:
        _module_for(path).write(dataset.assign_attrs(jaxepi_format=FORMAT), path)
    except OSError as error:
        raise StoreError(cannot_write(path, error)) from None


def load(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    functions: Mapping[str, Callable] | None = None,
) -> Any:
    """The `Model` in a TOML file, or the `Run` or dataset saved in a `.nc` or `.csv` file.

    Nothing in a file is ever run. A mistake in a model raises a `ModelError` that gives the line,
    and a parameter that nothing uses gives a `ModelWarning`.

    Args:
        path: the file.
        encoding: that of a model file, if it is not to be detected.
        functions: the Python functions that the model calls, since no file holds code.
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in ENDINGS:
        return formats.read_file(path, encoding=encoding, functions=functions).model
    from . import runs

    path = Path(path)
    try:
        dataset = _module_for(path).read(path, _check_format)
        del dataset.attrs["jaxepi_format"]
        is_run = dataset.attrs.get("made_by") == "simulate" and runs.is_whole(dataset)
        return runs.from_dataset(dataset, str(path), functions) if is_run else dataset
    except StoreError as error:
        raise StoreError(f"Cannot load {path}. {error}") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise StoreError(f"Cannot load {path}, which is absent or damaged ({reason}).") from error


def _module_for(path: Path) -> ModuleType:
    from . import netcdf, tidy

    return netcdf if path.suffix.lower() == ".nc" else tidy


def _check_format(attributes: Mapping[str, Any]) -> None:
    if "jaxepi_format" not in attributes:
        raise StoreError("It was not saved by jaxepi. Open it with xarray or pandas.")
    if (version := attributes["jaxepi_format"]) > FORMAT:
        raise StoreError(
            f"It has format {version}, which is newer than the format {FORMAT} that this version "
            "of jaxepi reads. Upgrade jaxepi."
        )
