"""A model's environment, in words and tables."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..environments import AbstractRenewal, Averaged, Filtered, Markov, Schedule, SemiMarkov
from ..model import Model
from ..printing import format_numbers

_LARGEST_MATRIX = 8


class Table(NamedTuple):
    """Text in rows. The first cell of each is its name."""

    caption: str
    heads: list[str]
    rows: list[list[str]]


def describe_environment(model: Model) -> str:
    """What makes the rates vary."""
    environment, count = model.environment, len(model.regimes)
    if isinstance(environment, Averaged):
        text = "Every rate is averaged over the environment, as in the limit of fast switching."
    elif not model.switches:
        text = "The parameters never switch."
    elif isinstance(environment, Markov):
        text = f"The parameters switch among {count} regimes by a Markov chain."
    elif isinstance(environment, SemiMarkov):
        text = f"The parameters switch among {count} regimes, each with its own law of spells."
    elif isinstance(environment, Filtered):
        text = (
            f"A hidden Markov chain on {count} regimes is seen only through dy = signal dt + dW, "
            "and every rate is averaged over the chances of the regimes given y so far."
        )
    elif isinstance(environment, Schedule):
        text = "The parameters follow a schedule " + (
            "that ends in one regime, which is the one that λ describes."
            if environment.period is None
            else f"that repeats with period {format_numbers(environment.period)}."
        )
    else:
        text = f"The parameters switch among {count} regimes by a {type(environment).__name__}."
    if model.depends_on_time(model.equations.expressions):
        repeats = model.period is not None
        text += " The rates depend on the time t"
        text += f", with period {format_numbers(model.period)}." if repeats else "."
    for name, series in model.covariates.items():
        text += f" The covariate {name} is a {series!r}."
    if noises := len(model.equations.noise):
        text += (
            " There is one Brownian motion."
            if noises == 1
            else (f" There are {noises} independent Brownian motions.")
        )
    return text


def environment_tables(model: Model) -> list[Table]:
    """What each regime is like, and how they follow each other."""
    environment, names = model.environment, list(model.regimes)
    chain = environment.markov if isinstance(environment, Filtered) else environment
    if len(names) == 1 and not any(value.ndim for value in model.parameter_values):
        return []
    rows = {"Long-run share of time": [f"{100 * x:.3g}%" for x in np.asarray(model.occupancy())]}
    if isinstance(chain, AbstractRenewal) and model.switches:
        rows["Mean spell"] = _cells(chain.mean_holding())
    if isinstance(chain, SemiMarkov):
        rows["Law of a spell"] = [_law(law) for law in chain.holding]
    if isinstance(environment, Filtered):
        rows["Signal"] = _cells(environment.signal)
    listed = [[name, *cells] for name, cells in rows.items()]
    listed += [[name, *_cells(value)] for name, value in model.parameters.items() if value.ndim]
    tables = [Table("The regimes", ["", *names], listed)]

    if isinstance(chain, Markov):
        tables.append(_moves("Rates of switching", chain.generator, names))
    if isinstance(chain, SemiMarkov):
        tables.append(_moves("Chances of the next regime", chain.transitions, names))
    if isinstance(chain, Schedule):
        starts, regimes = ["0", *_cells(chain.times)], np.asarray(chain.regimes)
        spells = [[names[regime], start] for regime, start in zip(regimes, starts, strict=True)]
        tables.append(Table("The schedule", ["Regime", "From time"], spells))
    return tables


def _moves(caption: str, matrix: Any, names: list[str]) -> Table:
    matrix = np.where(np.eye(len(names), dtype=bool), 0, np.asarray(matrix))
    if len(names) > _LARGEST_MATRIX:
        moves = [[names[k], names[to], f"{matrix[k, to]:.6g}"] for k, to in np.argwhere(matrix)]
        return Table(caption, ["From", "To", ""], moves)
    rows = [
        [f"from {name}", *("" if to == k else cell for to, cell in enumerate(_cells(matrix[k])))]
        for k, name in enumerate(names)
    ]
    return Table(caption, ["", *(f"to {name}" for name in names)], rows)


def _cells(values: Any) -> list[str]:
    return [format_numbers(value) for value in np.asarray(values)]


def _law(law: Any) -> str:
    fields = (f"{f.name} {format_numbers(getattr(law, f.name))}" for f in dataclasses.fields(law))
    return f"{type(law).__name__}({', '.join(fields)})"
