"""The true model as a margin, and the members of a system from its calls."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np
from scipy.spatial import cKDTree

from .. import _checks
from .._arrays import Array
from .._caveats import Kind
from ..densities.weighted_sample import WeightedSample
from ..estimation.records import Record
from ..estimation.weights import Weights
from ..laws.free_boxes import CellSearch
from ..laws.structure import Structure
from ..model.events import Tree, combined, leaves
from ..model.limit_state import Evaluator, LimitState
from ..sampling.job import Job, Outcome, Sampler
from ..sampling.problem import Analysis, Margin, Problem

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


def with_members(analysis: Analysis, names: list[str], problem: Problem) -> Record:
    record = analysis(problem)
    found = problem.margin.members(record, problem)
    members = (
        replace(
            # `Record.member` gives it the formulas of the whole event.
            member.with_event(union=None, is_member=True).with_run(formulas=()),
            kind="ProbabilityResult",
            subject={**record.subject, "event": name},
            caveats=[caveat for caveat in member.caveats if caveat.kind != Kind.TARGET_MISSED],
        )
        for name, member in zip(names, found)
    )
    return replace(record, members=tuple(members))


#: Monotony is checked through so many points before the first run; and through so many before a
#: run under other laws, and among the failures after each.
_FIRST_ANCHORS, _ANCHORS, _ANCHOR_SPREAD = 9, 3, 1.5
_ATTEMPTS = 3


@dataclass(frozen=True)
class ModelMargin:
    """`log` sees the calls of a system. `monotony` is what sweeps have shown under some laws."""

    model: Evaluator
    log: MemberLog | None = None
    monotony: dict[Structure, CellSearch] = field(default_factory=dict)

    def __call__(self, x: Array) -> Array:
        return self.model(x, tolerant=True)

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        return sampler(job)

    def of(self, tree: Tree | None) -> Margin:
        return self if tree is None else ModelMargin(cast(LimitState, self.model).of(tree))

    def across_stations(self, problem: Problem, indices: list[int]) -> Margin:
        return self

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        return CellMargin(self.model, None, self.monotony, search)

    def members(self, record: Record, problem: Problem) -> list[Record]:
        return [] if self.log is None else self.log.records(record)


@dataclass(frozen=True)
class CellMargin(ModelMargin):
    """It takes a corner of each cell where the model is monotonic, and checks that for each job:
    the direction may differ from one station to the next."""

    search: CellSearch = CellSearch({})

    def _with(self, *found: CellSearch) -> CellSearch:
        """An input that had to be searched anywhere is searched everywhere."""
        searched = frozenset().union(*(search.searched for search in self.monotony.values()))
        rising = searched.union(*(search.rising for search in found))
        falling = searched.union(*(search.falling for search in found))
        return replace(self.search, rising=rising, falling=falling)

    def _through(self, search: CellSearch) -> Evaluator:
        def extremes(z: Array, tolerant: bool) -> Array:
            return search(partial(self.model, tolerant=tolerant), z)[0]

        return self.model.through(extremes, search.cost)

    def __call__(self, x: Array) -> Array:
        return self._through(self._with(*self.monotony.values()))(x, tolerant=True)

    def _verify(self, structure: Structure, anchors: Array) -> bool:
        """Whether sweeps through these points bear out what was assumed."""
        known = [self.monotony[structure]] if structure in self.monotony else []
        after = before = replace(self._with(*known), sign=1, pinned=None)
        with self.model.control.stoppable():
            after = before.verified(partial(self.model, tolerant=True), anchors)
        self.monotony[structure] = after
        if after.searched != before.searched:
            names = ", ".join(structure.variables[i] for i in after.searched)
            _checks.warn(
                f"The margin is not monotonic in {names}, so each sample searches its range, at up "
                f"to {after.cost * self.model.cost} model calls. setKriging avoids that.",
                UserWarning,
            )
        return after == before

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        density, structure = job.density, job.density.structure
        if structure not in self.monotony:
            shape = _ANCHORS if self.monotony else _FIRST_ANCHORS, density.dimension
            self._verify(
                structure, density.physical(_ANCHOR_SPREAD * job.rng.standard_normal(shape))
            )
        for _ in range(_ATTEMPTS):
            search = self._with(self.monotony[structure])
            outcome = sampler(replace(job, limit=self._through(search)))
            outcome.searched = search.searched
            if self._verify(structure, _typical_failures(job, outcome)):
                return outcome
        outcome.caveats.append(Kind.NOT_MONOTONIC())
        return outcome


def _typical_failures(job: Job, outcome: Outcome) -> Array:
    """Drawn by their weights, each at the θ where it has the greatest share."""
    structure, sample = job.density.structure, outcome.part.sample
    logs = Weights(structure.blocks, sample).at(structure.space.probes(4))
    logs = (logs - logs.max(axis=1, keepdims=True, initial=-1e5)).max(axis=0)
    return sample.points[np.argsort(logs + job.rng.gumbel(size=len(logs)))[-_ANCHORS:]]
