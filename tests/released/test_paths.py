"""The same key and step give the paths that they gave in the first release.

paths.json was written by that release. In tests/, `python -m released.test_paths` adds the cases
that it lacks, and never changes one that it has.
"""

import itertools
import json
from pathlib import Path

import diffrax
import numpy as np
import pytest
from assertions import assert_allclose
from common import slow_except

import jaxepi as je
from jaxepi.compat import enable_x64

RECORD = Path(__file__).with_name("paths.json")
TS = [0.25, 1, 2.7, 8]
GENERATOR = [[-1.0, 0.7, 0.3], [0.5, -2.0, 1.5], [0.4, 0.2, -0.6]]
TRANSITIONS = [[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]]

ENVIRONMENTS = {
    "constant": lambda: None,
    "markov": lambda: je.Markov(GENERATOR),
    "semi-markov": lambda: je.SemiMarkov(
        TRANSITIONS, [je.Gamma(0.6, 0.5), je.Weibull(1.5, 1), je.LogNormal(0, 0.5)]
    ),
    "semi-markov from a start": lambda: je.SemiMarkov(
        TRANSITIONS, [je.Gamma(3, 2), je.Exponential(1), je.Fixed(0.8)], start=2
    ),
    "schedule": lambda: je.Schedule([0.6, 1.9], [0, 2, 1]),
    "seasons": lambda: je.Schedule([0.6, 1.9], [0, 2, 1], period=3),
    "filtered": lambda: je.Filtered(je.Markov(GENERATOR), [-1, 0.5, 2]),
}
NOISE = ["I: 0.2 * I", "S -> I: 0.1 * S * I / N", "R: 0.3 * sqrt(R)"]
# Each has its noise terms, and its arguments to `simulate`.
SOLVERS = {
    "PositiveHeun": (NOISE, {"dt": 1 / 16}),
    "Tsit5": ([], {}),
    "gillespie": ([], {"method": "gillespie"}),
    "tau-leap": ([], {"method": "tau-leap", "dt": 1 / 8}),
    "Euler": (NOISE, {"solver": diffrax.Euler(), "dt": 1 / 16}),
    "Heun": (NOISE, {"solver": diffrax.Heun(), "dt": 1 / 16}),
    "Midpoint": (NOISE, {"solver": diffrax.Midpoint(), "dt": 1 / 16}),
    "Ralston": (NOISE, {"solver": diffrax.Ralston(), "dt": 1 / 16}),
    "Bosh3": ([], {"solver": diffrax.Bosh3(), "tolerance": 1e-8}),
}
OWN_SOLVERS, STOCK_SOLVERS = list(SOLVERS)[:4], list(SOLVERS)[4:]
CASES = [
    *(
        (solver, environment, "float64")
        for solver, environment in itertools.product(OWN_SOLVERS, ENVIRONMENTS)
        if not (environment == "filtered" and "method" in SOLVERS[solver][1])
    ),
    *((solver, "markov", "float64") for solver in STOCK_SOLVERS),
    *((solver, "markov", "float32") for solver in OWN_SOLVERS),
]
QUICK = [
    ("PositiveHeun", "filtered", "float64"),
    ("Tsit5", "semi-markov", "float64"),
    ("gillespie", "seasons", "float64"),
    ("tau-leap", "markov", "float32"),
]


def sirs(noise, environment):
    season = " * (1 + sin(2 * pi * t / 3) / 2)" if environment == "seasons" else ""
    return je.Model(
        initial={"S": 240, "I": 30, "R": 30},
        infected=["I"],
        flows=[
            f"S -> I: beta * S * I / N{season}",
            "I -> R: 0.5 * I",
            "R -> S: 0.2 * R",
            "-> S: 3",
            "S -> : 0.01 * S",
        ],
        noise=noise,
        definitions={"N": "S + I + R"},
        parameters={"beta": 0.9 if environment == "constant" else [1.4, 0.2, 0.8]},
        environment=ENVIRONMENTS[environment](),
        period=3 if season else None,
    )


def paths(solver, environment, precision):
    noise, options = SOLVERS[solver]
    with enable_x64(precision == "float64"):
        run = je.simulate(sirs(noise, environment), TS, key=2**40 + 7, paths=3, **options)
    found = {name: run[name] for name in "SIR"} | {"regime": run.regime}
    if run.posterior is not None:
        found["posterior"] = run.posterior
    return {name: np.asarray(values).tolist() for name, values in found.items()}


@pytest.mark.parametrize(("solver", "environment", "precision"), slow_except(QUICK, CASES))
def test_paths_are_as_released(solver, environment, precision):
    released = json.loads(RECORD.read_text())[f"{solver}, {environment}, {precision}"]
    found = paths(solver, environment, precision)
    assert found.keys() == released.keys()
    # Draws have single-precision digits, whose rounding varies with the compiler. One individual
    # or one regime is still far outside these tolerances.
    for name, values in released.items():
        rtol = 2e-6 if precision == "float64" else 2e-5
        assert_allclose(found[name], values, rtol=rtol)


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for case in CASES:
        if ", ".join(case) not in record:
            record[", ".join(case)] = paths(*case)
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
