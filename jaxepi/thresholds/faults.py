"""The reasons, found while computing, for which λ is not defined or cannot be had."""

import enum
import warnings
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from .._numerics.types import Flag
from ..checks import concrete
from ..errors import AccuracyWarning, LimitWarning, ThresholdError
from ..model.periodicity import NOT_PERIODIC
from ..solvers.base import Status
from ..solvers.flux_limiter import NOT_LIMITED
from .shapes import Faults

T = TypeVar("T")
A = TypeVar("A", Array, np.ndarray)


class Fault(enum.IntFlag):
    """In order of precedence, since an early fault often causes later ones."""

    NOT_PERIODIC = enum.auto()
    NOT_LINEAR = enum.auto()
    UNRELATED_PERIODS = enum.auto()
    SHORT_PULSE = enum.auto()
    UNBOUNDED = enum.auto()
    WANDERING = enum.auto()
    UNSETTLED = enum.auto()
    DIED_OUT = enum.auto()
    PATH_DEPENDENT = enum.auto()
    NOT_COMMON = enum.auto()
    LEFT_TO_CHANCE = enum.auto()
    DRIFTING = enum.auto()
    NEGATIVE_RATE = enum.auto()
    TOO_FAST = enum.auto()
    FAILED_PATH = enum.auto()
    NOT_FINITE = enum.auto()
    NOT_DIFFERENTIABLE = enum.auto()
    SELF_SUSTAINING = enum.auto()
    LIMITED = enum.auto()
    UNDERFLOW = enum.auto()
    """This and the one before are only warned of."""
    REPEATED = enum.auto()
    """Of the leading eigenvalue. It matters only to a derivative."""
    NO_EIGENVECTOR = enum.auto()
    TIED = enum.auto()
    """Of groups along an axis. A sensitivity warns of it."""


OF_EQUILIBRIUM = int(Fault.UNSETTLED | Fault.DIED_OUT | Fault.PATH_DEPENDENT | Fault.NOT_COMMON)
"""Those of a disease-free process that is not at the equilibrium of its averaged flows."""

_OF_METHOD = OF_EQUILIBRIUM | Fault.NOT_LINEAR | Fault.UNRELATED_PERIODS | Fault.SHORT_PULSE
_ADVICE = 'Use method="time-average", which "auto" falls back on outside jit and vmap.'
_LIMITED = (
    "Without the disease, a flow or a noise term would make a compartment negative. λ is for the "
    "model in which it is limited to what the compartment holds. Simulate with no infected to see "
    "where."
)
_UNDERFLOW = (
    "The error of λ is wide because an infected compartment underflows relative to the others, "
    "and may later catch up. Float64 has eight times the range of exponents: call "
    'jax.config.update("jax_enable_x64", True) before making the model.'
)

_MESSAGES = {
    Fault.NOT_PERIODIC: NOT_PERIODIC,
    Fault.NOT_LINEAR: (
        "This method linearises the rates at the disease-free state, but one is not "
        "differentiable there. Examples are X * Y / (X + Y), and a function with a kink at zero. "
        f"{_ADVICE}"
    ),
    Fault.UNRELATED_PERIODS: (
        "The longest of the periods of the model, its Schedule and its events is not a multiple of "
        f"the others. {_ADVICE}"
    ),
    Fault.SHORT_PULSE: (
        "A rate has a pulse that is so short that sampling the rate over time may miss it. "
        f"{_ADVICE}"
    ),
    Fault.UNBOUNDED: (
        "λ is not defined: without the disease, the population grows without bound, or a variable "
        "does. Add deaths, a carrying capacity, or a drift back to a mean."
    ),
    Fault.WANDERING: (
        "λ is not defined: the disease-free population has no stationary distribution, because "
        "noise or switching changes a total that nothing restores. Add births and deaths, or put "
        "the noise along a flow. A variable needs a drift back to a mean."
    ),
    Fault.UNSETTLED: (
        "Without the disease, the population does not settle to a stable state, or to a cycle with "
        f"the period of its rates. {_ADVICE}"
    ),
    Fault.DIED_OUT: (
        "Without the disease, a population dies out, and a rate depends on the proportions within "
        f"it. {_ADVICE}"
    ),
    Fault.PATH_DEPENDENT: (
        "Without the disease, the long-run state of this population depends on the path that it "
        f"takes. {_ADVICE}"
    ),
    Fault.NOT_COMMON: (
        "With these parameters, the disease-free state is not as this method assumes: it moves "
        f"with the regime or the noise, or a compartment with no inflow does not empty. {_ADVICE}"
    ),
    Fault.LEFT_TO_CHANCE: (
        "λ is not one number: without the disease, the long-run state of this closed population "
        "depends on the random path that it takes. Simulate it with no infected, and start from a "
        "state that it reaches."
    ),
    Fault.DRIFTING: (
        "The growth rate was still drifting after some 400,000 steps: without the disease, the "
        "population changes far more slowly than the fastest rate, or never settles. Start it "
        "nearer to where it ends up. If it cycles almost in step with the seasons, "
        'method="monte-carlo" gives the mean over their phases.'
    ),
    Fault.NEGATIVE_RATE: "λ is not defined: a flow has a negative rate in the disease-free state.",
    Fault.TOO_FAST: (
        "The model is too stiff to integrate for as long as λ needs: a rate is too fast, or grows "
        "without bound. Replace a stage that is over in an instant by a direct flow."
    ),
    Fault.FAILED_PATH: (
        "A path of the disease-free process failed: a rate turned negative, or a rate or a "
        "population was not finite. Simulate the model with its infected set to zero to see where."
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
    Fault.NO_EIGENVECTOR: (
        "The long-run spread of the infected over the groups (the dominant eigenvector) was not "
        "found. That happens when they are carried one way along a long chain, so that an "
        "outbreak grows for a time and is then washed out. Merge groups until there are at most "
        "64 infected entries."
    ),
}


def flag(happened: Flag | bool, fault: Fault) -> Faults:
    """The fault as bits, if any of `happened` is true."""
    return jnp.where(jnp.any(happened), jnp.int32(fault), jnp.int32(0))


def of_paths(status: Int[Array, " paths"], limited: Int[Array, "..."], uninfected: int) -> Faults:
    """The faults of paths of a model whose first `uninfected` compartments are the uninfected."""
    return (
        flag(status == Status.OUT_OF_STEPS, Fault.TOO_FAST)
        | flag(status != Status.ARRIVED, Fault.FAILED_PATH)
        | flag((limited != NOT_LIMITED) & (limited < uninfected), Fault.LIMITED)
    )


def is_refused(faults: Int[A, "..."]) -> Bool[A, "..."]:
    """Whether there is a fault that rules out a value."""
    harmless = Fault.LIMITED | Fault.UNDERFLOW | Fault.REPEATED | Fault.TIED
    return (faults & ~int(harmless)).astype(bool)


def of_method(faults: Int[A, "..."]) -> Int[A, "..."]:
    """The first fault, if it is one that a method with fewer assumptions avoids, and else zero."""
    return faults & -faults & int(_OF_METHOD)


def is_of_method(faults: Faults | int) -> bool:
    """Whether there is known to be such a fault."""
    known = concrete(faults)
    return known is not None and bool(of_method(known))


def raise_faults(result: T, faults: Faults | int) -> T:
    """Return `result`, or raise the first fault whose bit is set."""
    if (known := concrete(faults)) is None:
        first = jnp.argmax(faults & jnp.array(list(_MESSAGES), jnp.int32) != 0)
        refused = is_refused(jnp.asarray(faults))
        return eqx.branched_error_if(result, refused, first, list(_MESSAGES.values()))
    if not known:
        return result
    if is_refused(known):
        raise ThresholdError(describe(int(known)))
    if known & int(Fault.LIMITED):
        warnings.warn(_LIMITED, LimitWarning, stacklevel=3)
    if known & int(Fault.UNDERFLOW):
        warnings.warn(_UNDERFLOW, AccuracyWarning, stacklevel=3)
    return result


def describe(faults: int) -> str:
    """The message of the first fault whose bit is set."""
    return next(message for fault, message in _MESSAGES.items() if faults & fault)
