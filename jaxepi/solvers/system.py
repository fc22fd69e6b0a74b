"""A model as a system of differential equations, and as diffrax terms."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree
from sympy import Expr, Symbol

from .._numerics.types import SCALAR_ZERO, Entries, Flag, Regime, Scalar, ScalarLike, Time
from ..events.crossings import Modes
from ..events.guards import RELAXATION
from ..events.sliding import balances
from ..expressions.symbols import mentions
from ..model import Model, Term
from ..model.overdispersion import require_no_overdispersion
from ..modules import replaced
from .layout import Layout, layout_of

Amounts = dict[str, Entries]
"""One array for each compartment or variable."""
Transfers = list[tuple[Entries, Entries]]
"""For each flow, what it takes from its source and what it gives to its target. The two differ
only in their units, while one end is rescaled against underflow."""


class State(NamedTuple):
    """The `y` of the differential equation."""

    amounts: Amounts
    inflows: Amounts
    """Running totals of what has entered compartments."""


class System(eqx.Module):
    """The `args` of the differential equation: a model, and the regime that it is in."""

    model: Model
    regime: Regime = 0
    """A regime's number, or weights over the regimes."""
    trend: Float[Array, " regimes"] | None = None
    """The rate at which those weights change."""
    origin: Scalar = SCALAR_ZERO
    """The model's time at the solver's time zero."""
    scales: tuple[Scalar, ...] = ()
    """For each infected group, its true amounts divided by the stored ones."""
    modes: Modes = eqx.field(default_factory=dict)
    """The branch that each of the model's guards is on."""
    sliding: dict[str, Flag] = eqx.field(default_factory=dict)
    """For each guard that can, whether the path slides along it."""
    relaxation: Scalar = SCALAR_ZERO
    """The rate at which it is then drawn back to the threshold."""
    noise_step: Scalar | None = None
    """The step, if its noise is to have another derivative than its drift."""
    exact: Amounts = eqx.field(default_factory=dict)
    """Where the variables that have an exact transition are at the end of the step."""

    @property
    def layout(self) -> Layout:
        """The structure of the model."""
        return layout_of(self.model.equations)

    def scale(self, name: str | None) -> ScalarLike:
        """The true amount of a compartment divided by the stored one."""
        group = self.layout.group_of(name)
        return self.scales[group] if self.scales and group is not None else 1.0

    def evaluate(
        self,
        expressions: Sequence[Expr],
        t: Time,
        amounts: Amounts,
        group: int | None = None,
        amplitudes: bool = False,
    ) -> list[Entries]:
        """Expressions at the true amounts, but for one `group` that stays rescaled.

        A rescaled group is still so small that its equations are linear, so its own rates come
        out multiplied by the same factor.
        """
        true = {
            name: value if self.layout.group_of(name) == group else value * self.scale(name)
            for name, value in amounts.items()
        }
        for name in self.model.equations.overdrawn:
            true[name] = jnp.where(true[name] < 0, 0, true[name])
        true |= self.modes | {RELAXATION.name: self.relaxation} if self.modes else {}
        regime = self.regime if self.trend is None else self.trend * t + self.regime
        return self.model.evaluate(
            expressions,
            self.origin + t,
            true,
            regime,
            amplitudes=amplitudes,
            in_batch=self.model.is_random,
        )

    def transfers(
        self, terms: Sequence[Term], t: Time, amounts: Amounts, amplitudes: bool = False
    ) -> Transfers:
        """The rate of each term, in the units of each of its ends."""
        if self.sliding:
            return self._mixed(terms, t, amounts)

        # A second product with a matrix, for the source alone, would double the cost of a step.
        once = self.layout.summed_infections

        def group(term: Term, end: str | None) -> int | None:
            end = term.target if term in once else end
            return self.layout.group_of(end or term.ends[0]) if self.scales else None

        wanted: dict[int | None, list[Expr]] = {}
        for term in terms:
            for end in term.ends:
                wanted.setdefault(group(term, end), []).append(term.entrywise)
        values = {
            at: dict(zip(rates, self.evaluate(rates, t, amounts, at, amplitudes), strict=True))
            for at, rates in wanted.items()
        }

        def rate(term: Term, end: str | None) -> Entries:
            value = term.filled(values[group(term, end)][term.entrywise])
            return value * self.scale(term.target) if term in once and end == term.source else value

        return [(rate(term, term.source), rate(term, term.target)) for term in terms]

    def _mixed(self, terms: Sequence[Term], t: Time, amounts: Amounts) -> Transfers:
        """The mixture of the rates on both sides of each threshold that the path slides along."""

        def at(modes: Modes) -> System:
            return replaced(self, modes=modes, sliding={})

        found = balances(
            self.model.equations.guards,
            lambda expressions, modes: at(modes).evaluate(expressions, t, amounts),
            self.modes,
            self.sliding,
        )
        below = at(self.modes).transfers(terms, t, amounts)
        mixed = list(below)
        for name, balance in found.items():
            felt = [n for n, term in enumerate(terms) if mentions([term.rate], [Symbol(name)])]
            raised = at(self.modes | {name: self.modes[name] + self.sliding[name]})
            for n, above in zip(
                felt, raised.transfers([terms[n] for n in felt], t, amounts), strict=True
            ):
                (taken, given), ends = mixed[n], zip(above, below[n], strict=True)
                more = [balance.share * (high - low) for high, low in ends]
                mixed[n] = taken + more[0], given + more[1]
        return mixed

    def hazard_rates(self, t: Time, amounts: Amounts) -> list[Scalar]:
        """The rate of each random event."""
        hazards = self.layout.hazards
        return [rate for rate, _ in self.transfers(hazards, t, amounts)] if hazards else []

    def changes(self, terms: Sequence[Term], transfers: Transfers, like: State) -> State:
        """The change of state that these transfers add up to."""
        amounts, inflows = jax.tree.map(jnp.zeros_like, like)
        for term, (taken, given) in zip(terms, transfers, strict=True):
            if term.source is not None:
                amounts[term.source] -= term.route.leaving(taken)
            if term.target is not None:
                amounts[term.target] += term.route.arriving(given)
            term.count(inflows, taken, given, self.scale)
        return State(amounts, inflows)


class FlowTerm(diffrax.AbstractTerm):
    """The drift. Its vector field is the rate of change that the flows add up to."""

    def vf(self, t: Time, y: State, args: System) -> State:
        flows = args.layout.netted
        return args.changes(flows, args.transfers(flows, t, y.amounts), y)

    def contr(self, t0: Time, t1: Time, **kwargs: object) -> PyTree:
        return t1 - t0

    def prod(self, vf: State, control: PyTree) -> State:
        return jax.tree.map(lambda rate: rate * control, vf)


class NoiseTerm(diffrax.AbstractTerm):
    """The diffusion. Its vector field is one direction for each Brownian motion in `path`."""

    path: diffrax.AbstractPath

    def vf(self, t: Time, y: State, args: System) -> list[State]:
        noise = args.model.equations.noise
        amplitudes = args.transfers(noise, t, y.amounts, amplitudes=True)
        return [
            args.changes([noise[at] for at in terms], [amplitudes[at] for at in terms], y)
            for terms, _ in args.model.equations.motions
        ]

    def contr(self, t0: Time, t1: Time, **kwargs: bool) -> PyTree:
        return self.path.evaluate(t0, t1, **kwargs)

    def prod(self, vf: list[State], control: PyTree) -> State:
        def combined(*parts: Entries) -> Entries:
            # A term is zero in a compartment that has other axes than its own.
            fitting = (
                k for k, part in enumerate(parts) if jnp.shape(control[k]) in ((), part.shape)
            )
            return sum(parts[k] * control[k] for k in fitting) + jnp.zeros_like(parts[0])

        return jax.tree.map(combined, *vf)


class StratonovichFlowTerm(FlowTerm):
    """The drift with which a Stratonovich solver arrives at the Itô solution."""

    def vf(self, t: Time, y: State, args: System) -> State:
        drift = super().vf(t, y, args)
        directions, derivative = jax.linearize(lambda y: NoiseTerm(Increment(())).vf(t, y, args), y)
        for index, direction in enumerate(directions):
            drift = jax.tree.map(lambda a, b: a - b / 2, drift, derivative(direction)[index])
        return drift


class Increment(diffrax.AbstractPath):
    """Brownian motions over one step, whose increments are already drawn."""

    values: Sequence[Scalar]
    t0 = -float("inf")
    t1 = float("inf")

    def evaluate(
        self, t0: Time, t1: Time | None = None, left: bool = True, **kwargs: object
    ) -> Sequence[Scalar]:
        return self.values


class DiffraxProblem(NamedTuple):
    """The arguments with which `diffrax.diffeqsolve` solves a model in one regime."""

    terms: diffrax.AbstractTerm
    y0: State
    args: System


def as_diffrax(
    model: Model, brownian: diffrax.AbstractPath | None = None, *, stratonovich: bool = False
) -> DiffraxProblem:
    """A model without switching, as the `terms`, `y0` and `args` of `diffrax.diffeqsolve`.

    Args:
        model: use `model.in_regime(k)` or `model.averaged()` for one that switches.
        brownian: a path of shape (number of Brownian motions,), if the model has noise.
        stratonovich: correct the drift for a Stratonovich solver, such as `diffrax.Heun`.

    Returns:
        The named tuple `(terms, y0, args)`. A solution has each compartment in `ys.amounts`.

    Raises:
        ValueError: if the model switches, or has events, overdispersion or noise on an array, or if
            `brownian` does not match its noise.

    Examples:
        >>> import diffrax
        >>> terms, y0, args = je.as_diffrax(je.Model({"I": 1}, ["I -> : I"]))
        >>> solution = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 0.01, y0, args)
        >>> print(f"{solution.ys.amounts['I'][-1]:.3f}")  # exp(−1)
        0.368
    """
    if model.switches:
        raise ValueError(
            "diffeqsolve cannot simulate a switching environment. Pass model.in_regime(k), or use "
            "simulate(model, ..., solver=...)."
        )
    if model.equations.events:
        raise ValueError(
            "diffeqsolve would miss the model's events. Use simulate(..., solver=...)."
        )
    require_no_overdispersion(model.equations, "diffeqsolve")
    if any(motion.shape for motion in model.equations.motions):
        raise ValueError(
            "Noise on an array has a Brownian motion for each entry. Use simulate(..., solver=...)."
        )
    count = len(model.equations.motions)
    shape = None if brownian is None else jax.eval_shape(brownian.evaluate, 0.0, 0.0).shape
    if shape != ((count,) if count else None):
        wanted = f"a Brownian path of shape ({count},)" if count else "no Brownian path"
        raise ValueError(f"The model has {count} independent noise term(s), so it takes {wanted}.")
    return DiffraxProblem(terms_of(brownian, stratonovich), State(model.initial, {}), System(model))


def terms_of(brownian: diffrax.AbstractPath | None, stratonovich: bool) -> diffrax.AbstractTerm:
    """The drift, joined with the diffusion if there is one."""
    if brownian is None:
        return FlowTerm()
    drift = StratonovichFlowTerm() if stratonovich else FlowTerm()
    return diffrax.MultiTerm(drift, NoiseTerm(brownian))
