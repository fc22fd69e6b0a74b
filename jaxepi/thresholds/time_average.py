"""λ as it is defined: the growth of the infected along paths from the declared start.

Paths are followed for rounds of doubling length. Within a round, growth is averaged with weights
that fade smoothly to zero at both ends, so that on a cycle of any period the error falls faster
than any power of the length (Das and Yorke 2018, Nonlinearity 31, 491).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import is_single
from ..environments import Schedule
from ..model import Model
from ..model.symbols import mentions, symbols_of
from ..modules import frozen, replaced
from ..simulation import underflow
from ..simulation.layout import layout_of
from ..simulation.path import Engine, Path, Status, select
from ..simulation.planning import choose_stepper
from ..simulation.step_size import fastest_in_any_regime, power_of_two_below
from ..simulation.terms import State
from ..streams import Stream
from .equilibrium import equilibrium
from .faults import Fault, flag, of_paths
from .floquet import step_tolerance
from .invasion import Invasion, Solution

_LEGS, _ROUNDS = 256, 20
_MOST_STEPS = 400_000
# The steps that a random path takes at least, so that a slow drift can show above its noise.
_FEWEST_RANDOM_STEPS = 20_000


class Average(NamedTuple):
    """The growth rate of each path."""

    latest: Array
    earlier: Array
    """The same in the round before."""
    floor: Array
    """What a longer run might still change, if the rounds had not come to agree."""
    faults: Array


class _Progress(NamedTuple):
    paths: Path
    time: Array
    rates: Array
    """Of each path in the last five rounds, latest first."""
    rounds: Array
    settled: Array
    done: Array
    faults: Array


def is_random(model: Model) -> bool:
    """Whether the paths of a model differ."""
    by_chance = model.switches and not isinstance(model.environment, Schedule)
    return by_chance or bool(model.equations.noise)


def by_time_average(invasion: Invasion, rough: Array, stream: Stream) -> Solution:
    """λ without randomness. The `rough` value is from the round before the last."""
    start = jnp.array(invasion.background.initial_values, float)
    model, tolerance = seeded(invasion.magnified()), step_tolerance(rough)
    zero, scale = jnp.zeros(()), invasion.rate_scale(start)
    stepper = choose_stepper(model, zero, _LEGS * first_leg(model) * 2**_ROUNDS)
    stepper = replaced(
        stepper, tolerance=tolerance, dt=jnp.minimum(stepper.dt, _LEGS * first_leg(model))
    )
    found = time_average(Engine(model, stepper, jnp.int32(0)), stream, 1, 100 * tolerance * scale)
    value = jnp.where(rough, found.earlier, found.latest)[0]
    rest = equilibrium(frozen(invasion))
    faults = found.faults | rest.faults & int(Fault.UNBOUNDED)
    return Solution(
        value, found.floor + 100 * tolerance * scale, faults, rest._replace(state=start)
    )


def seeded(model: Model) -> Model:
    """The model with a trace of every infected compartment, in about the declared proportions."""
    amounts = jax.lax.stop_gradient(jnp.stack([model.initial[name] for name in model.infected]))
    shares = amounts / jnp.where(amounts.sum() > 0, amounts.sum(), 1) + 1e-3
    initial = model.initial | dict(zip(model.infected, shares * underflow.faintest(), strict=True))
    return replaced(model, initial_values=tuple(initial.values()))


def first_leg(model: Model) -> Array:
    """The time scale of the fastest rate at the start, as a period times a power of two."""
    fixed = frozen(model)
    fastest = fastest_in_any_regime(fixed, jnp.zeros(()), State(fixed.initial, {}))
    schedule = model.environment.period if isinstance(model.environment, Schedule) else None
    periods = [period for period in (model.period, schedule) if period is not None]
    unit = periods[0] if periods else jnp.ones(())
    shortest = 1 / jnp.where(fastest > 0, fastest, 1) / unit
    return unit * power_of_two_below(jnp.clip(shortest, 2**-6, 2**6) if periods else shortest)


def time_average(
    engine: Engine, stream: Stream, count: int, tolerance: Array, after: Array | float = 0.0
) -> Average:
    """Follow `count` paths of a `seeded` model, until rounds that begin `after` a time agree."""
    model, layout = engine.model, layout_of(engine.model.equations)
    engine = replaced(engine, max_steps=jnp.int32(4 * _MOST_STEPS))
    infected = [at for at, group in enumerate(layout.groups) if group[0] in model.infected]
    healthy = [name for name in model.compartments if name not in model.infected]
    watched = [n for n in healthy if mentions(model.equations.expressions, symbols_of([n]))]
    streams, leg = jax.vmap(stream.child)(jnp.arange(count)), first_leg(model)
    middles = (np.arange(_LEGS) + 0.5) / _LEGS
    weights = jax.nn.softmax(jnp.asarray(-1 / (middles * (1 - middles)), float))

    def growth(before: Path, path: Path, at: int) -> Array:
        totals = (sum(p.state.amounts[n] for n in layout.groups[at]) for p in (path, before))
        sunk = underflow.log_scale(path.depths[at] - before.depths[at])
        return jnp.log(jnp.divide(*totals)) + sunk

    def one_round(last: _Progress, number: Array) -> tuple[_Progress, None]:
        length = leg * 2.0**number

        def one_leg(carry: tuple[Path, Array], at: Array) -> tuple[tuple[Path, Array], tuple]:
            before, time = carry
            duration = jnp.where(last.done, 0, length)
            if model.period is not None and is_single():
                time = jnp.mod(time, model.period)  # Else the phase would lose its digits.
            path = engine.advance(before, streams, number * _LEGS + at, duration, time + duration)
            drift = log_amounts(model, path, watched) - log_amounts(model, before, watched)
            gains = jnp.stack([growth(before, path, at) for at in infected])
            return (path, time + duration), (gains, drift, path.limited)

        legs = jnp.arange(_LEGS)
        (paths, time), (gains, drifts, limited) = jax.lax.scan(
            one_leg, (last.paths, last.time), legs
        )
        rates = jnp.tensordot(weights, gains, 1) / length
        rates = jnp.concatenate([rates[jnp.argmax(rates.mean(1))][None], last.rates[:-1]])

        # Each population must have stopped changing, or be vanishing fast.
        drift = _LEGS * jnp.tensordot(weights, drifts, 1)
        settled = jnp.all((_beyond_chance(drift) < 1e-3) | (drift.mean(0) < -10))
        settled &= _beyond_chance(frozen(rates[0] - rates[1])) <= tolerance
        steps, began = paths.steps.max(), leg * _LEGS * (2.0**number - 1)
        settled &= (number > 1) & (began >= 3 * after)
        enough = (settled & (steps >= _FEWEST_RANDOM_STEPS * (count > 1))) | (
            steps > _MOST_STEPS / 2
        )
        faults = of_paths(paths.status, limited[-_LEGS // 2 :], len(healthy))
        new = _Progress(paths, time, rates, last.rounds + 1, settled, enough, faults)
        # A population may shrink or grow past the range of floats long after λ is known.
        failed = jnp.any(paths.status != Status.ARRIVED) | ~jnp.isfinite(rates[0]).all()
        kept = last._replace(
            done=jnp.array(True),
            faults=jnp.where(
                last.done | (last.rounds > 2), last.faults, faults | flag(failed, Fault.FAILED_PATH)
            ),
        )
        return select(last.done | failed, kept, new), None

    first = jax.vmap(engine.start, (0, None))(streams, jnp.zeros(()))
    depths = (
        depth + underflow.BOTTOMLESS * (at in infected) for at, depth in enumerate(first.depths)
    )
    no, none = jnp.array(False), jnp.int32(0)
    start = _Progress(
        first._replace(depths=tuple(depths)),
        jnp.zeros(()),
        jnp.zeros((5, count)),
        none,
        no,
        no,
        none,
    )
    end, _ = jax.lax.scan(one_round, start, jnp.arange(_ROUNDS))

    changes = -jnp.diff(frozen(end.rates), axis=0)
    means = changes.mean(1)
    # Changes that keep their sign and do not shrink are those of a drift with no end in sight.
    drifting = jnp.all((means[:-1] / means[1:] > 0.7) | (jnp.arange(3) + 3 > end.rounds))
    drifting &= ~end.settled & (_beyond_chance(changes[0]) > tolerance)
    drifting |= leg * _LEGS * (2.0 ** (end.rounds - 1) - 1) < after
    floor = jnp.where(end.settled, 0, 3 * jnp.maximum(jnp.abs(means[0]), jnp.abs(means[1]) / 2))
    failed = end.faults & int(Fault.FAILED_PATH) != 0
    return Average(*end.rates[:2], floor, end.faults | flag(drifting & ~failed, Fault.DRIFTING))


def log_amounts(model: Model, paths: Path, names: list[str] | tuple[str, ...]) -> Array:
    """The logarithm of each named compartment, shaped (paths, names). It is 0 for an empty one."""
    groups = [layout_of(model.equations).group_of(name) for name in names]
    logs = [
        underflow.true_logarithm(
            paths.state.amounts[name], None if at is None else paths.depths[at]
        )
        for name, at in zip(names, groups, strict=True)
    ]
    table = jnp.array(frozen(logs), float).reshape(len(names), len(paths.steps)).T
    return jnp.where(jnp.isfinite(table), table, 0)


def _beyond_chance(values: Array) -> Array:
    """How far the mean over paths is from zero, less what their spread explains."""
    chance = 4 * values.std(0) / max(len(values) - 1, 1) ** 0.5
    return jnp.maximum(jnp.abs(values.mean(0)) - chance, 0)
