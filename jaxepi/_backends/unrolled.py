"""Explicit Runge–Kutta methods with their stages written out."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
from jax import Array
from jaxtyping import PyTree

from .fusion import fusion_barrier


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """The same steps as an explicit diffrax `method`, for a batch of small models.

    Diffrax loops over the stages and keeps them in a buffer, which is quick to compile. But across
    a batch of scalars, that bookkeeping costs several times as much as the rates.
    """

    method: diffrax.AbstractERK

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.method.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> Any:
        return self.method.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        tableau: Any = self.method.tableau
        control = terms.contr(t0, t1)
        # The stages share one trace.
        stage = jax.jit(lambda t, y: fusion_barrier(terms.vf_prod(t, y, args, control)))
        stages = [stage(t0, y0)]
        for node, weights in zip(tableau.c.tolist(), tableau.a_lower, strict=True):
            stages.append(stage(t0 + node * (t1 - t0), _combined([1, *weights], [y0, *stages])))
        y1 = fusion_barrier(_combined([1, *tableau.b_sol], [y0, *stages]))
        error = _combined(tableau.b_error, stages)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)


def _combined(weights: Sequence[Any], trees: Sequence[Any]) -> PyTree:
    def combine(*leaves: Any) -> Array:
        terms = (float(w) * leaf for w, leaf in zip(weights, leaves, strict=True) if w)
        return functools.reduce(operator.add, terms)

    return jax.tree.map(combine, *trees)
