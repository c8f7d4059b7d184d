"""The simulation algorithms, one to a file."""
