"""A few calls of a run, which a later run makes again to see that the model is still the same."""

from __future__ import annotations

import numpy as np

from .._typing import Array

COUNT = 4
_FROM_A_BATCH, _MOST_KEPT = 4, 512
#: A result keeps at most so many calls for comparing it with another, or so many numbers.
_SAMPLED, _SAMPLED_VALUES = 256, 30_000


def spread_out(rows: Array, width: int) -> Array:
    """The first row, and then each time the one farthest from all that are chosen. The leading
    `width` columns are the point; a row with an output that is no ordinary number is left out."""
    rows = rows[(abs(rows) < 1e290).all(axis=1)]
    if len(rows) <= COUNT:
        return rows
    x = rows[:, :width] / np.maximum(rows[:, :width].std(axis=0), 1e-300)
    chosen, gaps = [0], np.full(len(rows), np.inf)
    while len(chosen) < COUNT:
        gaps = np.minimum(gaps, ((x - x[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return rows[chosen]


class CheckPoints:
    """Keeps the calls of each batch that lie nearest to the limit state, where a change matters
    most; and its first, which tells the size of a margin."""

    def __init__(self) -> None:
        self._kept: list[Array] = []
        self._leading: list[Array] = []

    def add(self, x: Array, values: Array) -> None:
        if (room := _SAMPLED - sum(map(len, self._leading))) > 0:
            self._leading.append(np.hstack([x[:room], values[:room]]))
        rows: Array | slice = slice(None)
        if len(x) > _FROM_A_BATCH:
            nearest = np.argpartition(abs(values).min(axis=1), _FROM_A_BATCH)[:_FROM_A_BATCH]
            rows = np.union1d(0, nearest)
        self._kept.append(np.hstack([x[rows], values[rows]]))
        if len(self._kept) > _MOST_KEPT:
            del self._kept[1::2]

    def chosen(self, width: int) -> Array:
        return spread_out(np.vstack(self._kept), width) if self._kept else np.empty((0, 0))

    def sample(self) -> Array:
        """Some of the first calls, which are spread widely, and some of those that were kept."""
        if not self._kept:
            return np.empty((0, 0))
        leading, kept = np.vstack(self._leading), np.vstack(self._kept)
        most = max(min(_SAMPLED, _SAMPLED_VALUES // kept.shape[1]), COUNT)
        kept = kept[:: 2 * len(kept) // most + 1]
        rows = np.vstack([leading[: most - len(kept)], kept])
        return np.unique(rows[(abs(rows) < 1e290).all(axis=1)], axis=0)
