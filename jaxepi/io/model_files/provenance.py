"""All that is needed to compute a result again, as the attributes of a dataset."""

import dataclasses
import functools
import importlib.metadata
import json
from typing import Any

import jax
import jax.numpy as jnp

from ..._numerics.random import Stream
from ...model import Model
from ...model.identity import as_json
from ...modules import replaced
from .writing import to_text

_PACKAGES = ("jaxepi", "jax", "jaxlib", "diffrax")


def provenance(verb: str, model: Model, stream: Stream, **arguments: Any) -> dict[str, Any]:
    """The `arguments` are those of the `verb` that the result does not itself show."""
    equations = dataclasses.replace(model.equations, functions=())
    return {
        "made_by": verb,
        "model": to_text(replaced(model, equations=equations, function_values=())),
        "functions": " ".join(model.equations.functions),
        "key": stream.seed,
        "arguments": json.dumps(as_json(arguments)),
        "precision": jnp.result_type(float).name,
        "versions": f"{_versions()}, on {jax.default_backend()}",
    }


@functools.cache
def _versions() -> str:
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
