"""The high-dimensional model representation (HDMR) of a quantity, and its sensitivity indices."""
