"""The members of a system, from the calls that a simulation of the whole has made."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from .._typing import Array
from ..densities.weighted import WeightedSample
from ..estimation.record import Record
from ..model.events import Tree, combined, leaves

#: The most numbers that are remembered; and how near a point must be to count as the same.
_MOST_VALUES, _SAME = 30_000_000, 1e-7


class MemberLog:
    """Remembers which members fail, and which have no value, at each point where any does."""

    def __init__(self, union: bool, members: list[Tree], undefined: float) -> None:
        self._union, self._members, self._undefined = union, members, undefined
        self._seen: list[tuple[Array, Array]] = []
        self._room = _MOST_VALUES

    def __call__(self, x: Array, table: Array) -> None:
        fails = [combined(member, lambda i: table[:, i]) <= 0 for member in self._members]
        missing = table == self._undefined
        flags = np.column_stack(fails + [missing[:, leaves(m)].any(axis=1) for m in self._members])
        rows = flags.any(axis=1)
        self._room -= rows.sum() * x.shape[1]
        if self._room < 0:
            self._seen.clear()
        elif rows.any():
            self._seen.append((x[rows], flags[rows]))

    def records(self, record: Record) -> list[Record]:
        """For the simulation that has just ended; none if it does not hold all their failures."""
        (part,), seen, count = record.parts, self._seen, len(self._members)
        self._seen, self._room = [], _MOST_VALUES
        # A member of a union only fails where the event does; that of an intersection, anywhere.
        whole = part.sample if self._union else part.graded if np.isinf(part.graded_to) else None
        if whole is None or not seen:
            return []
        x, flags = map(np.concatenate, zip(*seen))
        spread = np.ptp(x, axis=0) + 1e-6 * abs(x).max(axis=0) + 1e-300
        # A point that is not found gets the last row.
        tree, flags = cKDTree(x / spread), np.vstack([flags, np.zeros(2 * count, bool)])

        def split(sample: WeightedSample, columns: slice) -> list[WeightedSample]:
            rows = tree.query(sample.points / spread, distance_upper_bound=_SAME)[1]
            return [replace(sample, values=None).take(kept) for kept in flags[rows, columns].T]

        failed = split(whole, slice(count))
        undefined = split(part.undefined or whole.take(slice(0)), slice(count, None))
        parts = (
            replace(part, sample=sample, undefined=missing, complement=None, graded=None)
            for sample, missing in zip(failed, undefined)
        )
        return [record.bare(parts=[member], caveats=[]) for member in parts]
