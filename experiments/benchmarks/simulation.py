"""`simulate` against C, Numba and `vmap(diffeqsolve)`, and `summarize` against `simulate`."""

import functools
from typing import Any

import numba
import numpy as np

import jaxepi as je
from jaxepi.compat import enable_x64

from . import c_peer, diffrax_peer, numba_peer
from .timing import Timing, print_table, race

EXAMPLE, PATHS, DT, TS = "svirs-extinction", 16_384, 0.01, np.linspace(0, 10, 11)
# The tree takes a minute on the full batch. Its chunks are independent, so its time is scaled up.
TREE_PATHS = 2 * diffrax_peer.CHUNK


def main() -> None:
    """Print the time of each, and two means that show that they solve the same problem."""
    _batch()
    _summary()
    _one_path()


def ours(ts: np.ndarray, dt: float, paths: int, double: bool = True, **options: Any) -> np.ndarray:
    """Paths shaped (paths, times, compartments), as the peers give them."""
    with enable_x64(double):
        model = _example(double)
        run = je.simulate(model, ts, paths=paths, dt=dt, **{"key": 0} | options)
        return np.stack([run[name] for name in model.compartments], axis=2)


def numbers() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters by regime, the rates of leaving each regime, and the initial state."""
    model = _example(True)
    columns = [np.broadcast_to(model.parameters[name], 2) for name in numba_peer.PARAMETERS]
    exits = -np.diag(model.environment.generator)
    return np.column_stack(columns), exits, np.array(model.initial_values)


@functools.cache
def _example(double: bool) -> je.Model:
    """The model, made once in each precision."""
    return je.example(EXAMPLE)


def _batch() -> None:
    table, exits, initial = numbers()
    unsafe, tree = (diffrax_peer.solver(table, exits[0], initial, TS, DT, t) for t in (False, True))
    in_c = c_peer.solver(table, exits, initial, TS, DT)
    timings = race(
        {
            "jaxepi": lambda: ours(TS, DT, PATHS),
            "jaxepi, float32": lambda: ours(TS, DT, PATHS, double=False),
            "C": lambda: in_c(PATHS),
            "Numba": lambda: numba_peer.simulate(table, exits, initial, TS, DT, PATHS),
            "diffrax, UnsafeBrownianPath": lambda: unsafe(PATHS),
        },
        rounds=7,
    )
    timings |= race({"diffrax, VirtualBrownianTree": lambda: tree(TREE_PATHS)}, rounds=1)

    def mean(values: np.ndarray) -> str:
        return f"{np.nanmean(values):.3f} ± {np.nanstd(values) / len(values) ** 0.5:.3f}"

    header = ["Seconds", "Over float64", "Over float32", "First call, s"]
    rows = [["", *header, "Mean S(10)", "Mean ln I(10)"]]
    for name, (first, median, paths) in timings.items():
        seconds, (S, _, I, _) = median * PATHS / len(paths), paths[:, -1].T
        ratios = (f"{seconds / timings[own].median:.2f}×" for own in list(timings)[:2])
        logs = np.log(np.where(I > 0, I, np.nan))
        rows.append([name, f"{seconds:.2f}", *ratios, f"{first:.1f}", mean(S), mean(logs)])
    print_table(f"{EXAMPLE}, {PATHS:,} paths, dt = {DT}, t = 10", rows)


def _summary() -> None:
    model, rows = _example(True), [["Paths", "Times", "simulate, s", "summarize, s", "Ratio"]]
    for paths, times in ((PATHS, len(TS)), (8 * PATHS, 101)):
        ts, asked = np.linspace(0, TS[-1], times), {"key": 0, "paths": paths, "dt": DT}
        tasks = {
            function.__name__: functools.partial(function, model, ts, **asked)
            for function in (je.simulate, je.summarize)
        }
        kept, summed = (each.median for each in race(tasks, rounds=7).values())
        rows.append(
            [f"{paths:,}", str(times), f"{kept:.2f}", f"{summed:.2f}", f"{summed / kept:.2f}"]
        )
    print_table("summarize, with five quantiles of each compartment, on the same paths", rows)


def _one_path() -> None:
    # With the disease gone, I would underflow in Numba, and denormal numbers would slow it down.
    table, exits, initial = numbers()
    ts, healthy = np.linspace(0, 10**6 * DT, 1001), initial * [1, 1, 0, 0]
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    timings: dict[str, Timing] = race(
        {
            "jaxepi": lambda: ours(ts, DT, 1),
            "Numba, one core": lambda: numba_peer.simulate(table, exits, healthy, ts, DT, 1),
        }
    )
    numba.set_num_threads(threads)
    rows = [["", "Seconds", "Over Numba", "First call, s", "Time average of V"]]
    for name, (first, median, path) in timings.items():
        ratio, V = median / timings["Numba, one core"].median, path[0, 1:, 1]
        average = f"{V.mean():.3f} ± {V.std() / len(V) ** 0.5:.3f}"
        rows.append([name, f"{median:.2f}", f"{ratio:.1f}×", f"{first:.1f}", average])
    print_table(f"One path of {EXAMPLE}, 10⁶ steps", rows)
