"""The numbers that a report shows."""

import concurrent.futures
import dataclasses
import importlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._backends.compiling import brief_jobs
from .._numerics.random import Stream, as_stream
from .._numerics.types import Key
from ..checks import as_positive, is_single
from ..compat import enable_x64
from ..environments import environment_of
from ..errors import AccuracyWarning, LimitWarning
from ..model import Model, as_model
from ..progress import stages
from ..simulation import Run, simulate
from ..simulation.chunks import as_path_count
from ..thresholds import Estimate, Sensitivity, Threshold, Verification, sensitivity
from ..thresholds.estimate import REACH
from ..thresholds.solving import prepared
from ..thresholds.verification import measured_slope
from .crossings import CriticalValues, find_crossings
from .growth import Growth, Solver
from .horizon import default_horizon
from .missing import Missing, attempt

if TYPE_CHECKING:
    from ..analysis import StationaryLaw

_TIMES = 101
_BRIEF_PATHS = 20_000
# The steps of all the paths together, which take a few minutes.
_MOST_STEPS = 2 * 10**9
_NOT_VERIFIED = Missing("There is no λ to check.")
_STAGES = (
    "λ and its gradient",
    "R0",
    "Each regime alone",
    "Critical values",
    "The endemic law",
    "Paths",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """What is known about one model. A part that cannot be given is `Missing`, with its reason.

    Attributes:
        model: the model.
        seed: the whole number that, given as `key`, makes the same report.
        threshold: λ.
        r0: R0.
        by_regime: for each regime held for ever, its `threshold` and `r0`.
        sensitivity: the derivatives of λ.
        crossings: the critical values. Its `searched` maps a name to the value `now`, the
            `critical` one and the `factor` between them. `idle` and `skipped` list the others.
        run: the paths of the fan charts.
        law: the endemic law.
        time_unit: what the model's unit of time is called.
        verification: λ beside the slope of a simulation, as from `verify`.
    """

    model: Model
    seed: int
    threshold: Threshold | Missing
    r0: Estimate | Missing
    by_regime: dict[str, Growth] | Missing
    sensitivity: Sensitivity | Missing
    crossings: CriticalValues | Missing
    run: Run | Missing
    law: "StationaryLaw | Missing"
    time_unit: str
    verification: Verification | Missing = _NOT_VERIFIED

    def __repr__(self) -> str:
        from .plain import as_text

        return as_text("Findings", self)


def investigate(
    model: Model,
    paths: int = 10_000,
    horizon: float | None = None,
    key: Key = 0,
    time_unit: str = "",
    progress: bool = True,
) -> Findings:
    """Compute every part of a report.

    Args:
        model: any model.
        paths: the number of paths in the fan charts.
        horizon: their last time. By default it comes from the model's rates.
        key: for the paths, and for whatever is found by Monte Carlo.
        time_unit: what the model's unit of time is called.
        progress: whether to show the stage that is under way.
    """
    model, paths, stream = as_model(model), as_path_count(paths), as_stream(key)
    seed = stream.seed
    horizon = None if horizon is None else float(as_positive(horizon, "horizon"))
    with warnings.catch_warnings(), stages(_STAGES, progress) as move_on:
        # The report says where flows were limited, and what is doubtful in the endemic law.
        warnings.simplefilter("ignore", LimitWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        # Compiling frees the interpreter, so the paths go on beside the rest.
        pool = concurrent.futures.ThreadPoolExecutor(1)
        run = pool.submit(_paths, model, paths, horizon, seed, not is_single())
        slope = pool.submit(_slope, model, stream, not is_single())
        # Matplotlib takes a second to load, which is best spent while λ compiles.
        pool.submit(importlib.import_module, ".figures", __package__)
        pool.shutdown(wait=False)
        growth, alone, slopes, crossings = _rare_infection(model, seed, stream, move_on)
        move_on()
        law = _endemic_law(model, growth.threshold, seed)
        move_on()
        fans, check = run.result(), _checked(growth.threshold, slope.result())
    return Findings(model, seed, *growth, alone, slopes, crossings, fans, law, time_unit, check)


def _slope(model: Model, stream: Stream, double: bool) -> Estimate | Missing:
    with enable_x64(double):
        return attempt(lambda: measured_slope(prepared(model), stream))


def _checked(rate: Threshold | Missing, slope: Estimate | Missing) -> Verification | Missing:
    if isinstance(rate, Missing):
        return _NOT_VERIFIED
    if isinstance(slope, Missing):
        return Missing(f"λ could not be checked by simulation. {slope.reason}")
    return Verification(slope, rate)


def _rare_infection(
    model: Model, seed: int, stream: Stream, move_on: Callable[[], None]
) -> tuple[Growth, dict[str, Growth] | Missing, Sensitivity | Missing, CriticalValues | Missing]:
    slopes = attempt(lambda: sensitivity(model, key=seed))
    exact = not isinstance(slopes, Missing) and slopes.threshold.method == "exact"
    solver = Solver.sharing_gradient(stream) if exact else Solver(stream)
    move_on()
    growth = solver.growth(model)
    move_on()
    if not model.switches:
        alone = Missing("The model never switches, so there are no regimes to compare.")
    elif not model.infected:
        alone = Missing("The model has no infected set, so no regime has a λ.")
    else:
        alone = {name: solver.alone(model, at) for at, name in enumerate(model.regimes)}
    move_on()
    if isinstance(growth.threshold, Missing):
        slopes = Missing("There is no λ to differentiate.")
        return growth, alone, slopes, Missing("There is no λ to bring to zero.")
    if isinstance(slopes, Missing):
        return growth, alone, slopes, Missing("The search for them needs the derivatives of λ.")
    return growth, alone, slopes, find_crossings(model, slopes, solver)


def _paths(
    model: Model, paths: int, horizon: float | None, seed: int, double: bool
) -> Run | Missing:
    by_chance = model.switches and environment_of(model).is_random
    paths = paths if by_chance or model.equations.noise else 1

    def run() -> Run:
        ts = np.linspace(0, default_horizon(model) if horizon is None else horizon, _TIMES)
        budget = _MOST_STEPS // int(np.clip(paths, 100, 10**5))
        return simulate(model, ts, key=seed, paths=paths, max_steps=budget)

    with enable_x64(double), brief_jobs(paths <= _BRIEF_PATHS):
        found = attempt(run)
    if isinstance(found, Missing):
        # The advice of `simulate` is about arguments that a report does not have.
        return Missing(found.reason, "A shorter horizon, or fewer paths, may get through.")
    return found


def _endemic_law(model: Model, rate: Threshold | Missing, seed: int) -> "StationaryLaw | Missing":
    """Without a λ there may still be a law, as when cases are imported."""
    if not model.infected:
        return Missing("The model has no infected set, so nothing in it is endemic.")
    if isinstance(rate, Threshold) and rate.verdict == "extinction":
        return Missing("None is sought, because λ is negative and a rare infection dies out.")
    if isinstance(rate, Threshold) and rate.verdict == "undecided":
        return Missing("None is sought, because λ cannot be told from zero.")
    from ..analysis import stationary

    law = attempt(lambda: stationary(model, key=seed, pairs=[], bins=64, check_threshold=False))
    if isinstance(law, Missing):
        return law
    if not law.converged:
        problems = "; ".join(law.convergence.problems)
        return Missing(
            f"The paths had not settled to one law by t = {law.horizon:.4g}: {problems}."
        )
    if all(float(mean) <= REACH * mean.error for mean in map(law.mean, model.infected)):
        if not any(float(model.initial[name]) for name in model.infected):
            return Missing("The model starts with no infection, so none becomes endemic.")
        return Missing(
            f"By t = {law.horizon:.4g} the mean number infected cannot be told from zero, as when "
            "an outbreak uses up its hosts."
        )
    return law
