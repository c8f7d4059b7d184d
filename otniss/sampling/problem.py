"""What the stages of a run share: a margin, a problem on it, and the analysis of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Callable, Protocol

import numpy as np

from .._arrays import Array
from .._caveats import UNCONVERGED, Kind
from ..densities.density import Density, Scheme
from ..estimation.parts import Part
from ..estimation.records import Record
from ..laws.free_boxes import CellSearch
from ..laws.imprecise_inputs import Inputs
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import Evaluator
from .job import Job, Outcome, Sampler

#: A rough run takes this share of the size, but no fewer samples than this unless the size is less.
_ROUGH_SHARE, _FEWEST = 0.2, 32


class Margin(Protocol):
    """What a sampler is run on: the model, a surrogate, or either of them over cells."""

    @property
    def model(self) -> Evaluator:
        """The true model, whose calls are counted."""

    def __call__(self, x: Array) -> Array:
        """Its values at physical points; NaN where it has none."""

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        """The job on this margin, with the margin's own error in the sample."""

    def of(self, tree: Tree | None) -> Margin:
        """That of a part of the event; or itself, as it is now known."""

    def across_stations(self, problem: Problem, indices: list[int]) -> Margin:
        """The same for many rough runs, each at other values of these parameters."""

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        """Its least or its greatest value over the cells of free boxes."""

    def members(self, record: Record, problem: Problem) -> list[Record]:
        """A record for each member of a system, or none. `record` is that of its last simulation,
        of this problem."""


def rough_size(size: int) -> int:
    """For a run that only serves to rank or to aim: whole replicates of a design."""
    return max(round(_ROUGH_SHARE * size / 8) * 8, min(size, _FEWEST))


@dataclass(frozen=True)
class Problem:
    """A stage changes what it must, and hands the problem on."""

    #: Describes the result, and holds the inputs; it has no part yet.
    blank: Record
    margin: Margin
    #: Where parameters need stations, that of the central one.
    density: Density
    rng: np.random.Generator
    size: int
    scheme: Scheme | None
    #: The error of a simulation over its target, if there is a target.
    shortfall: Callable[[Structure, Part], float] | None = None
    #: The bounds that are wanted; and the θ near which any are known to lie.
    sides: tuple[str, ...] = ("lower", "upper")
    aims: Mapping[str, Array] = field(default_factory=dict)
    #: Calls that are paid for: points, and a row of margins or of outputs for each.
    known_calls: tuple[Array, Array] | None = None
    #: The part of the event that first-order estimates follow: with a condition, the failure alone.
    explored: Tree | None = None
    #: As in `Job`.
    graded: bool = False
    expected: float = 1.0
    failures: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def inputs(self) -> Inputs:
        return self.blank.inputs

    @property
    def control(self) -> Control:
        return self.margin.model.control

    def job(self) -> Job:
        target, structure = self.shortfall, self.density.structure
        job = Job(self.margin.model, self.density, self.rng, self.size, self.scheme)
        shortfall = None if target is None else lambda part: target(structure, part)
        job = replace(job, expected=self.expected, failures=self.failures)
        return replace(job, shortfall=shortfall, graded=self.graded)

    def eased(self, size: int, laxer: float) -> Problem:
        """Of another size, and allowed so many times any target error."""
        target = self.shortfall
        eased = None if target is None else lambda structure, part: target(structure, part) / laxer
        return replace(self, size=size, shortfall=eased)


Analysis = Callable[[Problem], Record]


def sampled(sampler: Sampler, strict: bool, problem: Problem) -> Record:
    """If `strict`, the target error is the user's, who is told when it is missed."""
    outcome = problem.margin.simulate(sampler, job := problem.job())
    converged = not any(caveat.kind in UNCONVERGED for caveat in outcome.caveats)
    if strict and job.shortfall and not job.control.reason and job.shortfall(outcome.part) > 1:
        outcome.caveats.insert(0, Kind.TARGET_MISSED())
    return replace(
        problem.blank.with_free_boxes(searched=outcome.searched),
        parts=[outcome.part],
        converged=converged,
        caveats=outcome.caveats,
        history=outcome.history,
        scouting=outcome.scouting,
    )
