"""Numerical tools with no epidemiology in them."""
