"""The problem that each method solves: how fast one set of infected compartments invades."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from sympy import Expr, Symbol

from .._numerics import linalg
from .._numerics.entries import flat_entries
from .._numerics.types import Count, Entries, PerRegime, Regime, Scalar, ScalarLike
from ..environments import AbstractRenewal, Filtered, Markov, environment_of
from ..expressions.broadcasting import aligned, summed_to
from ..expressions.symbols import Faint, substituted
from ..model import BrownianTerm, Equations, Model, Term
from ..model.seasons import with_quadrature
from ..model.terms import incidence_matrix
from ..modules import replaced
from .events import as_flows, periods_of, variables_at_start
from .forcing import averaged, count_regimes, is_forced, schedule_of
from .linearisation import blocks, origins
from .populations import MOST_DENSE
from .shapes import Infected, RegimeMatrices, Vector
from .solution import DiseaseFreeState
from .structure import Structure, structure_of
from .vector_field import drift_of

T = TypeVar("T")
_WIDE, _MOST_SLOPES = 64, 2**22


class Invasion(eqx.Module):
    """A model made of a disease-free process and one block of the infected, linearised."""

    model: Model

    @property
    def structure(self) -> Structure:
        """The facts about its equations."""
        return structure_of(self.model.equations)

    @property
    def names(self) -> tuple[str, ...]:
        """For each entry of the disease-free state, its compartment."""
        equations = self.structure.disease_free
        return sum(((name,) * equations.size([name]) for name in equations.state_names), ())

    @property
    def uninfected(self) -> tuple[str, ...]:
        """Those compartments, once each."""
        return self.structure.disease_free.state_names

    @property
    def size(self) -> int:
        """The number of entries of the infected."""
        return self.model.equations.size(self.model.infected)

    @property
    def is_single(self) -> bool:
        """Whether the infected are one number, and so have no direction to follow."""
        return self.structure.growth is not None

    @property
    def has_groups(self) -> bool:
        """Whether any of them is an array of several entries."""
        return self.size > len(self.model.infected)

    @property
    def is_wide(self) -> bool:
        """Whether products of their matrix with vectors cost less than work on the matrix."""
        return self.size > _WIDE and bool(self.model.equations.axes)

    @property
    def has_many_uninfected(self) -> bool:
        """Whether the disease-free process is too large for a Jacobian."""
        return _is_large(self.structure.disease_free)

    @property
    def is_large(self) -> bool:
        """Whether it is, or the whole."""
        return self.has_many_uninfected or _is_large(self.model.equations, 2 * MOST_DENSE)

    @property
    def disease_free(self) -> Model:
        """The disease-free process."""
        values = self.model.initial_values[: len(self.uninfected)]
        return replaced(self.model, equations=self.structure.disease_free, initial_values=values)

    @property
    def start(self) -> Vector:
        """The initial state of the disease-free process."""
        return flat_entries(self.disease_free.initial_values)

    @property
    def is_variable(self) -> Bool[np.ndarray, " n"]:
        """Which entries of the disease-free state are of variables."""
        return np.isin(self.names, self.model.variables)

    @property
    def markov(self) -> Markov | None:
        """The environment, if it is a Markov chain that is observed."""
        return chain if isinstance(chain := self.model.environment, Markov) else None

    @property
    def filtered(self) -> Filtered | None:
        """The environment, if its regime is hidden."""
        return hidden if isinstance(hidden := self.model.environment, Filtered) else None

    @property
    def renewal(self) -> AbstractRenewal | None:
        """The Markov or semi-Markov process that switches the regime, observed or not."""
        chain = environment_of(self.model).timing()
        return chain if isinstance(chain, AbstractRenewal) else None

    @property
    def is_seasonal(self) -> bool:
        """Whether any rate depends on time, or there are events."""
        return bool(self.model.equations.events) or is_forced(self.model)

    @property
    def needs_its_start(self) -> bool:
        """Whether it has variables that move, or events that do not simply recur."""
        equations, ends = self.model.equations, schedule_of(self.model, repeats=False)
        return bool(equations.variables) or any(ends or not e.recurs for e in equations.events)

    @property
    def period(self) -> Scalar | None:
        """The time after which rates, events and a schedule are all back where they began."""
        periods = self.periods()
        return jnp.max(jnp.stack(periods)) if periods else None

    def periods(self) -> list[Scalar]:
        """The periods of the rates, the schedule and the events, where each applies."""
        return periods_of(self.model, seasons=is_forced(self.model))

    @property
    def feels_regime(self) -> bool:
        """Whether a rate of the disease-free process depends on the regime."""
        return self.model.depends_on_regime(self.structure.disease_free.expressions)

    @property
    def is_autonomous(self) -> bool:
        """Whether the disease-free process follows neither the seasons nor a schedule."""
        model, rates = self.model, self.structure.disease_free.expressions
        timed = schedule_of(model) and self.feels_regime
        return not (timed or model.depends_on_time(rates) or self.structure.disease_free.events)

    @property
    def is_steady(self) -> bool:
        """Whether the disease-free process tends to one equilibrium, common to all regimes."""
        structure, process = self.structure, self.structure.disease_free
        terms = process.flows + process.noise
        # Where a transient compartment's members go ceases to matter only if there are births.
        one_exit = all(sum(f.source == n for f in process.flows) == 1 for n in structure.transient)
        one_exit &= all(f.route.indices == f.route.source for f in process.flows if f.source)
        if structure.renewed or (one_exit and not process.noise):
            terms = structure.lasting
        return self._never_vary(terms)

    @property
    def is_surely_steady(self) -> bool:
        """The same, where that holds whatever the parameters and the start."""
        structure, process = self.structure, self.structure.disease_free
        linear = structure.affine and structure.smooth_at_zero and not structure.residents
        return linear and self._never_vary(process.flows + process.noise)

    def _never_vary(self, terms: Sequence[Term]) -> bool:
        model, rates = self.model, [term.rate for term in terms]
        noisy = any(isinstance(term, BrownianTerm) for term in terms)
        switching = model.switches and model.depends_on_regime(rates)
        pulsed = bool(self.structure.disease_free.events)
        return not (noisy or switching or pulsed or model.depends_on_time(rates))

    def evaluate(
        self, expressions: Sequence[Expr], state: Vector, regime: Regime, time: ScalarLike = 0.0
    ) -> Float[Array, " expressions"]:
        """Expressions in the disease-free compartments, as a vector."""
        amounts = self.structure.disease_free.named(state)
        return jnp.array(self.model.evaluate(expressions, time, amounts, regime), float)

    def matrices(
        self, state: Vector, gross: bool = False, time: ScalarLike = 0.0
    ) -> RegimeMatrices:
        """The drift of the infected in each regime.

        If `gross`, losses are added and not subtracted, which sets the size of rounding errors.
        """
        model, flows = self.model, self.structure.infected_flows
        if model.equations.axes:
            change = functools.partial(self.change, state, gross=gross, time=time)
            columns = jax.vmap(jax.vmap(change, (0, None), 1), (None, 0))
            return columns(jnp.eye(self.size), self.regimes())
        # Slopes that depend on the direction of the infected are taken where those are equal.
        even = [substituted(f.rate, dict.fromkeys(f.rate.atoms(Faint), Faint(1, 1))) for f in flows]

        def column(regime: Count, unit: Infected) -> Float[Array, " flows"]:
            amounts = dict(zip(model.state_names, [*state, *unit], strict=True))
            return jnp.array(model.evaluate(even, time, amounts, regime), float)

        units, signs = (
            jnp.eye(len(model.infected)),
            incidence_matrix(flows, model.infected, model.equations.axes),
        )
        rates = jax.vmap(jax.vmap(column, (None, 0), 1), (0, None))(self.regimes(), units)
        return (jnp.abs(signs) if gross else signs) @ rates

    def change(
        self,
        state: Vector,
        infected: Infected,
        regime: Regime,
        gross: bool = False,
        time: ScalarLike = 0.0,
    ) -> Infected:
        """The product of one of the `matrices` with a vector."""
        own = self.with_terms(flows=self.structure.infected_flows, noise=(), events=()).model
        return drift_of(own, jnp.concatenate([state, infected]), regime, time, gross)[len(state) :]

    def fastest_losses(self, state: Vector) -> PerRegime:
        """The largest per-capita rates at which the infected leave an entry, with no derivative."""

        def in_regime(regime: Count) -> Scalar:
            change = functools.partial(self.change, state, jnp.ones(self.size), regime)
            return jnp.max(change(gross=True) - change()) / 2

        return jax.lax.stop_gradient(jax.vmap(in_regime)(self.regimes()))

    def regimes(self) -> Int[Array, " regimes"]:
        """The regimes that differ."""
        return jnp.arange(count_regimes(self.model))

    def phases(self, count: int) -> Float[Array, " phases"]:
        """Times spread over the period, or just one if there is none."""
        return jnp.zeros(1) if self.period is None else jnp.arange(count) * self.period / count

    def by_phase_and_regime(self, function: Callable[[Count, Scalar], T], count: int) -> T:
        """`function(regime, time)`, stacked by `count` of the `phases` and then by regime."""
        over_regimes = jax.vmap(function, (0, None))
        return jax.vmap(over_regimes, (None, 0))(self.regimes(), self.phases(count))

    def occupancy(self) -> PerRegime:
        """The share of time in each of `regimes`."""
        return self.model.occupancy() if self.model.switches else jnp.ones(1)

    def rate_scale(self, state: Vector) -> Scalar:
        """The size of the terms that cancel in λ, whatever the units of the compartments."""

        def by_powers(regime: Count, time: Scalar) -> Scalar:
            def multiply(vector: Infected, _: None) -> tuple[Infected, Scalar]:
                image = jnp.abs(self.change(state, vector, regime, True, time))
                return image / jnp.where(image.max() > 0, image.max(), 1), image.max()

            return jnp.prod(jax.lax.scan(multiply, jnp.ones(self.size), length=8)[1][4:] ** 0.25)

        if self.is_wide:
            return jax.lax.stop_gradient(self.by_phase_and_regime(by_powers, 1).max())

        def at(time: Scalar) -> Scalar:
            gross = jnp.abs(jax.lax.stop_gradient(self.matrices(state, True, time)))
            if (growth := self.structure.growth) is None:
                return jnp.abs(jax.vmap(linalg.eigenvalues)(gross)).max()
            net = jax.vmap(lambda k: self.evaluate([growth], state, k, time))(self.regimes())
            return jax.lax.stop_gradient(gross.max() + jnp.abs(net).max())

        return jax.vmap(at)(self.phases(7) if is_forced(self.model) else jnp.zeros(1)).max()

    def error_from(self, dfe: DiseaseFreeState) -> Scalar:
        """The error in λ that comes from the error of a disease-free state."""
        return dfe.precision * self.rate_scale(dfe.state)

    def with_terms(self, **terms: object) -> "Invasion":
        """The same with other `flows` or `noise`."""
        equations = dataclasses.replace(self.model.equations, **terms)
        return Invasion(replaced(self.model, equations=equations))

    def with_rescaling(self, infected: bool = True) -> Model:
        """The model, or its disease-free process, with residents rescaled against underflow."""
        model, groups = self.model if infected else self.disease_free, self.structure.residents
        groups = (model.infected, *groups) if infected else groups
        return replaced(model, equations=dataclasses.replace(model.equations, rescaled=groups))

    def starting_from(self, state: Vector, infected: Infected | None = None) -> "Invasion":
        """The same from another disease-free state, and with other infected amounts if given."""
        model = self.model
        initial = model.initial | self.structure.disease_free.named(state)
        initial |= {} if infected is None else model.equations.named(infected, model.infected)
        return Invasion(replaced(model, initial_values=tuple(initial.values())))

    def held_at(self, state: Vector) -> "Invasion":
        """The same with the disease-free process held at `state`."""
        equations, infected = self.model.equations, set(self.model.infected)
        flows = tuple(flow for flow in equations.flows if infected & set(flow.ends))
        held = self.with_terms(flows=flows, noise=self.structure.infected_noise)
        return held.starting_from(state)

    def mixed(self, seasons: bool = False) -> "Invasion":
        """The same with every rate averaged over the regimes, and perhaps over the seasons.

        Events that recur then become flows.
        """
        already = environment_of(self.model).mixes_seasons
        model = averaged(self.model, seasons or already)
        if seasons:
            model = replaced(model, equations=as_flows(model.equations, repeating_only=True))
        return Invasion(model if already else with_quadrature(model, strict=False))

    def at_pace(self, factor: Scalar) -> "Invasion":
        """The same with every term of the infected multiplied by `factor`."""
        model, pace = self.model, Symbol("pace of the infected")
        own = model.equations.touching(model.infected)

        def paced(terms: Sequence[Term]) -> tuple[Term, ...]:
            return tuple(term.at_rate(term.rate * pace) if term in own else term for term in terms)

        flows, noise = paced(model.equations.flows), paced(model.equations.noise)
        parameters = (pace.name, *model.equations.parameters)
        changed = self.with_terms(flows=flows, noise=noise, parameters=parameters).model
        values = (jnp.asarray(factor, float), *model.parameter_values)
        return Invasion(replaced(changed, parameter_values=values))

    def with_infectivity(self, factor: Scalar) -> "Invasion":
        """The same with its new infections multiplied by `factor`."""
        values = (*self.model.parameter_values[:-1], factor)
        return Invasion(replaced(self.model, parameter_values=values))


def _is_large(equations: Equations, most: int = MOST_DENSE) -> bool:
    states = equations.size(equations.state_names)
    slopes = states * sum(math.prod(flow.route.shape) for flow in equations.flows)
    return equations.has_arrays and (states > most or slopes > _MOST_SLOPES)


def invasions(model: Model, homogeneous: bool = False) -> list[Invasion]:
    """The `blocks` of a model, each starting with the infected put back where they came from."""
    parts = blocks(model.equations, homogeneous)
    start = disease_free_start(model) | {name: model.initial[name] for name in model.infected}

    def invasion(block: Equations) -> Invasion:
        constants = (start[name] for name in block.parameters if name in model.variables)
        values = (*model.parameter_values, *constants, jnp.ones(()))
        initial = tuple(start[name] for name in block.state_names)
        part = replaced(model, equations=block, parameter_values=values, initial_values=initial)
        return Invasion(part)

    return [invasion(block) for block in parts]


def disease_free_start(model: Model) -> dict[str, Entries]:
    """The initial state with each infected compartment shared out among its origins, by size."""
    initial, indices = model.initial, model.equations.axes.indices
    start = initial | {name: jnp.zeros_like(initial[name]) for name in model.infected}
    start |= variables_at_start(model)
    for name in model.infected:
        sources = origins(model.equations, name)
        # Each keeps its place on the axes that it has in common with them.
        kept = tuple(i for i in indices(name) if all(i in indices(source) for source in sources))
        amount, *sizes = (summed_to(initial[n], indices(n), kept) for n in (name, *sources))
        count = model.equations.size(sources) // amount.size
        for source in sources:
            total, moved = (
                aligned(x, kept, indices(source)) for x in (sum(sizes, 0 * amount), amount)
            )
            share = initial[source] / jnp.where(total > 0, total, 1)
            start[source] += jnp.where(total > 0, share, 1 / count) * moved
    return start
