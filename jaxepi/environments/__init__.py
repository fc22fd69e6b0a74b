"""Processes that decide which regime holds at each time."""

from .base import AbstractEnvironment, EnvironmentState, Sojourn, environment_of, pick
from .covariates import Series
from .diffusion import diffusion_chain
from .hidden_markov import Filtered
from .holding_times import Exponential, Fixed, Gamma, LogNormal, Weibull
from .markov import AbstractRenewal, Markov, SemiMarkov
from .schedule import Averaged, Schedule
from .wonham import FilterResult, wonham_filter

__all__ = [
    "AbstractEnvironment",
    "AbstractRenewal",
    "Averaged",
    "EnvironmentState",
    "Exponential",
    "FilterResult",
    "Filtered",
    "Fixed",
    "Gamma",
    "LogNormal",
    "Markov",
    "Schedule",
    "SemiMarkov",
    "Series",
    "Sojourn",
    "Weibull",
    "diffusion_chain",
    "environment_of",
    "pick",
    "wonham_filter",
]
