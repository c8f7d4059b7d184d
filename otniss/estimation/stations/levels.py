"""What each station says of a probability, at given values of the other parameters.

What is fitted is the *level*: Q itself, or for a probability its normal score, which is nearly
linear where the probability is not.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from ...densities.weighted import WeightedSample
from ...laws.structure import Structure
from ..quantity import Quantity, deviation
from .regression import Observed

#: With a larger relative error, a probability may rest on one point, and be far too low.
_UNSUPPORTED = 0.7


class Station(NamedTuple):
    """The values of the stationed parameters, and the estimate there over all the others."""

    point: Array
    quantity: Quantity


def _together(
    structure: Structure, stations: Sequence[Station], indices: list[int]
) -> list[Station]:
    """All as one, with the units of each in turn, if the same laws reweight them. It is faster."""
    point, first = stations[0]
    apart = all(len({i in indices for i in b.parameters}) == 1 for b in structure.blocks)
    kinds = {(q.sample.points.shape[1], *map(type, q.weights.blocks)) for _, q in stations}
    if not (apart and len(kinds) == 1 and all(quantity.portable for _, quantity in stations)):
        return []
    count, samples = first.sample.unit_count, [quantity.sample for _, quantity in stations]
    units = np.concatenate([own.units + count * j for j, own in enumerate(samples)])
    points, log_weights, factors = (
        np.concatenate([getattr(own, name) for own in samples])
        for name in ("points", "log_weights", "factors")
    )
    sample = WeightedSample(points, log_weights, units, count * len(samples), units, factors)
    return [Station(point, Quantity(first.weights.blocks, sample))]


class Levels:
    """The stations must have equally many units. `probes` are rows of θ across the box."""

    def __init__(
        self, structure: Structure, stations: Sequence[Station], indices: list[int], probes: Array
    ) -> None:
        self._count, self._indices = len(stations), indices
        self._stations = _together(structure, stations, indices) or stations
        self._offsets, self._tolerances, resolutions = np.array(
            [[q.offset, q.tolerance, q.resolution] for _, q in stations]
        ).T
        totals = self._totals(probes)
        errors = deviation(totals, len(totals)).max(axis=0)
        #: A share of Pf that is smaller than three of these may have gone unseen.
        self._unseen = np.where(totals.any(axis=(0, 1)), errors, resolutions)

    def _totals(self, thetas: Array) -> Array:
        """As (units, rows, stations)."""
        tables = []
        for point, quantity in self._stations:
            there = thetas.copy()
            there[:, self._indices] = point
            tables.append(quantity.weights.evaluate(quantity.all_totals, there).T)
        return np.vstack(tables).reshape(self._count, -1, len(thetas)).transpose(1, 2, 0)

    def __call__(self, thetas: Array) -> tuple[Observed, Array]:
        """With each unit's deviation of the levels, as (rows, units, stations)."""
        totals = self._totals(thetas)
        sums, errors = totals.sum(axis=0), deviation(totals, len(totals))
        deviations = (totals - totals.mean(axis=0)).swapaxes(0, 1)
        # Near 1, it is the safe points that tell.
        sides = np.where(self._offsets > 0, 1.0, -1.0)
        near = np.clip(-sides * sums, 1e-300, 1 - 1e-12)
        limited = (noise := errors / near) > _UNSUPPORTED
        limited |= near <= 1e-300
        # The logarithm of an unbiased estimate is too low.
        shares = np.where(
            limited, near + 3 * np.maximum(errors, self._unseen), near * np.hypot(1, noise)
        )
        levels = ndtri(np.minimum(shares, np.maximum(near, 1 - 1e-3)))
        slopes = np.where(limited, 0, np.sqrt(2 * np.pi) * np.exp(np.minimum(levels**2 / 2, 690)))
        errors = slopes * np.hypot(errors, self._tolerances * near)
        return Observed(-sides * levels, errors, sides * limited), deviations * slopes[:, None]
