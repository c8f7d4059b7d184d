"""From a weighted sample to values, bounds and standard errors at any θ, on NumPy arrays."""
