"""Gives the copies of a particle different futures in the environment.

A path knows when its sojourn will end, so copies would all switch at the same moment, and a filter
would follow a slow environment badly. No report has depended on that moment yet, so it can be drawn
again from its distribution given the past.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.random import Purpose, Stream, exponential
from .._numerics.summation import Countdown
from .._numerics.types import Scalar
from ..environments import AbstractEnvironment, Filtered, Markov, SemiMarkov, pick
from .particles import Particles


class Rejuvenation(NamedTuple):
    """The rules for one particle. By default nothing is drawn again, and no age is kept."""

    renewed: Callable[[Particles, Stream], Particles] = lambda one, _: one
    """The particle, with the rest of its sojourn drawn again."""
    age: Callable[[Particles, Particles, Stream, Scalar], Scalar] = lambda before, *_: before.ages
    """That of its sojourn, from the particle before and after an interval, on this stream."""


def rejuvenation_in(environment: AbstractEnvironment | None) -> Rejuvenation:
    """The rules that suit an environment."""
    match environment:
        case Filtered(markov=markov):
            return rejuvenation_in(markov)
        case Markov() if environment.size > 1:
            return Rejuvenation(partial(_memoryless, environment))
        case SemiMarkov():
            return Rejuvenation(partial(_metropolis, environment), partial(_age, environment))
    return Rejuvenation()


def _memoryless(environment: Markov, one: Particles, stream: Stream) -> Particles:
    word, _ = stream.words(Purpose.SWITCH, 0)
    mean = pick(environment.mean_holding(), one.paths.environment.regime)
    return _switching_in(exponential(word) * mean, one)


def _metropolis(environment: SemiMarkov, one: Particles, stream: Stream) -> Particles:
    """Propose a whole sojourn, and accept it if it would still be under way."""
    now = one.paths.environment
    length = environment.sojourn_length(stream, now.sojourn, now.regime)
    return _switching_in(
        jnp.where(length > one.ages, length - one.ages, now.until_switch.left), one
    )


def _age(
    environment: SemiMarkov, before: Particles, after: Particles, stream: Stream, duration: Scalar
) -> Scalar:
    now = after.paths.environment
    switched = now.sojourn != before.paths.environment.sojourn
    length = environment.sojourn_length(stream, now.sojourn, now.regime)
    return jnp.where(switched, length - now.until_switch.left, before.ages + duration)


def _switching_in(wait: Scalar, one: Particles) -> Particles:
    state = one.paths.environment._replace(until_switch=Countdown.of(wait))
    return one._replace(paths=one.paths._replace(environment=state))
