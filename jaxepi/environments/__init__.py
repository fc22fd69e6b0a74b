"""Processes that decide which regime holds at each time."""

from .base import AbstractEnvironment, Sojourn, endless_sojourn, pick
from .diffusion import diffusion_chain
from .hidden_markov import Filtered
from .holding_times import AbstractHoldingLaw, Exponential, Fixed, Gamma, LogNormal, Weibull
from .markov import AbstractRenewal, Markov, SemiMarkov
from .schedule import Averaged, Schedule
from .wonham import FilterResult, wonham_filter

__all__ = [
    "AbstractEnvironment",
    "AbstractHoldingLaw",
    "AbstractRenewal",
    "Averaged",
    "Exponential",
    "FilterResult",
    "Filtered",
    "Fixed",
    "Gamma",
    "LogNormal",
    "Markov",
    "Schedule",
    "SemiMarkov",
    "Sojourn",
    "Weibull",
    "diffusion_chain",
    "endless_sojourn",
    "pick",
    "wonham_filter",
]
