"""Imprecise distributions, parameter sets and fast log-densities."""
