"""Each member of a union or an intersection as a record of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .._typing import Array
from ..estimation.record import Record
from ..model.events import Node, combined
from ..sampling.weighted import WeightedSample

#: The most numbers that are remembered; and how near a point must be to count as the same.
_MOST_VALUES, _SAME = 30_000_000, 1e-7


class Witness:
    """Remembers which members fail at each point where any does."""

    def __init__(self, tree: Any) -> None:
        self._union, self._members = tree
        self._seen: list[tuple[Array, Array]] = []
        self._room = _MOST_VALUES

    def __call__(self, x: Array, table: Array) -> None:
        fails = np.column_stack([combined(m, lambda i: table[:, i]) <= 0 for m in self._members])
        rows = fails.any(axis=1)
        self._room -= rows.sum() * x.shape[1]
        if self._room < 0:
            self._seen.clear()
        elif rows.any():
            self._seen.append((x[rows], fails[rows]))

    @cached_property
    def _known(self) -> tuple[cKDTree, Array, Array]:
        x, fails = map(np.concatenate, zip(*self._seen))
        spread = np.ptp(x, axis=0) + 1e-6 * abs(x).max(axis=0) + 1e-300
        # A point that is not found gets the last row.
        return cKDTree(x / spread), spread, np.vstack([fails, np.zeros(fails.shape[1], bool)])

    def _failed(self, sample: WeightedSample, index: int) -> WeightedSample:
        tree, spread, fails = self._known
        rows = tree.query(sample.points / spread, distance_upper_bound=_SAME)[1]
        return replace(sample, values=None).take(fails[rows, index])

    def records(self, record: Record) -> list[Record]:
        """One for each member; none if the sample does not hold all their failures."""
        parts = record.parts
        # A member of a union only fails where the event does; that of an intersection, anywhere.
        whole = [
            p.sample if self._union else p.graded if np.isinf(p.graded_to) else None for p in parts
        ]
        samples = [sample for sample in whole if sample is not None]
        if len(samples) < len(parts) or not self._seen:
            return []
        bare = [replace(part, complement=None, undefined=None, graded=None) for part in parts]
        facts = {name: value for name, value in record.facts.items() if name != "aimed"}
        return [
            replace(
                record,
                parts=[
                    replace(p, sample=self._failed(own, index)) for p, own in zip(bare, samples)
                ],
                facts=facts,
                refined={},
            )
            for index in range(len(self._members))
        ]


def member_record(whole: Record, member: Node, own: Record, warnings: list[str]) -> Record:
    """`own` has the member's parts; `whole` is the finished record of the event."""
    facts: dict[str, Any] = {
        name: own.facts[name] for name in ("stationed", "aimed") if name in own.facts
    }
    facts.update({"on_kriging": True} if "training" in whole.history else {})
    if not any(len(part.sample) for part in own.parts):
        warnings = [*warnings, "no failure of this member was seen, which does not make Pf zero."]
    return replace(
        whole,
        kind="ProbabilityResult",
        parts=own.parts,
        subject={**whole.subject, "event": str(member)},
        warnings=[*(f"for the whole event, {text}" for text in whole.warnings), *warnings],
        facts={**facts, "member": True, "orientation": [1.0, 0.0], "output": "margin"},
        history={name: array for name, array in own.history.items() if name == "profiles"},
        refined=own.refined,
        surrogate=None,
        members=(),
    )
