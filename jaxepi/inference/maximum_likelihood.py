"""The maximum of an exact likelihood: by gradients, or by evolution where the rates jump."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import optimize, stats
from scipy.special import logit

from .._backends.compiling import Effort, jit
from .._numerics.types import Scalar
from ..checks import is_single
from ..expressions.symbols import mentions, symbols_of
from ..model.discontinuities import functions_with_state_jumps, jumps_with, timing_of_jumps
from . import lbfgs
from .filtering import exact_pass
from .local_maxima import WIDEST, LocalMaxima, Matrix, as_covariance
from .particles import Observer
from .surface import Surface
from .unknowns import PerPoint, Point, Points, moved_by

_CANDIDATES, _POPULATION = 512, 64
_FARTHEST = 20
# Finite, because the optimisers subtract one value from another.
_FLOOR = -1e30


def search(surface: Surface, start: Point, starts: int) -> LocalMaxima:
    """Search from the start, and from the best of many points spread over the bounds."""
    spread = stats.qmc.Sobol(len(start), rng=surface.random).random(_CANDIDATES)
    candidates = np.vstack([start, logit(spread[1:].clip(1e-6, 1 - 1e-6))])
    logliks = surface(candidates)[0]
    if logliks.max() == -np.inf:
        return LocalMaxima(candidates[:1], logliks[:1], start, np.eye(len(start)))
    order = np.argsort(-logliks)
    if not _is_smooth(surface.observer):
        # Stopping while the log-likelihoods still differ by about 1 leaves a sample of the bulk.
        found = _differential_evolution(surface, candidates[order], 1.0, jacobian=True)
        covariance = as_covariance(np.atleast_2d(np.cov(found.population.T)))
        return LocalMaxima(found.x[None], surface(found.x[None])[0], found.x, covariance)
    chosen = [at for at in dict.fromkeys([0, *order]) if logliks[at] > -np.inf][:starts]
    # The Jacobian of the log-odds keeps these searches off the edges, where gradients vanish.
    points = np.array([_lbfgs(surface, candidates[at], jacobian=True) for at in chosen])
    logliks = surface(points)[0]
    centre = points[logliks.argmax()]
    return LocalMaxima(points, logliks, centre, _covariance(surface, centre))


def refined_maximum(surface: Surface, points: Points, logliks: PerPoint) -> Point:
    """The maximum in the parameters themselves, from points around it."""
    best = points[np.argsort(-logliks)]
    if _is_smooth(surface.observer):
        return _lbfgs(surface, best[0], jacobian=False)
    return _differential_evolution(surface, best, 1e-5, jacobian=False).x


def _is_smooth(observer: Observer) -> bool:
    """Whether no unknown moves a jump, which would kink the likelihood at each report."""
    assert observer.unknowns is not None
    model, equations = observer.engine.model, observer.engine.model.equations
    places = set().union(*(moved_by(model, name) for name in observer.unknowns.names))
    moved = symbols_of(name for name in equations.parameters if ("parameters", name) in places)
    timing = timing_of_jumps(model)
    timing += [event.counter for event in equations.events]
    on_state = jumps_with(equations, symbols_of(model.state_names))
    return not (mentions(timing, moved) or on_state or functions_with_state_jumps(model))


def _value_and_gradient(
    observer: Observer, point: Point
) -> tuple[Scalar, Float[Array, " unknowns"]]:
    def twice(point: Float[Array, " unknowns"]) -> tuple[Scalar, Scalar]:
        total = exact_pass(observer, point[None]).summaries.term.sum()
        return total, total

    # With few unknowns, forward mode is as fast as reverse and compiles far sooner.
    gradient, value = jax.jacfwd(twice, has_aux=True)(point)
    return value, gradient


def _loss(point: Point, surface: Surface, jacobian: bool) -> tuple[float, Point]:
    """Minus the surface, and its gradient. With the `jacobian` it is a density of the points."""
    rounded = point.astype(jnp.result_type(float))
    found = jit(_value_and_gradient, Effort.SOME)(surface.observer, rounded)
    parts = zip(found, surface.prior.with_gradient(point, jacobian), strict=True)
    value, gradient = (np.asarray(part, float) + prior for part, prior in parts)
    if not np.isfinite(value + gradient.sum()):
        return -_FLOOR, np.zeros(len(point))
    return -float(value), -gradient


def _lbfgs(surface: Surface, start: Point, jacobian: bool) -> Point:
    return lbfgs.minimise(functools.partial(_loss, surface=surface, jacobian=jacobian), start)


def _covariance(surface: Surface, centre: Point) -> Matrix:
    """The inverse of the curvature, from differences of the gradient."""
    step = 3e-3 if is_single() else 1e-5
    rows = np.array(
        [
            _loss(centre + shift, surface, True)[1] - _loss(centre - shift, surface, True)[1]
            for shift in step * np.eye(len(centre))
        ]
    )
    curvatures, axes = np.linalg.eigh((rows + rows.T) / (4 * step))
    return as_covariance(axes / np.maximum(curvatures, 1 / WIDEST) @ axes.T)


def _differential_evolution(
    surface: Surface, ranked: Points, spread: float, jacobian: bool
) -> optimize.OptimizeResult:
    def losses(columns: Float[np.ndarray, "unknowns points"]) -> PerPoint:
        logs = surface(columns.T)[0] + jacobian * surface.prior.log_jacobian(columns.T)
        return -np.maximum(logs, _FLOOR)

    return optimize.differential_evolution(
        losses,
        [(-_FARTHEST, _FARTHEST)] * ranked.shape[1],
        maxiter=400,
        tol=0,
        atol=spread,  # pyright: ignore[reportArgumentType]
        init=ranked[: max(_POPULATION, 8 * ranked.shape[1])],  # pyright: ignore[reportArgumentType]
        rng=surface.random,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
