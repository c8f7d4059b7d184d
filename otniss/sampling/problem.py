"""What the stages of a run share.

An `Analysis` turns a `Problem` into a `Record`. The innermost one, `sampled`, runs a sampler once.
A stage wraps an analysis: it changes the problem, calls the analysis as often as it needs, and
combines the records. It only sees the model as a `Margin`, so it works on a surrogate too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Callable, Protocol

import numpy as np

from .._arrays import Array
from .._caveats import Kind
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

#: The size of a rough run, as a share of the full size.
_ROUGH_SHARE = 0.2
#: The least size of a rough run, unless the full size is smaller.
_MIN_ROUGH_SIZE = 32

#: Trains a surrogate under a density. Returns its margin, and its design points if it fails.
Learn = Callable[[Density], tuple["Margin", Array]]


class Margin(Protocol):
    """What a sampler runs on: the model or a surrogate. Failure is a margin of at most 0."""

    @property
    def model(self) -> Evaluator:
        """The true model, whose calls are counted."""

    def __call__(self, x: Array) -> Array:
        """The values at physical points; NaN where there is none."""

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        """Run the job on this margin. The sample includes the error of any surrogate."""

    def of(self, tree: Tree | None) -> Margin:
        """The margin of a part of the event; for None, of the whole event as it is now known."""

    def for_rough_runs(self, train: Callable[[Learn], None]) -> Margin:
        """A margin for many cheap runs. A surrogate first lets `train` choose where it learns."""

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        """The least or the greatest value over the cells of free probability boxes."""

    def members(self, record: Record, problem: Problem) -> list[Record]:
        """A record for each member of a system, or none. `record` is the last simulation."""


def rough_size(size: int) -> int:
    """The size of a run that only ranks or aims. It fills the 8 replicates of a design evenly."""
    return max(round(_ROUGH_SHARE * size / 8) * 8, min(size, _MIN_ROUGH_SIZE))


@dataclass(frozen=True)
class Problem:
    """What to simulate, on which margin, and how precisely."""

    #: The template of the result: it has the inputs and the subject, but no sample yet.
    blank: Record
    margin: Margin
    #: The sampling density; if there are stations, that of the central one.
    density: Density
    rng: np.random.Generator
    size: int
    scheme: Scheme | None
    #: The error of a simulation divided by the target error, if there is a target.
    shortfall: Callable[[Structure, Part], float] | None = None
    #: The bounds that are wanted.
    sides: tuple[str, ...] = ("lower", "upper")
    #: For each bound whose place is already known, its θ.
    bound_thetas: Mapping[str, Array] = field(default_factory=dict)
    #: Earlier model calls: their points, and a row of margins or of outputs for each.
    known_calls: tuple[Array, Array] | None = None
    #: With a condition, the part of the event that is the failure alone.
    failure_tree: Tree | None = None
    #: These three are passed on to the `Job`.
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
        """The problem as a sampler takes it, on the true model."""
        shortfall = partial(self.shortfall, self.density.structure) if self.shortfall else None
        return Job(
            self.margin.model,
            self.density,
            self.rng,
            self.size,
            self.scheme,
            shortfall=shortfall,
            failures=self.failures,
            graded=self.graded,
            expected=self.expected,
        )

    def rough(self, error_factor: float) -> Problem:
        """The problem at its rough size, and with any target error multiplied by this factor."""
        smaller = replace(self, size=rough_size(self.size))
        if (shortfall := self.shortfall) is None:
            return smaller
        return replace(smaller, shortfall=lambda *run: shortfall(*run) / error_factor)


Analysis = Callable[[Problem], Record]


def sampled(sampler: Sampler, strict: bool, problem: Problem) -> Record:
    """Run the sampler once. If `strict`, the target error is the user's, and a miss is a caveat."""
    job = problem.job()
    outcome = problem.margin.simulate(sampler, job)
    caveats = outcome.caveats
    if strict and job.shortfall and not job.control.reason and job.shortfall(outcome.part) > 1:
        caveats = [Kind.TARGET_MISSED(), *caveats]
    record = replace(
        problem.blank, parts=[outcome.part], history=outcome.history, scouting=outcome.scouting
    )
    return record.with_free_boxes(searched=outcome.searched).with_caveats(caveats)
