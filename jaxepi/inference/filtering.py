"""One pass through the reports: of a particle filter, or of paths that have no randomness."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.random import Purpose, Stream, as_stream, normal, uniform
from ..simulation.failures import LastState
from ..solvers.base import Status, select
from .densities import Weighed
from .particles import Observer, Particles
from .rejuvenation import aged, renewed
from .reports import Stop


class Summary(NamedTuple):
    """What one stop shows."""

    term: Array
    """The log-density of its reports, given the earlier ones."""
    posterior: Array
    """The law of the regime, given those reports too."""
    mean: Array
    variance: Array
    """Of each observation, given the earlier reports."""
    effective: Array
    """The effective number of particles."""
    invalid: Array
    """For each observation, whether some particle gave it arguments that are not allowed."""


class Pass(NamedTuple):
    """The result of a pass."""

    summaries: Summary
    """With one row for each stop."""
    last: LastState
    """The particles at the first stop that one failed to reach, or else at the end."""
    points: Array | None


def exact_pass(observer: Observer, points: Array | None = None) -> Pass:
    """Follow one path, or one for each point. Each array has a first axis for those passes."""
    streams = _streams(as_stream(0), 1 if points is None else len(points))

    def interval(before: Particles, stop: Stop) -> tuple[Particles, Summary]:
        particles, laws = observer.weigh(observer.advance(before, streams, stop), stop)
        alone = jax.tree.map(lambda leaf: leaf[:, None], (laws, particles.paths))
        return particles, jax.vmap(lambda laws, paths: _summary(observer, laws, paths)[0])(*alone)

    end, summaries = jax.lax.scan(interval, observer.start(streams, points), observer.reports.stops)
    summaries = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), summaries)
    return Pass(summaries, jax.tree.map(lambda leaf: leaf[:, None], _state(end)), None)


def filter_pass(
    observer: Observer,
    stream: Stream,
    swarm: int | Array,
    wander: Array | None = None,
    whole: bool = True,
) -> Pass:
    """A bootstrap filter with so many particles, or with one at each point of a `swarm`.

    The points take a random walk, whose standard deviation over the whole pass is `wander`. Only a
    pass that is not compiled `whole` can be transformed.
    """
    count, points = (swarm, None) if isinstance(swarm, int) else (len(swarm), swarm)
    starting, moving, renewing, resampling, walking = map(stream.child, range(5))
    stops, unknowns = observer.reports.stops, observer.unknowns

    def walked(points: Array | None, number: Any, initial: bool) -> Array | None:
        if points is None or unknowns is None or wander is None:
            return points
        words, _ = walking.child(number).bits(*jnp.indices(points.shape))
        step = wander if initial else wander / len(stops.time) ** 0.5
        return points + jnp.where(np.equal(unknowns.is_initial, initial), step, 0) * normal(words)

    def age(before: Particles, after: Particles, stream: Stream, duration: Array) -> Particles:
        return aged(observer.model_at(after.points).environment, before, after, stream, duration)

    def renew(one: Particles, stream: Stream) -> Particles:
        return renewed(observer.model_at(one.points).environment, one, stream)

    def interval(
        carry: tuple[Particles, LastState], stop: Stop
    ) -> tuple[tuple[Particles, LastState], Summary]:
        particles = carry[0]._replace(
            points=walked(carry[0].points, stop.number + 1, initial=False)
        )
        particles = jax.vmap(renew)(particles, _streams(renewing.child(stop.number), count))
        streams = _streams(moving.child(stop.number), count)
        moved = observer.advance(particles, streams, stop, whole)
        particles = jax.vmap(age, (0, 0, 0, None))(particles, moved, streams, stop.duration)
        particles, laws = observer.weigh(particles, stop)
        summary, weights = _summary(observer, laws, particles.paths)
        parents = _parents(weights, uniform(resampling.words(Purpose.NOISE, stop.number)[0]))
        copies = jax.tree.map(
            lambda leaf: leaf.at[parents].get(mode="promise_in_bounds"), particles
        )
        return (copies, _first_failure(carry[1], particles)), summary

    particles = observer.start(_streams(starting, count), walked(points, 0, initial=True))
    (particles, last), summaries = jax.lax.scan(interval, (particles, _state(particles)), stops)
    return Pass(summaries, last, particles.points)


def _streams(stream: Stream, count: int) -> Stream:
    return stream.child(jnp.arange(count))


def _summary(observer: Observer, laws: Weighed, paths: Any) -> tuple[Summary, Array]:
    """Also the weights, which are equal if no particle is possible, so that a pass can go on."""
    logs = laws.log_density.sum(1)
    top = jax.lax.stop_gradient(logs.max())
    possible = top > -jnp.inf
    weights = jnp.exp(jnp.where(possible, logs - top, 0))
    total = weights.sum()
    weights, mean = weights / total, laws.mean.mean(0)
    regimes = jnp.arange(len(observer.engine.model.regimes))
    summary = Summary(
        term=top + jnp.log(total / len(logs)),
        posterior=jnp.where(paths.environment.regime[:, None] == regimes, weights[:, None], 0).sum(
            0
        ),
        mean=mean,
        variance=(laws.variance + (laws.mean - mean) ** 2).mean(0),
        effective=jnp.where(possible, 1 / (weights**2).sum(), 0),
        invalid=~laws.valid.all(0),
    )
    return summary, weights


def _parents(weights: Array, offset: Array) -> Array:
    """Systematic resampling: the particle under each tooth of an evenly spaced comb."""
    count, sums = len(weights), jnp.cumsum(weights)
    passed = jnp.ceil(count * (sums[:-1] / sums[-1]) - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[passed].add(1, mode="drop"))


def _state(particles: Particles) -> LastState:
    return jax.lax.stop_gradient(LastState.of(particles.paths))


def _first_failure(earlier: LastState, particles: Particles) -> LastState:
    return select(jnp.any(earlier.status != Status.ARRIVED), earlier, _state(particles))
