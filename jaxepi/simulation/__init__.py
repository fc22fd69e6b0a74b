"""Paths of a model."""

from ..solvers.positive_heun import PositiveHeun
from ..solvers.system import as_diffrax
from .run import Run
from .simulate import simulate
from .summarize import summarize

__all__ = ["PositiveHeun", "Run", "as_diffrax", "simulate", "summarize"]
