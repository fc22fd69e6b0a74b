"""The zeros of a drift, by Newton's method from many starts on each face of the orthant."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._backends.compiling import jit
from ..model import Model
from ..solvers.layout import layout_of
from ..thresholds.invasion import disease_free_start
from ..thresholds.shapes import HostMatrix, HostStates, HostVector
from ..thresholds.vector_field import Field, field
from .totals import Totals, populations, sizes

_BATCH = 64
_ITERATIONS = 120
# With more strains than this, those that can coexist are tried only in pairs and all together.
_FEW_STRAINS = 4
_NEGLIGIBLE = 1e-15
# Below this share of its population, a strain at the threshold cannot be told from none.
_FAINTEST = 1e-11

_Mask = Bool[np.ndarray, " n"]
_Matrices = Float[np.ndarray, "batch n n"]


class FixedPoint(NamedTuple):
    """A state at which the drift vanishes."""

    state: HostVector
    isolated: bool
    jacobian: HostMatrix
    speed: float
    """The fastest gross rate there, beside which an eigenvalue may be negligible."""


def find_roots(model: Model, totals: Totals, count: int) -> Iterator[FixedPoint]:
    """The equilibria of a model without switching, from `count` starts, fewest strains first."""
    names, initial = model.state_names, np.array(model.initial_values)
    disease_free = np.array(list(disease_free_start(model).values()))
    strains = [np.isin(names, group) for group in layout_of(model.equations).groups]
    rng, scales = np.random.default_rng(0), [sizes(model, initial)]
    for face in _faces(len(strains)):
        present = [strains[at] for at in face]
        used = ~np.isin(names, model.infected) | np.any(present, axis=0)
        used[list(totals.counters)] = False
        found: list[FixedPoint] = []
        for _ in range(0, count, _BATCH):
            starts = _starts(model, rng, scales) * used
            starts[0] = (initial if face else disease_free) * used
            for root in _newton(model, totals, starts, used, present):
                if not any(_is_same(root, other) for other in found):
                    found.append(root)
        if not face:
            # An open population may settle far from the size that it starts with.
            scales += [sizes(model, root.state) for root in found if root.state.any()]
        yield from sorted(found, key=lambda root: sum(root.state @ s for s in present))


def _faces(strains: int) -> Iterator[tuple[int, ...]]:
    counts = range(strains + 1) if strains <= _FEW_STRAINS else (0, 1, 2, strains)
    for count in counts:
        yield from itertools.combinations(range(strains), count)


def _starts(model: Model, rng: np.random.Generator, scales: list[HostVector]) -> HostStates:
    """Random states, whose infected range from a trace to most of the population."""
    members, infected = populations(model), np.isin(model.state_names, model.infected)
    shares = 10 ** rng.uniform(-1.5, 0, (_BATCH, len(infected)))
    shares[:, infected] *= 10 ** (1 - 8 * rng.random((_BATCH, 1)) ** 2)
    alone = members.sum(1) @ members == 1
    shares /= np.where(alone, 1, shares @ members.T @ members)
    decades = rng.choice([0, 2, 10], (_BATCH, 1), p=[0.6, 0.2, 0.2])
    growth = 10 ** (decades * rng.uniform(-0.5, 1, (_BATCH, 1)))
    return shares * growth * np.array(scales)[rng.integers(len(scales), size=_BATCH)]


@jit
def _fields(model: Model, states: Float[Array, "batch n"] | HostStates) -> Field:
    return jax.vmap(lambda state: field(model, state))(states)


def _fields_inside(model: Model, states: HostStates) -> Field:
    """The drift and its Jacobian just inside the orthant, where one-sided slopes show."""
    nudge = 1e-60 * sizes(model, np.array(model.initial_values))
    return jax.tree.map(np.asarray, _fields(model, np.where(states == 0, nudge, states)))


def _fields_at(model: Model, states: HostStates) -> Field:
    """The drift and its Jacobian, or their limits where they are 0 / 0."""
    exact = jax.tree.map(np.asarray, _fields(model, states))
    if all(np.isfinite(part).all() for part in exact):
        return exact
    limits = _fields_inside(model, states)
    return jax.tree.map(lambda a, b: np.where(np.isfinite(a), a, b), exact, limits)


def _newton(
    model: Model, totals: Totals, states: HostStates, used: _Mask, present: list[_Mask]
) -> Iterator[FixedPoint]:
    """The roots that the starts lead to, with compartments that are not `used` kept empty."""
    initial = np.array(model.initial_values)
    levels, size = totals.weights @ initial, sizes(model, initial)
    members = populations(model)
    judged = ~np.isin(range(len(used)), totals.counters)
    # Some starts follow the flow at first, by implicit steps that lengthen. That leads to stable
    # states from afar, and to the member of a continuum that the declared start belongs to.
    follows = np.arange(_BATCH) % 4 == 0
    inertia, active = np.zeros(_BATCH), np.ones(_BATCH, bool)
    isolated, arrived = np.ones(_BATCH, bool), np.zeros(_BATCH, bool)
    for iteration in range(_ITERATIONS):
        jacobian, drift, gross_jacobian, gross = map(np.asarray, _fields_at(model, states))
        speed = np.diagonal(gross_jacobian, axis1=1, axis2=2)[:, used].max(1, initial=0)
        inertia = np.where(follows, 4 * speed, 0) if iteration == 0 else inertia * 0.6
        scale = np.maximum(states, 1e-3 * size)
        active &= np.isfinite(jacobian[:, used][..., used]).all((1, 2)) & np.isfinite(drift).all(1)
        active &= (states < 1e20 * size).all(1)
        for strain in present:
            active &= (states / size) @ strain > _FAINTEST
        if not active.any():
            break
        at = np.flatnonzero(active)
        state, matrix, scale = states[at], jacobian[at], scale[at]
        for strain in present:
            # Dividing a strain's equations by its total removes the root at which it is absent.
            total = (state @ strain)[:, None]
            per_head = drift[at] * strain / total * ~follows[at, None]
            matrix = matrix - per_head[:, :, None] * strain
            scale = np.where(strain, np.maximum(state, 1e-3 * total), scale)
        gaps = levels - state @ totals.weights.T
        system = _Linear(totals.weights, used, scale, gross_jacobian[at])
        step = system.solve(matrix - inertia[at, None, None] * np.eye(len(used)), drift[at], gaps)

        balanced = np.abs(drift[at]) <= 1e-10 * gross[at] + 1e-25 * speed[at, None] * size
        kept = np.abs(gaps) <= 1e-9 * (scale @ np.abs(totals.weights.T))
        still = (np.abs(step) <= 1e-9 * scale).all(1) & (inertia[at] <= 1e-10 * speed[at])
        done = balanced[:, judged].all(1) & kept.all(1) & still
        isolated[at[done]] = system.is_regular(matrix)[done] if done.any() else True
        moved = np.clip(state + step, state / 10, 10 * scale)
        emptied = np.abs(state + step) <= np.maximum(1e-12 * state, _NEGLIGIBLE * scale)
        states[at] = np.where(emptied | (moved < _NEGLIGIBLE * scale), 0, moved)
        arrived[at[done]], active[at[done]] = True, False

    jacobian, _, gross_jacobian, _ = map(np.asarray, _fields_inside(model, states))
    # Where a population has vanished, its shares and so its stability are not defined.
    arrived &= np.isfinite(_fields(model, states).drift).all(1) | (states @ members.T > 0).all(1)
    for at in np.flatnonzero(arrived & np.isfinite(jacobian).all((1, 2))):
        fastest = np.diag(gross_jacobian[at]).max()
        yield FixedPoint(states[at], bool(isolated[at]), jacobian[at], fastest)


class _Linear(NamedTuple):
    """Newton's equations beside those of the totals, in units that make every entry at most 1."""

    weights: Float[np.ndarray, "totals n"]
    used: _Mask
    scale: HostStates
    gross: _Matrices

    def scaled(
        self, matrix: _Matrices
    ) -> tuple[Float[np.ndarray, "batch rows used"], Float[np.ndarray, "batch rows"]]:
        weights = np.broadcast_to(self.weights, (len(matrix), *self.weights.shape))
        stacked, gross = (
            (np.concatenate([m[:, self.used], weights], 1) * self.scale[:, None])[..., self.used]
            for m in (matrix, self.gross)
        )
        rows = np.maximum(np.abs(stacked), gross).max(2, initial=0)
        rows = np.where(rows > 0, rows, 1)
        return stacked / rows[..., None], rows

    def solve(
        self, matrix: _Matrices, drift: HostStates, gaps: Float[np.ndarray, "batch totals"]
    ) -> HostStates:
        scaled, rows = self.scaled(matrix)
        target = np.concatenate([-drift[:, self.used], gaps], 1) / rows
        step = np.zeros_like(drift)
        step[:, self.used] = (np.linalg.pinv(scaled, rtol=1e-13) @ target[..., None])[..., 0]
        return step * self.scale

    def is_regular(self, matrix: _Matrices) -> Bool[np.ndarray, " batch"]:
        return np.linalg.svdvals(self.scaled(matrix)[0]).min(1, initial=1) > 1e-13


def _is_same(root: FixedPoint, other: FixedPoint) -> bool:
    """Whether two roots coincide, or both lie in a continuum, which one of them stands for."""
    continuum = not root.isolated and not other.isolated
    largest = max(root.state.max(), other.state.max())
    return continuum or np.allclose(root.state, other.state, rtol=1e-6, atol=1e-14 * largest)
