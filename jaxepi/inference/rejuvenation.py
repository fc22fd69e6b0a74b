"""Gives the copies of a particle different futures in the environment.

A path knows when its spell will end, so copies would all switch at the same moment, and a filter
would follow a slow environment badly. No report has depended on that moment yet, so it can be drawn
again from its law given the past.
"""

import jax.numpy as jnp
from jax import Array

from .._numerics.random import Purpose, Stream, exponential
from .._numerics.summation import Countdown
from ..environments import AbstractEnvironment, Filtered, Markov, SemiMarkov, pick
from .particles import Particles


def aged(
    environment: AbstractEnvironment | None,
    before: Particles,
    after: Particles,
    stream: Stream,
    duration: Array,
) -> Particles:
    """One particle after a leg on this stream, with the age of its spell brought up to date."""
    if not isinstance(environment, SemiMarkov):
        return after
    path = after.paths
    switched = path.environment.sojourn != before.paths.environment.sojourn
    whole = environment.sojourn_length(
        stream, path.environment.sojourn, path.environment.regime, switched
    )
    age = jnp.where(switched, whole - path.environment.until_switch.left, before.ages + duration)
    return after._replace(ages=age)


def renewed(environment: AbstractEnvironment | None, one: Particles, stream: Stream) -> Particles:
    """One particle, with the rest of its spell drawn again."""
    path = one.paths
    environment = environment.markov if isinstance(environment, Filtered) else environment
    if isinstance(environment, Markov) and environment.size > 1:
        word, _ = stream.words(Purpose.SWITCH, 0)
        left = exponential(word) * pick(environment.mean_holding(), path.environment.regime)
    elif isinstance(environment, SemiMarkov):
        # A Metropolis step: propose a whole spell, and accept it if it would still be under way.
        whole = environment.sojourn_length(
            stream, path.environment.sojourn, path.environment.regime, jnp.array(True)
        )
        left = jnp.where(whole > one.ages, whole - one.ages, path.environment.until_switch.left)
    else:
        return one
    state = path.environment._replace(until_switch=Countdown.of(left))
    return one._replace(paths=path._replace(environment=state))
