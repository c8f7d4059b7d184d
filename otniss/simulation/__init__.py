"""A run: the settings that all algorithms share, and the stages around their samplers."""
