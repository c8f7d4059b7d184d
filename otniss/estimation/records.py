"""The record of a run: the data that a result is computed from, and that its file stores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Callable, NamedTuple, TypedDict

import numpy as np

from .._arrays import Array
from .._caveats import Caveat, allow_convergence, located
from ..kriging.fit import Validation
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import pinned
from ..laws.space import ParameterSpace
from ..laws.structure import Structure
from .parts import Part


class Subject(TypedDict, total=False):
    """What was simulated: an event, or the `outputs` of a model."""

    #: The whole question, with any condition and lifetime. `failure` is then the bare event.
    event: str
    failure: str
    condition: str
    #: The times of a lifetime, and the inputs that are drawn afresh in each period.
    times: list[float]
    renewed: list[str]
    outputs: list[str]
    #: A digest of the model's formulas; empty if it is code.
    model: str
    #: The error policy.
    errors: str


class Scouting(TypedDict):
    """How thorough the search for failure modes was."""

    calls: int
    #: The shares of the axes, and of all directions, in which it would have seen a mode.
    axes: float
    directions: float
    #: How far out it looked, in standard deviations.
    reach: float
    #: The calls at which the model gave no value.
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
    """The sweeps and first-order estimates across the stations; see the page on file formats."""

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
    """What is needed to replay a stopped run for free. `calls` has a table for each model."""

    size: int
    seed: list[int]
    calls: list[Array]


@dataclass(frozen=True)
class Run:
    """How the result was made, and what it cost."""

    method: str
    #: An identifier of each run's random stream or given design, so that none is merged twice.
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
    #: Files of format 2 have these sentences in place of `searched`.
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
    """The data of one result. It is immutable: each method returns a changed copy."""

    #: Names the class of the result.
    kind: str
    inputs: Inputs
    subject: Subject
    #: Independent simulations, which are pooled.
    parts: list[Part]
    #: The point of the cut-HDMR; None selects the RS-HDMR.
    expansion: Array | None
    run: Run
    #: It follows from the caveats: see `with_caveats` and `with_remarks`.
    converged: bool = True
    #: The warnings of the run. An estimate adds those that follow from the sample.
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

    def with_caveats(self, caveats: list[Caveat]) -> Record:
        """With these caveats in place of its own. They decide whether it has converged."""
        return replace(self, caveats=caveats, converged=allow_convergence(caveats))

    def with_remarks(self, caveats: list[Caveat]) -> Record:
        """The same for a run that only supports others: it warns, but counts as converged."""
        return replace(self, caveats=caveats, converged=True)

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
        """Apply a change to the record, to its members and to its edges."""
        members = tuple(member.mapped(change) for member in self.members)
        edges = {side: edge.mapped(change) for side, edge in self.edges.items()}
        return change(replace(self, members=members, edges=edges))

    def narrowed(self, low: Array, high: Array) -> Record:
        """The record for a part of the box. Runs at the old bounds become ordinary runs."""
        space = self.inputs.space
        moved = np.flatnonzero((low != space.low) | (high != space.high))
        within = {space.names[i]: [float(low[i]), float(high[i])] for i in moved}
        expansion = None if self.expansion is None else np.clip(self.expansion, low, high)

        def change(record: Record) -> Record:
            record = replace(record, within=within, expansion=expansion, refined={})
            return record.with_stations(aimed={}).with_free_boxes(pins=())

        return self.mapped(change)

    def bare(self, **changes: Any) -> Record:
        """A copy without what only describes the run, for a result derived from its samples."""
        record = self.with_run(
            size=0, earlier_calls=0, check_points=None, sampled_calls=None, stopped=None
        )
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
    """The search of several simulations. Each relies on its own, so the weakest counts."""
    searches = [scouting for scouting in scoutings if scouting]
    if not searches:
        return None
    return {
        "calls": sum(search["calls"] for search in searches),
        "axes": min(search["axes"] for search in searches),
        "directions": min(search["directions"] for search in searches),
        "reach": max(search["reach"] for search in searches),
        "unanswered": sum(search["unanswered"] for search in searches),
    }


def combined(records: Sequence[Record]) -> Record:
    """Pool independent simulations of one problem, with their edges and their members.

    What cannot be pooled, such as the history, is taken from the first.
    """
    first = records[0]
    refined: dict[str, int] = {}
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
