"""Runs the pieces of a job here or on a cluster, and gives their results in order."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import cloudpickle
import jax
from jaxtyping import PyTree
from tqdm import tqdm

from .._backends.compiling import Effort, loop_effort
from ..checks import is_single
from ..compat import enable_x64
from ..progress import is_watched
from .devices import Devices, power_of_two_above
from .kernels import Function, Kernel
from .store import Store

if TYPE_CHECKING:
    from distributed import Client, Future

Piece = Sequence[PyTree]
"""Items that are computed, sent and stored together."""
P = TypeVar("P", bound=Piece)

_SECONDS_BEFORE_PROGRESS = 2
# Dask's workers may number in the hundreds, and come and go.
_PIECES_AHEAD_PER_THREAD, _FEWEST_AHEAD = 4, 64


class Job(NamedTuple, Generic[P]):
    """What to do with each piece."""

    function: Function
    shared: PyTree
    finish: Callable[[PyTree, P, Iterator[PyTree]], PyTree]
    """From `shared`, a piece and the results of its items, to the result of the piece."""
    width: int = 1
    """How many items each device should take at once."""
    brief: bool = False
    """Whether compiling is likely to take longer than computing."""

    def kernel(self, piece: Piece) -> Kernel:
        """The compiled function, on as many devices as a piece like this can use."""
        width = min(self.width, power_of_two_above(len(piece)))
        devices = min(-(-len(piece) // width), jax.local_device_count())
        effort = Effort.BRIEF if self.brief else loop_effort()
        return Kernel(self.function, self.shared, piece[0], devices, width, effort)


def run_job(
    job: Job,
    pieces: Sequence[Piece],
    label: str | None = None,
    client: "Client | None" = None,
    store: Store | None = None,
) -> Iterator[PyTree]:
    """The result of each piece. The order is fixed, so sums of them are the same every time.

    With a `label` there is a progress bar, in a terminal or a notebook.
    """
    stored = {at for at in range(len(pieces)) if store is not None and store.has(at)}
    wanted = [piece for at, piece in enumerate(pieces) if at not in stored]
    if not wanted:
        yield from map(store.read, range(len(pieces))) if store is not None else ()
        return
    if client is None:
        # Compiling comes before the bar, whose estimate of the time left it would spoil.
        fresh = _on_threads(job, job.kernel(wanted[0]), wanted)
    else:
        fresh = _on_cluster(job, wanted, client)
    bar = tqdm(
        desc=label,
        total=len(pieces),
        initial=len(stored),
        leave=False,
        disable=label is None or not is_watched(),
        delay=_SECONDS_BEFORE_PROGRESS,
        mininterval=0.5,
    )
    with bar, contextlib.closing(fresh):
        for at in range(len(pieces)):
            if store is not None and at in stored:
                yield store.read(at)
                continue
            result = next(fresh)
            if store is not None:
                store.write(at, result)
            bar.update()
            yield result


def _compute(job: Job, kernel: Kernel, piece: Piece, stop: threading.Event | None = None) -> PyTree:
    def results() -> Iterator[PyTree]:
        for at in range(0, len(piece), kernel.size):
            if stop is not None and stop.is_set():
                raise concurrent.futures.CancelledError
            yield from kernel(piece[at : at + kernel.size])

    return job.finish(job.shared, piece, results())


def _in_order(
    submit: Callable[[Piece], "concurrent.futures.Future[PyTree] | Future"],
    pieces: Iterable[Piece],
    ahead: Callable[[], int],
) -> Generator[PyTree, None, None]:
    """Only so many pieces are under way at once, so that results cannot pile up."""
    waiting, futures = iter(pieces), collections.deque()
    try:
        while True:
            futures.extend(map(submit, itertools.islice(waiting, max(ahead() - len(futures), 0))))
            if not futures:
                return
            yield futures[0].result()
            futures.popleft()
    finally:
        for future in futures:
            future.cancel()


def _on_threads(job: Job, kernel: Kernel, pieces: Sequence[Piece]) -> Generator[PyTree, None, None]:
    stop = threading.Event()
    threads = Devices.here().threads
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield from _in_order(
            lambda piece: pool.submit(_compute, job, kernel, piece, stop),
            pieces,
            lambda: 2 * threads,
        )
    finally:
        # Compiled code cannot be interrupted, and Ctrl-C should not wait for it.
        stop.set()
        pool.shutdown(wait=False)


def _on_cluster(job: Job, pieces: Sequence[Piece], client: Any) -> Generator[PyTree, None, None]:
    """The client is untyped, since Dask declares that its methods may return coroutines."""
    # Dask would unpickle the arrays in the worker's own precision. And unlike scattered data, the
    # result of a task survives the loss of the worker that holds it.
    pickled = client.submit(bytes, cloudpickle.dumps((job, pieces[0])), pure=False)
    double = not is_single()
    yield from _in_order(
        lambda piece: client.submit(_on_worker, pickled, double, _Opaque(piece), pure=False),
        pieces,
        lambda: max(_PIECES_AHEAD_PER_THREAD * sum(client.nthreads().values()), _FEWEST_AHEAD),
    )


class _Opaque:
    """Keeps Dask from searching an argument for tasks."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece


_unpickling = threading.Lock()


def _on_worker(pickled: bytes, double: bool, wrapped: _Opaque) -> PyTree:
    with enable_x64(double):
        with _unpickling:
            job, kernel = _unpickled(pickled, double)
        return _compute(job, kernel, wrapped.piece)


@functools.lru_cache(maxsize=4)
def _unpickled(pickled: bytes, double: bool) -> tuple[Job, Kernel]:
    job, example = cloudpickle.loads(pickled)
    return job, job.kernel(example)
