"""What the bounds become if one parameter is pinned down."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..model.watching import watched
from .bounds import ParametricEstimate
from .envelopes import envelope
from .estimate import Estimate


class Pinned(NamedTuple):
    """`least` is the least upper bound that any value of the parameter gives."""

    value: float
    lower: Estimate
    upper: Estimate
    least: float


def default_pins(estimate: ParametricEstimate) -> Array:
    """The centre; for a parameter that a constraint keeps from it, the middle of what is left."""
    pins = estimate.space.center.copy()
    for i, centre in enumerate(pins):
        if estimate.constraint and not (along := envelope(estimate, i, "upper")).is_possible(
            centre
        ):
            middle = along.extent.mean()
            pins[i] = middle if along.is_possible(middle) else estimate.constraint.inner[i]
    return pins


def pinned_bounds(
    lower: ParametricEstimate, upper: ParametricEstimate, pins: Array
) -> list[Pinned]:
    """For each parameter. The two bounds may be of separate runs."""
    rows = []
    for i, pin in watched(list(enumerate(pins)), "pinning each parameter"):
        below, above = envelope(lower, i, "lower"), envelope(upper, i, "upper")
        if not above.is_possible(pin):
            raise ValueError(
                f"the constraint allows no theta with {upper.space.describe(pins, [i])}"
            )
        values = np.union1d(above.grid(), [pin, upper.bounds["lower"].theta[i], *above.extent])
        least, there = above.mildest(values[[above.is_possible(v) for v in values]]), above.at(pin)
        rows.append(Pinned(pin, below.at(pin), there, min(least, there.value)))
    return rows
