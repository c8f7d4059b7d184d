"""Markov chains through nested levels, as subset simulation and Kriging's pool use them."""
