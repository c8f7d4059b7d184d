"""The fit without a guide: for moments, and for the results of earlier versions, whose numbers
must stay as they are. A station's weight is then the same at all values of the other parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from ..quantity import Quantity, deviation
from .levels import Station
from .regression import Observed, Regression

#: The error of the score of a station at which all points failed, or none.
_SATURATED_ERROR = 0.7


def is_saturated(quantity: Quantity) -> bool:
    return quantity.probability and not len(quantity.sample)


def _parts(quantity: Quantity, log_weights: Array) -> Array:
    """A column for the level, and one for each unit's deviation of it."""
    level = quantity.value(log_weights)[:, None]
    slope, totals = np.ones_like(level), quantity.all_totals(log_weights)
    if quantity.probability:
        # A surrogate's doubt adds terms of both signs. Where they cancel, Pf is only known to be
        # about as small as its error; at 0, the error of its score would overflow.
        if not quantity.offset:
            level = np.maximum(level, deviation(totals.T, totals.shape[1])[:, None] / 2)
        edge = min(quantity.resolution / 2, 1e-3) if is_saturated(quantity) else 0.0
        level = ndtri(np.clip(level, max(edge, 1e-300), 1 - max(edge, 1e-12)))
        slope = np.sqrt(2 * np.pi) * np.exp(level**2 / 2)
    return np.hstack([level, slope * (totals - totals.mean(axis=1, keepdims=True))])


class PlainLevels:
    """As `Levels`, but a station always gives a value."""

    def __init__(self, stations: Sequence[Station], indices: list[int]) -> None:
        self._stations, self._indices = stations, indices
        self.saturated = np.array([is_saturated(quantity) for _, quantity in stations])

    def __call__(self, thetas: Array) -> tuple[Observed, Array]:
        tables = []
        for point, quantity in self._stations:
            there = thetas.copy()
            there[:, self._indices] = point
            tables.append(quantity.weights.evaluate(partial(_parts, quantity), there))
        table = np.stack(tables, axis=2)
        errors = deviation(table[:, 1:].swapaxes(0, 1), table.shape[1] - 1)
        errors = np.where(self.saturated, _SATURATED_ERROR, errors)
        return Observed(table[:, 0], errors, 0 * errors), table[:, 1:]


def unguided(
    stations: Sequence[Station], indices: list[int], t: Array, probes: Array, profiles: Array
) -> tuple[Array, Regression]:
    """The stations that are kept, and their fit. A saturated one only says that its level lies
    beyond a limit. It is left out, unless the others put it on the wrong side of that."""
    levels, probability = PlainLevels(stations, indices), stations[0].quantity.probability
    values, errors, sides = levels(probes)[0]
    shared = np.array([quantity.tolerance for _, quantity in stations])
    errors = np.hypot(errors, shared / (1 + abs(values)) if probability else 0)
    scale = 1.0 if probability else float(abs(values).max())

    def fit(kept: Array) -> tuple[Observed, Regression]:
        seen = Observed(values[:, kept], errors[:, kept], sides[:, kept])
        return seen, Regression(t[kept], profiles, seen, scale, None, False)

    kept = ~levels.saturated | ((~levels.saturated).sum() <= t.shape[1] + 1)
    seen, regression = fit(kept)
    solved = regression.solved(Observed(*(table[:1] for table in seen)))
    expected = regression.weights(regression.basis(t).features, solved) @ seen.values[0]
    wrong = ~kept & ((values[0] - expected) * np.sign(values[0]) > _SATURATED_ERROR)
    return (kept | wrong, fit(kept | wrong)[1]) if wrong.any() else (kept, regression)
