"""From a weighted sample to values, bounds and errors at any θ, on arrays."""
