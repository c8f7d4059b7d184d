"""The search for failure modes, which every algorithm shares."""
