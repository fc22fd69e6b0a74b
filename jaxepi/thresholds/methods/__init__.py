"""The methods for λ. Each takes an `Invasion` to a `Solution`."""
