"""Models with axes, beside NumPy, SciPy, summer2 and epydemix.

The last two run under the Pythons that JAXEPI_SUMMER2 and JAXEPI_EPYDEMIX name, if those are set.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import linalg, optimize
from scipy.integrate import solve_ivp

import jaxepi as je

from . import axes_peers
from .axes_peers import DAYS, ONSET, PATHS, RECOVERY
from .timing import Timing, alone, peak_memory, print_table, race

WANING, BUDGET, MOST = 1 / 365, 6e-4, 0.02
SWITCHES = [6, 45, 52, 90, 104, 145, 152, 200, 245, 296, 303, 353]
TERMS = je.Schedule(SWITCHES, [1, 0] * 6 + [1], period=365)
CLOSURES = je.Markov([[-1 / 60, 1 / 60], [1 / 20, -1 / 20]])
TS = np.arange(DAYS + 1.0)


def main() -> None:
    """Print the tables."""
    groups = (5, 16, 1000)
    seconds = np.median([[alone(_first_calls, n) for n in groups] for _ in range(5)], axis=0)
    rows = [[f"{n:,}", *(f"{x:.2g}" for x in row)] for n, row in zip(groups, seconds, strict=True)]
    header = ["Groups", "Declaring", "simulate", "threshold", "simulate again", "threshold again"]
    print_table("First calls in a new process, under school terms, s", [header, *rows])
    print_table("λ of 16 groups under school terms", _thresholds())
    print_table("A budget of doses among 16 groups", alone(_allocation))
    print_table("Paths for a year", [["", "First call, s", "ms per path", "Result"], *_paths()])
    rows = [alone(_large, places, task) for places in (50, 500) for task in ("λ", "gradient")]
    header = ["States", "", "First call, s", "Peak memory, GB", "λ", "∂λ/∂beta"]
    print_table("16 ages in many places, under a Markov chain", [header, *rows])


def population(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Contacts in term and in the holidays, most within a group, and the sizes of the groups."""
    rng, apart = np.random.default_rng(0), np.subtract.outer(*[np.arange(groups)] * 2)
    sizes = rng.integers(200, 450, groups) * 1e4
    home = rng.uniform(0.5, 1.5, apart.shape) * (0.08 * 0.5 ** np.abs(apart) + 0.05 / groups)
    at_school = (np.arange(groups) % 16 < 4) * rng.uniform(0.1, 0.2, groups)
    return np.stack([home + np.diag(at_school), home]), sizes


def model_of(groups: int, vaccination: bool = True) -> je.Model:
    """SEIR, or SEIRV with waning. One in ten thousand is infectious at the start."""
    contacts, sizes = population(groups)
    flows = [
        "S[a] -> E[a]: S[a] * sum(C[a, b] * I[b] / N[b])",
        f"E[a] -> I[a]: {ONSET} * E[a]",
        f"I[a] -> R[a]: {RECOVERY} * I[a]",
    ]
    waning = ["S[a] -> V[a]: v[a] * S[a]", "V[a] -> S[a]: w * V[a]", "R[a] -> S[a]: w * R[a]"]
    names = "SEIRV" if vaccination else "SEIR"
    start = {"S": sizes - sizes / 1e4, "I": sizes / 1e4}
    return je.Model(
        axes={"age": groups},
        initial={f"{name}[age]": start.get(name, 0) for name in names},
        infected=["E", "I"],
        definitions={"N[a]": " + ".join(f"{name}[a]" for name in names)},
        flows=flows + waning * vaccination,
        parameters={"C[regime, age, age]": contacts, "v[age]": 0.001, "w": WANING},
        environment=TERMS,
    )


def by_numpy(contacts: np.ndarray, sizes: np.ndarray, rates: np.ndarray) -> float:
    """λ as a short script finds it."""
    one, susceptible = np.eye(len(sizes)), sizes * WANING / (WANING + rates)
    infections = (susceptible[:, None] * each / sizes for each in contacts)
    matrices = [np.block([[-ONSET * one, F], [ONSET * one, -RECOVERY * one]]) for F in infections]
    monodromy = np.eye(2 * len(sizes))
    for at, days in enumerate(np.diff([0, *SWITCHES, 365])):
        monodromy = linalg.expm(matrices[1 - at % 2] * days) @ monodromy
    return np.log(np.abs(np.linalg.eigvals(monodromy)).max()) / 365


def _first_calls(groups: int) -> list[float]:
    model_of(1, vaccination=False)  # Imports are not counted.
    start = time.perf_counter()
    model, declaring = model_of(groups), time.perf_counter() - start
    tasks = {"simulate": lambda: je.simulate(model, TS, key=0), "λ": lambda: je.threshold(model)}
    found = race(tasks, rounds=1).values()
    return [declaring, *(each.first for each in found), *(each.median for each in found)]


def _thresholds() -> list[list[str]]:
    model, given = model_of(16), population(16)
    tasks = {
        "NumPy with expm": lambda: by_numpy(*given, np.full(16, 0.001)),
        "threshold": lambda: je.threshold(model),
        "sensitivity in all 512 contacts": lambda: je.sensitivity(model, "C").threshold,
    }
    found = race(tasks, rounds=30).items()
    rows = [[name, f"{1e3 * x.median:.1f}", f"{float(x.result):.12f}"] for name, x in found]
    return [["", "ms", "λ"], *rows]


def _allocation() -> list[list[str]]:
    start, (contacts, sizes) = time.perf_counter(), population(16)
    budget = BUDGET * sizes.sum()
    policy = je.optimize(model_of(16), {"v": (0, MOST)}, "sum(v[a] * S[a])", budget=budget)
    middle = time.perf_counter()
    right = optimize.minimize(
        lambda x: 100 * by_numpy(contacts, sizes, MOST * x),
        np.full(16, 0.03),
        method="SLSQP",
        bounds=[(0, 1)] * 16,
        constraints={
            "type": "ineq",
            "fun": lambda x: 1 - sizes @ (MOST * x * WANING / (WANING + MOST * x)) / budget,
        },
        options={"ftol": 1e-13, "maxiter": 500},
    )
    seconds, gap = time.perf_counter() - middle, np.abs(policy.parameters["v"] - MOST * right.x)
    return [
        ["", "Seconds from cold", "λ", "Largest difference in a rate"],
        ["optimize", f"{middle - start:.0f}", f"{float(policy.threshold):.9f}", f"{gap.max():.0e}"],
        ["NumPy with SLSQP", f"{seconds:.1f}", f"{right.fun / 100:.9f}", ""],
    ]


def _peer(name: str, groups: int) -> Timing | None:
    if (python := os.environ.get(f"JAXEPI_{name.upper()}")) is None:
        return None
    (contacts, _), sizes = population(groups)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), contacts=contacts, sizes=sizes, seeds=sizes / 1e4)
        # As a script, its folder would hide modules of the standard library.
        subprocess.run([python, "-P", axes_peers.__file__, name, folder], check=True)
        with np.load(Path(folder, "found.npz")) as found:
            return Timing(float(found["first"]), float(found["median"]), found["result"])


def _paths() -> list[list[str]]:
    rows = []

    def add(name: str, timing: Timing | None, paths: int, describe: Callable) -> None:
        if timing is not None:
            seconds = f"{timing.first:.1f}", f"{1e3 * timing.median / paths:.2f}"
            rows.append([name, *seconds, describe(np.asarray(timing.result))])

    for groups in (16, 50):
        model, right = model_of(groups, vaccination=False).in_regime(0), _by_scipy(groups)

        def error(found: np.ndarray, right: np.ndarray = right) -> str:
            return f"error {np.abs(found - right).max() / right.max():.0e} of the peak"

        def solve(model: je.Model = model) -> np.ndarray:
            return je.simulate(model, TS, key=0, tolerance=1e-6)["I"][0]

        add(f"summer2, {groups} groups", _peer("summer2", groups), 1, error)
        add(f"simulate, {groups} groups", race({"": solve}, rounds=15)[""], 1, error)

    def leaps() -> np.ndarray:
        run = je.simulate(model, TS, key=0, paths=128, method="tau-leap", dt=1)
        return np.asarray(run["R"])[:, -1].sum(1)

    def final_size(found: np.ndarray) -> str:
        return f"final size {found.mean():.4g}"

    add(f"epydemix, {PATHS} paths of 50 groups", _peer("epydemix", 50), PATHS, final_size)
    add("tau-leap, 128 paths in the same daily steps", race({"": leaps})[""], 128, final_size)
    rows.append(
        [
            "simulate, for the mean",
            "",
            "",
            final_size(je.simulate(model, TS, key=0)["sum(R)"][:, -1]),
        ]
    )
    return rows


def _by_scipy(groups: int) -> np.ndarray:
    (contacts, _), sizes = population(groups)

    def drift(_: float, state: np.ndarray) -> np.ndarray:
        S, E, I = state.reshape(3, -1)
        new = S * (contacts @ (I / sizes))
        return np.concatenate([-new, new - ONSET * E, ONSET * E - RECOVERY * I])

    start = np.concatenate([sizes - sizes / 1e4, 0 * sizes, sizes / 1e4])
    found = solve_ivp(drift, (0, DAYS), start, "DOP853", TS, rtol=1e-13, atol=1e-10)
    return found.y[2 * groups :].T


def _large(places: int, task: str) -> list[str]:
    (contacts, sizes), rng = population(16), np.random.default_rng(1)
    model = je.Model(
        axes={"age": 16, "place": places},
        initial={"S[age, place]": np.outer(sizes / places, np.ones(places))}
        | {f"{name}[age, place]": 0 for name in "EIR"},
        infected=["E", "I"],
        definitions={"N[a, p]": "S[a, p] + E[a, p] + I[a, p] + R[a, p]"},
        flows=[
            "S[a, p] -> E[a, p]: beta * local[p] * S[a, p] * sum(C[a, b] * I[b, p] / N[b, p])",
            f"E[a, p] -> I[a, p]: {ONSET} * E[a, p]",
            f"I[a, p] -> R[a, p]: {RECOVERY} * I[a, p]",
            "I[a, p] -> I[a, q]: move[p, q] * I[a, p]",
        ],
        parameters={
            "beta": 1,
            "C[regime, age, age]": contacts,
            "local[place]": rng.uniform(0.8, 1.2, places),
            "move[place, place]": rng.uniform(0, 0.2 / places, (places, places)),
        },
        environment=CLOSURES,
    )
    start, slope = time.perf_counter(), ""
    if task == "λ":
        rate = je.threshold(model)
    else:
        slopes = je.sensitivity(model)
        rate, slope = slopes.threshold, f"{slopes['beta']}"
    shown, seconds = f"{rate}", time.perf_counter() - start
    return [f"{64 * places:,}", task, f"{seconds:.0f}", f"{peak_memory() / 1e9:.1f}", shown, slope]
