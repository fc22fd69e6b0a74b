"""Paths of a finite population, in which each flow moves one individual at a time."""

from .path import DiscretePath
from .setup import check_discrete, discrete_engine, overflow_remedy
from .solver import INFECTIONS, DiscreteEngine

__all__ = [
    "INFECTIONS",
    "DiscreteEngine",
    "DiscretePath",
    "check_discrete",
    "discrete_engine",
    "overflow_remedy",
]
