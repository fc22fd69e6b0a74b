"""From a table of reports to a likelihood, and to a fitted model."""

from .fit import fit
from .fitted import Fit, Interval
from .likelihood import Likelihood, loglik

__all__ = ["Fit", "Interval", "Likelihood", "fit", "loglik"]
