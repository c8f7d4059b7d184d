"""Moments and CDFs of the outputs."""
