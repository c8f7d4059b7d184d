"""What the bounds become if one parameter is pinned down."""

from __future__ import annotations

import numpy as np

from .._arrays import placed
from .._typing import Array
from .bounds import ParametricEstimate
from .search import UPPER

#: With more parameters, each search only descends from today's bound.
_MOST_FOR_FRESH_STARTS = 12
#: The best case is sought among so many values of a parameter, until it can gain under this share.
_VALUES, _CLOSE = 9, 0.005


def _extent(estimate: ParametricEstimate, index: int) -> Array:
    """The least and the greatest value of a parameter that any constraint allows."""
    space, constraint = estimate.space, estimate.constraint
    ends = np.array([space.low[index], space.high[index]])
    return ends if constraint is None else constraint.extent(index, space.low, space.high)


def _is_possible(estimate: ParametricEstimate, index: int, value: float) -> bool:
    ends, constraint = estimate.space.held([index], np.array([value])), estimate.constraint
    return constraint is None or constraint.inner_point(*ends) is not None


def default_pins(estimate: ParametricEstimate) -> Array:
    """The centre; for a parameter that a constraint keeps from it, the middle of what is left."""
    pins = estimate.space.center.copy()
    for i, centre in enumerate(pins):
        if estimate.constraint is not None and not _is_possible(estimate, i, centre):
            middle = _extent(estimate, i).mean()
            pins[i] = middle if _is_possible(estimate, i, middle) else estimate.constraint.inner[i]
    return pins


def _least_upper(estimate: ParametricEstimate, index: int, worst: Array, starts: int) -> float:
    """The least, over one parameter, of the greatest over all others. `worst` are rows of θ at
    which earlier searches ended: with the parameter replaced, each limits the greatest from below,
    so that most values need no search."""
    space, least = estimate.space, np.inf
    values = space.parameters[index].grid(0)
    if index not in space.choices:
        low, high = _extent(estimate, index)
        values = np.union1d(np.linspace(low, high, _VALUES), estimate.bounds["lower"].theta[index])
    floors, fresh = np.full(len(values), -np.inf), worst
    while len(values):
        for theta in fresh:
            thetas = placed(theta, [index], values[:, None])
            allowed = estimate.allowed(thetas)
            floors = np.maximum(floors, np.where(allowed, estimate.values(thetas), -np.inf))
        row, fresh = int(floors.argmin()), worst[:0]
        if np.isfinite(least) and floors[row] >= least - _CLOSE * abs(least):
            break
        if _is_possible(estimate, index, values[row]):
            search = estimate.search(*space.held([index], values[[row]]))
            fresh = search.extreme(UPPER, starts, worst[0])[None]
            least = min(least, estimate.values(fresh)[0])
        values, floors = np.delete(values, row), np.delete(floors, row)
    return least


def pinned_bounds(estimate: ParametricEstimate, pins: Array) -> Array:
    """A row (pinned value, lower, upper, least upper) for each parameter."""
    space, rows = estimate.space, []
    starts = 1 if len(space.imprecise) <= _MOST_FOR_FRESH_STARTS else 0
    for i, pin in enumerate(pins):
        if not _is_possible(estimate, i, pin):
            raise ValueError(f"the constraint allows no θ with {space.describe(pins, [i])}")
        extremes = estimate.extremes(*space.held([i], pins[[i]]), starts)
        lower, upper = estimate.values(extremes)
        worst = np.array([estimate.bounds["upper"].theta, extremes[1]])
        rows.append([pin, lower, upper, min(upper, _least_upper(estimate, i, worst, starts))])
    return np.array(rows).reshape(-1, 4)
