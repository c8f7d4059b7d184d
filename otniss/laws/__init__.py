"""The law of the inputs as θ varies: independent groups, and fast densities."""
