"""The language of rates: text to SymPy, and SymPy to JAX."""
