"""The reasons, found while computing, for which λ is not defined or cannot be had."""

import enum
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..checks import concrete
from ..errors import ThresholdError
from ..model.periodicity import NOT_PERIODIC

T = TypeVar("T")


class Fault(enum.IntFlag):
    """In order of precedence, since an early fault often causes later ones."""

    NOT_PERIODIC = enum.auto()
    UNRELATED_PERIODS = enum.auto()
    UNBOUNDED = enum.auto()
    WANDERING = enum.auto()
    UNSETTLED = enum.auto()
    PATH_DEPENDENT = enum.auto()
    NOT_COMMON = enum.auto()
    NEGATIVE_RATE = enum.auto()
    FAILED_PATH = enum.auto()
    NOT_FINITE = enum.auto()
    NOT_DIFFERENTIABLE = enum.auto()
    SELF_SUSTAINING = enum.auto()


_MESSAGES = {
    Fault.NOT_PERIODIC: NOT_PERIODIC,
    Fault.UNRELATED_PERIODS: (
        "The model and its Schedule repeat with unrelated periods. Make one a whole multiple of "
        "the other."
    ),
    Fault.UNBOUNDED: (
        "λ is not defined: without the disease, the population grows without bound. Add deaths, "
        "or a carrying capacity."
    ),
    Fault.WANDERING: (
        "λ is not defined: without the disease, noise or switching changes a total that nothing "
        "restores, so the population has no stationary state. Add births and deaths, or put the "
        "noise along a flow."
    ),
    Fault.UNSETTLED: (
        "Without the disease, the population does not settle to a stable state. If it cycles, use "
        'method="monte-carlo".'
    ),
    Fault.PATH_DEPENDENT: (
        "Without the disease, where this closed population ends up depends on the way there, and "
        "so does λ. Simulate it with no infected, and start from the state that it reaches."
    ),
    Fault.NOT_COMMON: (
        "This method needs the compartments that receive nothing in the disease-free state to "
        'empty, and with these parameters one does not. Use method="monte-carlo".'
    ),
    Fault.NEGATIVE_RATE: "λ is not defined: a flow has a negative rate in the disease-free state.",
    Fault.FAILED_PATH: (
        "A path of the disease-free process failed: a rate turned negative, was not finite, or was "
        "far faster than expected. Simulate the model with its infected set to zero to see where."
    ),
    Fault.NOT_FINITE: (
        "λ is not finite: in the disease-free state a rate is undefined, such as 0/0 in a "
        "population that has died out."
    ),
    Fault.NOT_DIFFERENTIABLE: (
        "λ has no finite derivative here, as where two growth rates meet or a square root is zero."
    ),
    Fault.SELF_SUSTAINING: (
        "R0 is infinite: the infected do not decline even without new infections. Check that each "
        "infected compartment has a way out, and that infections=, if given, lists every route."
    ),
}


def flag(happened: Any, fault: Fault) -> Array:
    """The fault as bits, if any of `happened` is true."""
    return jnp.where(jnp.any(happened), jnp.int32(fault), jnp.int32(0))


def refuse_faults(result: T, faults: Array) -> T:
    """Return `result`, or raise the first fault whose bit is set."""
    if (known := concrete(faults)) is None:
        first = jnp.argmax(faults & jnp.array(list(_MESSAGES), jnp.int32) != 0)
        return eqx.branched_error_if(result, faults != 0, first, list(_MESSAGES.values()))
    if known:
        raise ThresholdError(describe(int(known)))
    return result


def describe(faults: int) -> str:
    """The message of the first fault whose bit is set."""
    return next(message for fault, message in _MESSAGES.items() if faults & fault)
