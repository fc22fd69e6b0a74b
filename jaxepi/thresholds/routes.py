"""Which method gives λ. The choice rests on a model's structure and never on its numbers."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from sympy import Symbol

from ..checks import in_working_precision
from ..environments import AbstractRenewal, Fixed, Markov, Schedule, SemiMarkov
from ..errors import ThresholdError, suggestion
from ..model import BrownianTerm, Flow
from ..model.jumps import guard_jumps
from ..model.periodicity import breaks_period
from ..model.symbols import is_affine
from ..simulation.path import Status
from ..streams import Stream
from .equilibrium import equilibrium
from .exact import by_eigenvalue, by_moments
from .faults import Fault, flag
from .floquet import by_floquet, follow, step_tolerance
from .invasion import Invasion, Solution
from .monte_carlo import REPLICATES, MonteCarlo, by_sampling
from .poisson import by_poisson, lasting_names
from .quadrature import by_quadrature, is_logistic
from .spells import by_spells

METHODS = ("exact", "collocation", "monte-carlo")
"""From the most accurate to the least."""

Method = str | MonteCarlo

_MOST_POISSON_REGIMES = {1: 32, 2: 4}


class Route(NamedTuple):
    """A method, as it applies to one invasion."""

    method: str
    function: Callable[..., Solution]
    resolutions: str
    """ "one" if there is nothing to refine; else whether roughness is "static" or "traced"."""
    settings: MonteCarlo | None = None

    def solve(self, invasion: Invasion, rough: Any, stream: Stream) -> Solution:
        """One replicate, at one resolution."""
        problem = _in_long_run(Invasion(guard_jumps(invasion.model, not invasion.is_steady)))
        if self.settings is not None:
            solution = self.function(problem, rough, stream, self.settings)
        else:
            solution = self.function(_simplified(problem), *[rough] * (self.resolutions != "one"))
        faults = _period_faults(problem) | flag(~jnp.isfinite(solution.value), Fault.NOT_FINITE)
        floor = solution.floor
        if has_history(invasion):
            start = jnp.stack(problem.background.initial_values)
            floor += 10 * step_tolerance() * problem.rate_scale(start)
        return solution._replace(floor=floor, faults=solution.faults | faults)

    def tabulate(self, function: Callable[[Any, Stream], Any], stream: Stream) -> Any:
        """`function(rough, stream)`, stacked by (fine or rough, replicate)."""

        def at(rough: Any) -> Any:
            if self.settings is None:
                return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(rough, stream))
            numbers = jnp.arange(REPLICATES) + REPLICATES * rough
            return jax.vmap(lambda number: function(rough, stream.child(number)))(numbers)

        if self.resolutions == "traced":
            return jax.lax.map(at, jnp.array([False, True]))
        fine = at(False)
        rough = fine if self.resolutions == "one" else at(True)
        return jax.tree.map(lambda *pair: jnp.stack(pair), fine, rough)


def choose_route(invasion: Invasion, method: Method) -> Route:
    """The best route that `method` allows."""
    chain = invasion.model.environment
    clockwork = isinstance(chain, SemiMarkov) and all(
        isinstance(law, Fixed) for law in chain.holding
    )
    if clockwork and invasion.is_seasonal:
        raise ThresholdError(
            "λ is not defined: spells of fixed length can stay in step with the seasons, so the "
            "growth rate depends on when they began. Use a Schedule with a period."
        )
    if isinstance(method, MonteCarlo):
        return Route("monte-carlo", by_sampling, "traced", in_working_precision(method))
    if method not in ("auto", *METHODS):
        raise ValueError(f"Unknown method {method!r}. {suggestion(method, ('auto', *METHODS))}")
    # Only the structure is looked at, so the preparation need not be carried out.
    shape = eqx.filter_eval_shape(lambda given: _simplified(_in_long_run(given)), invasion)
    routes = [*_deterministic_routes(shape), choose_route(invasion, MonteCarlo())]
    for route in routes:
        if method in ("auto", route.method):
            return route
    if method == "collocation" and routes[0].method == "exact":
        return routes[0]
    raise ThresholdError(
        f"There is no {method} method for the infected {list(invasion.model.infected)} of this "
        f'model. Use method="{routes[0].method}", or leave the choice to "auto".'
    )


def _deterministic_routes(invasion: Invasion) -> Iterator[Route]:
    by_mean = _mean_suffices(invasion)
    model, structure = invasion.model, invasion.structure
    chain, count = model.environment, len(model.infected)
    noisy = bool(structure.background.noise) and not invasion.is_steady and not by_mean
    noisy |= bool(structure.infected_noise) and count > 1
    at_rest = invasion.is_steady and not noisy and not invasion.is_seasonal

    if not noisy and not model.switches and not invasion.is_seasonal:
        yield Route("exact", by_eigenvalue, "one")
    elif not noisy and (not model.switches or isinstance(chain, Schedule)):
        yield Route("exact", _floquet_without_noise, "traced")
    elif by_mean and isinstance(chain, Markov) and not invasion.is_seasonal:
        yield Route("exact", by_moments, "one")
    elif count == 2 and at_rest and isinstance(chain, AbstractRenewal):
        yield Route("collocation", by_spells, "static")
    if _has_known_density(invasion):
        yield Route("collocation", by_quadrature, "static")
    elif _suits_poisson(invasion):
        yield Route("collocation", by_poisson, "static")


def has_history(invasion: Invasion) -> bool:
    """Whether a schedule that ends has acted on the disease-free process before it does."""
    schedule, background = invasion.model.environment, invasion.background
    ends = isinstance(schedule, Schedule) and schedule.period is None and len(schedule.times) > 0
    return ends and background.depends_on_regime(background.equations.expressions)


def _in_long_run(invasion: Invasion) -> Invasion:
    """A schedule that does not repeat ends in one regime, which alone decides λ."""
    schedule = invasion.model.environment
    if not isinstance(schedule, Schedule) or schedule.period is not None:
        return invasion
    if has_history(invasion):
        # What the earlier regimes did to a closed population, such as a campaign, stays done.
        quiet = invasion.with_terms(noise=()).background
        start = jnp.stack(quiet.initial_values)[None]
        path = follow(quiet, start, jnp.maximum(schedule.times[-1], 1e-9), step_tolerance())
        state = jnp.stack([path.state.amounts[name][0] for name in invasion.names])
        invasion = invasion.starting_from(jnp.where(path.status == Status.ARRIVED, state, jnp.nan))
    return Invasion(invasion.model.in_regime(schedule.regimes[-1]))


def _simplified(invasion: Invasion) -> Invasion:
    """With one infected compartment, regimes that leave the rest alone only enter as an average."""
    model, environment = invasion.model, invasion.model.environment
    if len(model.infected) > 1 or not model.switches:
        return invasion
    independent = not model.depends_on_regime(invasion.structure.background.expressions)
    if (independent or invasion.is_steady) and not (
        isinstance(environment, Schedule) and invasion.is_seasonal
    ):
        return invasion.mixed()
    return invasion


def _mean_suffices(invasion: Invasion) -> bool:
    """Whether λ depends on the disease-free process only through its mean."""
    structure = invasion.structure
    return (
        structure.growth is not None
        and is_affine(structure.growth, invasion.names)
        and structure.affine
        and structure.smooth_at_zero
    )


def _has_known_density(invasion: Invasion) -> bool:
    structure = invasion.structure
    if invasion.model.switches or invasion.is_seasonal or len(lasting_names(invasion)) != 1:
        return False
    logistic = structure.growth is not None and structure.smooth_at_zero and is_logistic(invasion)
    return logistic or _suits_poisson(invasion)


def _suits_poisson(invasion: Invasion) -> bool:
    structure, model = invasion.structure, invasion.model
    most_regimes = _MOST_POISSON_REGIMES.get(len(lasting_names(invasion)), 0)
    return (
        structure.growth is not None
        and structure.renewed
        and structure.smooth_at_zero
        # Only then does the stationary law have the tails that the nodes are placed for.
        and structure.affine
        and all(is_affine(term.rate, invasion.names) for term in structure.background.noise)
        and any(isinstance(term, BrownianTerm) for term in structure.lasting)
        and not invasion.is_seasonal
        and (not model.switches or isinstance(model.environment, Markov))
        and (len(model.regimes) if model.switches else 1) <= most_regimes
    )


def _floquet_without_noise(invasion: Invasion, rough: Array) -> Solution:
    """Noise on a single infected compartment acts on its logarithm as one more loss."""
    structure, (name, *_) = invasion.structure, invasion.model.infected
    losses = tuple(
        Flow(name, None, term.rate**2 / (2 * Symbol(name)), term.text)
        for term in structure.infected_noise
    )
    quiet = invasion.with_terms(flows=invasion.model.equations.flows + losses, noise=())
    solution = by_floquet(quiet, rough)
    return solution._replace(faults=solution.faults | equilibrium(invasion).faults)


def _period_faults(invasion: Invasion) -> Array:
    model, faults = invasion.model, jnp.int32(0)
    tolerance = jnp.finfo(jnp.result_type(float)).eps ** 0.4
    if len(periods := invasion.periods()) == 2:
        ratio = jnp.maximum(*periods) / jnp.minimum(*periods)
        faults |= flag(jnp.abs(ratio - jnp.round(ratio)) > tolerance, Fault.UNRELATED_PERIODS)
    return faults | flag(breaks_period(model, model.equations.expressions), Fault.NOT_PERIODIC)
