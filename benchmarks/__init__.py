"""Long statistical and timing studies. Each module prints one table of the manual as CSV."""
