"""The frame of a run, which every algorithm shares."""
