"""Tells XLA which intermediate values are worth keeping."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float32, UInt32

from . import gpu

T = TypeVar("T")
_Words = UInt32[Array, "*batch"] | Float32[Array, "*batch"]


def fusion_barrier(tree: T) -> T:
    """The same values, computed once instead of once for each result that uses them.

    On a CPU, XLA gives each result its own loop and copies every cheap operation that it depends on
    into that loop, which multiplies the work of a step by five. Code for any other device has no
    trace of the barrier.
    """
    return jax.tree.map(lambda value: barrier_p.bind(jnp.asarray(value)), tree)


def pair_barrier(x: _Words, y: _Words) -> tuple[_Words, _Words]:
    """The same two values of 32 bits, computed in one loop. They have no derivative.

    A loop has one result, so they leave it as the bits of a complex number. Each is then recovered
    from both parts, since LLVM does not finish a loop in vectors if it skips every other word.
    """
    if gpu.is_in_use():
        return x, y
    cast, kind = jax.lax.bitcast_convert_type, x.dtype
    x, y = cast(x, jnp.uint32), cast(y, jnp.uint32)
    pair = fusion_barrier(jax.lax.complex(cast(x + y, jnp.float32), cast(x + y + y, jnp.float32)))
    real, imaginary = cast(pair.real, jnp.uint32), cast(pair.imag, jnp.uint32)
    return cast(real + real - imaginary, kind), cast(imaginary - real, kind)


def _identity_map(context: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    """XLA never copies a `map`, and finds this one to be empty only after its loops are formed."""
    array = ir.RankedTensorType(value.type)
    mapped = stablehlo.MapOp(array, [value], ir.DenseI64ArrayAttr.get(list(range(array.rank))))
    body = mapped.computation.blocks.append(ir.RankedTensorType.get([], array.element_type))
    with ir.InsertionPoint(body):
        # A body of one operation would be inlined.
        hidden = stablehlo.OptimizationBarrierOp(list(body.arguments))
        stablehlo.ReturnOp(stablehlo.OptimizationBarrierOp(hidden.results).results)
    return [mapped.result]


barrier_p = Primitive("fusion_barrier")
barrier_p.def_impl(lambda value: value)
barrier_p.def_abstract_eval(lambda value: value)
ad.deflinear2(barrier_p, lambda cotangent, _: [barrier_p.bind(cotangent)])
batching.defvectorized(barrier_p)
mlir.register_lowering(barrier_p, lambda _, value: [value])
mlir.register_lowering(barrier_p, _identity_map, platform="cpu")
