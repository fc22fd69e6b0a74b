"""Steps of a finite population, in which each flow moves one individual at a time."""
