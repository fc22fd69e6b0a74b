"""Copies of Equinox modules."""

import copy
import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

T = TypeVar("T")


def replaced(module: T, **fields: object) -> T:
    """A copy with other fields, static ones included, made without the constructor's checks."""
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result


def stop_gradient(tree: T) -> T:
    """A copy with no derivatives attached."""
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), static)


def rebuilt(value: object) -> PyTree:
    """A module passed through its constructor again, and so checked, as are those inside it."""
    if isinstance(value, tuple):
        return tuple(map(rebuilt, value))
    if not isinstance(value, eqx.Module):
        return value
    names = (field.name for field in dataclasses.fields(value))
    return type(value)(**{name: rebuilt(getattr(value, name)) for name in names})
