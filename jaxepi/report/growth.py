"""λ and R0 of a model and of its variants, from as little compiled code as will do."""

from typing import NamedTuple

import numpy as np

from .._numerics.random import Stream
from .._numerics.types import Count, ScalarLike
from ..model import Model
from ..thresholds import Estimate, Threshold
from ..thresholds.faults import raise_faults
from ..thresholds.method_choice import Method
from ..thresholds.reproduction import Tabulator, solve_r0
from ..thresholds.sensitivity import solve_derivatives
from ..thresholds.solving import Tabulation, combined, prepared, tabulate, with_fallback
from .missing import Missing, attempt


class Growth(NamedTuple):
    """How a rare infection fares."""

    threshold: Threshold | Missing
    r0: Estimate | Missing


class Solver(NamedTuple):
    """λ and R0 of models whose structure has passed `prepared`."""

    stream: Stream
    tabulator: Tabulator = tabulate

    @classmethod
    def sharing_gradient(cls, stream: Stream) -> "Solver":
        """Takes an exact λ from the code of its gradient, which costs less than compiling more."""

        def tabulator(
            model: Model, method: Method, stream: Stream, infectivity: ScalarLike
        ) -> Tabulation:
            tables = solve_derivatives(model, None, method, stream, infectivity)[2]
            return Tabulation(tables, *combined(tables, "exact"))

        return cls(stream, tabulator)

    def threshold(self, model: Model) -> Threshold:
        """λ."""

        def run(method: Method) -> tuple[Threshold, Count]:
            return self._tabulator(method)(model, method, self.stream, 1.0)[1:]

        return raise_faults(*with_fallback(run, model, "auto"))

    def r0(self, model: Model) -> Estimate:
        """R0."""

        def run(method: Method) -> tuple[Estimate, Count]:
            return solve_r0(model, method, self.stream, self._tabulator(method))

        return raise_faults(*with_fallback(run, model, "auto"))

    def _tabulator(self, method: Method) -> Tabulator:
        return self.tabulator if method == "auto" else tabulate

    def growth(self, model: Model) -> Growth:
        """λ and R0, or for each the reason why there is none."""
        rate = attempt(lambda: self.threshold(prepared(model)))
        if isinstance(rate, Missing):
            return Growth(rate, Missing("R0 is defined through λ, which is not available."))
        return Growth(rate, attempt(lambda: self.r0(model)))

    def alone(self, model: Model, regime: int) -> Growth:
        """The same if one regime lasted for ever."""
        if self.tabulator is not tabulate:
            # Switching between copies of a regime changes nothing, and keeps the structure.
            values = {name: np.asarray(value) for name, value in model.parameters.items()}
            copies = {
                name: np.full_like(v, v[regime])
                for name, v in values.items()
                if name in model.switching_parameters
            }
            found = self.growth(model.with_parameters(**copies))
            if not isinstance(found.threshold, Missing):
                return found
        return Solver(self.stream).growth(model.in_regime(regime))
