"""The devices that do a job's work, and how much they should be given at once."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from .._backends import gpu
from .machine import cores, free_memory

if TYPE_CHECKING:
    from distributed import Client

# As many paths as fit a CPU's cache, or as keep a GPU busy.
CPU_CHUNK, _GPU_CHUNK = 1024, 2**17
FEWEST = 64


def power_of_two_above(count: float) -> int:
    """Sizes are rounded this way so that few of them are ever compiled."""
    return 1 << (max(-int(-count // 1), 1) - 1).bit_length()


def fitting(size: int, bytes_each: float, memory: float) -> int:
    """`size`, or the largest power of two below it for which there is this much memory."""
    most = int(memory // max(bytes_each, 1))
    return size if size <= most else 1 << max(most.bit_length() - 1, 0)


class Devices(NamedTuple):
    """Those of one process."""

    is_gpu: bool
    number: int
    threads: int
    """How many launches are under way at once."""
    memory: int
    """The bytes that are free on each."""
    host_memory: int

    @classmethod
    def here(cls) -> "Devices":
        """Those of this process."""
        devices, host = jax.local_devices(), free_memory()
        if not gpu.is_in_use():
            return cls(False, len(devices), -(-cores() // len(devices)), host // len(devices), host)
        reports = [device.memory_stats() or {} for device in devices]
        free = min(each.get("bytes_limit", host) - each.get("bytes_in_use", 0) for each in reports)
        # One thread computes while the other finishes its piece.
        return cls(True, len(devices), 2, free, host)

    @classmethod
    def of(cls, client: "Client | None") -> "Devices":
        """Those of this process, or with a `client` those of its least able worker."""
        if client is None:
            return cls.here()
        if not hasattr(client, "nthreads"):
            raise ValueError(f"client must be a dask.distributed.Client, not {client!r}.")
        return _of_workers(client)

    @property
    def full_chunk(self) -> int:
        """The most paths that gain from being stepped together."""
        return _GPU_CHUNK if self.is_gpu else CPU_CHUNK

    def largest_chunk(self, bytes_per_path: float) -> int:
        """The same, or as many as fit in memory."""
        # A launch holds its output in several layouts, and may sort it.
        return fitting(self.full_chunk, 6 * self.threads * bytes_per_path, self.memory)

    def chunk_for(self, paths: int, bytes_per_path: float = 0) -> int:
        """The size of a chunk that shares these paths among the cores or the devices."""
        workers = self.number * (1 if self.is_gpu else self.threads)
        share = max(paths / workers, min(paths, FEWEST))
        return min(power_of_two_above(share), self.largest_chunk(bytes_per_path))

    def width_for(self, items: int, paths: int) -> int:
        """How many of these items, each as much work as so many paths, a device takes at once."""
        if not self.is_gpu:
            return 1
        return fitting(power_of_two_above(items / self.number), paths, self.full_chunk)


def _of_workers(client: Any) -> Devices:
    """The client is untyped, since Dask declares that its methods may return coroutines."""
    # A task waits for a cluster's first worker.
    found = [client.submit(Devices.here, pure=False).result()]
    found += client.run(Devices.here, on_error="ignore").values()
    return Devices(*map(min, zip(*found, strict=True)))
