"""A model to the text of its file, with every number exact."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from ...checks import is_traced
from ...environments.base import is_label
from ...errors import ModelError
from ...expressions.places import Place
from ...model.base import AbstractModel, with_formulas_applied
from ...model.declaration import Declaration
from ..files import cannot_write, write_atomically
from .covariates import covariate_table
from .environment import environment_table, in_file
from .schema import FORMAT, KEYS, MOST_BYTES, SECTIONS

_WIDTH = 80


def to_text(model: AbstractModel, *, title: str = "", time_unit: str = "") -> str:
    """The file of a model, from which `from_text` gives back the same model, bit for bit."""
    _check_savable(model, title, time_unit)
    declared = Declaration.of(model.equations)
    formulas = {in_file(formula.place, model.variables): formula.text for formula in model.formulas}
    top = {
        "format": FORMAT,
        "title": title or None,
        "time_unit": time_unit or None,
        "infected": declared.infected or None,
        "infections": declared.infections or None,
        "flows": declared.flows,
        "noise": declared.noise or None,
        "events": declared.events or None,
        "period": model.period,
    }
    sections = {
        "initial": {name: model.initial[name] for name in model.compartments},
        "variables": {name: model.initial[name] for name in model.variables},
        "definitions": dict(declared.definitions),
        "parameters": model.parameters,
        "covariates": {name: covariate_table(each) for name, each in model.covariates.items()},
        "observations": dict(declared.observations),
        "environment": {} if model.environment is None else environment_table(model.environment),
    }

    def lines(table: Mapping[str, object], *place: str) -> str:
        return "".join(
            _line(_key(key, place), value, (*place, key), formulas)
            for key, value in table.items()
            if value is not None
        )

    written = (f"[{name}]\n{lines(table, name)}" for name, table in sections.items() if table)
    return "\n".join([lines(top), *written])


def save(
    model: AbstractModel, path: str | os.PathLike[str], *, title: str = "", time_unit: str = ""
) -> None:
    """Write the file of a model, whole or not at all."""
    content = to_text(model, title=title, time_unit=time_unit).encode()
    if len(content) > MOST_BYTES:
        raise ModelError(
            f"This model takes {len(content):,} bytes, but a model file may have at most "
            f"{MOST_BYTES:,}. Keep the code that builds it instead."
        )
    try:
        write_atomically(Path(path), content)
    except OSError as error:
        raise ModelError(cannot_write(path, error)) from None


def _check_savable(model: AbstractModel, *labels: str) -> None:
    if model.functions:
        raise ModelError(
            f"A model file holds no code, so the Python functions {list(model.functions)} cannot "
            "be saved. Write them as expressions, in the flows or the definitions."
        )
    if is_traced(model):
        raise ModelError("A model cannot be saved inside jit, grad or vmap. Save it outside.")
    if any(value.ndim for value in model.initial_values):
        raise ModelError("This is a batch of models. Save them one at a time.")
    if not all(map(is_label, labels)):
        raise ModelError("title and time_unit must each be one line of at most 200 characters.")
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(with_formulas_applied(model)), strict=True)
    if model.formulas and not all(np.allclose(*pair, rtol=1e-4, atol=0) for pair in pairs):
        raise ModelError(
            "Some values of this model no longer agree with their formulas, since its leaves "
            "were changed directly. Call with_parameters() to work them out again."
        )


def _key(name: str, section: Place) -> str:
    """In quotes where TOML needs them, or where it would look like a misplaced key."""
    is_reserved = section not in ((), ("environment",)) and name in KEYS + SECTIONS
    return name if re.fullmatch(r"\w+", name, re.ASCII) and not is_reserved else _string(name)


def _line(key: str, value: object, place: Place, formulas: Mapping[Place, str]) -> str:
    line = f"{key} = {_value(value, place, formulas)}\n"
    if len(line) <= _WIDTH or line[len(key) + 3 : len(key) + 5] not in ('["', "[[", "[{"):
        return line
    rows = (f"    {row},\n" for row in _items(value, place, formulas))
    return f"{key} = [\n{''.join(rows)}]\n"


def _value(value: object, place: Place, formulas: Mapping[Place, str]) -> str:
    value = formulas.get(place, value)
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, int):
        return json.dumps(value)
    if isinstance(value, dict):
        pairs = (f"{key} = {_value(item, (*place, key), formulas)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if not isinstance(value, list | tuple) and not np.ndim(array := np.asarray(value)):
        return _number(array.flat[0])
    return f"[{', '.join(_items(value, place, formulas))}]"


def _items(value: object, place: Place, formulas: Mapping[Place, str]) -> list[str]:
    items = value if isinstance(value, list | tuple) else np.asarray(value)
    return [_value(item, (*place, at), formulas) for at, item in enumerate(items)]


def _string(text: str) -> str:
    """JSON's escapes are all valid in TOML."""
    return json.dumps(text, ensure_ascii=False)


def _number(number: np.floating) -> str:
    """The shortest decimal that reads back as the same float, in its own precision."""
    short = float(str(number))
    # A short float32 is read by way of a float64, which very rarely rounds it the other way.
    text = repr(short if type(number)(short) == number else float(number))
    return text if text == "-0.0" else text.removesuffix(".0")
