"""Sampling densities, designs and the weighted sample."""
