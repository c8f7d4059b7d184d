"""Saving and loading results, and checking that two of them belong together."""
