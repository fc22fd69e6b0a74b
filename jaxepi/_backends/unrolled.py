"""Explicit Runge–Kutta methods with their stages written out."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import diffrax
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from . import gpu
from .fusion import fusion_barrier

_Time = Float[Array | np.ndarray, ""] | float


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """The same steps as an explicit diffrax `method`, for a batch of small models.

    Diffrax loops over the stages and keeps them in a buffer, which is quick to compile. But across
    a batch of scalars, that bookkeeping costs several times as much as the rates.
    """

    method: diffrax.AbstractERK

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.method.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> _Time | None:
        return self.method.error_order(terms)

    def init(
        self, terms: diffrax.AbstractTerm, t0: _Time, t1: _Time, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: _Time,
        t1: _Time,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        tableau = self.method.tableau
        assert isinstance(tableau, diffrax.ButcherTableau)
        control = terms.contr(t0, t1)
        # The stages share one trace.
        stage = jax.jit(lambda t, y: fusion_barrier(terms.vf_prod(t, y, args, control)))
        stages = [stage(t0, y0)]
        for node, weights in zip(tableau.c.tolist(), tableau.a_lower, strict=True):
            stages.append(stage(t0 + node * (t1 - t0), _combined([1, *weights], [y0, *stages])))
        y1 = fusion_barrier(_combined([1, *tableau.b_sol], [y0, *stages]))
        error = _combined(tableau.b_error, stages)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: diffrax.AbstractTerm, t0: _Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


def unrolled(solver: diffrax.AbstractSolver, is_small: bool) -> diffrax.AbstractSolver:
    """The solver, written out if it can be and the model is small, or if a GPU would wait on it."""
    wanted = is_small or gpu.is_in_use()
    return Unrolled(solver) if wanted and isinstance(solver, diffrax.AbstractERK) else solver


def _combined(weights: Iterable[float], trees: Sequence[PyTree]) -> PyTree:
    def combine(*leaves: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        terms = (float(w) * leaf for w, leaf in zip(weights, leaves, strict=True) if w)
        return functools.reduce(operator.add, terms)

    return jax.tree.map(combine, *trees)
