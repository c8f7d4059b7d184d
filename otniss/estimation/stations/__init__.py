"""Estimates across stations: runs at fixed values of parameters beyond reweighting."""
