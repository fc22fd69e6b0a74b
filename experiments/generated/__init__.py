"""λ of models drawn at random, against a simulation that shares no code with the package."""
