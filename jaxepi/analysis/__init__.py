"""What a model does in the long run: its stationary distribution, equilibria and reachable set."""

from .brackets import Brackets, brackets
from .distribution import StationaryLaw
from .equilibria import Equilibria, Equilibrium, equilibria
from .reachable import Reachable, reachable
from .stationary import stationary

__all__ = [
    "Brackets",
    "Equilibria",
    "Equilibrium",
    "Reachable",
    "StationaryLaw",
    "brackets",
    "equilibria",
    "reachable",
    "stationary",
]
