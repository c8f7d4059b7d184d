"""Graphs and summaries, from plain numbers."""
