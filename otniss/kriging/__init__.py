"""Gaussian processes: fitting, prediction, and their OpenTURNS form."""
