"""Says why λ is not defined, where one look at the rates is enough."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jaxtyping import Bool, Float
from sympy import Expr, Symbol

from .._backends.compiling import jit
from .._numerics.entries import any_entry
from .._numerics.types import Count, Flag, Scalar
from ..checks import error_if
from ..errors import ThresholdError
from ..expressions.draws import extremes
from ..expressions.indices import total
from ..expressions.symbols import (
    TIME,
    Covariate,
    at_zero,
    growth_order,
    magnitude,
    mentions,
    slope,
    symbols_of,
)
from ..model import Equations, Model, Term
from ..model.overdispersion import OVERDISPERSION
from ..model.periodicity import require_repeating_covariates
from ..model.rate_checks import keeps_sign
from ..model.terms import Event
from ..modules import stop_gradient
from ..simulation.actions import carry_out
from ..simulation.failures import EITHER_SIGN
from ..solvers.system import Amounts, State, System
from .events import as_flows, imports
from .invasion import disease_free_start, invasions
from .linearisation import (
    NO_INFECTED,
    blocks,
    kinked_terms,
    linearised,
    may_have_kink,
    overdraws,
    without_infected,
)
from .shapes import Infected

T = TypeVar("T")
_Flags = Bool[Array, " terms"]
_Rates = Callable[[list[Expr], Infected], Float[Array, " rates"]]

_PHASES = 97
_MIXTURES = 8
_TINY = (2**-30, 2**-38)


def refuse_undefined(model: Model) -> Model:
    """The model, unless it imports cases or has no linearisation."""
    if not model.infected:
        raise ThresholdError(NO_INFECTED)
    is_plain = _is_plain(model.equations)
    imported, steep, jumps = np.zeros((3, 0), bool) if is_plain else _probe(model)

    def import_detail() -> str:
        term = _terms(model.equations)[int(np.argmax(imported))]
        effect = "imports cases into" if term.target in model.infected else "takes cases from"
        return (
            f"λ is not defined: {term.text!r} {effect} the infected set even when that is empty, "
            "so there is no disease-free equilibrium. Remove the term, or add to infected every "
            "compartment that transmits."
        )

    def slope_detail() -> str:
        term = _terms(model.equations)[int(np.argmax(steep))]
        return (
            f"λ is not defined: {term.text!r} has an infinite or undefined "
            "slope when the infected are zero, so a rare infection does not grow at an exponential "
            "rate. Use a rate that is proportional to the infected when they are few."
        )

    def jump_detail() -> str:
        return (
            f"λ is not defined: {_may_jump(model.equations)[int(np.argmax(jumps))].text!r} jumps "
            "as soon as anyone is infected. Write the rate that holds while the infected are few. "
            "If it moves them, it must be proportional to them, as min(capacity, rate * I) is."
        )

    rates = _timed_rates(model.equations)
    require_repeating_covariates(model, rates, ThresholdError)
    if rates and model.period is None and model.depends_on_time(rates):
        raise ThresholdError(
            "λ is not defined: the rates depend on t, but the model has no period. If they repeat, "
            "declare it, as in period=365."
        )
    message = "λ is not defined: cases are imported into the infected set."
    result = error_if(model, imported, message, ThresholdError, import_detail)
    if any(block.variables or block.random_events for block in blocks(model.equations)):
        flags = _random_faults(model)
        for message in flags:
            result = error_if(result, flags[message], message, ThresholdError)
    if jumps.size:
        message = "λ is not defined: a rate jumps as soon as anyone is infected."
        result = error_if(result, jumps, message, ThresholdError, jump_detail)
    if model.equations.axes and kinked_terms(model.equations):
        message = (
            "λ cannot be computed: a rate is not linear in the infected even when they are few. "
            "Such rates, like X * Y / (X + Y), are supported only in a model without axes."
        )
        result = error_if(result, jit(missed_orders)(model)[0], message, ThresholdError)
    message = "λ is not defined: a rate has an infinite slope when the infected are zero."
    return error_if(result, steep, message, ThresholdError, slope_detail)


def _terms(equations: Equations) -> list[Term]:
    return [term for term, _ in linearised(equations)] + imports(equations)


@functools.lru_cache(maxsize=256)
def _timed_rates(equations: Equations) -> list[Expr]:
    """Those that read the time or a covariate when the infected are few."""
    rates = [rate for block in blocks(equations) for rate in block.expressions]
    rates += [at_zero(term.rate, equations.infected) for term in _terms(equations)]
    return [rate for rate in rates if rate.has(TIME, Covariate)]


@jit
def _random_faults(model: Model) -> dict[str, Flag]:
    """Each thing that could be amiss with a variable or a random event, and whether it is."""
    found: dict[str, Flag] = {}
    for block in (invasion.model for invasion in invasions(stop_gradient(model))):
        for message, flag in (*_without_stationary_law(block), *_bad_jumps(block)):
            found[message] = found.get(message, False) | flag
    return found


def _without_stationary_law(block: Model) -> Iterator[tuple[str, Flag]]:
    """A variable with a linear drift has one if that draws it back on average."""
    equations, random = block.equations, block.equations.random_events
    mean = as_flows(dataclasses.replace(equations, events=random))
    fixed = {n for e in equations.events if e.rate is None for a in e.actions for n in a.ends}
    for name in (n for n in equations.variables if n not in fixed and not block.axes):
        noise = [term.rate for term in equations.noise if name in term.ends]
        noise += [a.rate for event in random for a in event.actions if name in a.ends]
        reversion, moving = -slope(mean.drift(name), name), symbols_of(equations.state_names)
        is_own = not mentions([mean.drift(name)], moving - {Symbol(name)})
        if (
            noise
            and is_own
            and not mentions([reversion], moving)
            and growth_order(sympy.Add(*noise), [name]) < 1
        ):
            table = _at_trial_states(functools.partial(_value, block, reversion), block)
            message = (
                f"λ is not defined: the variable {name} has no stationary distribution, as it "
                f'does not revert to a mean. Give it a drift such as "-> {name}: -theta * '
                f'{name}", with theta > 0.'
            )
            yield message, block.occupancy() @ table.mean(0) <= 0


def _value(model: Model, expression: Expr, time: Scalar, state: Amounts, regime: Count) -> Scalar:
    return model.evaluate([expression], time, state, regime)[0]


def _bad_jumps(block: Model) -> Iterator[tuple[str, Flag]]:
    """What the random events do to the infected, at the ends of the ranges of their draws."""
    equations, infected = block.equations, block.infected
    for event in (e for e in equations.random_events if not e.text.startswith(OVERDISPERSION)):

        def at(time: Scalar, state: Amounts, regime: Count, event: Event = event) -> _Flags:
            amounts = state | {name: block.initial[name] for name in block.variables}
            amounts |= {name: jnp.ones_like(state[name]) for name in infected}
            rate, found = _value(block, event.cause, time, amounts, regime), []
            for draws in extremes(event.draws):
                system = System(block, regime, origin=time, modes=draws)
                after, _, limited, failed = carry_out(event, system, State(amounts, {}), (), None)
                left = sum(after.amounts[name].sum() for name in infected)
                is_short = limited >= len(equations.state_names) - len(infected)
                found.append(jnp.stack([failed, is_short, ~is_short & (left == 0)]) & (rate > 0))
            return jnp.append(
                rate
                < -1e-6 * jnp.abs(_value(block, magnitude(event.cause), time, amounts, regime)),
                jnp.stack(found).any(0),
            )

        problems = (
            "has a negative rate.",
            f"can have an amount that is negative or undefined. {EITHER_SIGN}",
            "can take more of the infected than there are. Keep its share below 1, as with min().",
            "can remove all the infected, so the infection surely ends and λ is −∞.",
        )
        flags = _at_trial_states(at, block).any((0, 1))
        for problem, flag in zip(problems, flags, strict=True):
            yield f"λ is not defined: the event {event.text!r} {problem}", flag


def missed_orders(model: Model) -> tuple[_Flags, _Flags]:
    """For each of the `kinked_terms`: do its slopes miss a part of first order, or of a lower one?

    As the infected shrink, the slope of such a part stays as it is, or grows. Any other fades.
    """
    infected, terms = model.infected, kinked_terms(model.equations)
    if not terms:
        return jnp.zeros(0, bool), jnp.zeros(0, bool)

    def misses(rates: _Rates, shares: Infected) -> Bool[Array, "2 terms"]:
        whole = functools.partial(rates, [each.term.rate for each in terms])
        # A derivative keeps its digits where a user's 1 − exp(−I) rounds to zero.
        slope_at = jax.vmap(lambda size: jax.jvp(whole, (size * shares,), (shares,))[1])
        slopes = slope_at(jnp.array(_TINY))
        linear = rates([each.rate_in(infected) for each in terms], shares)
        linear = jnp.where(jnp.isfinite(linear), linear, 0)
        larger, smaller = jnp.abs(slopes - linear)
        matters = smaller > 1e-4 * jnp.abs(linear)
        # A flow that is cut to what its source holds is not linear either.
        cut = rates([overdraws(*each, infected) for each in terms], shares) != 0
        stays = jnp.abs(larger - smaller) < 0.01 * smaller
        return jnp.stack([cut | matters & stays, matters & (larger <= 0.99 * smaller)])

    first, lower = _in_any_mixture(misses, model, [each.term for each in terms])
    return first, lower


@functools.lru_cache(maxsize=256)
def _is_plain(equations: Equations) -> bool:
    """Whether the equations alone show that `_probe` would find nothing."""
    infected, terms = equations.infected, linearised(equations)
    slopes = [term.rate_in(infected) for term in terms]
    return (
        not (imports(equations) or kinked_terms(equations) or _may_jump(equations))
        and all(at_zero(term.rate, infected) == 0 for term, _ in terms)
        and all(keeps_sign(each, equations) for each in slopes)
        and not any(each.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo) for each in slopes)
    )


@jit
def _probe(model: Model) -> tuple[_Flags, _Flags, _Flags]:
    """Which terms of the infected are not zero without them, or too steep, and which terms jump."""
    model, infected = stop_gradient(model), model.infected
    terms = linearised(model.equations)

    def at(time: Scalar, state: Amounts, regime: Count) -> tuple[_Flags, ...]:
        wanted = [at_zero(term.rate, infected) for term, _ in terms]
        wanted += [action.rate for action in imports(model.equations)]
        imported = [any_entry(jnp.abs(x) > 0) for x in model.evaluate(wanted, time, state, regime)]
        linear = model.evaluate([term.rate_in(infected) for term in terms], time, state, regime)
        return jnp.array(imported, bool), jnp.array(
            [any_entry(~jnp.isfinite(x)) for x in linear], bool
        )

    imported, steep = (each.any((0, 1)) for each in _at_trial_states(at, model))
    if kinked := kinked_terms(model.equations):
        rows, (first, lower) = np.array([terms.index(t) for t in kinked]), missed_orders(model)
        steep = steep.at[rows].set(lower | steep[rows] & ~first)
    return imported, steep, _jumps(model)


def _jumps(model: Model) -> _Flags:
    """For each term that `_may_jump`, whether it stays away from its disease-free value."""
    if not (whole := [term.rate for term in _may_jump(model.equations)]):
        return jnp.zeros(0, bool)

    def jumps(rates: _Rates, shares: Infected) -> _Flags:
        free = rates([without_infected(rate, model.infected) for rate in whole], shares)
        near = jax.vmap(lambda size: rates(whole, size * shares))(jnp.array(_TINY))
        larger, smaller = jnp.abs(near - free)
        return (smaller > larger / 2) & (smaller > 1e-4 * jnp.abs(free))

    return _in_any_mixture(jumps, model, _may_jump(model.equations))


@functools.lru_cache(maxsize=256)
def _may_jump(equations: Equations) -> list[Term]:
    """The terms that bear on λ, and may not be smooth where the infected are zero."""
    names = tuple(name for block in blocks(equations) for name in block.state_names)
    return [t for t in equations.touching(names) if may_have_kink(t.rate, equations.infected)]


def _in_any_mixture(
    test: Callable[[_Rates, Infected], Bool[Array, "..."]], model: Model, terms: Sequence[Term]
) -> Bool[Array, "..."]:
    """Where `test(rates, shares)` holds for some shares of the infected, in some trial state.

    `rates` takes an expression for each of the terms, and adds up its entries.
    """
    model, infected = stop_gradient(model), model.infected
    mixtures = 10 ** np.random.default_rng(0).uniform(
        -3, 0, (_MIXTURES, model.equations.size(infected))
    )

    def at(time: Scalar, state: Amounts, regime: Count) -> Bool[Array, "mixtures ..."]:
        def rates(expressions: list[Expr], amounts: Infected) -> Float[Array, " rates"]:
            given = state | model.equations.named(amounts, infected)
            pairs = zip(expressions, terms, strict=True)
            totals = [total(expression, term.route.indices) for expression, term in pairs]
            return jnp.stack(model.evaluate(totals, time, given, regime))

        return jax.vmap(functools.partial(test, rates))(jnp.asarray(mixtures))

    return _at_trial_states(at, model).any((0, 1, 2))


def _at_trial_states(function: Callable[[Scalar, Amounts, Count], T], model: Model) -> T:
    """`function(time, state, regime)` at the disease-free start, by phase and regime."""
    start = disease_free_start(model)
    size = sum(jnp.mean(start[name]) for name in model.compartments)
    # A compartment that is empty now may fill later.
    some = jnp.where(size > 0, size, 1) / 100
    filled = {name: 1 if name in model.variables else some for name in start}
    state = {name: jnp.where(x != 0, x, filled[name]) for name, x in start.items()}
    times = jnp.zeros(1) if model.period is None else jnp.arange(_PHASES) * model.period / _PHASES
    over_regimes = jax.vmap(lambda time, regime: function(time, state, regime), (None, 0))
    return jax.vmap(over_regimes, (0, None))(times, jnp.arange(len(model.regimes)))
