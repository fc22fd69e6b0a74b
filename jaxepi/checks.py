"""Checks on numbers that work both on concrete values and under JAX transformations."""

import dataclasses
import operator
import warnings
import weakref
from collections.abc import Callable
from typing import SupportsIndex, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from .compat import take_current_trace
from .errors import ModelError

T = TypeVar("T")


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None while `jit` or `vmap` hides it."""
    if isinstance(value, Tracer):
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, Tracer) else np.asarray(value)


def on_host(tree: T) -> T:
    """Arrays in NumPy unless any is traced, where JAX would compile each small operation."""
    return tree if is_traced(tree) else jax.device_get(tree)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def error_if(
    result: T,
    bad: ArrayLike,
    message: str,
    error: type[Exception] = ModelError,
    detail: Callable[[], str] | None = None,
    waivable: bool = True,
) -> T:
    """Return `result` unless any of `bad` is true.

    Known values raise `error` at once, with `detail()` if given, which may look at the numbers.
    Under `jit` or `vmap` the check is tied to `result` and raises `message` when it runs, unless
    it is `waivable` and `waive_checks` is called later.
    """
    known = concrete(bad)
    if known is None:
        floats, rest = eqx.partition(result, eqx.is_inexact_array)
        if not (waivable and error is ModelError and jax.tree.leaves(floats)):
            return eqx.error_if(result, jnp.any(bad), message)
        bad, waived = jnp.any(bad), _is_waived()
        floats = jax.tree.map(lambda leaf: jnp.where(bad & waived, jnp.nan, leaf), floats)
        return eqx.error_if(eqx.combine(floats, rest), bad & ~waived, message)
    if known.any():
        raise error(detail() if detail else message)
    return result


def waive_checks() -> None:
    """The checks on models so far, in the code that is being traced, give NaN and raise nothing.

    A sampler makes a model of its proposal before `loglik` is told not to throw. So whether a check
    raises is a constant that is settled only when the whole program is compiled.
    """
    with take_current_trace() as trace:
        while trace is not None:
            _waivers.pop(trace, _Waiver()).granted = True
            trace = getattr(trace, "parent_trace", None)


@dataclasses.dataclass(eq=False)
class _Waiver:
    granted: bool = False


def _is_waived() -> Array:
    with take_current_trace() as trace:
        waiver = _waivers.setdefault(trace, _Waiver())
    return _is_waived_p.bind(waiver=waiver)


def _granted(*, waiver: _Waiver) -> Array:
    return jnp.array(waiver.granted)


_waivers = weakref.WeakKeyDictionary[object, _Waiver]()
_is_waived_p = Primitive("is_waived")
_is_waived_p.def_impl(_granted)
_is_waived_p.def_abstract_eval(lambda waiver: ShapedArray((), bool))
mlir.register_lowering(_is_waived_p, mlir.lower_fun(_granted, multiple_results=False))


def warn_if(bad: ArrayLike, message: str, category: type[Warning]) -> None:
    """Warn if any of `bad` is true: at once, or under `jit` or `vmap` when the code runs."""

    def warn(bad: ArrayLike) -> None:
        if np.any(bad):
            warnings.warn(message, category, stacklevel=2)

    known = concrete(bad)
    return jax.debug.callback(warn, bad) if known is None else warn(known)


def as_floats(value: object, label: str) -> Float[Array, "..."]:
    """Finite numbers as an array in JAX's current precision."""
    try:
        if is_traced(value):
            array = jnp.asarray(value, dtype=float)
        else:
            given = np.asarray(value)
            if given.dtype.kind not in "iufO" or value is None:
                raise TypeError
            with np.errstate(over="ignore"):
                array = given.astype(jnp.result_type(float))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{label} must be made of real numbers, not {value!r}.") from None
    finite = jnp.isfinite(array) if is_traced(array) else np.isfinite(array)
    message = f"{label} must be finite in {array.dtype}, but has NaN or infinity."
    array = error_if(array, ~finite, message)
    # Known numbers stay known inside `jit`, so later checks on them need no callback to the host.
    with jax.ensure_compile_time_eval():
        return on_device(array)


def on_device(array: ArrayLike) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape."""
    is_numpy = isinstance(array, np.ndarray | np.generic)
    return jax.device_put(array) if is_numpy else jnp.asarray(array)


def as_scalar(value: object, label: str) -> Float[Array, ""]:
    """One finite number."""
    array = as_floats(value, label)
    if array.ndim:
        raise ModelError(f"{label} must be a single number, but has shape {array.shape}.")
    return array


def as_positive(value: object, label: str) -> Float[Array, ""]:
    """One finite number above zero."""
    array = as_scalar(value, label)
    message, known = f"{label} must be positive", concrete(array)
    bad = (array if known is None else known) <= 0
    return error_if(array, bad, message, detail=lambda: f"{message}, not {known}.")


def as_index(value: object) -> int | None:
    """The value as an `int` if it is of an integer type other than `bool`, or else None."""
    if isinstance(value, bool) or not isinstance(value, SupportsIndex):
        return None
    try:
        return operator.index(value)
    except TypeError:
        return None


def as_count(value: object, label: str, least: int = 1) -> int:
    """A whole number that fixes a shape, and so cannot be traced."""
    count = as_index(value)
    if count is None or count < least:
        raise ValueError(f"{label} must be a whole number, at least {least}, not {value!r}.")
    return count


def as_times(value: object, label: str) -> Float[Array, " times"]:
    """A strictly increasing list of times."""
    times = as_floats(value, label)
    if times.ndim != 1:
        raise ModelError(f"{label} must be a list of times, but has shape {times.shape}.")
    known = concrete(times)
    unsorted = jnp.diff(times) <= 0 if known is None else np.diff(known) <= 0
    message = f"{label} must be sorted and strictly increasing in {times.dtype}"

    def detail() -> str:
        at, values = int(np.argmax(unsorted)), np.asarray(known)
        return f"{message}, but {label}[{at + 1}] = {values[at + 1]:g} follows {values[at]:g}."

    return error_if(times, unsorted, message, detail=detail)


def tails(level: float) -> tuple[float, float]:
    """The two quantiles between which this share of a distribution lies."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def is_single() -> bool:
    """Whether JAX is working in float32."""
    return jnp.result_type(float) == jnp.float32


def in_working_precision(tree: T) -> T:
    """Cast floating leaves, which may date from before `jax_enable_x64` was changed."""
    dtype = jnp.result_type(float)

    def is_other(leaf: PyTree) -> bool:
        return (
            eqx.is_array(leaf) and leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating)
        )

    if not any(map(is_other, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if is_other(leaf) else leaf, tree)
