"""Adaptive Kriging: fitting, prediction and learning."""
