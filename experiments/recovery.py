"""How often a fit's intervals cover the truth. Run with `python -m experiments.recovery [FITS]`.

Each data set comes from an SIS whose transmission switches unseen, and each fit starts far off.
Most of the doubt about λ comes from seeing only some 15 spells. So the last row takes the same
paths, but sees the regime and knows beta, which needs no filter and has a posterior on a grid.
"""

import sys
import warnings

import jax
import numpy as np
import pandas

import jaxepi as je

TRUTH = je.Model(
    initial={"S": 900, "I": 100},
    infected=["I"],
    flows=["S -> I: beta * S * I / 1000", "I -> S: gamma * I"],
    parameters={"beta": [0.5, 0.2], "gamma": 0.25, "rho": 0.2},
    environment=je.Markov([[-0.1, 0.1], [0.1, -0.1]]),
    observations={"cases": "poisson(rho * new(I))"},
)
GUESS = TRUTH.with_parameters(beta=[1.5, 0.05]).with_environment(
    je.Markov([[-0.5, 0.5], [0.02, -0.02]])
)
BOUNDS = {"beta": ([0.3, 0.02], [2, 0.3]), "generator": (0.01, 1)}
TRUE_VALUES = {
    "beta[0]": 0.5,
    "beta[1]": 0.2,
    "generator[0,1]": 0.1,
    "generator[1,0]": 0.1,
    "λ": (0.5 + 0.2) / 2 - 0.25,
}
TIMES, LEVELS = np.arange(0.0, 151, 3), (0.5, 0.8, 0.95)


def one_fit(seed: int) -> list[dict[str, object]]:
    """For each quantity, its estimate and whether its intervals cover it."""
    infections = np.asarray(je.simulate(TRUTH, TIMES, key=seed).new("I"))[0, 1:]
    data = {"time": TIMES[1:], "cases": np.random.default_rng(seed).poisson(0.2 * infections)}
    found = je.fit(GUESS, data, BOUNDS, key=10**6 + seed, particles=256, starts=2, draws=150)
    levels = {x: found.intervals(x) | {"λ": found.threshold(x)} for x in LEVELS}
    return [
        {"quantity": name, "truth": truth, "mean estimate": levels[0.5][name].value}
        | {f"{x:.0%}": own[name].low <= truth <= own[name].high for x, own in levels.items()}
        | {"converged": found.converged, "warned": bool(found.notes)}
        for name, truth in TRUE_VALUES.items()
    ]


def with_regime_seen(seed: int) -> dict[str, object]:
    """Whether the exact intervals for λ cover it. λ rises with the share of time in regime 0."""
    regimes = np.asarray(je.simulate(TRUTH, np.linspace(0, TIMES[-1], 3001), key=seed).regime[0])
    rates = np.meshgrid(*[np.geomspace(*BOUNDS["generator"], 150)] * 2)
    logs = np.log(rates[1 - regimes[0]] / sum(rates))
    for regime, rate in enumerate(rates):
        here = regimes == regime
        logs += np.sum(here[:-1] & ~here[1:]) * np.log(rate) - TIMES[-1] * here.mean() * rate
    below = np.average(np.heaviside(rates[0] - rates[1], 0.5), weights=np.exp(logs - logs.max()))
    return {"quantity": "λ, regime seen"} | {f"{x:.0%}": abs(below - 0.5) < x / 2 for x in LEVELS}


def main() -> None:
    """Print the means over all the fits, including any that warned."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fits = int(sys.argv[1]) if sys.argv[1:] else 100
    rows = [row for seed in range(fits) for row in [*one_fit(seed), with_regime_seen(seed)]]
    table = pandas.DataFrame(rows).set_index("quantity").astype(float)
    print(f"{fits} fits\n{table.groupby('quantity', sort=False).mean().round(3).to_string()}")


if __name__ == "__main__":
    main()
