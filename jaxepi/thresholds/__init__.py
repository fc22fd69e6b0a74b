"""λ, R0 and their derivatives."""

from .estimate import Estimate, Threshold
from .guess import Guess, judge_guess
from .mean_growth import mean_growth
from .methods.sampling_plan import MonteCarlo
from .reproduction import r0
from .sensitivity import Sensitivity, sensitivity
from .threshold import threshold
from .verification import Verification, verify

__all__ = [
    "Estimate",
    "Guess",
    "MonteCarlo",
    "Sensitivity",
    "Threshold",
    "Verification",
    "judge_guess",
    "mean_growth",
    "r0",
    "sensitivity",
    "threshold",
    "verify",
]
