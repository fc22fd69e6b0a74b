"""Environments estimated from an observed series of states."""

from .fitting import fit_environment
from .result import EnvironmentFit

__all__ = ["EnvironmentFit", "fit_environment"]
