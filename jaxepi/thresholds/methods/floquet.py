"""λ when everything repeats: the Floquet exponent along the periodic disease-free orbit."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._numerics import linalg
from ..._numerics.random import as_stream
from ..._numerics.types import Count, Flag, Scalar
from ...checks import is_single
from ...model import Model
from ...modules import replaced, stop_gradient
from ...simulation.path import OutputInterval, Path
from ...simulation.planning import choose_stepper
from ...simulation.step import Engine
from ...solvers import underflow
from ...solvers.base import select
from ..disease_free import check_extinction, equilibrium, first_state
from ..faults import Fault, flag, is_refused, of_paths
from ..forcing import schedule_of
from ..invasion import Invasion
from ..perron import leading_eigenvalue, rough_pair
from ..shapes import Faults, Matrix, RegimeMatrices, Vector
from ..solution import DiseaseFreeState, Solution
from ..vector_field import relative_error

_MOST_STEPS = 10**6
_NEAR, _NO_ONE = 1e-2, 1e-36
_MOST_PERIODS = 2**10
# A series of this many terms is exact to rounding where the rate times the step is within reach.
_MOST_SQUARINGS, _TERMS, _REACH = 46, 32, 4
_BLOCK = 16


class _Scaled(NamedTuple):
    columns: Matrix
    logs: Vector
    """Of the factors that the columns are to be multiplied by."""
    was_faint: Flag
    """Whether an entry has been so small that a rough solution would raise it."""


def by_floquet(invasion: Invasion, rough: Flag, dfe: DiseaseFreeState) -> Solution:
    """The logarithm of the leading eigenvalue of the map over one period, per unit of time."""
    period, infected = invasion.period, invasion.model.infected
    assert period is not None
    tolerance = step_tolerance(rough)
    if invasion.is_steady:
        orbit, invasion = dfe, invasion.held_at(dfe.state)
    else:
        orbit = periodic_orbit(invasion, dfe, period, tolerance)

    units = underflow.faintest() * jnp.eye(invasion.size)
    starts = jnp.concatenate([jnp.tile(orbit.state, (invasion.size, 1)), units], axis=1)
    ends = flow_map(invasion.model, starts, period, tolerance, jnp.logical_not(rough))
    logs = underflow.log_scale(ends.exponents[0] - underflow.BOTTOMLESS)
    columns = states_of(ends, infected).T / underflow.faintest()
    columns *= jnp.exp(logs - logs.max())
    size = jax.lax.stop_gradient(columns.max())
    multiplier, error, repeated = leading_eigenvalue(columns / size)

    floor = (orbit.precision + tolerance) * invasion.rate_scale(orbit.state)
    floor += (error / multiplier + 16 * tolerance) / period
    faults = orbit.faults | of_paths(ends.status, ends.limited, len(invasion.uninfected))
    faults |= flag(repeated, Fault.REPEATED) | flag(columns == 0, Fault.UNDERFLOW)
    return Solution((jnp.log(multiplier * size) + logs.max()) / period, floor, faults, dfe)


def by_exponentials(invasion: Invasion, rough: Flag) -> Solution:
    """The same for rates that are constant between the switches of a schedule, however fast."""
    schedule, dfe = schedule_of(invasion.model), equilibrium(invasion)
    assert schedule is not None
    assert schedule.period is not None
    matrices, limits = invasion.matrices(dfe.state), jnp.finfo(dfe.state.dtype)
    units = rough_pair(jnp.abs(matrices).mean(0))[1]
    units = jnp.where(units > limits.tiny**0.5, units, 1)
    matrices *= units / units[:, None]

    def sojourn(product: _Scaled, exponential: _Scaled) -> tuple[_Scaled, None]:
        return _product(exponential, product, rough), None

    stays = _exponentials(matrices, schedule.regimes, schedule.durations(), rough)

    identity = _Scaled(jnp.eye(len(units)), jnp.zeros(len(units)), jnp.array(False))
    (columns, logs, was_faint), _ = jax.lax.scan(sojourn, identity, stays)
    monodromy = columns * jnp.exp(logs - logs.max())
    multiplier, error, repeated = leading_eigenvalue(monodromy, tries_powers=len(units) > 8)
    floor = (error / multiplier + 16 * limits.eps * len(schedule.regimes)) / schedule.period
    gross = invasion.matrices(dfe.state, gross=True)
    floor += 4 * dfe.precision * jax.vmap(rough_pair)(gross)[0].max()
    faults = dfe.faults | flag(repeated, Fault.REPEATED) | flag(columns == 0, Fault.UNDERFLOW)
    value = (jnp.log(multiplier) + logs.max()) / schedule.period
    return Solution(value, floor, faults, dfe, is_final=~was_faint)


def _exponentials(
    matrices: RegimeMatrices, regimes: Int[Array, " stays"], durations: Vector, rough: Flag
) -> _Scaled:
    """Each stay's, by scaling and squaring. With no subtraction, tiny entries keep their digits."""
    fixed, identity = jax.lax.stop_gradient(matrices), jnp.eye(matrices.shape[1])
    shifts = jnp.diagonal(fixed, axis1=1, axis2=2).min(1)
    shifted = matrices - shifts[:, None, None] * identity
    # An eigenvalue measures the size whatever the units of the compartments.
    sizes = jax.vmap(rough_pair)(shifted)[0]
    reaches = sizes[regimes] * jax.lax.stop_gradient(durations)
    squarings = jnp.clip(jnp.frexp(reaches / _REACH)[1], 0, _MOST_SQUARINGS)
    lengths = durations / 2.0**squarings

    series = _series(shifted, regimes, lengths)

    @jax.checkpoint
    def square(powers: _Scaled, count: Count) -> tuple[_Scaled, None]:
        def squared(power: _Scaled, wanted: Count) -> _Scaled:
            return select(count < wanted, _product(power, power, rough), power)

        is_wanted = linalg.any_in_batch(count < squarings)
        return jax.lax.cond(is_wanted, jax.vmap(squared), lambda x, _: x, powers, squarings), None

    start = _Scaled(series, jnp.zeros(series.shape[:2]), jnp.zeros(len(series), bool))
    powers, _ = jax.lax.scan(square, start, jnp.arange(_MOST_SQUARINGS))
    return powers._replace(logs=powers.logs + (shifts[regimes] * durations)[:, None])


def _series(
    matrices: RegimeMatrices, regimes: Int[Array, " stays"], lengths: Vector
) -> Float[Array, "stays n n"]:
    """The Taylor series of each stay's exponential, by Horner's rule on blocks of terms."""
    size, orders = matrices.shape[1], np.arange(1, _BLOCK + 1)
    # The first block of a regime's series is made once, for the longest of its steps.
    is_in = regimes == jnp.arange(len(matrices))[:, None]
    units = jnp.max(is_in * jax.lax.stop_gradient(lengths), 1)
    terms = _taylor_terms(matrices * units[:, None, None], _BLOCK)
    shares = lengths / jnp.where(units > 0, units, 1)[regimes]
    weights = jnp.cumprod(jnp.broadcast_to(shares, (_BLOCK, len(shares))), 0)
    last = weights[-1, :, None, None] * terms[regimes, -1]

    # An entry that only a long chain of compartments leads to begins that many terms later.
    earlier = np.arange(0, _TERMS + size, _BLOCK)[:, None]
    factors = jnp.asarray(np.cumprod(orders / (earlier + orders), 1), float)
    heads = jnp.einsum(
        "bnks,knij->bsij", (factors[:, :, None] * weights)[:, :, None] * is_in, terms
    )
    tail = heads[-1]
    for at in reversed(range(len(heads) - 1)):
        tail = heads[at] + factors[at, -1] * (last @ tail)
    return jnp.eye(size) + tail


def _taylor_terms(matrices: RegimeMatrices, count: int) -> Float[Array, "regimes count n n"]:
    """Aⁿ / n! from n = 1 on. The last so far times the others doubles their number."""
    terms = matrices[:, None]
    while (known := terms.shape[1]) < count:
        orders = np.arange(1, min(known, count - known) + 1)
        factors = jnp.asarray(np.cumprod(orders / (known + orders)), float)[:, None, None]
        more = jnp.einsum("knij,kjl->knil", factors * terms[:, : len(orders)], terms[:, -1])
        terms = jnp.concatenate([terms, more], 1)
    return terms


def _product(left: _Scaled, right: _Scaled, rough: Flag) -> _Scaled:
    logs = left.logs[:, None] - left.logs.max()
    # It only sets a scale, so binary exponents serve, and cost far less than logarithms.
    exponents = jnp.frexp(jax.lax.stop_gradient(right.columns))[1]
    top = jnp.where(right.columns == 0, -jnp.inf, logs + np.log(2) * exponents)
    top = jax.lax.stop_gradient(top.max(0))
    limits = jnp.finfo(top.dtype)
    # The bound acts only where the entry is zero, and keeps it so.
    weights = jnp.exp(jnp.minimum(logs - top, -np.log(limits.tiny)))
    product = left.columns @ (right.columns * weights)
    sizes = jax.lax.stop_gradient(product.max(0))
    product /= sizes
    # Raising the smallest entries shows whether any that underflow would have mattered.
    least = limits.tiny**0.75 * (jnp.sign(left.columns) @ jnp.sign(right.columns) > 0)
    return _Scaled(
        product + rough * least,
        right.logs + left.logs.max() + (top + jnp.log(sizes)),
        left.was_faint | right.was_faint | jnp.any(limits.eps * jnp.abs(product) < 4 * least),
    )


def step_tolerance(rough: Flag | bool = False) -> Scalar:
    """The relative error allowed in each step of `flow_map`."""
    return jnp.where(rough, *((1e-5, 1e-6) if is_single() else (1e-10, 1e-12))).astype(float)


def flow_map(
    model: Model,
    starts: Float[Array, "paths n"],
    duration: Scalar,
    tolerance: Scalar,
    holds_shares: Flag | None = None,
) -> Path:
    """The ends of a model without randomness, from each row of `starts` at time zero.

    `holds_shares` is for a linearised model, whose infected are rescaled however far they grow.
    """
    zero = jnp.zeros(())
    stepper = replaced(choose_stepper(model, zero, duration), tolerance=tolerance)
    engine = Engine(model, stepper, jnp.int32(_MOST_STEPS), holds_shares=holds_shares)
    streams = jax.vmap(as_stream(0).child)(jnp.arange(len(starts)))
    amounts = jax.vmap(model.equations.named)(starts)
    start = jax.vmap(lambda stream, own: engine.start(stream, zero, own, resumes=True))
    paths = start(streams, amounts)
    paths = infinitesimal(paths, () if holds_shares is None else range(len(paths.exponents)))
    return engine.advance(paths, streams, OutputInterval(0, duration, duration))


def end_state(model: Model, paths: Path) -> Vector:
    """The state of the first of these paths."""
    return states_of(paths, model.state_names)[0]


def states_of(paths: Path, names: Sequence[str]) -> Float[Array, "paths entries"]:
    """The stored amounts of some compartments, as a vector for each path."""
    count, amounts = len(paths.steps), paths.state.amounts
    return jnp.hstack([jnp.zeros((count, 0)), *(amounts[n].reshape(count, -1) for n in names)])


def infinitesimal(paths: Path, groups: Container[int]) -> Path:
    """The paths with these rescaled groups made so small that no growth lets them matter."""
    exponents = (x + underflow.BOTTOMLESS * (at in groups) for at, x in enumerate(paths.exponents))
    return paths._replace(exponents=tuple(exponents))


def periodic_orbit(
    invasion: Invasion, dfe: DiseaseFreeState, period: Scalar, tolerance: Scalar
) -> DiseaseFreeState:
    """Newton's method on the map over one period, from a state that the start leads to."""
    model, structure = invasion.disease_free, invasion.structure
    # A total that the year keeps may still swing within it, so it is taken from the start.
    start, guess = invasion.start, first_state(invasion, dfe)
    guess += dfe.conserved @ (start - guess)
    if not structure.affine:
        near = _approach(*stop_gradient((model, guess, dfe.conserved, period)))
        guess = near + (start - jax.lax.stop_gradient(start))

    def newton(state: Vector, _: None) -> tuple[Vector, _Step]:
        step = _newton_step(model, state, dfe.conserved, period, tolerance)
        state = state + step.shift
        state -= jax.lax.stop_gradient(jnp.minimum(state, 0))
        return state, jax.lax.stop_gradient(step)

    state, steps = jax.lax.scan(newton, guess, length=2 if structure.affine else 8)
    last: _Step = jax.tree.map(lambda leaf: leaf[-1], steps)
    fixed, start, guess = jax.lax.stop_gradient((state, start, guess))
    precision = relative_error(last.error, fixed, start)
    unsettled = ~(precision < 1e-2) | (last.multiplier > 1 + 100 * tolerance)
    if structure.affine:
        faults = dfe.faults | flag(unsettled & structure.smooth_at_zero, Fault.UNBOUNDED)
    else:
        # The averaged flows say nothing of whether this orbit exists, or is the one reached.
        faults = dfe.faults & ~int(Fault.UNSETTLED | Fault.DIED_OUT | Fault.NOT_FINITE)
        unsettled |= relative_error(jnp.abs(fixed - guess), fixed, start) > 10 * _NEAR
    for group in structure.residents:
        # The depth of a trough decides when the population returns, and it must not underflow.
        inside = np.flatnonzero(np.isin(invasion.names, group))
        unsettled |= last.error[inside].sum() > 1e-2 * fixed[inside].sum() + _NO_ONE
        lost = (fixed[inside].sum() == 0) & jnp.all(last.monodromy[np.ix_(inside, inside)] == 0)
        unsettled |= lost & (start[inside].sum() > 0)
    if model.equations.events:
        # Flows stand in for events only roughly, so what they conserve or let grow is in doubt.
        leak = jnp.abs(dfe.conserved @ (last.end - fixed))
        unsettled |= relative_error(leak, fixed, start) > 1e3 * tolerance
        unsettled |= faults & int(Fault.UNBOUNDED) != 0
        faults &= ~int(Fault.UNBOUNDED)
    faults &= ~int(Fault.LIMITED)
    faults |= flag(unsettled, Fault.UNSETTLED) | check_extinction(stop_gradient(invasion), fixed)
    return DiseaseFreeState(state, dfe.conserved, precision, faults | last.faults)


class _Step(NamedTuple):
    end: Vector
    shift: Vector
    """From the beginning to where Newton's method puts the orbit."""
    error: Vector
    monodromy: Matrix
    multiplier: Scalar
    steps: Count
    faults: Faults


def _newton_step(
    model: Model, state: Vector, conserved: Matrix, duration: Scalar, tolerance: Scalar
) -> _Step:
    def advance(state: Vector) -> tuple[Vector, tuple[Vector, Count, Faults]]:
        path = flow_map(model, state[None], duration, tolerance)
        end = end_state(model, path)
        return end, (
            end,
            path.steps[0],
            of_paths(path.status, path.limited, len(model.state_names)),
        )

    monodromy, (end, steps, faults) = jax.jacfwd(advance, has_aux=True)(state)
    inverse = linalg.inverse(jnp.eye(len(state)) - monodromy + conserved)
    shift = inverse @ (end - state)
    error = jnp.abs(shift) + 16 * jnp.finfo(state.dtype).eps * jnp.abs(inverse) @ state
    multiplier = jnp.abs(linalg.eigenvalues(monodromy)).max()
    return _Step(end, shift, error, monodromy, multiplier, steps, faults)


def _approach(model: Model, start: Vector, conserved: Matrix, period: Scalar) -> Vector:
    """Follow the flows for ever more periods, until they are near a stable orbit."""

    def advance(carry: tuple[Vector, Scalar, Flag]) -> tuple[Vector, Scalar, Flag]:
        state, periods, _ = carry
        step = _newton_step(model, state, conserved, periods * period, jnp.array(1e-6, float))
        near = relative_error(jnp.abs(state + step.shift - step.end), step.end, start) < _NEAR
        near &= relative_error(jnp.abs(step.shift), step.end, start) < 10 * _NEAR
        failed = is_refused(step.faults) | (step.steps > _MOST_STEPS // 8)
        done = (near & (step.multiplier < 1.001)) | failed | (periods >= _MOST_PERIODS)
        return step.end, 2 * periods, done

    first = start, jnp.ones(()), jnp.array(False)
    return jax.lax.while_loop(lambda carry: ~carry[2], advance, first)[0]
