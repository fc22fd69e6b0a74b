"""Says why λ is not defined, where one look at the rates is enough."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sympy import Expr, Pow

from ..checks import refuse
from ..compiling import jit
from ..errors import ThresholdError
from ..model import Model
from ..model.symbols import Call, Choice, at_zero, symbols_in, symbols_of
from ..modules import frozen
from .invasion import disease_free_start
from .linearisation import NO_INFECTED, blocks, linearised

T = TypeVar("T")

_PHASES = 97
_MIXTURES = 8
_TINY = (2**-30, 2**-38)


def refuse_undefined(result: T, model: Model) -> T:
    """Return `result`, unless the model imports cases or has no linearisation."""
    if not model.infected:
        raise ThresholdError(NO_INFECTED)
    terms = [term for term, _ in linearised(model.equations)]
    imported, steep, nonlinear = _probe(model)

    def import_detail() -> str:
        term = terms[int(np.argmax(imported))]
        effect = "imports cases into" if term.target in model.infected else "takes cases from"
        return (
            f"λ is not defined: {term.text!r} {effect} the infected set even when that is empty, "
            "so the disease-free state is not kept. Remove the term, or add to infected every "
            "compartment that transmits."
        )

    def slope_detail() -> str:
        return (
            f"λ is not defined: {terms[int(np.argmax(steep))].text!r} has an infinite or undefined "
            "slope when the infected are zero, so a rare infection does not grow at an exponential "
            "rate. Use a rate that is proportional to the infected when they are few."
        )

    def sum_detail() -> str:
        return (
            f"λ cannot be found by linearising: however few the infected, "
            f"{terms[int(np.argmax(nonlinear))].text!r} is not a sum of one term for each infected "
            "compartment. Simulate from a tiny infection, and take the slope of run.log() instead."
        )

    message = "λ cannot be found by linearising: a rate is not linear however few the infected."
    result = refuse(result, nonlinear, message, ThresholdError, sum_detail)
    rates = [rate for block in blocks(model.equations) for rate in block.expressions]
    rates += [at_zero(term.rate, model.infected) for term in terms]
    if model.period is None and model.depends_on_time(rates):
        raise ThresholdError(
            "λ is not defined: the rates depend on t, but the model has no period. If they repeat, "
            "declare it, as in period=365."
        )
    message = "λ is not defined: cases are imported into the infected set."
    result = refuse(result, imported, message, ThresholdError, import_detail)
    message = "λ is not defined: a rate has an infinite slope when the infected are zero."
    return refuse(result, steep, message, ThresholdError, slope_detail)


@jit
def _probe(model: Model) -> tuple[Array, ...]:
    """For each term of the infected: is it not zero without them, too steep, or not linear?"""
    model = frozen(model)
    start = disease_free_start(model)
    total = sum(start.values())
    # A compartment that is empty now may fill later.
    state = {
        name: jnp.where(x > 0, x, jnp.where(total > 0, total, 1) / 100) for name, x in start.items()
    }
    times = jnp.zeros(1) if model.period is None else jnp.arange(_PHASES) * model.period / _PHASES
    terms = linearised(model.equations)

    def at(time: Array, regime: Array) -> tuple[Array, ...]:
        wanted = [at_zero(term.rate, model.infected) for term, _ in terms]
        wanted += [term.rate_in(model.infected) for term in terms]
        imported, linear = jnp.array(model.evaluate(wanted, time, state, regime)).reshape(2, -1)
        return (
            jnp.abs(imported) > 0,
            ~jnp.isfinite(linear),
            _not_additive(model, time, state, regime),
        )

    found = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(times, jnp.arange(len(model.regimes)))
    return tuple(each.any((0, 1)) for each in found)


def _not_additive(model: Model, time: Array, state: dict[str, Array], regime: Array) -> Array:
    """Which terms have a part of first order that their slopes miss, as X Y / (X + Y) has.

    What the slopes miss of a term of higher order shrinks with the infected, and this does not.
    """
    terms, infected = linearised(model.equations), model.infected
    mixed = [at for at, (term, _) in enumerate(terms) if _mixes(term.rate, frozenset(infected))]
    if not mixed:
        return jnp.zeros(len(terms), bool)

    def rates(expressions: list[Expr], amounts: Array) -> Array:
        given = state | dict(zip(infected, amounts, strict=True))
        return jnp.stack(model.evaluate(expressions, time, given, regime))

    def misses(shares: Array) -> Array:
        whole = functools.partial(rates, [terms[at].term.rate for at in mixed])
        # A derivative keeps its digits where a rate such as 1 − exp(−I) rounds to zero.
        slopes = jax.vmap(lambda size: jax.jvp(whole, (size * shares,), (shares,))[1])(
            jnp.array(_TINY)
        )
        linear = rates([terms[at].rate_in(infected) for at in mixed], shares)
        larger, smaller = slopes - linear
        matters = jnp.abs(smaller) > 1e-4 * jnp.abs(linear)
        return matters & (jnp.abs(larger - smaller) < 0.01 * jnp.abs(smaller))

    shares = 10 ** np.random.default_rng(0).uniform(-3, 0, (_MIXTURES, len(infected)))
    found = jax.vmap(misses)(jnp.asarray(shares, float)).any(0)
    return jnp.zeros(len(terms), bool).at[np.array(mixed)].set(found)


@functools.lru_cache(maxsize=2**12)
def _mixes(rate: Any, infected: frozenset[str]) -> bool:
    """Whether a rate has several infected compartments, and may not be smooth where they are 0."""
    if len(symbols_in(rate) & symbols_of(infected)) < 2:
        return False
    roots = (p.base for p in rate.atoms(Pow) if not (p.exp.is_integer and p.exp.is_positive))
    return bool(rate.atoms(Choice, Call)) or any(at_zero(base, infected) == 0 for base in roots)
