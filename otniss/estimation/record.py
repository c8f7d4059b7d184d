"""All that a result is made from, and so all that is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Callable, TypedDict

import numpy as np

from .._caveats import Caveat, located
from .._typing import Array
from ..kriging.validation import Validation
from ..laws.inputs import Inputs
from ..parameters.space import ParameterSpace
from .part import Part
from .plain_record import from_plain, to_plain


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


#: What a history holds for the fit across stations.
_OF_THE_FIT = {"profiles", "explored", "explored_at", "explored_ways", "guide", "guide_kernel"}
NO_SCOUTS = Scouting(calls=0, axes=0.0, directions=0.0, reach=0.0, unanswered=0)


@dataclass(frozen=True)
class Record:
    """One result. The comments describe what the names do not."""

    #: Names the class of the result.
    kind: str
    inputs: Inputs
    #: Independent simulations, which are pooled.
    parts: list[Part]
    #: The point of the cut-HDMR; None selects the RS-HDMR.
    expansion: Array | None
    subject: Subject
    method: str
    calls: int
    #: Names the random stream, or the given design, of each run: no two may be merged twice.
    streams: list[str]
    converged: bool = True
    #: What the run had to say. An estimate adds what follows from the sample.
    caveats: list[Caveat] = field(default_factory=list)
    #: The algorithm's own arrays.
    history: dict[str, np.ndarray] = field(default_factory=dict)
    #: The records of the members of a system, if the run gave them; see `member`. With a
    #: condition, that of the failure alone.
    members: tuple[Record, ...] = ()

    #: The event's output is `threshold + sign * margin`. A system has no `comparison`.
    output: str = "margin"
    sign: float = 1.0
    threshold: float = 0.0
    comparison: str | None = None
    #: For a system: whether it is a union, and the typical size of each condition's margin.
    union: bool | None = None
    scales: Sequence[float] = ()
    is_member: bool = False

    #: The samples that count towards a later run's size; 0 if the run was cut short.
    size: int = 0
    earlier_calls: int = 0
    undefined_calls: int = 0
    given_design: bool = False
    formulas: Sequence[str] = ()
    versions: str = "not recorded"

    #: Whether the user asked for refinement; and for each side, the part run at that bound.
    refinement: bool = False
    refined: dict[str, int] = field(default_factory=dict)
    #: The parameters that each part holds still; and for each side, the θ it was run at.
    stationed: list[int] = field(default_factory=list)
    aimed: dict[str, list[float]] = field(default_factory=dict)

    #: The ends of the parameters that the user has narrowed since, by their names.
    within: dict[str, list[float]] = field(default_factory=dict)

    #: With free probability boxes, in place of parts: the records of the "lower" and the "upper"
    #: edge; and for each box its input, and both bounds with their errors once it is pinned.
    edges: dict[str, Record] = field(default_factory=dict)
    pins: Sequence[Sequence[float]] = ()
    #: The free inputs in which the model is not monotonic; None if that was not checked on it.
    searched: Sequence[int] | None = None
    #: What an earlier version said of that.
    notes: Sequence[str] = ()

    on_kriging: bool = False
    #: The user's own kernels, which a file may not hold. `metamodel` and `history` have all else.
    surrogate: Any = None
    metamodel: dict[str, Any] | None = None
    validations: Sequence[Validation] = ()
    scouting: Scouting | None = None
    #: Rows over a range of thresholds: a margin, and the share of Pf that is in doubt there.
    threshold_doubts: Sequence[Sequence[float]] = ()

    @property
    def space(self) -> ParameterSpace:
        """The box that the result is about: that of the inputs, or a part of it."""
        return self.inputs.space.narrowed(self.within) if self.within else self.inputs.space

    def narrowed(self, low: Array, high: Array) -> Record:
        """Its runs at the bounds of the whole box now only count as any others do."""
        space = self.inputs.space
        moved = np.flatnonzero((low != space.low) | (high != space.high))
        within = {space.names[i]: [float(low[i]), float(high[i])] for i in moved}
        expansion = None if self.expansion is None else np.clip(self.expansion, low, high)
        whole: dict[str, Any] = {"refined": {}, "aimed": {}, "pins": ()}
        return self.mapped(lambda r: replace(r, within=within, expansion=expansion, **whole))

    @property
    def covers_box(self) -> bool:
        """Whether some part has the bounded weights of predictive sampling."""
        return not self.given_design and any(
            part.expansion is None and part.sample.parameters is None for part in self.parts
        )

    @property
    def has_sample(self) -> bool:
        """For an event: whether any failure was seen."""
        parts = self.edges["upper"].parts if self.edges else self.parts
        return any(len(part.sample) for part in parts)

    def outputs(self, margins: Array) -> Array:
        return self.threshold + self.sign * margins

    def mapped(self, change: Callable[[Record], Record]) -> Record:
        """With the same change to it, to its members and to its edges."""
        members = tuple(member.mapped(change) for member in self.members)
        edges = {side: edge.mapped(change) for side, edge in self.edges.items()}
        return change(replace(self, members=members, edges=edges))

    def bare(self, **changes: Any) -> Record:
        """For a record that is made from its samples: less what only describes the run itself."""
        history = {name: self.history[name] for name in _OF_THE_FIT & set(self.history)}
        run: dict[str, Any] = {"size": 0, "earlier_calls": 0, "refined": {}, "aimed": {}}
        learning = {"surrogate": None, "metamodel": None, "validations": (), "scouting": None}
        return replace(self, **{"history": history, **run, **learning, **changes})

    def _within(self, inner: Record, caveats: list[Caveat]) -> Record:
        shared = ("calls", "streams", "method", "converged", "on_kriging", "formulas", "versions")
        fields = {name: getattr(self, name) for name in shared}
        return replace(inner, caveats=caveats + inner.caveats, **fields)

    def member(self, index: int) -> Record:
        """That record as a result of its own, with what holds for the whole run."""
        return self._within(self.members[index], located("for the whole event", self.caveats))

    def edge(self, side: str) -> Record:
        """Likewise."""
        return self._within(self.edges[side], self.caveats)

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "box" in state:  # Version 0.1 held the public class.
            state["inputs"] = vars(state.pop("box"))["_inputs"]
        vars(self).update(vars(Record(**from_plain(state))))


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
    checked = [record.searched for record in records if record.searched is not None]
    return replace(
        first,
        parts=parts,
        refined=refined,
        converged=all(record.converged for record in records),
        caveats=list(dict.fromkeys(caveat for record in records for caveat in record.caveats)),
        on_kriging=any(record.on_kriging for record in records),
        undefined_calls=sum(record.undefined_calls for record in records),
        scouting=together([record.scouting for record in records]),
        searched=sorted(set().union(*checked)) if checked else None,
        members=tuple(map(combined, zip(*(r.members for r in records if r.members)))),
        edges={side: combined([r.edges[side] for r in records]) for side in first.edges},
    )
