"""The calls that a result keeps, for a later run to reuse and to check its model by."""

from __future__ import annotations

from functools import cache

import numpy as np

from .._arrays import Array

#: Beyond so many numbers, a run keeps no more.
_MOST_VALUES = 10_000_000


@cache
def _factors(count: int) -> Array:
    return np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64) * 2 + 1


def digests(x: Array) -> Array:
    """For each point, a whole number that a float holds. It is stored in place of the point."""
    bits = np.ascontiguousarray(x + 0.0, float).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * _factors(x.shape[1])
    return ((mixed ^ (mixed >> np.uint64(29))).sum(axis=1) >> np.uint64(11)).astype(float)


class Remembered:
    """A table has a row for each call: the digest of its point, and its outputs or NaN."""

    def __init__(self, outputs: int) -> None:
        self.width = 1 + outputs
        self._offered = np.empty((0, self.width))
        self._tables, self._size = [self._offered], 0

    def __bool__(self) -> bool:
        return self._size > 0

    def keep(self, table: Array) -> None:
        self._size += table.size
        if self._size <= _MOST_VALUES:
            self._tables.append(table)

    def table(self) -> Array | None:
        """None if it could not keep them all."""
        return np.vstack(self._tables) if self._size <= _MOST_VALUES else None

    def resume(self, table: Array) -> None:
        """Start from the calls of an earlier run."""
        self._tables, self._size = [table], table.size
        self.offer(table)

    def offer(self, table: Array) -> None:
        """From now on, `recall` knows these calls."""
        self._offered = table[np.argsort(table[:, 0], kind="stable")]

    def recall(self, wanted: Array) -> tuple[Array, Array]:
        """For some digests: whether each is known, and the outputs of those that are."""
        offered = self._offered
        if not len(offered):
            return np.zeros(len(wanted), bool), offered[:, 1:]
        rows = np.minimum(np.searchsorted(offered[:, 0], wanted), len(offered) - 1)
        known = offered[rows, 0] == wanted
        return known, offered[rows[known], 1:]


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
