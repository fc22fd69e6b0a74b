"""Declaring a model, and evaluating its rates."""

from .equations import BrownianTerm, Equations, Flow, Term
from .model import Model, as_model

__all__ = ["BrownianTerm", "Equations", "Flow", "Model", "Term", "as_model"]
