"""An estimated environment, with the distributions that it was chosen from."""

import dataclasses
import functools
import textwrap

import numpy as np
import pandas as pd

from ..environments import Markov, SemiMarkov
from .likelihood import FAMILIES, HoldingFit
from .record import Matrix, Record
from .snapshots import snapshot_generator


@dataclasses.dataclass(frozen=True, eq=False)
class EnvironmentFit:
    """What `fit_environment` found. Each error is a standard error."""

    _record: Record
    _fits: dict[str, dict[str, HoldingFit]]
    _chosen: dict[str, str]

    @property
    def names(self) -> tuple[str, ...]:
        """The regimes, in the order that a parameter's values must have."""
        return self._record.names

    @property
    def holding(self) -> dict[str, str]:
        """The name of the distribution chosen for each regime."""
        return dict(self._chosen)

    @functools.cached_property
    def environment(self) -> Markov | SemiMarkov:
        """The environment with the chosen distributions, or `markov` if all are exponential."""
        if set(self._chosen.values()) == {"Exponential"}:
            return self.markov
        distributions = [
            FAMILIES[name](**self._fits[regime][name].parameters)
            for regime, name in self._chosen.items()
        ]
        return SemiMarkov(self.transitions, distributions, names=self.names)

    @functools.cached_property
    def markov(self) -> Markov:
        """The Markov chain, whose rates are the switches seen over the time at risk."""
        rates = self._exit_rates[:, None] * (self.transitions - np.eye(len(self.names)))
        return Markov(rates, names=self.names)

    @functools.cached_property
    def snapshot_markov(self) -> Markov:
        """The Markov chain for states that are snapshots, with unseen switches between them.

        It is faster than `markov`. Two regimes have the same shares of time under both.

        Raises:
            DataError: if the snapshots are too far apart to show the rates.
        """
        return Markov(snapshot_generator(self._record), names=self.names)

    @property
    def generator_errors(self) -> Matrix:
        """The errors of `markov.generator`."""
        switches = self._record.switches()
        counts = switches + np.diag(switches.sum(1))
        at_risk = (switches.sum(1) / self._exit_rates)[:, None]
        return np.sqrt(counts * np.maximum(1 - counts * self._record.step / at_risk, 0)) / at_risk

    @property
    def transitions(self) -> Matrix:
        """The chance that each regime (row) is followed by each other (column)."""
        switches = self._record.switches()
        return switches / switches.sum(1, keepdims=True)

    @property
    def transition_errors(self) -> Matrix:
        """The errors of `transitions`."""
        exits = self._record.switches().sum(1, keepdims=True)
        return np.sqrt(self.transitions * (1 - self.transitions) / exits)

    @property
    def spells(self) -> pd.DataFrame:
        """A row for each sojourn: `regime`, `start`, `steps`, `duration`, `start_seen`, `end_seen`.

        A sojourn is censored unless both its start and its end were seen.
        """
        return self._record.sojourns.copy()

    @property
    def laws(self) -> pd.DataFrame:
        """A row for each regime and distribution, best first, with AIC, mean, sd and parameters.

        Each estimate has a column such as `mean_error` beside it. A distribution that the sojourns
        cannot fix has no row.
        """
        rows = {}
        for regime, fits in self._fits.items():
            for name, fit in fits.items():
                rows[regime, name] = {"loglik": fit.log_likelihood, "aic": fit.aic}
                for key, value in fit.estimates.items():
                    rows[regime, name] |= {key: value, f"{key}_error": fit.errors[key]}
        return pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["regime", "law"])
        )

    @property
    def aic(self) -> float:
        """The AIC of `environment`, for the distributions and the order of the regimes together."""
        return self._aic(self._chosen)

    @property
    def markov_aic(self) -> float:
        """The AIC of `markov`."""
        return self._aic(dict.fromkeys(self.names, "Exponential"))

    def _aic(self, distributions: dict[str, str]) -> float:
        switches, size = self._record.switches(), len(self.names)
        order = switches[switches > 0] @ np.log(self.transitions[switches > 0])
        holding = sum(self._fits[regime][name].aic for regime, name in distributions.items())
        return float(holding + 2 * size * (size - 2) - 2 * order)

    @property
    def _exit_rates(self) -> np.ndarray:
        return np.array([fits["Exponential"].estimates["rate"] for fits in self._fits.values()])

    def __repr__(self) -> str:
        sojourns, step = self._record.sojourns, self._record.step
        censored = ~(sojourns["start_seen"] & sojourns["end_seen"])
        kind = type(self.environment).__name__
        lines = [
            f"{kind} environment from {sojourns['steps'].sum():,} observations, {step:.4g} apart: "
            f"{len(sojourns):,} sojourns, {censored.sum():,} of them censored",
            f"AIC {self.aic:.1f}"
            + f", against {self.markov_aic:.1f} for Markov" * (kind != "Markov"),
        ]
        shares = np.asarray(self.environment.occupancy())
        for number, regime in enumerate(self.names):
            steps = self._record.sojourns_of(regime)["steps"]
            lines += [
                "",
                f"Regime {number}, {regime}: {len(steps):,} sojourns, {shares[number]:.1%} of the "
                f"time ({steps.sum() / sojourns['steps'].sum():.1%} observed)",
                *self._describe_distributions(regime),
            ]
            if len(self.names) > 2:
                chances, errors = self.transitions[number], self.transition_errors[number]
                row = zip(self.names, chances, errors, strict=True)
                successors = (f"{name} {_with_error(p, error)}" for name, p, error in row if p > 0)
                lines.append(f"  then {', '.join(successors)}")
        brief = np.mean(sojourns["steps"] == 1)
        note = (
            "Each state is taken to hold for its whole step, so switches within a step are not "
            f"counted. {brief:.0%} of the sojourns last just one step. If the states are "
            "snapshots of something faster, see snapshot_markov."
        )
        return "\n".join([*lines, "", *textwrap.wrap(note, 88)])

    def _describe_distributions(self, regime: str) -> list[str]:
        fits = self._fits[regime]
        least = min(fit.aic for fit in fits.values())
        lines = [f"  {'distribution':<12} {'ΔAIC':>7}  {'mean':<15} {'sd':<15} parameters"]
        for name, fit in fits.items():
            shown = {key: _with_error(x, fit.errors[key]) for key, x in fit.estimates.items()}
            parameters = ", ".join(f"{key} {shown[key]}" for key in fit.parameters)
            mark = "*" if name == self._chosen[regime] else " "
            lines.append(
                f"{mark} {name:<12} {fit.aic - least:7.1f}  {shown['mean']:<15} {shown['sd']:<15} "
                f"{parameters}"
            )
        return lines


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    if not error > 0:
        return f"{value:.4g}"
    decimals = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
