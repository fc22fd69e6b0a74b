"""λ for any model: the growth rate averaged over sampled stationary states."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import linalg
from ..checks import as_count, as_positive
from ..modules import frozen
from ..printing import as_call
from ..simulation import underflow
from ..simulation.heun import PositiveHeun
from ..simulation.path import Engine, Path, Status
from ..simulation.step_size import fastest_in_any_regime, forcing_step, power_of_two_below
from ..simulation.stepping import FixedSteps
from ..simulation.terms import State
from ..streams import Purpose, Stream, uniform
from .control_variates import Sample, growth_and_controls
from .equilibrium import equilibrium
from .exact import negative_rates
from .faults import Fault, flag
from .forgetting import forgetting_rate
from .invasion import Invasion, Solution
from .perron import leading_pair

REPLICATES = 16
"""The independent estimates whose spread gives the standard error."""

# A prime number of samples falls on different phases of any whole number of periods.
_SAMPLES, _DISCARDED = 61, 20
_RELAXATIONS_TO_BURN_IN = 10
_RATE_TIMES_STEP = 0.2


class MonteCarlo(eqx.Module):
    """Settings for `method=`, in place of "monte-carlo".

    Args:
        paths: the number of paths, rounded up to a multiple of 32.
        dt: the step. By default it comes from the fastest rate.
        horizon: the length of a path, of which the first quarter is discarded. By default it comes
            from the slowest rate. If it is too short to forget the start, the error says so.
        max_steps: the most steps that the default horizon may cost each path.
        control_variates: turn off to get the plain time average.
    """

    paths: int = eqx.field(static=True)
    dt: Array | None
    horizon: Array | None
    max_steps: int = eqx.field(static=True)
    control_variates: bool = eqx.field(static=True)

    def __init__(
        self,
        paths: int = 2048,
        dt: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        max_steps: int = 50_000,
        control_variates: bool = True,
    ) -> None:
        self.paths = as_count(paths, "paths", least=16 * REPLICATES)
        self.dt = None if dt is None else as_positive(dt, "dt")
        self.horizon = None if horizon is None else as_positive(horizon, "horizon")
        self.max_steps = as_count(max_steps, "max_steps", least=100)
        self.control_variates = control_variates

    def __repr__(self) -> str:
        return as_call(self)


class _Plan(NamedTuple):
    typical: Array
    """The averaged equilibrium and leading eigenvector, where paths start."""
    dt: Array
    reach: Array
    interval: Array
    """The time between samples."""
    floor: Array


def by_sampling(invasion: Invasion, rough: Array, stream: Stream, settings: MonteCarlo) -> Solution:
    """One replicate. A `rough` one takes steps twice as long."""
    environment, steady = invasion.model.environment, invasion.is_steady
    invasion = invasion.in_environment(environment and environment.started_at_random())
    rest = equilibrium(invasion)
    # A cycling population has no stable equilibrium, but still has a long-run average.
    cycling = rest.faults & int(Fault.UNSETTLED) != 0
    if steady:
        invasion, faults = invasion.resting_at(rest.state), rest.faults
    else:
        start = jnp.stack(invasion.background.initial_values)
        invasion = invasion.starting_from(jnp.where(cycling, start, rest.state))
        faults = rest.faults & ~int(Fault.UNSETTLED)
    plan = _plan(frozen(invasion), rest.conserved, steady, settings)

    paths = 2 * -(-settings.paths // (2 * REPLICATES))
    samples, score, stretch, status = _sample(invasion, plan, rough, stream, paths, settings)
    typical = _sizes(plan.typical, len(invasion.names))

    def measure(sample: Sample) -> tuple[Array, Array]:
        return growth_and_controls(invasion, sample, typical, not steady, settings.control_variates)

    growth, controls = jax.vmap(jax.vmap(measure))(samples)
    # These weights are all 1, and carry the derivatives in the environment's own numbers.
    weights = stretch * jnp.exp(score - jax.lax.stop_gradient(score))
    residual = growth - _cross_fitted(growth, controls, weights)
    value = jnp.sum(weights * residual) / jnp.sum(weights)

    fixed = jax.lax.stop_gradient(residual)
    floor = plan.floor + rest.precision * steady * invasion.rate_scale(rest.state)
    trend = fixed[: _SAMPLES // 2].mean() - fixed[_SAMPLES // 2 :].mean()
    faults |= negative_rates(invasion, plan.typical[: len(invasion.names)]) | flag(
        status != Status.ARRIVED, Fault.FAILED_PATH
    )
    horizon = plan.interval * (_SAMPLES + _DISCARDED)
    outlier = jnp.abs(fixed - fixed.mean()).max() / fixed.size
    return Solution(value, floor, faults, rest, trend, plan.dt, horizon, outlier)


def _sizes(typical: Array, count: int) -> Array:
    """A positive size for each compartment. One that is empty takes that of the largest."""
    healthy, largest = typical[:count], typical[:count].max(initial=0)
    largest = jnp.where(largest > 0, largest, 1)
    healthy = jnp.where(healthy > 1e-12 * largest, jnp.maximum(healthy, 1e-6 * largest), largest)
    return jnp.concatenate([healthy, jnp.maximum(typical[count:], 1e-9)])


def _plan(invasion: Invasion, conserved: Array, steady: bool, settings: MonteCarlo) -> _Plan:
    """The step and the time between samples, from the fastest and slowest rates at the start."""
    model, period = invasion.model, invasion.period
    state = jnp.array(invasion.background.initial_values, float)
    averaged = invasion.mixed(seasons=True)
    direction = leading_pair(averaged.matrices(state)[0])[1]
    typical = jnp.concatenate([state, direction + 1e-9])
    amounts = State(dict(zip(model.compartments, typical, strict=True)), {})
    phases = invasion.phases(24)
    fastest = jax.vmap(lambda time: fastest_in_any_regime(model, time, amounts))(phases).max()
    fastest = jnp.where(fastest > 0, fastest, 1)
    dt = jnp.minimum(_RATE_TIMES_STEP / fastest, forcing_step(model, jnp.array(jnp.inf)))
    dt = power_of_two_below(dt) if settings.dt is None else settings.dt

    environment = model.environment
    switching = jnp.zeros(()) if environment is None else environment.switching_rate()
    slowest = jnp.minimum(fastest, forgetting_rate(invasion, state, conserved, steady))

    wanted = 2 * power_of_two_below(
        jnp.minimum(_RELAXATIONS_TO_BURN_IN / _DISCARDED / slowest, 1e30)
    )
    if period is not None:
        wanted = jnp.ceil(wanted * _SAMPLES / period) * period / _SAMPLES
    affordable = settings.max_steps / (_SAMPLES + _DISCARDED) / (1 / dt + switching)
    interval = jnp.minimum(wanted, affordable)
    if settings.horizon is not None:
        interval = settings.horizon / (_SAMPLES + _DISCARDED)

    scale = invasion.rate_scale(state)
    remembered = jnp.exp(-slowest * interval * _DISCARDED) - jnp.exp(-_RELAXATIONS_TO_BURN_IN)
    # With slow switching, the moments just after a switch may be too rare to be sampled at all.
    unsettled, samples = switching / slowest, settings.paths * _SAMPLES
    missed = jnp.where(unsettled * samples < 100, jnp.minimum(unsettled, 3 / samples), 0)
    rounding = 32 * jnp.finfo(scale.dtype).eps
    floor = scale * (jnp.maximum(remembered, 0) + missed + rounding)
    return _Plan(typical, dt, jnp.minimum(4 * dt * fastest, 0.4), interval, floor)


def _sample(
    invasion: Invasion, plan: _Plan, rough: Array, stream: Stream, paths: int, settings: MonteCarlo
) -> tuple[Sample, Array, Array, Array]:
    """States shaped (samples, paths), their scores and stretches, and each path's status."""
    count, period = len(invasion.names), invasion.period
    alone = len(invasion.model.infected) == 1
    infected = plan.typical[count:] * underflow.faintest()
    started = invasion.starting_from(jnp.array(invasion.background.initial_values, float), infected)
    # A single infected compartment has no direction to follow.
    model = invasion.background if alone else started.model
    coarseness = jnp.where(rough, 2.0, 1.0)
    stepper = FixedSteps(
        PositiveHeun(stable_steps=True), plan.dt * coarseness, plan.reach * coarseness
    )
    expected = (_SAMPLES + _DISCARDED) * plan.interval / plan.dt
    budget = jnp.minimum(64 * (expected + settings.max_steps), 2**30).astype(jnp.int32)
    engine = Engine(model, stepper, budget, weighted=True)

    streams = jax.vmap(stream.child)(jnp.arange(paths))
    phases = uniform(streams.words(Purpose.START, 0)[0])
    starts = jnp.zeros(paths) if period is None else phases * jax.lax.stop_gradient(period)
    first = jax.vmap(engine.start)(streams, starts)
    first = first._replace(depths=tuple(depth + underflow.BOTTOMLESS for depth in first.depths))

    def interval(path: Path, number: Array) -> tuple[Path, tuple[Sample, Array, Array]]:
        path = engine.advance(path, streams, number, plan.interval, starts + number * plan.interval)
        assert path.weighting is not None
        amounts = [path.state.amounts[name] for name in model.compartments]
        directions = (
            [jnp.ones(paths)] if alone else [x / underflow.faintest() for x in amounts[count:]]
        )
        sample = Sample(
            state=jnp.stack(amounts[:count] + directions, axis=1),
            regime=path.regime if path.posterior is None else path.posterior,
            remaining=jnp.nan_to_num(path.until_switch.left, posinf=0) * path.weighting.stretch,
            time=starts + number * plan.interval + path.weighting.lag,
        )
        return path, (sample, path.weighting.score, path.weighting.stretch)

    numbers = jnp.arange(1, _DISCARDED + _SAMPLES + 1)
    last, saved = jax.lax.scan(interval, first, numbers)
    return *jax.tree.map(lambda leaf: leaf[_DISCARDED:], saved), last.status


def _cross_fitted(growth: Array, controls: Array, weights: Array) -> Array:
    """The controls' prediction of the growth rate.

    Each half of the paths is predicted by a regression on the other half, which keeps its mean
    zero.
    """

    def halves(values: Array) -> Array:
        return values.reshape(_SAMPLES, 2, -1, *values.shape[2:]).swapaxes(0, 1)

    def regress(growth: Array, controls: Array) -> Array:
        growth, controls = growth.ravel(), controls.reshape(growth.size, -1)
        eps = jnp.finfo(growth.dtype).eps
        sizes = jax.lax.stop_gradient(jnp.sqrt(jnp.mean(controls**2, axis=0)))
        sizes += eps**0.5 * jax.lax.stop_gradient(sizes.max() + jnp.abs(growth).mean()) + eps**2
        centred = (controls - controls.mean(0)) / sizes
        gram = centred.T @ centred / len(growth) + eps**0.65 * jnp.eye(len(sizes))
        pulls = centred.T @ (growth - growth.mean()) / len(growth)
        # A control that hardly varies, as when regimes share a rate, gets a huge coefficient by
        # chance. That spares the value but ruins a derivative, so each has a standard normal prior.
        fixed = jax.lax.stop_gradient((growth, centred, gram, pulls))
        misfit = jnp.var(fixed[0] - fixed[1] @ linalg.solve(*fixed[2:]))
        prior = misfit / len(growth) / sizes**2
        return linalg.solve(gram + jnp.diag(prior), pulls) / sizes

    slopes = jax.vmap(regress)(halves(growth), halves(controls))[::-1]
    return jnp.einsum("hspc,hc->shp", halves(controls), slopes).reshape(growth.shape)
