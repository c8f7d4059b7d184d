"""The stages of a run. Each is an `Analysis` once its settings are bound; none knows another."""
