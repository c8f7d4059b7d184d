"""The true model as a margin: by itself, and over the cells of free probability boxes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from .. import _checks
from .._caveats import Kind
from .._typing import Array
from ..estimation.record import Record
from ..estimation.weights import Weights
from ..laws.cell_search import CellSearch
from ..laws.structure import Structure
from ..model.events import Tree
from ..model.limit_state import Evaluator, LimitState
from ..samplers.job import Job, Outcome, Sampler
from .member_log import MemberLog
from .problem import Margin, Problem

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
