"""What each command does."""

import argparse
import contextlib
import gc
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxepi as je

from ..files import write_atomically

if TYPE_CHECKING:
    import pandas


def examples(options: argparse.Namespace) -> None:
    """List the examples."""
    for name, source in je.examples().items():
        print(f"{name:<28}{source}")


def report(options: argparse.Namespace) -> None:
    """Print the findings on a model, and write them as a page."""
    out = options.out or writable(Path(f"{options.model}.html"))
    model = _start(options)
    from ..report import as_html, as_json, as_text, investigate

    findings = investigate(model, options.paths, options.horizon, options.seed)
    write_atomically(out, as_html(options.model, findings).encode())
    if options.json:
        print(as_json(options.model, findings))
    else:
        print(f"{as_text(options.model, findings)}\n\nWrote {out}")
    # Python would otherwise spend over a second on its way out, collecting what tracing made.
    gc.freeze()


def sweep(options: argparse.Namespace) -> None:
    """Write one row for each point of a grid."""
    if len(grid := dict(options.grid)) < len(options.grid):
        raise ValueError("The grid names a parameter twice.")
    model = _start(options)
    with _client(options.scheduler) as client:
        found = je.sweep(model, grid, key=options.seed, client=client, store=options.store)
    _write_table(found.to_dataframe(), options.out)


def summarize(options: argparse.Namespace) -> None:
    """Write one row for each compartment and time."""
    if options.times < 2:
        raise ValueError(f"--times must be at least 2, not {options.times}.")
    model = _start(options)
    ts = [options.horizon * at / (options.times - 1) for at in range(options.times)]
    settings = {"key": options.seed, "paths": options.paths, "dt": options.dt}
    with _client(options.scheduler) as client:
        found = je.summarize(model, ts, **settings, client=client, store=options.store)
    table = found[["mean", "error", "std"]]
    for level in found["quantile"].values:
        table[f"{level:.0%}"] = found["quantiles"].sel(quantile=level, drop=True)
    _write_table(table.to_dataframe(), options.out)


def writable(path: Path) -> Path:
    """The path, checked before any long work."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}. Name a file in a folder that you can write to.")
    return path


def _start(options: argparse.Namespace) -> "je.Model":
    """Set JAX up, and make the model."""
    # Importing and tracing make many objects and little garbage, so collecting often wastes time.
    gc.set_threshold(200_000)
    import jax

    jax.config.update("jax_enable_x64", True)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        try:
            je.cache_compiled_code()
        except OSError as error:
            print(f"jaxepi: compiled code will not be kept. {error}", file=sys.stderr)
    return je.example(options.model)


def _client(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install jaxepi with its dask extra.") from None
    return Client(address)


def _write_table(table: "pandas.DataFrame", out: Path | None) -> None:
    text = table.to_csv(lineterminator="\n")
    if out is None:
        print(text, end="")
    else:
        write_atomically(out, text.encode())
