"""The public description of imprecise inputs, and its fit to data."""
