"""Constants and design: parameters that need a run at each of several values, a *station*."""
