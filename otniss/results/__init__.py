"""Everything that is computed from a weighted sample."""
