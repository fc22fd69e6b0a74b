"""The maximum of an exact likelihood: by gradients, or by evolution where the rates jump."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, stats
from scipy.special import logit

from .._backends.compiling import Effort, jit
from ..checks import is_single
from ..expressions.symbols import mentions, symbols_of
from ..model.discontinuities import functions_with_state_jumps, jumps_with, timing_of_jumps
from .filtering import exact_pass
from .local_maxima import WIDEST, LocalMaxima, as_covariance
from .particles import Observer
from .surface import Surface
from .unknowns import moved_by

_SCOUTS, _POPULATION = 512, 64
_FARTHEST = 20
# Finite, because the optimisers subtract one height from another.
_FLOOR = -1e30


def climb(surface: Surface, start: np.ndarray, starts: int) -> LocalMaxima:
    """Search from the start, and from the best of many points spread over the bounds."""
    spread = stats.qmc.Sobol(len(start), rng=surface.random).random(_SCOUTS)
    scouts = np.vstack([start, logit(spread[1:].clip(1e-6, 1 - 1e-6))])
    logliks = surface(scouts)[0]
    if logliks.max() == -np.inf:
        return LocalMaxima(scouts[:1], logliks[:1], start, np.eye(len(start)))
    order = np.argsort(-logliks)
    if not _is_smooth(surface.observer):
        # Stopping while the log-likelihoods still differ by about 1 leaves a sample of the bulk.
        found = _evolve(surface, scouts[order[: max(_POPULATION, 8 * len(start))]], 1.0, True)
        covariance = as_covariance(np.atleast_2d(np.cov(found.population.T)))
        return LocalMaxima(found.x[None], surface(found.x[None])[0], found.x, covariance)
    chosen = [at for at in dict.fromkeys([0, *order]) if logliks[at] > -np.inf][:starts]
    # The weight of the bounds keeps these searches off the edges, where every slope vanishes.
    points = np.array([_ascend(surface.observer, scouts[at], weighted=True) for at in chosen])
    logliks = surface(points)[0]
    centre = points[logliks.argmax()]
    return LocalMaxima(points, logliks, centre, _covariance(surface.observer, centre))


def highest(surface: Surface, points: np.ndarray, logliks: np.ndarray) -> np.ndarray:
    """The maximum of the likelihood itself, from points around it."""
    best = points[np.argsort(-logliks)]
    if _is_smooth(surface.observer):
        return _ascend(surface.observer, best[0], weighted=False)
    return _evolve(surface, best[: max(_POPULATION, 8 * points.shape[1])], 1e-5, False).x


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


def _height_and_slope(observer: Observer, point: Array | np.ndarray) -> tuple[Array, Array]:
    def loglik_value(point: Array) -> tuple[Array, Array]:
        total = exact_pass(observer, point[None]).summaries.term.sum()
        return total, total

    # With few unknowns, forward mode is as fast as reverse and compiles far sooner.
    slope, value = jax.jacfwd(loglik_value, has_aux=True)(point)
    return value, slope


def _depth(point: np.ndarray, observer: Observer, weighted: bool) -> tuple[float, np.ndarray]:
    found = jit(_height_and_slope, Effort.SOME)(observer, point.astype(jnp.result_type(float)))
    loglik_value, slope = (np.asarray(part, float) for part in found)
    if not np.isfinite(loglik_value + slope.sum()):
        return -_FLOOR, np.zeros(len(point))
    if weighted:
        loglik_value, slope = (
            loglik_value + stats.logistic.logpdf(point).sum(),
            slope - np.tanh(point / 2),
        )
    return -float(loglik_value), -slope


def _ascend(observer: Observer, start: np.ndarray, weighted: bool) -> np.ndarray:
    settings = {"ftol": 1e-7 if is_single() else 1e-13, "gtol": 1e-6, "maxls": 50, "maxcor": 30}
    arguments = (observer, weighted)
    return optimize.minimize(_depth, start, arguments, "L-BFGS-B", jac=True, options=settings).x


def _covariance(observer: Observer, centre: np.ndarray) -> np.ndarray:
    """The inverse of the curvature, from differences of the gradient."""
    step = 3e-3 if is_single() else 1e-5
    rows = np.array(
        [
            _depth(centre + shift, observer, True)[1] - _depth(centre - shift, observer, True)[1]
            for shift in step * np.eye(len(centre))
        ]
    )
    curvatures, axes = np.linalg.eigh((rows + rows.T) / (4 * step))
    return as_covariance(axes / np.maximum(curvatures, 1 / WIDEST) @ axes.T)


def _evolve(surface: Surface, population: np.ndarray, spread: float, weighted: bool) -> Any:
    def losses(columns: np.ndarray) -> np.ndarray:
        weights = weighted * stats.logistic.logpdf(columns).sum(0)
        return -np.maximum(surface(columns.T)[0] + weights, _FLOOR)

    return optimize.differential_evolution(
        losses,
        [(-_FARTHEST, _FARTHEST)] * population.shape[1],
        maxiter=400,
        tol=0,
        atol=spread,  # pyright: ignore[reportArgumentType]
        init=population,  # pyright: ignore[reportArgumentType]
        rng=surface.random,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
