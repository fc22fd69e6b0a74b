"""A loop of unknown length that can be differentiated both forwards and in reverse.

`while_loop` has no reverse mode, and a bounded scan pays for every step that it skips. Here the
reverse pass is written out: it replays the loop from checkpoints, in memory that does not depend on
the number of steps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, PyTree, Shaped

from .._backends import gpu
from .._backends.compiling import full_precision
from .linalg import any_in_batch
from .linear_map import linear_map
from .types import Count

T = TypeVar("T")
_Leaves = list[Shaped[Array, "..."]]
_Flags = Bool[Array, "*batch"]

# Steps are undone in blocks of 32³, within which each is replayed thrice. Reaching a later block
# means replaying those before it.
_CHECKPOINTS, _LEVELS = 32, 3


def while_loop(
    step: Callable[[T, PyTree], T],
    unfinished: Callable[[T], _Flags],
    state: T,
    constants: PyTree,
    differentiable: bool = True,
) -> T:
    """Apply `step(state, constants)` while any of `unfinished(state)` holds.

    `step` must leave finished states alone, and close over no traced value.
    """
    arrays, static = eqx.partition(constants, eqx.is_array)
    leaves, structure = jax.tree.flatten(state)
    fixed, fixed_structure = jax.tree.flatten(arrays)

    def flat_step(leaves: _Leaves, fixed: _Leaves) -> _Leaves:
        constants = eqx.combine(jax.tree.unflatten(fixed_structure, fixed), static)
        with full_precision():
            return jax.tree.leaves(step(jax.tree.unflatten(structure, leaves), constants))

    def flat_unfinished(leaves: _Leaves) -> _Flags:
        return unfinished(jax.tree.unflatten(structure, leaves))

    # The jit lets every copy of the step in a derivative share one trace.
    loop = _Loop(jax.jit(flat_step), flat_unfinished, gpu.steps_per_wait())
    return jax.tree.unflatten(
        structure, (_run if differentiable else _plain_run)(loop, leaves, fixed)[0]
    )


class _Loop(NamedTuple):
    step: Callable[[_Leaves, _Leaves], _Leaves]
    unfinished: Callable[[_Leaves], _Flags]
    steps_per_test: int


def _plain_run(loop: _Loop, state: _Leaves, fixed: _Leaves) -> tuple[_Leaves, Count]:
    """The last state, and the number of steps, which may include some that changed nothing."""
    steps = loop.steps_per_test

    def step(state: _Leaves) -> _Leaves:
        return loop.step(state, fixed)

    turn = step if steps == 1 else functools.partial(_advance, step, steps=steps)
    state, count = jax.lax.while_loop(
        lambda carry: any_in_batch(loop.unfinished(carry[0])),
        lambda carry: (turn(carry[0]), carry[1] + steps),
        (state, jnp.int32(0)),
    )
    # Under vmap, a value that the loop leaves alone must be batched just as its tangent is.
    flag = jnp.any(loop.unfinished(state))
    return [jnp.where(flag, x, x) if eqx.is_inexact_array(x) else x for x in state], count


def _run_jvp(
    loop: _Loop, primals: tuple[_Leaves, _Leaves], tangents: PyTree
) -> tuple[PyTree, PyTree]:
    (state, fixed), (state_tangents, fixed_tangents) = primals, tangents
    end, count = _run(loop, state, fixed)
    size, floats = len(state), [at for at, leaf in enumerate(state) if eqx.is_inexact_array(leaf)]
    moving = [at for at, tangent in enumerate(fixed_tangents) if isinstance(tangent, jax.Array)]

    def smooth_step(state: _Leaves, fixed: _Leaves) -> tuple[Callable, tuple[_Leaves, _Leaves]]:
        """The step as a function of just what has a derivative, and the values of that."""

        def step(values: _Leaves, numbers: _Leaves) -> tuple[_Leaves, _Leaves]:
            after = loop.step(_put(state, floats, values), _put(fixed, moving, numbers))
            return _take(after, floats), after

        return step, (_take(state, floats), _take(fixed, moving))

    def tangent_step(pair: _Leaves, constants: _Leaves) -> _Leaves:
        slopes = (pair[size:], constants[len(fixed) :])
        _, change, after = jax.jvp(
            *smooth_step(pair[:size], constants[: len(fixed)]), slopes, has_aux=True
        )
        return after + change

    def forward(point: _Leaves, vector: _Leaves) -> _Leaves:
        tangent_loop = loop._replace(
            step=tangent_step, unfinished=lambda pair: loop.unfinished(pair[:size])
        )
        pair, constants = (
            point[:size] + vector[: len(floats)],
            point[size:-1] + vector[len(floats) :],
        )
        return _run(tangent_loop, pair, constants)[0][size:]

    def backward(point: _Leaves, cotangents: _Leaves) -> _Leaves:
        state, fixed, count = point[:size], point[size:-1], point[-1]

        def undo(state: _Leaves, carry: tuple[_Leaves, _Leaves]) -> tuple[_Leaves, _Leaves]:
            step, values = smooth_step(state, fixed)
            earlier, extra = jax.vjp(step, *values, has_aux=True)[1](carry[0])
            return earlier, jax.tree.map(jnp.add, carry[1], extra)

        carry = (cotangents, [jnp.zeros_like(number) for number in _take(fixed, moving)])
        earlier, total = _rewind(lambda state: loop.step(state, fixed), undo, state, count, carry)
        return earlier + total

    vector = [
        state_tangents[at]
        if isinstance(state_tangents[at], jax.Array)
        else jnp.zeros_like(state[at])
        for at in floats
    ]
    vector += _take(fixed_tangents, moving)
    change = linear_map(forward, backward, [*state, *fixed, count], vector, _take(end, floats))
    zeros = jax.custom_derivatives.zero_from_primal((end, count))
    return (end, count), (_put(zeros[0], floats, change), zeros[1])


_run = jax.custom_jvp(_plain_run, nondiff_argnums=(0,))
_run.defjvp(_run_jvp, symbolic_zeros=True)


def _rewind(
    step: Callable[[_Leaves], _Leaves],
    undo: Callable[[_Leaves, T], T],
    state: _Leaves,
    count: Count,
    carry: T,
) -> T:
    """Apply `undo` to the `count` states from `state` onwards, last first."""
    block = _CHECKPOINTS**_LEVELS
    blocks = -(-count // block)

    def rewind_block(back: Count, carry: T) -> T:
        first = (blocks - 1 - back) * block
        length = jnp.minimum(block, count - first)
        return _unwind(step, undo, _advance(step, state, first), length, carry, _LEVELS)

    return jax.lax.fori_loop(0, blocks, rewind_block, carry)


def _advance(step: Callable[[_Leaves], _Leaves], state: _Leaves, steps: Count | int) -> _Leaves:
    return jax.lax.fori_loop(0, steps, lambda _, state: step(state), state)


def _unwind(
    step: Callable[[_Leaves], _Leaves],
    undo: Callable[[_Leaves, T], T],
    state: _Leaves,
    count: Count,
    carry: T,
    level: int,
) -> T:
    """`_rewind` within one block, whose checkpoints are `level` deep."""

    stride = _CHECKPOINTS ** (level - 1)
    used = -(-count // stride)

    def record(at: Count, pair: tuple[_Leaves, _Leaves]) -> tuple[_Leaves, _Leaves]:
        state = _advance(step, pair[0], jnp.where(at > 0, stride, 0))
        return state, [store.at[at].set(leaf) for store, leaf in zip(pair[1], state, strict=True)]

    empty = [jnp.zeros((_CHECKPOINTS, *leaf.shape), leaf.dtype) for leaf in state]
    _, stores = jax.lax.fori_loop(0, used, record, (state, empty))

    def rewind(back: Count, carry: T) -> T:
        at = used - 1 - back
        start, length = [store[at] for store in stores], jnp.minimum(stride, count - at * stride)
        if level > 1:
            return _unwind(step, undo, start, length, carry, level - 1)
        return undo(start, carry)

    return jax.lax.fori_loop(0, used, rewind, carry)


def _take(leaves: _Leaves, positions: list[int]) -> _Leaves:
    return [leaves[at] for at in positions]


def _put(leaves: _Leaves, positions: list[int], values: _Leaves) -> _Leaves:
    changed = dict(zip(positions, values, strict=True))
    return [changed.get(at, leaf) for at, leaf in enumerate(leaves)]
