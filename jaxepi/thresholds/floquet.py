"""λ when everything repeats: the Floquet exponent along the periodic disease-free orbit."""

import jax
import jax.numpy as jnp
from jax import Array

from .. import linalg
from ..checks import is_single
from ..model import Model
from ..modules import replaced
from ..simulation import underflow
from ..simulation.path import Engine, Path, Status
from ..simulation.planning import choose_stepper
from ..simulation.terms import State
from ..streams import as_stream
from .equilibrium import Rest, equilibrium, relative
from .faults import Fault, flag
from .invasion import Invasion, Solution
from .perron import leading_eigenvalue

_MOST_STEPS = 10**6


def by_floquet(invasion: Invasion, rough: Array) -> Solution:
    """The logarithm of the leading eigenvalue of the map over one period, per unit of time."""
    period, infected = invasion.period, invasion.model.infected
    assert period is not None
    tolerance = step_tolerance(rough)
    rest = equilibrium(invasion)
    if invasion.is_steady:
        orbit, invasion = rest, invasion.resting_at(rest.state)
    else:
        orbit = _periodic_orbit(invasion, rest, period, tolerance)

    units = underflow.faintest() * jnp.eye(len(infected))
    starts = jnp.concatenate([jnp.tile(orbit.state, (len(infected), 1)), units], axis=1)
    ends = follow(invasion.model, starts, period, tolerance, submerged=True)
    logs = underflow.log_scale(ends.depths[0] - underflow.BOTTOMLESS)
    columns = jnp.stack([ends.state.amounts[name] for name in infected]) / underflow.faintest()
    columns *= jnp.exp(logs - logs.max())
    size = jax.lax.stop_gradient(columns.max())
    multiplier, error = leading_eigenvalue(columns / size)

    floor = (orbit.precision + tolerance) * invasion.rate_scale(rest.state)
    floor += (error / multiplier + 16 * tolerance) / period
    faults = orbit.faults | flag(ends.status != Status.ARRIVED, Fault.FAILED_PATH)
    return Solution((jnp.log(multiplier * size) + logs.max()) / period, floor, faults, rest)


def step_tolerance(rough: Array | bool = False) -> Array:
    """The relative error allowed in each step of `follow`."""
    return jnp.where(rough, *((1e-5, 1e-6) if is_single() else (1e-10, 1e-12))).astype(float)


def follow(
    model: Model, starts: Array, duration: Array, tolerance: Array, submerged: bool = False
) -> Path:
    """The ends of a model without randomness, from each row of `starts` at time zero.

    The infected of a linearised model are `submerged`, and so rescaled however far they grow.
    """
    zero = jnp.zeros(())
    stepper = replaced(choose_stepper(model, zero, duration), tolerance=tolerance)
    engine = Engine(model, stepper, jnp.int32(_MOST_STEPS))
    streams = jax.vmap(as_stream(0).child)(jnp.arange(len(starts)))
    paths = jax.vmap(engine.start, (0, None))(streams, zero)
    paths = paths._replace(
        state=State(dict(zip(model.compartments, starts.T, strict=True)), {}),
        depths=tuple(depth + underflow.BOTTOMLESS * submerged for depth in paths.depths),
    )
    return engine.advance(paths, streams, 0, duration, duration)


def _periodic_orbit(invasion: Invasion, rest: Rest, period: Array, tolerance: Array) -> Rest:
    """Newton's method on the map over one period, from the equilibrium of the averaged rates."""
    model, names = invasion.background, invasion.names
    # A total that the year keeps may still swing within it, so it is taken from the start.
    start = jnp.stack(model.initial_values)
    guess = rest.state + rest.conserved @ (start - rest.state)

    def one_period(state: Array) -> tuple[Array, tuple[Array, Array]]:
        path = follow(model, state[None], period, tolerance)
        end = jnp.stack([path.state.amounts[name][0] for name in names])
        return end, (end, path.status[0])

    def newton(state: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        monodromy, (end, status) = jax.jacfwd(one_period, has_aux=True)(state)
        inverse = linalg.inverse(jnp.eye(len(names)) - monodromy + rest.conserved)
        shift = inverse @ (end - state)
        error = jnp.abs(shift) + 16 * jnp.finfo(state.dtype).eps * jnp.abs(inverse) @ state
        state = state + shift
        state -= jax.lax.stop_gradient(jnp.minimum(state, 0))
        return state, jax.lax.stop_gradient((monodromy, error, status))

    state, history = jax.lax.scan(newton, guess, length=2 if invasion.structure.affine else 8)
    monodromy, error, status = (part[-1] for part in history)
    precision = relative(error, *jax.lax.stop_gradient((state, start)))
    multiplier = jnp.abs(linalg.eigenvalues(monodromy)).max()
    unsettled = ~(precision < 1e-2) | (multiplier > 1 + 100 * tolerance)
    faults = flag(unsettled, Fault.UNSETTLED) | flag(status != Status.ARRIVED, Fault.FAILED_PATH)
    return Rest(state, rest.conserved, precision, rest.faults | faults)
