"""From MODEL and --set to a model."""

import argparse
import gc
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import jaxepi as je

from ..errors import ModelError, suggestion
from .arguments import as_mapping

if TYPE_CHECKING:
    from jax import Array
    from jaxtyping import PyTree

    from ..io.model_files import ModelFile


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


def open_models(options: argparse.Namespace) -> "list[ModelFile]":
    """Each model that was named, after --set. A file comes before an example of its name."""
    assignments = as_mapping(options.set, "--set")
    start_jax(options.no_cache)
    from ..io.model_files import ModelFile, read_file

    def one(name: str) -> ModelFile:
        if Path(name).exists() and not (Path(name).is_dir() and name in je.examples()):
            if Path(name).suffix.lower() in (".nc", ".csv", ".tsv", ".xlsx"):
                raise ModelError(f"{name} is a table or a result, but MODEL must be a model file.")
            found = read_file(name)
        elif name in je.examples():
            found = ModelFile(je.example(name), name, "")
        elif re.search(r"[./\\]", name):
            raise ModelError(f"There is no file {name}. Check the path.")
        else:
            raise ModelError(
                f"There is no file or example {name!r}. {suggestion(name, je.examples())}"
            )
        model = _with_assignments(found.model, assignments)
        return found._replace(model=model, title=found.title or Path(name).stem)

    return [one(name) for name in options.models]


def _with_assignments(model: "je.Model", assignments: dict[str, str]) -> "je.Model":
    """Assignments of a kind are made at once, so that their order does not matter."""
    from ..expressions.spelling import canonical
    from ..model.references import checked, set_parameters

    declared = set(map(canonical, model.parameters))
    parameters = [name for name in assignments if canonical(name) in declared]
    initial = [name for name in assignments if name.startswith("initial.")]
    others = [name for name in assignments if name not in parameters + initial]
    try:
        values = {name: _nested(text) for name, text in assignments.items()}
        if parameters:
            model = model.with_parameters(**{name: values[name] for name in parameters})
        if initial:
            model = model.with_initial(**{n.removeprefix("initial."): values[n] for n in initial})
        if others:
            model = checked(
                set_parameters(model, {n: _reference_value(model, n, values[n]) for n in others})
            )
    except ValueError as error:
        given = " ".join(f"--set {name}={text}" for name, text in assignments.items())
        raise ModelError(f"In {given}: {error}") from None
    return model


def _reference_value(model: "je.Model", name: str, value: object) -> "Array":
    """The value for a parameter reference, in its shape or as one number."""
    from ..checks import as_floats
    from ..environments.chains import as_chain
    from ..model.formulas import FormulaReader
    from ..model.references import find_reference

    reference = find_reference(model, name)
    numbers = FormulaReader(model.parameters).numbers(value, (name,), model.parameters)
    numbers, shape = as_floats(numbers, name), reference.read(model).shape
    if numbers.shape not in ((), shape):
        raise ModelError(f"Give one number, or a list of the shape {shape}, not {numbers.shape}.")
    if numbers.ndim and reference.is_chain and name.endswith("generator"):
        # The reference ignores the diagonal, and so would take chances for rates.
        return as_chain(numbers, "generator", row_sum=0)
    return numbers


def _nested(text: str, depth: int = 0) -> "PyTree[str]":
    """An expression, or lists of them in square brackets."""
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")):
        if len(_split(text)) > 1:
            raise ModelError("Write decimals with a point, and a list in brackets: [0.8, 0.4].")
        return text
    if depth == 2:
        raise ModelError("Lists go at most two deep.")
    return [_nested(item, depth + 1) for item in _split(text[1:-1])]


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
