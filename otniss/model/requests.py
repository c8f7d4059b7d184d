"""The points that an external model was asked for, and which of them a rounded answer is to."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from .._typing import Array

#: Six significant digits, or six decimals, with something to spare.
_RELATIVE, _ABSOLUTE = 6e-6, 6e-7
#: Rounding may move a point by this share of the spread of the points, and another machine's
#: arithmetic by this one.
_COARSEST, _DRIFT = 1e-2, 1e-7
_NEIGHBOURS = 16


def _spread(points: Array) -> Array:
    size = abs(points).max(axis=0)
    return np.where(
        np.ptp(points, axis=0) > 1e-9 * size, np.ptp(points, axis=0), np.where(size > 0, size, 1)
    )


def same_points(known: Array, points: Array) -> Array:
    """For each point, the row of `known` that it is but for the last digits; or -1."""
    if not len(known):
        return np.full(len(points), -1)
    scale = _DRIFT * _spread(known) + 1e-14 * abs(known).max(axis=0)
    gaps, rows = cKDTree(known / scale).query(points / scale, p=np.inf)
    return np.where(gaps <= 1, rows, -1)


def answered(asked: Array, waiting: Array, points: Array, names: list[str]) -> Array:
    """For each rounded point, its row of `asked`. Among alike rows, those still `waiting` lead."""
    spread, rows, taken = _spread(asked), np.empty(len(points), int), set()
    near = cKDTree(asked / spread).query(
        points / spread, k=list(range(1, min(_NEIGHBOURS, len(asked)) + 1))
    )[1]
    for position, (point, matches) in enumerate(zip(points, near)):
        gaps = abs(asked[matches] - point)
        rounded = (gaps <= np.maximum(_RELATIVE * abs(point), _ABSOLUTE)).all(axis=1)
        if not rounded.any():
            raise ValueError(
                f"point {position + 1}, {point.tolist()}, was never asked for. Check the order of "
                f"the inputs ({', '.join(names)}), the journal, and that six digits are kept"
            )
        fine = rounded & (gaps <= _COARSEST * spread).all(axis=1)
        if not fine.any():
            name = names[int(np.argmax(gaps[rounded][0] / spread))]
            raise ValueError(
                f"point {position + 1} is rounded too far to tell which one it is: {name!r} varies "
                "too little for six digits, so keep more"
            )
        exact = matches[fine & ~gaps.any(axis=1)].tolist()
        rows[position] = min(
            exact or matches[fine].tolist(), key=lambda row: (row in taken, not waiting[row])
        )
        taken.add(int(rows[position]))
    return rows
