"""Saving and loading: models as TOML, and results as NetCDF or CSV."""

from .loading import load
from .saving import save

__all__ = ["load", "save"]
