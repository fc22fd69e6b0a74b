"""Gillespie's method and tau-leaping against rebop, on an SIR epidemic."""

import functools
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np
import rebop

import jaxepi as je

from .timing import CORES, print_table, race

BETA, GAMMA, FIRST_CASES, TS = 0.3, 0.1, 10, np.linspace(0, 200, 101)
PATHS = {10_000: 2048, 100_000: 512}


def main() -> None:
    """Print the time of each, and two means that show that they solve the same problem."""
    # rebop runs one path at a time on one core, so each core gets a process, started beforehand.
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for people, paths in PATHS.items():
            _compare(pool, people, paths)


def _compare(pool: Executor, people: int, paths: int) -> None:
    model = je.Model(
        {"S": people - FIRST_CASES, "I": FIRST_CASES, "R": 0},
        ["S -> I: beta * S * I / N", "I -> R: gamma * I"],
        parameters={"beta": BETA, "gamma": GAMMA, "N": people},
    )

    def ours(method: str) -> np.ndarray:
        run = je.simulate(model, TS, key=0, paths=paths, method=method, progress=False)
        return np.stack([run[name] for name in "SIR"], axis=2)

    def theirs(bare: bool) -> np.ndarray:
        shares = np.array_split(np.arange(paths), CORES)
        return np.concatenate(list(pool.map(functools.partial(_rebop, people, bare), shares)))

    timings = race(
        {
            "jaxepi, gillespie": lambda: ours("gillespie"),
            "rebop": lambda: theirs(bare=False),
            "rebop, without building its Datasets": lambda: theirs(bare=True),
            "jaxepi, tau-leap": lambda: ours("tau-leap"),
        }
    )

    def mean(values: np.ndarray) -> str:
        return f"{values.mean():.0f} ± {values.std() / len(values) ** 0.5:.0f}"

    rows = [["", "Seconds", "Over gillespie", "First call, s", "Mean I(40)", "Mean R(200)"]]
    for name, (first, median, found) in timings.items():
        ratio = median / timings["jaxepi, gillespie"].median
        means = mean(found[:, np.searchsorted(TS, 40), 1]), mean(found[:, -1, 2])
        rows.append([name, f"{median:.2f}", f"{ratio:.2f}×", f"{first:.1f}", *means])
    print_table(f"SIR of {people:,}, {paths:,} paths, {len(TS)} outputs", rows)


def _rebop(people: int, bare: bool, seeds: np.ndarray) -> np.ndarray:
    """Paths shaped (paths, times, compartments), by mass action, which is its fastest form."""
    system, initial = rebop.Gillespie(), {"S": people - FIRST_CASES, "I": FIRST_CASES, "R": 0}
    system.add_reaction(BETA / people, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    system.gillespie.set_init(initial)

    def path(seed: int) -> np.ndarray:
        if bare:
            _, found = system.gillespie.run(TS[-1], len(TS) - 1, params={}, seed=seed)
        else:
            found = system.run(initial, TS[-1], len(TS) - 1, rng=seed)
        return np.column_stack([np.asarray(found[name]) for name in "SIR"])

    return np.stack([path(int(seed)) for seed in seeds])
