"""Paths of a finite population, in which each flow moves one individual at a time."""

from .engine import INFECTIONS, DiscreteEngine
from .path import DiscretePath
from .setup import check_discrete, discrete_engine, overflow_remedy

__all__ = [
    "INFECTIONS",
    "DiscreteEngine",
    "DiscretePath",
    "check_discrete",
    "discrete_engine",
    "overflow_remedy",
]
