"""The moments at which a rate jumps or an event fires, and how a path finds them."""
