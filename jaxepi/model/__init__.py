"""Declaring a model, and evaluating its rates."""

from .equations import Equations, Flow
from .model import Model, as_model

__all__ = ["Equations", "Flow", "Model", "as_model"]
