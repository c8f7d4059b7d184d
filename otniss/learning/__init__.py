"""Adaptive Kriging: where to call the model, when to stop, and what error is left."""
