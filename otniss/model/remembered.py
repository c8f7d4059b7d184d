"""The calls of one model in one run, kept so that a run that was stopped pays for none twice."""

from __future__ import annotations

from functools import cache

import numpy as np

from .._typing import Array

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
