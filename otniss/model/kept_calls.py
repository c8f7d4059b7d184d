"""The model calls that a result keeps.

A stopped run keeps all its calls (`CallCache`), so that a later one pays for none twice. Every run
keeps a few (`CheckPoints`), to test later whether a model is still the same.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._arrays import Array

#: Number of points at which a later run calls the model again, to check it.
CHECK_POINT_COUNT = 4
#: Largest size of a cache, in numbers.
_MAX_CACHED_VALUES = 10_000_000
#: Number of calls near the limit state that each batch adds to the candidate check points.
_NEAREST_PER_BATCH = 4
#: Number of batches above which the candidates of every second one are dropped.
_MAX_BATCHES = 512
#: Largest sample of calls by which two results are compared, in points.
_MAX_SAMPLE_SIZE = 256
#: Largest size of that sample, in numbers.
_MAX_SAMPLE_VALUES = 30_000


@cache
def _hash_multipliers(count: int) -> Array:
    return np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64) * 2 + 1


def digests(x: Array) -> Array:
    """A 53-bit hash of each point, as a float. Saved results hold it in place of the point."""
    bits = np.ascontiguousarray(x + 0.0, float).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * _hash_multipliers(x.shape[1])
    return ((mixed ^ (mixed >> np.uint64(29))).sum(axis=1) >> np.uint64(11)).astype(float)


class CallCache:
    """The calls of one model in one run.

    They are passed as tables, with a row for each call: the digest of its point, and its outputs
    or NaN. `keep` only stores calls; `recall` finds those that were given to `offer`.
    """

    def __init__(self, outputs: int) -> None:
        self.width = 1 + outputs
        self._offered = np.empty((0, self.width))
        self._tables = [self._offered]
        self._size = 0

    def __bool__(self) -> bool:
        return self._size > 0

    def keep(self, table: Array) -> None:
        self._size += table.size
        if self._size <= _MAX_CACHED_VALUES:
            self._tables.append(table)

    def table(self) -> Array | None:
        """All the calls, or None if there were too many to keep."""
        return np.vstack(self._tables) if self._size <= _MAX_CACHED_VALUES else None

    def resume(self, table: Array) -> None:
        """Start from the calls of an earlier run."""
        self._tables = [table]
        self._size = table.size
        self.offer(table)

    def offer(self, table: Array) -> None:
        """Make these the calls that `recall` finds."""
        self._offered = table[np.argsort(table[:, 0], kind="stable")]

    def recall(self, wanted: Array) -> tuple[Array, Array]:
        """Whether each of the `wanted` digests is known, and the outputs of those that are."""
        offered = self._offered
        if not len(offered):
            return np.zeros(len(wanted), bool), offered[:, 1:]
        rows = np.minimum(np.searchsorted(offered[:, 0], wanted), len(offered) - 1)
        known = offered[rows, 0] == wanted
        return known, offered[rows[known], 1:]


def _with_values(rows: Array) -> Array:
    """The rows without NaN, an infinity, or the huge margin that stands for a failed call."""
    return rows[(abs(rows) < 1e290).all(axis=1)]


def farthest_points(rows: Array, width: int) -> Array:
    """A few calls that lie far apart, by farthest-point sampling from the first one.

    The first `width` columns of a row are the point, and the others its outputs.
    """
    rows = _with_values(rows)
    if len(rows) <= CHECK_POINT_COUNT:
        return rows
    x = rows[:, :width] / np.maximum(rows[:, :width].std(axis=0), 1e-300)
    chosen = [0]
    distances = np.full(len(rows), np.inf)
    while len(chosen) < CHECK_POINT_COUNT:
        distances = np.minimum(distances, ((x - x[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distances.argmax()))
    return rows[chosen]


class CheckPoints:
    """Collects calls by which a model can be recognised, as rows of inputs and outputs.

    From each batch it takes the calls nearest to the limit state, where a change of the model
    matters most, and the first call, which shows the usual size of a margin.
    """

    def __init__(self) -> None:
        self._candidates: list[Array] = []
        self._first_calls: list[Array] = []

    def add(self, x: Array, values: Array) -> None:
        room = _MAX_SAMPLE_SIZE - sum(map(len, self._first_calls))
        if room > 0:
            self._first_calls.append(np.hstack([x[:room], values[:room]]))
        rows = np.arange(len(x))
        if len(x) > _NEAREST_PER_BATCH:
            order = np.argpartition(abs(values).min(axis=1), _NEAREST_PER_BATCH)
            rows = np.union1d(0, order[:_NEAREST_PER_BATCH])
        self._candidates.append(np.hstack([x[rows], values[rows]]))
        if len(self._candidates) > _MAX_BATCHES:
            del self._candidates[1::2]

    def chosen(self, width: int) -> Array:
        """The calls that a later run repeats. `width` is the number of inputs."""
        if not self._candidates:
            return np.empty((0, 0))
        return farthest_points(np.vstack(self._candidates), width)

    def sample(self) -> Array:
        """The calls by which results are compared: up to half are candidates, and the others are
        the run's first, which are spread widely."""
        if not self._candidates:
            return np.empty((0, 0))
        candidates = np.vstack(self._candidates)
        size = min(_MAX_SAMPLE_SIZE, _MAX_SAMPLE_VALUES // candidates.shape[1])
        size = max(size, CHECK_POINT_COUNT)
        candidates = candidates[:: 2 * len(candidates) // size + 1]
        first_calls = np.vstack(self._first_calls)[: size - len(candidates)]
        return np.unique(_with_values(np.vstack([first_calls, candidates])), axis=0)
