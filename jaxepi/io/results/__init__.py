"""Saving and loading: models as TOML, and results as NetCDF or tidy CSV."""

from .verbs import load, save

__all__ = ["load", "save"]
