"""The measurements of one input, of which some may only be known to lie beyond a limit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._typing import Array
from ..laws.inputs import Inputs
from ..spreadsheets.numbers import censoring, readings
from ..spreadsheets.reading import Dialect, read_columns, read_frame

_SELF_CONSISTENT_STEPS = 200


class Measurements(NamedTuple):
    """A side is -1 where the true value lies below the one given, 1 where above, and else 0."""

    values: Array
    sides: Array

    @property
    def exact(self) -> Array:
        return self.values[self.sides == 0]

    @property
    def censored(self) -> bool:
        return bool(self.sides.any())

    def empirical(self) -> tuple[Array, Array]:
        """The exact values in order, and the CDF before the first and after each. A censored value
        is shared out among those that it may be, until that changes nothing."""
        exact = np.sort(self.exact)
        counts = np.r_[0, np.ones(len(exact)), 0]
        below = np.searchsorted(exact, self.values[self.sides < 0])
        above = np.searchsorted(exact, self.values[self.sides > 0], "right") + 1
        below, above = (np.bincount(last, minlength=len(counts)) for last in (below, above))
        masses = np.full(len(counts), 1 / len(counts))
        for _ in range(_SELF_CONSISTENT_STEPS if self.censored else 1):
            gains = np.cumsum((below / (np.cumsum(masses) + 1e-300))[::-1])[::-1]
            gains += np.cumsum(above / (np.cumsum(masses[::-1])[::-1] + 1e-300))
            masses = (counts + masses * gains) / len(self.values)
        return exact, np.cumsum(masses)[:-1]


def measurements_of(inputs: Inputs, name: str) -> Measurements:
    values = np.array(inputs.data.get(name, []), float)
    return Measurements(values, np.array(inputs.censored.get(name, 0 * values), int))


def is_table(sample: Any) -> bool:
    frame = hasattr(sample, "notna") and hasattr(sample, "columns")
    return frame or isinstance(sample, (str, os.PathLike))


def from_table(table: Any, names: Sequence[str], dialect: Dialect) -> list[Measurements]:
    """From a file or a data frame."""
    if hasattr(table, "notna"):
        found = read_frame(table, names, dialect)
    else:
        found = read_columns(table, names, None, dialect)
    columns = zip(found.values.T, found.sides.T, ~np.isnan(found.values.T))
    return [Measurements(values[filled], sides[filled]) for values, sides, filled in columns]


def _typed(value: Any, what: str) -> tuple[int, Any]:
    if not isinstance(value, str):
        return 0, value
    side, limit = censoring(value)
    if "." not in (read := readings(limit)) or "," in limit:
        raise ValueError(
            f'{what} holds {value!r}, which is neither a number nor a limit such as "<0.5"'
        )
    return side, read["."]


def from_values(data: Any, what: str) -> Measurements:
    """From numbers, among which texts such as "<0.5" may stand."""
    if isinstance(data, Measurements):
        return data
    try:
        table, sides = _checks.rows(data, what), None
    except TypeError:
        cells = np.array(data, object, ndmin=2)
        sides, values = zip(*(_typed(cell, what) for cell in cells.ravel()))
        table = _checks.rows(values, what).reshape(cells.shape)
    if min(table.shape) > 1:
        raise ValueError(f"{what} must have dimension 1, got shape {table.shape}")
    return Measurements(table.ravel(), np.array(sides or np.zeros(table.size), int))
