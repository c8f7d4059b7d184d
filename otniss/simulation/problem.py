"""What the stages of a run share: a margin, a problem on it, and the analysis of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Callable, Protocol

import numpy as np

from .._typing import Array
from ..densities.density import Density
from ..densities.designs import Scheme
from ..densities.predictive import Predictive
from ..estimation.part import Part
from ..estimation.record import Record
from ..laws.cell_search import CellSearch
from ..laws.inputs import Inputs
from ..laws.stations import pinned
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import Evaluator
from ..samplers.job import Job, Outcome, Sampler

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

    def at_station(self, indices: list[int], point: Array) -> Problem:
        """With these parameters held still. A constraint stays if some θ there meets it."""
        structure, constraint = (
            pinned(self.inputs.structure, indices, point),
            self.inputs.constraint,
        )
        if constraint and constraint.inner_point(structure.space.low, structure.space.high) is None:
            constraint = None
        blank = replace(self.blank, inputs=Inputs(structure, constraint))
        return replace(self, blank=blank, density=Predictive(structure, self.rng), aims={})

    def from_station(self, record: Record, indices: list[int], point: Array) -> Record:
        """The record of `at_station`, as one of this problem."""

        def placed(inner: Record) -> Record:
            parts = [replace(part, station=point) for part in inner.parts]
            return replace(inner, inputs=self.inputs, parts=parts, stationed=indices)

        return record.mapped(placed)


Analysis = Callable[[Problem], Record]
