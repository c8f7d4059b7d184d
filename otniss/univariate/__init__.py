"""One-dimensional laws in NumPy, exact far into both tails and in any units."""
