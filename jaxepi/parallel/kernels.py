"""Compiled functions that run on every local device."""

import functools
import weakref
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._backends.compiling import Effort, in_full_precision, options
from .._backends.cpu import is_compiled_whole
from ..checks import is_single
from ..compat import enable_x64
from .devices import Devices, fitting

Function = Callable[[PyTree, PyTree], PyTree]
"""From what all the items of a job share, and one item, to that item's result."""

_ITEMS = "items"


class Kernel:
    """`function(shared, item)`, compiled for launches of items like `example`.

    A launch gives each of so many `devices` up to `width` items, or fewer if those would not fit in
    its memory. The kernel keeps the precision in force when it was made, which new threads do not
    inherit.
    """

    def __init__(
        self,
        function: Function,
        shared: PyTree,
        example: PyTree,
        devices: int,
        width: int,
        effort: Effort,
    ) -> None:
        arrays, static = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        self._arrays = arrays if devices == 1 else jax.device_get(arrays)
        self._double = not is_single()
        while True:
            self.size = devices * width
            traced = _jitted(function, devices).trace(
                (structure, tuple(leaves)), self._arrays, _stacked([example] * self.size)
            )
            self.compiled = _compiled(traced, effort)
            if width == (width := _fitting(self.compiled, width)):
                return

    def __call__(self, items: Sequence[PyTree]) -> list[PyTree]:
        """The result of each of up to `size` items, in NumPy."""
        padded = [*items, *[items[-1]] * (self.size - len(items))]
        with enable_x64(self._double):
            results = jax.device_get(self.compiled(self._arrays, _stacked(padded)))
        return [jax.tree.map(lambda leaf, at=at: leaf[at], results) for at in range(len(items))]


def _stacked(items: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def _fitting(compiled: jax.stages.Compiled, width: int) -> int:
    if width == 1 or (needs := compiled.memory_analysis()) is None:
        return width
    here, each = Devices.here(), (needs.temp_size_in_bytes + needs.output_size_in_bytes) / width
    return fitting(width, here.threads * each, here.memory)


# The entry goes when JAX forgets the trace.
_is_whole: weakref.WeakKeyDictionary[object, bool] = weakref.WeakKeyDictionary()


def _compiled(traced: jax.stages.Traced, effort: Effort) -> jax.stages.Compiled:
    """The options depend on the program, so `jit` cannot be given them beforehand."""
    lowered, program = traced.lower(), traced.jaxpr.jaxpr
    if program not in _is_whole:
        _is_whole[program] = is_compiled_whole(lowered)
    return lowered.compile(options(effort, _is_whole[program]))


@functools.cache
def _jitted(function: Function, devices: int) -> jax.stages.Wrapped:
    @in_full_precision
    def call(static: tuple, arrays: PyTree, items: PyTree) -> PyTree:
        def on_device(arrays: PyTree, items: PyTree) -> PyTree:
            each = functools.partial(function, eqx.combine(arrays, jax.tree.unflatten(*static)))
            if len(jax.tree.leaves(items)[0]) > 1:
                return jax.vmap(each)(items)
            # Batching over a single item would only make the loops inside it slower.
            result = each(jax.tree.map(lambda leaf: leaf[0], items))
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

    return jax.jit(call, static_argnums=0)
