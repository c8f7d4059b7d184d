"""The result of a reliability analysis with free probability boxes."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array, Values
from .._caveats import concerning, texts
from ..drawing import summary
from ..drawing.summary import Figure
from ..estimation.bounds import SIDES
from ..estimation.envelopes import default_pins
from ..estimation.records import Record
from ..estimation.targets import Target
from ..stations.estimates import probability_of
from . import summaries
from .design_values import governing_blocks
from .failure_queries import FailureQueries
from .graphs import Names
from .learning_tables import LearningTable, pinned_rows, tests_table
from .probability_result import (
    ImportanceSamplingResult,
    LineSamplingResult,
    ProbabilityResult,
    SubsetResult,
)
from .report import MOST_PINNED, Findings, lessons

_NOT_KEPT = {
    "getMemberResult": "its runs keep no members: run that member as an event of its own",
    "getMemberTable": "its runs keep no members: run each member as an event of its own",
    "drawConvergence": "Kriging learns the two bounds in turn: see drawLeaveOneOut()",
}
_TIMED = ("getResultAtTime", "getPeriodResult", "computeServiceLife", "drawLifetime")
_NOT_KEPT.update(dict.fromkeys(_TIMED, "it cannot be part of a LifetimeEvent"))
_SCORES = "its points hold the normal score of a level in place of that input: see getUpperResult()"
_ALGORITHMS = {k.__name__: k for k in (SubsetResult, LineSamplingResult, ImportanceSamplingResult)}
#: What an algorithm's history says that needs no value of a free input.
_OF_THE_UPPER_RUN = {
    *("getStepsNumber", "getThresholdPerStep", "getProbabilityEstimatePerStep", "drawLevels"),
    *("getCoefficientOfVariationPerStep", "getOutputSample", "getTruncationRadius"),
    *("getImportantDirection", "getImportantDirections"),
}
_NO_THETA = (
    "no theta picks one of its CDFs, so Pf is no function of theta. getLearningTable() says what "
    "pinning it would gain, and getLowerResult() and getUpperResult() have each bound as a "
    "function of the other parameters"
)


def _monotony(record: Record) -> list[str]:
    if record.free_boxes.searched is None:
        return list(record.free_boxes.notes)
    if names := ", ".join(record.inputs.variables[i] for i in record.free_boxes.searched):
        return [
            f"The margin is not monotonic in {names}, so each sample searched its range of values."
        ]
    return ["Trial calls showed the margin to be monotonic in each free input."] * record.converged


class ProbabilityBoxResult(FailureQueries):
    """The bounds of the failure probability when some input is a :class:`ProbabilityBox`.

    An algorithm's levels or directions are those of the run for the upper bound. The other queries
    of a :class:`ProbabilityResult` raise a ``ValueError`` that says why they do not apply.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> ot.RandomGenerator.SetSeed(0)
    >>> load = otniss.ProbabilityBox(ot.Normal(0.0, 1.0), ot.Normal(0.5, 1.0))
    >>> box = otniss.ImpreciseDistribution(ot.Normal(2), {"X1": load})
    >>> g = ot.SymbolicFunction(["X0", "X1"], ["4 + X0 - X1"])
    >>> margin = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(2)))
    >>> algo = otniss.GlobalImpreciseLineSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0), box)
    >>> algo.run()
    >>> print(f"{algo.getResult().getUpperBound().getValue():.4f}")
    0.0067
    """

    def __init__(self, record: Record) -> None:
        super().__init__(*(probability_of(record.edge(side)) for side in SIDES))
        self._record = record

    def __getattr__(self, name: str) -> Callable[..., Any]:
        kind = (
            None
            if name.startswith("_")
            else _ALGORITHMS.get(self._estimate.record.kind, ProbabilityResult)
        )
        if not hasattr(kind, name):
            raise AttributeError(f"'ProbabilityBoxResult' object has no attribute {name!r}")
        if name in _OF_THE_UPPER_RUN:
            return getattr(self.getUpperResult(), name)
        why = _NOT_KEPT.get(name, _NO_THETA) if hasattr(ProbabilityResult, name) else _SCORES
        return lambda *_, **__: self._record.inputs.refuse_cells(name, f"as {why}")

    def _result_of(self, record: Record) -> ProbabilityBoxResult:
        return ProbabilityBoxResult(record)

    def _narrowed(self, low: Array, high: Array) -> ProbabilityBoxResult:
        return ProbabilityBoxResult(self._record.narrowed(low, high))

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the result as it stands, with what to do."""
        found = concerning(["upper"], self._sides["upper"].caveats)
        # It is common, and no fault, that no cell fails throughout.
        if (lower := self._sides["lower"]).record.has_sample:
            found += concerning(["lower"], lower.caveats)
        return texts(found)

    def _edge(self, side: str) -> ProbabilityResult:
        estimate = self._sides[side]
        return _ALGORITHMS.get(estimate.record.kind, ProbabilityResult)(estimate.record, estimate)

    def getLowerResult(self) -> ProbabilityResult:
        """Return the least Pf over the free boxes, as a function of the other parameters.

        In its samples, a free input is the normal score of its level.
        """
        return self._edge("lower")

    def getUpperResult(self) -> ProbabilityResult:
        """Return the greatest Pf over the free boxes, as a function of the other parameters."""
        return self._edge("upper")

    def _today(self) -> Array:
        return np.array([bound.value for bound in self._bounds().values()])

    def getLearningTable(self, theta: Values = None, tests: int | None = None) -> LearningTable:
        """Rank the free boxes and the parameters by how far the bounds close in if each is pinned.

        A box is pinned to its central distribution: that at the centre of an envelope's box, the
        data's own CDF, or else the one midway between the edges. A result for a part of the box
        only ranks the parameters, as the boxes were pinned over the whole.

        The arguments are those of :meth:`ProbabilityResult.getLearningTable`. More `tests` of a
        free box would need a new run, so only the inputs that were fitted to a family get a row.
        """
        if tests is not None:
            return tests_table(self._sides["lower"], self._estimate, theta, tests)
        space, inputs, today = self._space, self._record.inputs, self._today()
        if (
            len(pins := self._record.free_boxes.pins) < len(inputs.cells)
            and not self._record.within
        ):
            raise ValueError(
                "the run stopped, or saw no failure, before it had pinned each box; or "
                " this is a ProbabilityBox's result at another threshold"
            )
        at = default_pins(self._estimate) if theta is None else space.point(theta)
        table = pinned_rows(self._sides["lower"], self._estimate, at)
        rows = [
            [np.nan, *np.clip(np.sort(pin[1::2]), *np.sort(today)), np.nan, *pin[2::2]]
            for pin in pins
        ]
        names = [inputs.variables[int(pin[0])] for pin in pins]
        labels = {**dict.fromkeys(names, "central distribution"), **space.named_families(at)}
        return LearningTable("Pf", space.names + names, np.vstack([table, *rows]), today, labels)

    def drawBounds(self, names: Names = None, target: Target | None = None) -> ot.GridLayout:
        """Draw both bounds against each named parameter, over the free boxes and the others."""
        if not self._space.imprecise:
            self._record.inputs.refuse_cells("drawBounds", f"as {_NO_THETA}")
        return super().drawBounds(names, target)

    def _reported(self) -> tuple[Record, str]:
        return self._record, f"Failure probability Pf of {self._record.subject['event']}"

    def _findings(self, target: Target | None) -> Findings:
        if (
            len(self._record.free_boxes.pins) < len(self._record.inputs.cells)
            and not self._record.within
        ):
            return Findings([])
        caption = "At each value of one parameter, the least and the greatest over all else."
        bounds = [Figure(caption, self.drawBounds(None, target))] if self._space.imprecise else []
        many = self._space.size > MOST_PINNED
        return Findings(bounds) if many else Findings(bounds, *lessons(self.getLearningTable(), []))

    def _blocks(self) -> list[summary.Block]:
        (record, title), bounds = self._reported(), self._bounds()
        seen = bounds["upper"].value > 0
        first = summaries.bounds_block(title, record, bounds, True, seen)
        first.notes.append("The bounds assume random-set independence.")
        if seen and record.converged and not bounds["lower"].value:
            first.notes.append(
                "No sample failed over its whole range of values, so the lower bound is given as 0."
            )
        rows = [
            [
                record.inputs.variables[int(pin[0])],
                summary.figure(*pin[1:3]),
                summary.figure(*pin[3:]),
            ]
            for pin in record.free_boxes.pins
        ]
        central = (
            "That is the data's own CDF, an envelope's centre, or else midway between the edges."
        )
        header = ["input", "lower bound", "upper bound"]
        notes = _monotony(record) + summaries.search_notes(record)
        return [
            first,
            *[
                summary.Block(
                    "With one box pinned to its central distribution", header, rows, [central]
                )
            ]
            * bool(rows),
            *governing_blocks(self._sides["upper"]),
            summary.run_block(record.run.method, record.run.calls, record.converged, notes),
            *summary.warning_blocks(self.getWarnings()),
        ]
