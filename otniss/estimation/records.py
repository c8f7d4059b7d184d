"""All that a result is made from, and so all that is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Callable, NamedTuple, TypedDict

import numpy as np

from .._arrays import Array
from .._caveats import Caveat, located
from ..kriging.fit import Validation
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import pinned
from ..laws.space import ParameterSpace
from ..laws.structure import Structure
from .parts import Part


class Subject(TypedDict, total=False):
    """What was simulated. `model` is a digest of its formulas, or empty; `errors` the policy.
    With a `condition` or over some `times`, `event` is the whole question, `failure` its core."""

    event: str
    failure: str
    condition: str
    times: list[float]
    renewed: list[str]
    outputs: list[str]
    model: str
    errors: str


class Scouting(TypedDict):
    """The search for failure modes: the shares of directions that it saw, and how far out."""

    calls: int
    axes: float
    directions: float
    reach: float
    unanswered: int


NO_SCOUTS = Scouting(calls=0, axes=0.0, directions=0.0, reach=0.0, unanswered=0)


class History(TypedDict, total=False):
    """What an algorithm did. The manual's page on file formats describes each array."""

    # Subset simulation
    thresholds: Array
    probabilities: Array
    variations: Array
    inputs: Array
    margins: Array
    steps: Array
    # Line sampling
    directions: Array
    roots: Array
    paths: Array
    # Importance sampling
    design_points: Array
    radius: Array


class Survey(TypedDict, total=False):
    """The sweeps and the first-order estimates that the fit across stations is made from."""

    profiles: Array
    explored: Array
    explored_at: Array
    explored_ways: Array
    guide: Array
    guide_kernel: Array


@dataclass(frozen=True)
class Event:
    """How the margin relates to the user's event, whose output is `threshold + sign * margin`."""

    output: str = "margin"
    sign: float = 1.0
    threshold: float = 0.0
    #: None for a system.
    comparison: str | None = None
    #: For a system: whether it is a union, and the typical size of each condition's margin.
    union: bool | None = None
    scales: Sequence[float] = ()
    #: Whether the run was made for a system, of which this event is only one member.
    is_member: bool = False

    def outputs(self, margins: Array) -> Array:
        return self.threshold + self.sign * margins


class StoppedRun(NamedTuple):
    """What it takes to repeat a run without paying again: `calls` has a table for each model."""

    size: int
    seed: list[int]
    calls: list[Array]


@dataclass(frozen=True)
class Run:
    """How the result was made, and what it cost."""

    method: str
    #: Names the random stream, or the given design, of each run: no two may be merged twice.
    streams: list[str]
    calls: int = 0
    #: Of those calls: the ones of a previous result, and the ones that gave no value.
    earlier_calls: int = 0
    undefined_calls: int = 0
    #: The samples that count towards a later run's size; 0 if the run was cut short.
    size: int = 0
    given_design: bool = False
    #: Whether the user asked for the bounds to be refined.
    refinement: bool = False
    formulas: Sequence[str] = ()
    versions: str = "not recorded"
    #: Rows of inputs and outputs: a few that a later run calls again, and more for `merge`.
    check_points: Array | None = None
    sampled_calls: Array | None = None
    stopped: StoppedRun | None = None


@dataclass(frozen=True)
class Stations:
    """The runs at fixed values of the parameters that reweighting cannot reach."""

    #: The positions of those parameters in θ.
    indices: list[int] = field(default_factory=list)
    #: For each bound that has runs of its own, the θ that they were made for.
    aimed: dict[str, list[float]] = field(default_factory=dict)
    survey: Survey = field(default_factory=Survey)  # type: ignore[assignment]
    #: The values that `computeDesign` has confirmed.
    design: Array | None = None


@dataclass(frozen=True)
class FreeBoxes:
    """What the runs found out about free probability boxes."""

    #: For each box: its input, and both bounds with their errors once it is pinned.
    pins: Sequence[Sequence[float]] = ()
    #: The free inputs in which the model is not monotonic; None if that was not checked.
    searched: Sequence[int] | None = None
    #: What a file of format 2 says of that instead.
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Kriging:
    """What a run on Kriging keeps. A result that is derived from it only keeps the first two."""

    used: bool = False
    #: Rows over a range of thresholds: a margin, and the surrogate's relative error in Pf there.
    threshold_errors: Sequence[Sequence[float]] = ()
    #: A row for each call: its inputs, then its margin or its outputs.
    training: Array | None = None
    #: For a system, the margin of each condition at those calls.
    conditions: Array | None = None
    #: A row for each round of learning, for `drawConvergence`.
    learning: Array | None = None
    #: For two inputs, the margin on a grid.
    boundary_axes: Array | None = None
    boundary: Array | None = None
    #: The settings and the arrays of the fits, as `kriging.metamodel` gives them.
    metamodel: dict[str, Any] | None = None
    fit_arrays: dict[str, Array] = field(default_factory=dict)
    #: Any kernels of the user's own, which a file may not be able to hold.
    kernels: Any = None
    #: The leave-one-out check of each output that governs, and its predictions.
    validations: Sequence[Validation] = ()
    left_out: Sequence[Array] = ()


@dataclass(frozen=True)
class Record:
    """One result."""

    #: Names the class of the result.
    kind: str
    inputs: Inputs
    subject: Subject
    #: Independent simulations, which are pooled.
    parts: list[Part]
    #: The point of the cut-HDMR; None selects the RS-HDMR.
    expansion: Array | None
    run: Run
    converged: bool = True
    #: What the run had to say. An estimate adds what follows from the sample.
    caveats: list[Caveat] = field(default_factory=list)
    history: History = field(default_factory=History)  # type: ignore[assignment]
    scouting: Scouting | None = None
    #: For each bound that was refined, the position of the part that was run there.
    refined: dict[str, int] = field(default_factory=dict)
    #: The ends of the parameters that the user has narrowed since the run, by their names.
    within: dict[str, list[float]] = field(default_factory=dict)
    #: The members of a system; see `member`. With a condition, the failure alone.
    members: tuple[Record, ...] = ()
    #: With free probability boxes, in place of parts: the "lower" and the "upper" edge.
    edges: dict[str, Record] = field(default_factory=dict)

    event: Event = Event()
    stations: Stations = Stations()
    free_boxes: FreeBoxes = FreeBoxes()
    kriging: Kriging = Kriging()

    def with_event(self, **changes: Any) -> Record:
        return replace(self, event=replace(self.event, **changes))

    def with_run(self, **changes: Any) -> Record:
        return replace(self, run=replace(self.run, **changes))

    def with_stations(self, **changes: Any) -> Record:
        return replace(self, stations=replace(self.stations, **changes))

    def with_free_boxes(self, **changes: Any) -> Record:
        return replace(self, free_boxes=replace(self.free_boxes, **changes))

    def with_kriging(self, **changes: Any) -> Record:
        return replace(self, kriging=replace(self.kriging, **changes))

    @property
    def space(self) -> ParameterSpace:
        """The box that the result is about: that of the inputs, or a part of it."""
        return self.inputs.space.narrowed(self.within) if self.within else self.inputs.space

    @property
    def covers_box(self) -> bool:
        """Whether some part has the bounded weights of predictive sampling."""
        return not self.run.given_design and any(
            part.expansion is None and part.sample.parameters is None for part in self.parts
        )

    @property
    def has_sample(self) -> bool:
        """For an event: whether any failure was seen."""
        parts = self.edges["upper"].parts if self.edges else self.parts
        return any(len(part.sample) for part in parts)

    def structure_of(self, part: Part) -> Structure:
        """The distributions that reweight one of its parts."""
        if part.station is None:
            return self.inputs.structure
        return pinned(self.inputs.structure, self.stations.indices, part.station)

    def mapped(self, change: Callable[[Record], Record]) -> Record:
        """With the same change to it, to its members and to its edges."""
        members = tuple(member.mapped(change) for member in self.members)
        edges = {side: edge.mapped(change) for side, edge in self.edges.items()}
        return change(replace(self, members=members, edges=edges))

    def narrowed(self, low: Array, high: Array) -> Record:
        """For a part of the box. The runs at the bounds of the whole now count as any others."""
        space = self.inputs.space
        moved = np.flatnonzero((low != space.low) | (high != space.high))
        within = {space.names[i]: [float(low[i]), float(high[i])] for i in moved}
        expansion = None if self.expansion is None else np.clip(self.expansion, low, high)

        def change(record: Record) -> Record:
            record = replace(record, within=within, expansion=expansion, refined={})
            return record.with_stations(aimed={}).with_free_boxes(pins=())

        return self.mapped(change)

    def bare(self, **changes: Any) -> Record:
        """For a record that is derived from the samples: without what only describes the run."""
        kept_calls = {"check_points": None, "sampled_calls": None, "stopped": None}
        record = self.with_run(size=0, earlier_calls=0, **kept_calls)
        record = record.with_stations(aimed={}, design=None)
        kriging = Kriging(self.kriging.used, self.kriging.threshold_errors)
        record = replace(record, history={}, scouting=None, refined={}, kriging=kriging)
        return replace(record, **changes)

    def member(self, index: int) -> Record:
        """That member as a result of its own, with what holds for the whole run."""
        return self._standalone(self.members[index], located("for the whole event", self.caveats))

    def edge(self, side: str) -> Record:
        """That edge as a result of its own, with what holds for the whole run."""
        return self._standalone(self.edges[side], self.caveats)

    def _standalone(self, inner: Record, caveats: list[Caveat]) -> Record:
        shared = ("calls", "streams", "method", "formulas", "versions")
        inner = inner.with_run(**{name: getattr(self.run, name) for name in shared})
        inner = inner.with_kriging(used=self.kriging.used)
        return replace(inner, caveats=caveats + inner.caveats, converged=self.converged)


def together(scoutings: Sequence[Scouting | None]) -> Scouting | None:
    """Each simulation is only as good as its own search."""
    if not (searches := [scouting for scouting in scoutings if scouting]):
        return None
    return {
        "calls": sum(search["calls"] for search in searches),
        "axes": min(search["axes"] for search in searches),
        "directions": min(search["directions"] for search in searches),
        "reach": max(search["reach"] for search in searches),
        "unanswered": sum(search["unanswered"] for search in searches),
    }


def combined(records: Sequence[Record]) -> Record:
    """Independent simulations of one problem as one record, which the first otherwise describes.

    Their edges are combined too, and the members of those that have any.
    """
    first, refined = records[0], {}
    parts: list[Part] = []
    for record in records:
        refined.update({side: len(parts) + row for side, row in record.refined.items()})
        parts += record.parts
    searched = [r.free_boxes.searched for r in records if r.free_boxes.searched is not None]
    first = first.with_free_boxes(searched=sorted(set().union(*searched)) if searched else None)
    first = first.with_run(undefined_calls=sum(r.run.undefined_calls for r in records))
    return replace(
        first.with_kriging(used=any(record.kriging.used for record in records)),
        parts=parts,
        refined=refined,
        converged=all(record.converged for record in records),
        caveats=list(dict.fromkeys(caveat for record in records for caveat in record.caveats)),
        scouting=together([record.scouting for record in records]),
        members=tuple(map(combined, zip(*(r.members for r in records if r.members)))),
        edges={side: combined([r.edges[side] for r in records]) for side in first.edges},
    )
