"""The result of a reliability analysis with free probability boxes.

Each bound has a run of its own, in which a free input is a random set: an interval of values.
"""

from __future__ import annotations

from typing import Any, Callable, TypeVar

import numpy as np
import openturns as ot

from .._arrays import Array, Values
from .._caveats import concerning, texts
from ..drawing.summary import REPORT, Block, Figure, Notation
from ..estimation.bounds import SIDES
from ..estimation.envelopes import default_pins
from ..estimation.records import Record
from ..estimation.targets import Target
from ..stations.estimates import probability_of
from .base import RecordedResult, record_of, with_progress
from .design_values import governing_blocks
from .failure_queries import FailureQueries
from .graphs import Names
from .probability_result import (
    ImportanceSamplingResult,
    LineSamplingResult,
    ProbabilityResult,
    SubsetResult,
)
from .report import MAX_PINNED, Report
from .summaries import Summary, add_confidence_limit, bounds_block
from .tables import LearningTable, more_tests_table, pinned_rows

Result = TypeVar("Result", bound=ProbabilityResult)

_ALGORITHMS = {k.__name__: k for k in (SubsetResult, LineSamplingResult, ImportanceSamplingResult)}

# Why a query of a ProbabilityResult does not apply.
_NO_THETA = (
    "no theta picks one of its CDFs, so Pf is no function of theta. getLearningTable() says what "
    "pinning it would gain, and getLowerResult() and getUpperResult() have each bound as a "
    "function of the other parameters"
)
_NO_MEMBERS = "its runs keep no members: run each member as an event of its own"
_NO_LIFETIME = "it cannot be part of a LifetimeEvent"
_NO_CONVERGENCE = "Kriging learns the two bounds in turn: see drawLeaveOneOut()"
_NO_VALUES = (
    "its points hold the normal score of a level in place of that input: see getUpperResult()"
)


def _refusal(name: str, reason: str) -> Callable[..., None]:
    """A method that raises a ValueError with this reason. The manual does not list it."""

    def refuse(result: RecordedResult, *arguments: Any, **options: Any) -> None:
        record_of(result).inputs.refuse_free_boxes(name, f"as {reason}")

    return refuse


def _monotonicity_notes(record: Record) -> list[str]:
    if record.free_boxes.searched is None:
        return list(record.free_boxes.notes)
    if names := ", ".join(record.inputs.variables[i] for i in record.free_boxes.searched):
        return [
            f"The margin is not monotonic in {names}, so each sample searched its range of values."
        ]
    if record.converged:
        return ["Trial calls showed the margin to be monotonic in each free input."]
    return []


def _pinned_blocks(record: Record, notation: Notation) -> list[Block]:
    """For the summary: the bounds with each free box in turn pinned."""
    rows = []
    for index, lower, lower_error, upper, upper_error in record.free_boxes.pins:
        cells = notation.estimate(lower, lower_error), notation.estimate(upper, upper_error)
        rows.append([record.inputs.variables[int(index)], *cells])
    title = "With one box pinned to its central distribution"
    note = "That is the data's own CDF, an envelope's centre, or else midway between the edges."
    return [Block(title, ["input", "lower bound", "upper bound"], rows, [note])] if rows else []


@with_progress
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

    def _result_of(self, record: Record) -> ProbabilityBoxResult:
        return ProbabilityBoxResult(record)

    def _narrowed(self, low: Array, high: Array) -> ProbabilityBoxResult:
        return ProbabilityBoxResult(self._record.narrowed(low, high))

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the result as it stands, with what to do."""
        found = concerning(["upper"], self._sides["upper"].caveats)
        # Often no sample fails over its whole range of values. That is not worth a warning.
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

    def _lacks_pinned_runs(self) -> bool:
        record = self._record
        return len(record.free_boxes.pins) < len(record.inputs.cells) and not record.within

    def getLearningTable(self, theta: Values = None, tests: int | None = None) -> LearningTable:
        """Rank the free boxes and the parameters by how far the bounds close in if each is pinned.

        A box is pinned to its central distribution: that at the centre of an envelope's box, the
        data's own CDF, or else the one midway between the edges. A result for a part of the box
        only ranks the parameters, as the boxes were pinned over the whole.

        The arguments are those of :meth:`ProbabilityResult.getLearningTable`. More `tests` of a
        free box would need a new run, so only the inputs that were fitted to a family get a row.
        """
        lower, upper = self._sides["lower"], self._sides["upper"]
        if tests is not None:
            return more_tests_table(lower, upper, theta, tests)
        if self._lacks_pinned_runs():
            raise ValueError(
                "the run stopped, or saw no failure, before it had pinned each box; or this is a "
                "ProbabilityBox's result at another threshold"
            )
        today = np.array([bound.value for bound in self._bounds().values()])
        pins = default_pins(upper) if theta is None else self._space.point(theta)
        names = list(self._space.names)
        rows = list(pinned_rows(lower, upper, pins))
        labels = dict(self._space.named_families(pins))
        for index, low, low_error, high, high_error in self._record.free_boxes.pins:
            name = self._record.inputs.variables[int(index)]
            names.append(name)
            labels[name] = "central distribution"
            # These runs are smaller, so noise may put their bounds outside the result's.
            bounds = np.clip(sorted([low, high]), *sorted(today))
            rows.append(np.array([np.nan, *bounds, np.nan, low_error, high_error]))
        return LearningTable("Pf", names, np.reshape(rows, (-1, 6)), today, labels)

    def drawBounds(self, names: Names = None, target: Target | None = None) -> ot.GridLayout:
        """Draw both bounds against each named parameter, over the free boxes and the others."""
        if not self._space.imprecise:
            self._record.inputs.refuse_free_boxes("drawBounds", f"as {_NO_THETA}")
        return super().drawBounds(names, target)

    def _summary(self, notation: Notation) -> Summary:
        record = self._record
        bounds = self._bounds()
        has_failures = bounds["upper"].value > 0
        title = f"Failure probability Pf of {record.subject['event']}"
        block = bounds_block(title, record, bounds, notation, is_pf=True, has_sample=has_failures)
        add_confidence_limit(block, self._estimate, notation)
        block.notes.append("The bounds assume random-set independence.")
        if has_failures and record.converged and not bounds["lower"].value:
            block.notes.append(
                "No sample failed over its whole range of values, so the lower bound is given as 0."
            )
        return Summary(
            record,
            block,
            self.getWarnings(),
            breakdown=_pinned_blocks(record, notation),
            governing=governing_blocks(self._sides["upper"]),
            method_notes=_monotonicity_notes(record),
        )

    def _report(self, target: Target | None, characteristic: Any) -> Report:
        summary = self._summary(REPORT)
        report = Report(summary.bounds.title, summary)
        self._add_design_values(report, characteristic)
        if self._lacks_pinned_runs():
            return report
        if self._space.imprecise:
            caption = "At each value of one parameter, the least and the greatest over all else."
            report.bound_figures = [Figure(caption, self.drawBounds(None, target))]
        if self._space.size <= MAX_PINNED:
            report.add_learning_table(self.getLearningTable())
        return report

    # The history of the run for the upper bound

    def _upper_run(self, kind: type[Result]) -> Result:
        result = self.getUpperResult()
        if not isinstance(result, kind):
            raise ValueError(
                f"only a {kind.__name__} has this query, and the run for the upper bound of this "
                f"ProbabilityBox gave a {type(result).__name__}"
            )
        return result

    def getStepsNumber(self) -> int:
        """Return the number of levels of a subset simulation."""
        return self._upper_run(SubsetResult).getStepsNumber()

    def getThresholdPerStep(self) -> ot.Point:
        """Return the threshold of each level."""
        return self._upper_run(SubsetResult).getThresholdPerStep()

    def getProbabilityEstimatePerStep(self) -> ot.Point:
        """Return the probability of passing each level's threshold."""
        return self._upper_run(SubsetResult).getProbabilityEstimatePerStep()

    def getCoefficientOfVariationPerStep(self) -> ot.Point:
        """Return the coefficient of variation of the probability at each level."""
        return self._upper_run(SubsetResult).getCoefficientOfVariationPerStep()

    def getOutputSample(self, step: int, select: int = 2) -> ot.Sample:
        """Return the outputs of one level; see :meth:`SubsetResult.getOutputSample`."""
        return self._upper_run(SubsetResult).getOutputSample(step, select)

    def drawLevels(self) -> ot.Graph:
        """Draw the probability of passing each level's threshold."""
        return self._upper_run(SubsetResult).drawLevels()

    def getImportantDirection(self) -> ot.Point:
        """Return the first direction of line sampling."""
        return self._upper_run(LineSamplingResult).getImportantDirection()

    def getImportantDirections(self) -> ot.Sample:
        """Return every direction of line sampling."""
        return self._upper_run(LineSamplingResult).getImportantDirections()

    def getTruncationRadius(self) -> float:
        """Return the radius within which importance sampling did not call the model."""
        return self._upper_run(ImportanceSamplingResult).getTruncationRadius()

    # The queries that do not apply

    getMemberResult = _refusal("getMemberResult", _NO_MEMBERS)
    getMemberTable = _refusal("getMemberTable", _NO_MEMBERS)
    getResultAtTime = _refusal("getResultAtTime", _NO_LIFETIME)
    getPeriodResult = _refusal("getPeriodResult", _NO_LIFETIME)
    computeServiceLife = _refusal("computeServiceLife", _NO_LIFETIME)
    drawLifetime = _refusal("drawLifetime", _NO_LIFETIME)
    drawConvergence = _refusal("drawConvergence", _NO_CONVERGENCE)
    getInputSample = _refusal("getInputSample", _NO_VALUES)
    getRoots = _refusal("getRoots", _NO_VALUES)
    drawLines = _refusal("drawLines", _NO_VALUES)
    getDesignPoints = _refusal("getDesignPoints", _NO_VALUES)
    getFunction = _refusal("getFunction", _NO_THETA)
    getStandardDeviationFunction = _refusal("getStandardDeviationFunction", _NO_THETA)
    getConfidenceInterval = _refusal("getConfidenceInterval", _NO_THETA)
    getConstant = _refusal("getConstant", _NO_THETA)
    getConstantStandardDeviation = _refusal("getConstantStandardDeviation", _NO_THETA)
    getConstantConfidenceInterval = _refusal("getConstantConfidenceInterval", _NO_THETA)
    getComponent = _refusal("getComponent", _NO_THETA)
    getComponentStandardDeviation = _refusal("getComponentStandardDeviation", _NO_THETA)
    getMetaModel = _refusal("getMetaModel", _NO_THETA)
    getTruncationError = _refusal("getTruncationError", _NO_THETA)
    getFirstOrderIndices = _refusal("getFirstOrderIndices", _NO_THETA)
    getSecondOrderIndices = _refusal("getSecondOrderIndices", _NO_THETA)
    getTotalOrderIndices = _refusal("getTotalOrderIndices", _NO_THETA)
    getFirstOrderIndicesInterval = _refusal("getFirstOrderIndicesInterval", _NO_THETA)
    getSecondOrderIndicesInterval = _refusal("getSecondOrderIndicesInterval", _NO_THETA)
    getTotalOrderIndicesInterval = _refusal("getTotalOrderIndicesInterval", _NO_THETA)
    getIndicesSample = _refusal("getIndicesSample", _NO_THETA)
    getIndicesTable = _refusal("getIndicesTable", _NO_THETA)
    getRatioFunction = _refusal("getRatioFunction", _NO_THETA)
    getRatioStandardDeviationFunction = _refusal("getRatioStandardDeviationFunction", _NO_THETA)
    getLocalSensitivity = _refusal("getLocalSensitivity", _NO_THETA)
    computeRequiredChange = _refusal("computeRequiredChange", _NO_THETA)
    getEpistemicDistribution = _refusal("getEpistemicDistribution", _NO_THETA)
    getCredibleInterval = _refusal("getCredibleInterval", _NO_THETA)
    drawComponents = _refusal("drawComponents", _NO_THETA)
    drawInteraction = _refusal("drawInteraction", _NO_THETA)
    drawIndices = _refusal("drawIndices", _NO_THETA)
    drawRatio = _refusal("drawRatio", _NO_THETA)
    drawRatioContour = _refusal("drawRatioContour", _NO_THETA)
