"""From MODEL and --set to a model."""

import argparse
import gc
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxepi as je

from ..errors import ModelError, suggestion
from .arguments import as_mapping

if TYPE_CHECKING:
    from ..formats import ModelFile


def start_jax(no_cache: bool) -> None:
    """Work in float64, and keep compiled code unless told not to."""
    # Importing and tracing make many objects and little garbage, so collecting often wastes time.
    gc.set_threshold(200_000)
    import jax

    jax.config.update("jax_enable_x64", True)
    if no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    try:
        je.cache_compiled_code()
    except OSError as error:
        print(f"jaxepi: warning: compiled code will not be kept. {error}", file=sys.stderr)


def opened(options: argparse.Namespace) -> "list[ModelFile]":
    """Each model that was named, with its settings. A file comes before an example of its name."""
    settings = as_mapping(options.set, "--set")
    start_jax(options.no_cache)
    from ..formats import ModelFile, read_file

    def one(name: str) -> ModelFile:
        if Path(name).exists() and not (Path(name).is_dir() and name in je.examples()):
            found = read_file(name)
        elif name in je.examples():
            found = ModelFile(je.example(name), name, "")
        elif re.search(r"[./\\]", name):
            raise ModelError(f"There is no file {name}. Check the path.")
        else:
            raise ModelError(
                f"There is no file or example {name!r}. {suggestion(name, je.examples())}"
            )
        model = found.model
        for dial, text in settings.items():
            model = _with_setting(model, dial, text)
        return found._replace(model=model, title=found.title or Path(name).stem)

    return [one(name) for name in options.models]


def _with_setting(model: "je.Model", name: str, text: str) -> "je.Model":
    import numpy as np

    from ..model.dials import checked, find_dial, turned
    from ..model.formulas import FormulaReader
    from ..model.parsing import canonical

    try:
        value = _nested(text)
        if canonical(name) in map(canonical, model.parameters):
            return model.with_parameters(**{name: value})
        if name.startswith("initial."):
            return model.with_initial(**{name.removeprefix("initial."): value})
        shape = find_dial(model, name).read(model).shape
        numbers = FormulaReader(model.parameters).numbers(value, (name,), model.parameters)
        if (given := np.shape(numbers)) not in ((), shape):
            raise ModelError(f"Give one number, or a list of the shape {shape}, not {given}.")
        return checked(turned(model, {name: numbers}))
    except ValueError as error:
        raise ModelError(f"In --set {name}={text}: {error}") from None


def _nested(text: str) -> Any:
    """An expression, or lists of them in square brackets."""
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")):
        if len(_split(text)) > 1:
            raise ModelError("Write decimals with a point, and a list in brackets: [0.8, 0.4].")
        return text
    if text.startswith("[[["):
        raise ModelError("Lists go at most two deep.")
    return [_nested(item) for item in _split(text[1:-1])]


def _split(text: str) -> list[str]:
    """At the commas outside all brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return items
