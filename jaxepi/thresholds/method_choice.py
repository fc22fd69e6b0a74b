"""Which method gives λ. The first choice depends on the structure, and not the parameters."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from sympy import Symbol

from .._backends.compiling import traced_once
from .._numerics import linalg
from .._numerics.random import Stream
from .._numerics.types import Flag
from ..checks import in_working_precision
from ..environments import Fixed, SemiMarkov
from ..errors import ThresholdError, suggestion
from ..events.guards import is_jump
from ..expressions.symbols import TIME, mentions, symbols_of
from ..model import Flow
from ..model.derivatives import guard_order, guard_square_roots, guard_thresholds, watch_state_jumps
from ..model.discontinuities import branches
from ..model.noise import mixing_obstacle
from ..model.terms import motions_of, variance_of
from ..solvers import underflow
from ..solvers.base import Status
from . import assumptions
from .averaging import averaged_out, has_quadrature, never_settles
from .disease_free import equilibrium
from .faults import Fault, flag
from .forcing import is_forced, schedule_of
from .invasion import Invasion
from .methods.angular_collocation import by_angular_collocation
from .methods.arnoldi import by_arnoldi
from .methods.eigenvalue import by_eigenvalue, by_moments
from .methods.floquet import by_exponentials, by_floquet, end_state, flow_map, step_tolerance
from .methods.monte_carlo import by_sampling
from .methods.poisson_collocation import by_poisson
from .methods.quadrature import by_quadrature
from .methods.sampling_plan import REPLICATES, FromStart, MonteCarlo
from .methods.sojourns import by_sojourns
from .methods.time_average import by_time_average
from .shapes import Faults
from .solution import Solution

METHODS = ("exact", "collocation", "time-average", "monte-carlo")
"""From the most accurate to the least."""

Method = str | MonteCarlo

T = TypeVar("T")
_CHOICES = ("auto", *METHODS, "sojourns")
# With fewer infected, the control variates of the steps usually give a far smaller error.
_FEWEST_FOR_SOJOURNS = 8


class ChosenMethod(NamedTuple):
    """A method, as it applies to one invasion."""

    method: str
    function: Callable[[Invasion, PyTree, Stream], Solution]
    resolutions: str
    """ "one" if there is nothing to refine; else whether roughness is "static" or "traced".

    With "optional" it is traced too, and a solution that `is_final` serves as the rough one. With
    "slopes" that holds for its value, but not for its derivatives."""
    faults: Faults | int = 0
    """Those of the whole model, which a block cannot show."""
    simplifies: bool = False
    """Whether regimes are averaged out first, where that leaves λ as it is."""
    in_turn: bool = False
    """Whether one replicate is work enough, so that a batch would only wait for its slowest."""
    averages: bool = False
    """Whether the method is for the invasion that `averaged_out` gives."""

    @property
    def needs_one_period(self) -> bool:
        """Whether seasons, a schedule and events must all come round together."""
        return self.method in ("exact", "collocation")

    def solve(self, invasion: Invasion, rough: Flag | bool, stream: Stream) -> Solution:
        """One replicate, at one resolution."""
        model = invasion.model if invasion.is_steady else watch_state_jumps(invasion.model)
        is_fixed = invasion.is_steady and not model.equations.random_events
        if self.method in ("collocation", "monte-carlo") and not is_fixed:
            model = guard_thresholds(model, "in a random environment")
        if self.method == "monte-carlo":
            model = guard_order(guard_square_roots(model))
        restless = flag(self.averages and never_settles(model), Fault.WANDERING)
        invasion = (self.averages and averaged_out(Invasion(model), rough)) or Invasion(model)
        problem = in_long_run(invasion)
        solved = _simplified(problem) if self.simplifies else problem
        solution = self.function(solved, rough, stream)
        faults = assumptions.common_faults(problem, solution.dfe.state, self.needs_one_period)
        faults |= flag(~jnp.isfinite(solution.value), Fault.NOT_FINITE) | self.faults | restless
        floor = solution.floor
        if assumptions.has_history(invasion):
            floor += 10 * step_tolerance() * problem.rate_scale(problem.start)
        return solution._replace(floor=floor, faults=solution.faults | faults)

    def tabulate(
        self, function: Callable[[Flag | bool, Stream], tuple[T, Solution]], stream: Stream
    ) -> tuple[T, Solution]:
        """`function(rough, stream)`, stacked by (fine or rough, replicate)."""

        def at(rough: Flag | bool) -> tuple[T, Solution]:
            if self.method != "monte-carlo":
                return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(rough, stream))
            numbers = jnp.arange(REPLICATES) + REPLICATES * rough
            streams = jax.vmap(stream.child)(numbers)
            replicate = functools.partial(function, rough)
            return jax.lax.map(replicate, streams) if self.in_turn else jax.vmap(replicate)(streams)

        if self.resolutions in ("traced", "slopes"):
            return jax.lax.map(at, jnp.array([False, True]))
        if self.resolutions == "optional":
            return _until_final(traced_once(at))
        fine = at(False)
        rough = fine if self.resolutions == "one" else at(True)
        return jax.tree.map(lambda *pair: jnp.stack(pair), fine, rough)


def _until_final(at: Callable[[Flag], tuple[T, Solution]]) -> tuple[T, Solution]:
    def solve(last: tuple[T, Solution], rough: Flag) -> tuple[PyTree, PyTree]:
        found = linalg.unless(jnp.all(last[1].is_final), lambda: at(rough), last)
        return found, found

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, jnp.array(False)))
    return jax.lax.scan(solve, nothing, jnp.array([False, True]))[1]


def choose_method(invasion: Invasion, method: Method) -> ChosenMethod:
    """The best method that `method` allows."""
    chain = invasion.model.environment
    fixed = isinstance(chain, SemiMarkov) and all(isinstance(time, Fixed) for time in chain.holding)
    if fixed and invasion.is_seasonal:
        raise ThresholdError(
            "λ is not defined: sojourns of fixed length can stay in step with the seasons, so the "
            "growth rate depends on when they began. Use a Schedule with a period."
        )
    if invasion.needs_its_start and isinstance(method, MonteCarlo):
        method = FromStart(**vars(method))
    if isinstance(method, MonteCarlo):
        return _sampling(invasion, in_working_precision(method))
    if method not in _CHOICES:
        raise ValueError(f"Unknown method {method!r}. {suggestion(method, _CHOICES)}")
    if method == "sojourns":
        if not _suits_sojourns(invasion):
            raise ThresholdError(
                'method="sojourns" needs Markov or semi-Markov switching, one disease-free '
                "equilibrium for all regimes, and no noise, seasons or events. Leave the choice "
                'to "auto".'
            )
        return _by_sojourns(invasion, MonteCarlo())
    if method in ("auto", "exact", "collocation") and (chosen := _with_means(invasion, method)):
        return chosen
    # Only the structure is looked at, so the preparation need not be carried out.
    if method == "time-average" or (method == "auto" and invasion.needs_its_start):
        if eqx.filter_eval_shape(in_long_run, invasion).model.is_random:
            return choose_method(invasion, FromStart())
        return ChosenMethod("time-average", by_time_average, "traced")
    shape = eqx.filter_eval_shape(lambda given: _simplified(in_long_run(given)), invasion)
    candidates = list(_deterministic_methods(shape))
    for chosen in candidates:
        if method in ("auto", chosen.method):
            return chosen
    if method == "auto" and invasion.is_large and not shape.model.is_random:
        return choose_method(invasion, "time-average")
    if method in ("auto", "monte-carlo"):
        return choose_method(invasion, MonteCarlo())._replace(simplifies=method == "auto")
    if method == "collocation" and candidates and candidates[0].method == "exact":
        return candidates[0]
    best = choose_method(invasion, "auto").method
    raise ThresholdError(
        f"There is no {method} method for the infected {list(invasion.model.infected)} of this "
        f'model. Use method="{best}", or leave the choice to "auto".'
    )


def _with_means(invasion: Invasion, method: str) -> ChosenMethod | None:
    """Any method that needs no sampling once jumps and diffusions are averaged out."""
    if (averaged := averaged_out(invasion, False)) is None:
        return None
    chosen = choose_method(averaged, "auto")._replace(averages=True)
    if has_quadrature(averaged) and chosen.method in ("exact", "collocation"):
        resolutions = "static" if chosen.resolutions == "static" else "traced"
        chosen = chosen._replace(method="collocation", resolutions=resolutions)
    allowed = ("exact",) if method == "exact" else ("exact", "collocation")
    return chosen if chosen.method in allowed else None


def _sampling(invasion: Invasion, options: MonteCarlo) -> ChosenMethod:
    """By sojourns where there are many infected and the options allow, or else by steps."""
    is_open = options.dt is None and options.horizon is None and options.control_variates
    is_open &= not isinstance(options, FromStart)
    is_open &= invasion.size >= _FEWEST_FOR_SOJOURNS or invasion.is_large
    if is_open and _suits_sojourns(invasion):
        return _by_sojourns(invasion, options)
    if invasion.is_large:
        raise ThresholdError(
            f"λ cannot be sampled for these {len(invasion.names) + invasion.size:,} states. With "
            "so many, the rates must be constant between switches, with no noise, seasons or "
            "events, the disease-free flows must be linear and settle to one state in all regimes, "
            "and MonteCarlo takes only paths=. Merge some groups, or use model.averaged()."
        )
    return ChosenMethod("monte-carlo", functools.partial(by_sampling, options=options), "traced")


def _suits_sojourns(invasion: Invasion) -> bool:
    switches = invasion.model.switches and invasion.renewal and not invasion.filtered
    is_constant = bool(switches) and assumptions.is_piecewise_constant(invasion)
    return is_constant and not invasion.needs_its_start


def _by_sojourns(invasion: Invasion, options: MonteCarlo) -> ChosenMethod:
    sample = functools.partial(by_sojourns, options=options)
    return ChosenMethod("monte-carlo", sample, "one", in_turn=invasion.is_wide)


def follows_start(method: Method) -> bool:
    """Whether a method takes the model as it is: from its start, and not linear if it is not."""
    return isinstance(method, FromStart) or (isinstance(method, str) and method == "time-average")


def second_choice(method: Method) -> Method | None:
    """The method to turn to when an assumption of this one fails, if the choice was left open."""
    if isinstance(method, MonteCarlo):
        return None if isinstance(method, FromStart) else FromStart(**vars(method))
    return FromStart() if method == "monte-carlo" else "time-average" if method == "auto" else None


def _deterministic_methods(invasion: Invasion) -> Iterator[ChosenMethod]:
    model, scheduled = invasion.model, schedule_of(invasion.model) is not None
    quiet = not assumptions.is_noisy(invasion)
    constant = assumptions.is_piecewise_constant(invasion)

    def chosen(method: str, function: Callable[..., Solution], resolutions: str) -> ChosenMethod:
        def solve(problem: Invasion, rough: Flag | bool, _: Stream) -> Solution:
            return function(problem, *[rough] * (resolutions != "one"))

        return ChosenMethod(method, solve, resolutions, simplifies=True)

    if invasion.needs_its_start or model.equations.random_events:
        return
    if invasion.is_large and not constant:
        return
    if invasion.is_wide and constant and (scheduled or not model.switches):
        yield chosen("exact", by_arnoldi, "slopes")
    elif quiet and not model.switches and not invasion.is_seasonal:
        yield chosen("exact", by_eigenvalue, "one")
    elif constant and scheduled:
        yield chosen("exact", by_exponentials, "optional")
    elif quiet and (not model.switches or scheduled):
        yield chosen("exact", _floquet_without_noise, "traced")
    elif assumptions.mean_suffices(invasion) and invasion.markov and not invasion.is_seasonal:
        yield chosen("exact", by_moments, "one")
    elif invasion.size == 2 and constant and invasion.renewal and not invasion.filtered:
        yield chosen("collocation", by_angular_collocation, "static")
    if assumptions.has_known_density(invasion):
        yield chosen("collocation", by_quadrature, "static")
    elif assumptions.suits_poisson(invasion):
        yield chosen("collocation", by_poisson, "static")


def in_long_run(invasion: Invasion) -> Invasion:
    """A schedule that does not repeat ends in one regime, which alone decides λ."""
    schedule = schedule_of(invasion.model, repeats=False)
    if schedule is None or invasion.needs_its_start:
        return invasion
    if assumptions.has_history(invasion):
        # What the earlier regimes did to a closed population, such as a campaign, stays done.
        quiet = invasion.with_terms(noise=()).disease_free
        start, end = invasion.start, jnp.maximum(schedule.times[-1], 1e-9)
        if quiet.period is not None and is_forced(quiet):
            end = jnp.ceil(end / quiet.period) * quiet.period  # The clock starts again at zero.
        path = flow_map(quiet, start[None], end, step_tolerance())
        state = end_state(quiet, path)
        for group in invasion.structure.residents:
            # A population that has crashed below the smallest float can still return.
            inside = np.isin(invasion.names, group)
            lost = (state @ inside < underflow.faintest()) & (start @ inside > 0)
            state = jnp.where(lost & inside, underflow.faintest(), state)
        invasion = invasion.starting_from(jnp.where(path.status == Status.ARRIVED, state, jnp.nan))
    return Invasion(invasion.model.in_regime(schedule.regimes[-1]))


def _simplified(invasion: Invasion) -> Invasion:
    """With one infected compartment, regimes that spare the uninfected enter only as a mean."""
    model = invasion.model
    if not invasion.is_single or not model.switches:
        return invasion
    # Neither the effect of an event nor the time of a jump can be averaged.
    jumps = filter(is_jump, branches(model.equations))
    timed = [jump for jump in jumps if mentions([jump], [TIME])]
    if model.depends_on_regime([*timed, *(action.rate for action in model.equations.actions)]):
        return invasion
    if mixing_obstacle(model.equations, symbols_of(model.switching_parameters)):
        return invasion
    in_step = schedule_of(model) is not None and invasion.is_seasonal
    spares = invasion.is_steady or not invasion.feels_regime
    return invasion.mixed() if spares and not in_step else invasion


def _floquet_without_noise(invasion: Invasion, rough: Flag) -> Solution:
    """Noise on a single infected compartment acts on its logarithm as one more loss."""
    structure, (name, *_) = invasion.structure, invasion.model.infected
    noise = structure.infected_noise
    on_motions = ([noise[at] for at in motion.terms] for motion in motions_of(noise))
    losses = tuple(
        Flow(name, None, variance_of(name, terms) / (2 * Symbol(name)), terms[0].text)
        for terms in on_motions
    )
    quiet = invasion.with_terms(flows=invasion.model.equations.flows + losses, noise=())
    return by_floquet(quiet, rough, equilibrium(invasion))
