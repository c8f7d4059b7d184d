"""The true model as a `Margin`, at points or over the cells of free probability boxes; and the
stages that read its calls, for the members of a system and for the calls without a value."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Callable, cast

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
from ..model.events import Condition, System, Tree, combined, leaves
from ..model.limit_state import Evaluator, LimitState
from ..sampling.job import Job, Outcome, Sampler
from ..sampling.problem import Analysis, Learn, Margin, Problem

#: The most numbers that a `MemberLog` keeps.
_MAX_LOGGED_VALUES = 30_000_000
#: The distance within which a sampled point is a logged one, relative to the range of the inputs.
_SAME_POINT = 1e-7
#: Monotonicity is checked by sweeps through *anchor* points. The first check has this number.
_FIRST_ANCHORS = 9
#: The number of anchors of a later check: under other distributions, or among a run's failures.
_ANCHORS = 3
#: The standard deviation of random anchors, in the standard normal space.
_ANCHOR_SPREAD = 1.5
#: The most times that a job is run, if each run disproves the monotonicity that it assumed.
_ATTEMPTS = 3


class MemberLog:
    """Observes the calls of a system, and notes which members fail, or have no value, at each."""

    def __init__(self, union: bool, members: list[Tree], undefined: float) -> None:
        self._union = union
        self._members = members
        self._undefined = undefined
        self._seen: list[tuple[Array, Array]] = []
        self._room = _MAX_LOGGED_VALUES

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
        """The members' records for the simulation that has just ended, which clears the log.

        There are none if its sample does not hold all their failures.
        """
        (part,) = record.parts
        count = len(self._members)
        seen = self._seen
        self._seen = []
        self._room = _MAX_LOGGED_VALUES
        # A member of a union only fails where the event does; that of an intersection, anywhere.
        whole = None
        if self._union:
            whole = part.sample
        elif np.isinf(part.graded_to):
            whole = part.graded
        if whole is None or not seen:
            return []
        x, flags = map(np.concatenate, zip(*seen))
        spread = np.ptp(x, axis=0) + 1e-6 * abs(x).max(axis=0) + 1e-300
        tree = cKDTree(x / spread)
        flags = np.vstack([flags, np.zeros(2 * count, bool)])  # For the points that are not found.

        def split(sample: WeightedSample, columns: slice) -> list[WeightedSample]:
            rows = tree.query(sample.points / spread, distance_upper_bound=_SAME_POINT)[1]
            return [replace(sample, values=None).take(kept) for kept in flags[rows, columns].T]

        failed = split(whole, slice(count))
        undefined = split(part.undefined or whole.take(slice(0)), slice(count, None))
        parts = (
            replace(part, sample=sample, undefined=missing, complement=None, graded=None)
            for sample, missing in zip(failed, undefined)
        )
        return [record.bare(parts=[member], caveats=[]) for member in parts]


def _name(event: Condition | System) -> str:
    return event.name if isinstance(event, Condition) else str(event)


def with_members(analysis: Analysis, events: list[Condition | System], problem: Problem) -> Record:
    """Give the record of a system a record for each member, where the margin can tell them."""
    record = analysis(problem)
    found = problem.margin.members(record, problem)
    members = (
        replace(
            # `Record.member` gives it the formulas of the whole event.
            member.with_event(output=_name(event), union=None, is_member=True).with_run(
                formulas=()
            ),
            kind="ProbabilityResult",
            subject={**record.subject, "event": str(event)},
            caveats=[caveat for caveat in member.caveats if caveat.kind != Kind.TARGET_MISSED],
        )
        for event, member in zip(events, found)
    )
    return replace(record, members=tuple(members))


def with_undefined_calls(analysis: Analysis, limit: LimitState, problem: Problem) -> Record:
    """Add the number of calls without a value, and the scales of a system's margins."""
    record = analysis(problem)
    subtrees = [] if isinstance(limit.tree, int) else limit.tree[1]
    members = tuple(
        member.with_run(undefined_calls=limit.undefined_calls(subtree))
        for member, subtree in zip(record.members, subtrees)
    )
    count = limit.undefined_calls(limit.tree)
    record = record.mapped(lambda inner: inner.with_run(undefined_calls=count))
    return replace(record, members=members).with_event(scales=list(limit.scales))


@dataclass(frozen=True)
class ModelMargin:
    """The true model. `Margin` describes the methods."""

    model: Evaluator
    log: MemberLog | None = None
    #: What sweeps have shown under each set of distributions. All its `CellMargin`s share it.
    monotonicity: dict[Structure, CellSearch] = field(default_factory=dict)

    def __call__(self, x: Array) -> Array:
        return self.model(x, tolerant=True)

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        return sampler(job)

    def of(self, tree: Tree | None) -> Margin:
        return self if tree is None else ModelMargin(cast(LimitState, self.model).of(tree))

    def for_rough_runs(self, train: Callable[[Learn], None]) -> Margin:
        return self

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        return CellMargin(self.model, None, self.monotonicity, search)

    def members(self, record: Record, problem: Problem) -> list[Record]:
        return [] if self.log is None else self.log.records(record)


@dataclass(frozen=True)
class CellMargin(ModelMargin):
    """The extreme of the model over each cell.

    In an input where the model is monotonic, it only calls one end of the cell. Each job checks
    that again, as the direction may differ under other distributions.
    """

    search: CellSearch = CellSearch({})

    def _with(self, *found: CellSearch) -> CellSearch:
        """The search with these findings. An input that was searched anywhere always is."""
        searched = frozenset().union(*(search.searched for search in self.monotonicity.values()))
        rising = searched.union(*(search.rising for search in found))
        falling = searched.union(*(search.falling for search in found))
        return replace(self.search, rising=rising, falling=falling)

    def _through(self, search: CellSearch) -> Evaluator:
        def extremes(z: Array, tolerant: bool) -> Array:
            return search(partial(self.model, tolerant=tolerant), z)[0]

        return self.model.through(extremes, search.cost)

    def __call__(self, x: Array) -> Array:
        return self._through(self._with(*self.monotonicity.values()))(x, tolerant=True)

    def _verify(self, structure: Structure, anchors: Array) -> bool:
        """Sweep through these points, and return whether that confirms what was assumed."""
        known = [self.monotonicity[structure]] if structure in self.monotonicity else []
        after = before = replace(self._with(*known), sign=1, pinned=None)
        with self.model.control.stoppable():
            after = before.verified(partial(self.model, tolerant=True), anchors)
        self.monotonicity[structure] = after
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
        if structure not in self.monotonicity:
            count = _ANCHORS if self.monotonicity else _FIRST_ANCHORS
            u = _ANCHOR_SPREAD * job.rng.standard_normal((count, density.dimension))
            self._verify(structure, density.physical(u))
        for _ in range(_ATTEMPTS):
            search = self._with(self.monotonicity[structure])
            outcome = sampler(replace(job, limit=self._through(search)))
            outcome.searched = search.searched
            if self._verify(structure, _typical_failures(job, outcome)):
                return outcome
        outcome.caveats.append(Kind.NOT_MONOTONIC())
        return outcome


def _typical_failures(job: Job, outcome: Outcome) -> Array:
    """Anchors among the failures, drawn by their greatest weight at a few θ."""
    structure, sample = job.density.structure, outcome.part.sample
    logs = Weights(structure.blocks, sample).at(structure.space.probes(4))
    logs = (logs - logs.max(axis=1, keepdims=True, initial=-1e5)).max(axis=0)
    return sample.points[np.argsort(logs + job.rng.gumbel(size=len(logs)))[-_ANCHORS:]]
