"""How the rates of a model vary with the time and the regime."""

from .._numerics.types import PerRegime
from ..environments import Averaged, Schedule
from ..model import Model
from ..modules import replaced


def is_forced(model: Model) -> bool:
    """Whether any rate changes with the time `t`."""
    return model.depends_on_time(model.equations.expressions)


def count_regimes(model: Model) -> int:
    """The number of regimes that differ; an averaged environment counts as one."""
    return len(model.regimes) if model.switches else 1


def averaged(model: Model, seasons: bool, weights: PerRegime | None = None) -> Model:
    """The model with its rates averaged over the regimes, by default as they are occupied."""
    weights = model.occupancy() if weights is None else weights
    mixture = Averaged(weights=weights, names=model.regimes, seasons=seasons)
    return replaced(model, environment=mixture)


def schedule_of(model: Model, repeats: bool | None = None) -> Schedule | None:
    """Its environment, if that is a schedule. `repeats` asks for one with a period, or without."""
    schedule = model.environment
    if isinstance(schedule, Schedule) and repeats in (None, schedule.period is not None):
        return schedule
    return None
