"""Compiled functions that run on every local device."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._backends.compiling import Effort, in_full_precision, loop_effort, options
from ..checks import is_single
from ..compat import enable_x64

Function = Callable[[PyTree, PyTree], PyTree]
"""From what all the items of a job share, and one item, to that item's result."""

_ITEMS = "items"


class Kernel:
    """`function(shared, item)`, compiled for items like `example`.

    It keeps the precision in force when it was made, which new threads do not inherit.
    """

    def __init__(self, function: Function, shared: PyTree, example: PyTree, devices: int) -> None:
        arrays, static = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        self._arrays = arrays if devices == 1 else jax.device_get(arrays)
        self.devices, self._double = devices, not is_single()
        self._compiled = (
            _jitted(function, devices, loop_effort())
            .lower((structure, tuple(leaves)), self._arrays, _stacked([example] * devices))
            .compile()
        )

    def __call__(self, items: Sequence[PyTree]) -> list[PyTree]:
        """The result of each item, in NumPy. There may be as many items as devices."""
        padded = [*items, *[items[-1]] * (self.devices - len(items))]
        with enable_x64(self._double):
            results = jax.device_get(self._compiled(self._arrays, _stacked(padded)))
        return [jax.tree.map(lambda leaf, at=at: leaf[at], results) for at in range(len(items))]


def _stacked(items: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


@functools.cache
def _jitted(function: Function, devices: int, effort: Effort) -> jax.stages.Wrapped:
    @in_full_precision
    def call(static: tuple, arrays: PyTree, items: PyTree) -> PyTree:
        def on_device(arrays: PyTree, items: PyTree) -> PyTree:
            shared = eqx.combine(arrays, jax.tree.unflatten(*static))
            result = function(shared, jax.tree.map(lambda leaf: leaf[0], items))
            return jax.tree.map(lambda leaf: leaf[None], result)

        if devices == 1:
            return on_device(arrays, items)
        # Each device runs its own loops, and none waits for the paths of another.
        return jax.shard_map(
            on_device,
            mesh=Mesh(jax.local_devices()[:devices], _ITEMS),
            in_specs=(PartitionSpec(), PartitionSpec(_ITEMS)),
            out_specs=PartitionSpec(_ITEMS),
            check_vma=False,
        )(arrays, items)

    return jax.jit(call, static_argnums=0, compiler_options=options(effort))
