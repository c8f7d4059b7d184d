"""What several algorithms sample with, in the standard normal space."""
