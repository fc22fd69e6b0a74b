"""All that is needed to compute a result again, as the attributes of a dataset."""

import dataclasses
import functools
import importlib.metadata
import json

import jax
import jax.numpy as jnp

from ..._numerics.random import Stream
from ...model import Model
from ...model.identity import as_json
from ...modules import replaced
from .writing import to_text

_PACKAGES = ("jaxepi", "jax", "jaxlib", "diffrax")


def provenance(
    made_by: str, model: Model, stream: Stream, **arguments: object
) -> dict[str, object]:
    """The `arguments` are those of the function `made_by` that the result does not itself show."""
    equations = dataclasses.replace(model.equations, functions=())
    return {
        "made_by": made_by,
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
