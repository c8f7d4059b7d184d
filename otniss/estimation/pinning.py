"""What the bounds become if one parameter is pinned down."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from .bounds import ParametricEstimate
from .search import UPPER

#: With more parameters, each search only descends from today's bound.
_MOST_FOR_FRESH_STARTS = 12


def pinned_bounds(estimate: ParametricEstimate, pins: Array) -> Array:
    """A row (pinned value, lower, upper, least upper) for each parameter."""
    space, bounds, rows = estimate.space, estimate.bounds, []
    starts = 1 if len(space.free) <= _MOST_FOR_FRESH_STARTS else 0

    for i in range(space.size):
        lower, upper = estimate.values(estimate.extremes(*space.held([i], pins[[i]]), starts))
        # The value at the lower bound is where the parameter does the least harm.
        values = space.parameters[i].grid(0) if i in space.choices else bounds["lower"].theta[[i]]
        searches = [estimate.search(*space.held([i], own)) for own in np.c_[values]]
        best = np.array([own.extreme(UPPER, starts, bounds["upper"].theta) for own in searches])
        rows.append([pins[i], lower, upper, min(upper, *estimate.values(best))])
    return np.array(rows).reshape(-1, 4)
