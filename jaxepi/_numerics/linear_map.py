"""A linear map that brings its own transpose.

`jax.custom_derivatives.linear_call` is the same idea, but has no rule for `vmap` and takes its
point to be constant, so it cannot serve a batch or a second derivative.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

Map = Callable[[list[Array], list[Array]], list[Array]]
"""From a point and a vector to a vector, and linear in the vector."""


def linear_map(
    forward: Map,
    backward: Map,
    point: list[Array],
    vector: list[Array],
    like: Sequence[Array | ShapedArray],
) -> list[Array]:
    """`forward(point, vector)`, which reverse mode transposes by calling `backward`.

    The results have the shapes of `like`. Neither function may close over a traced value.
    """
    results = tuple(ShapedArray(result.shape, result.dtype) for result in like)
    return _primitive.bind(
        *point, *vector, forward=forward, backward=backward, split=len(point), results=results
    )


def _evaluate(*arguments: Array, forward: Map, split: int, **_: object) -> list[Array]:
    return forward(list(arguments[:split]), list(arguments[split:]))


def _differentiate(
    primals: Sequence[Array], tangents: PyTree, *, forward: Map, split: int, **_: object
) -> tuple[PyTree, PyTree]:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(
        lambda *values: _evaluate(*values, forward=forward, split=split), list(primals), tangents
    )


def _transpose(
    cotangents: PyTree, *arguments: Array, backward: Map, split: int, **_: object
) -> list[Array | None]:
    found = backward(list(arguments[:split]), [ad.instantiate_zeros(c) for c in cotangents])
    pairs = zip(found, arguments[split:], strict=True)
    return [None] * split + [c if ad.is_undefined_primal(given) else None for c, given in pairs]


def _batch(
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    *,
    forward: Map,
    backward: Map,
    split: int,
    results: PyTree,
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(value.shape[axis] for value, axis in pairs if axis is not None)
    vector = [
        jnp.broadcast_to(value, (size, *value.shape))
        if axis is None
        else jnp.moveaxis(value, axis, 0)
        for value, axis in pairs[split:]
    ]
    batched = (jax.vmap(function, (list(axes[:split]), 0)) for function in (forward, backward))
    like = [ShapedArray((size, *result.shape), result.dtype) for result in results]
    return linear_map(next(batched), next(batched), list(arguments[:split]), vector, like), [
        0
    ] * len(like)


_primitive = Primitive("linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, results, **__: list(results))
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
