"""A model as a system of equations, and the ways to advance its state by one step."""
