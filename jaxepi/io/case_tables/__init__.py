"""Tables of reports, as agencies and spreadsheets write them. Nothing here needs JAX."""

from .cases import read_cases

__all__ = ["read_cases"]
