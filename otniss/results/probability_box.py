"""The result of a reliability analysis with free probability boxes."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._openturns import as_interval
from .._typing import Array
from ..drawing import summary
from ..drawing.page import Figure
from ..estimation.bounds import SIDES, ProbabilityEstimate
from ..estimation.estimate import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.pinning import pinned_bounds
from ..estimation.record import Record
from ..inputs.box import ImpreciseDistribution, box_of
from . import summaries, tables
from .bound import Bound
from .graphs import Graphs, Names
from .learning_table import LearningTable
from .parametric import Within
from .probability import ProbabilityResult
from .report import MOST_PINNED, Findings, Reported, lessons, verdict
from .surrogate_queries import SurrogateQueries
from .table import Table

_NOT_KEPT = {
    "getMemberResult": "its runs keep no members: run that member as an event of its own",
    "computeDesign": "each bound has a run of its own: call getUpperResult().computeDesign",
    "drawConvergence": "Kriging learns the two bounds in turn: see drawLeaveOneOut()",
}
_NO_THETA = (
    "no θ picks one of its CDFs, so Pf is no function of θ. getLearningTable() says what pinning "
    "it would gain, and getLowerResult() and getUpperResult() have each bound as a function of "
    "the other parameters"
)


class ProbabilityBoxResult(SurrogateQueries, Reported):
    """The bounds of the failure probability when some input is a :class:`ProbabilityBox`.

    The other queries of a :class:`ProbabilityResult` raise a ``ValueError`` that says why they do
    not apply.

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
        self._record, self._space = record, record.inputs.space
        lower, upper = map(ProbabilityEstimate, record.members)
        self._sides = {"lower": lower, "upper": upper}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(ProbabilityResult, name):
            raise AttributeError(f"'ProbabilityBoxResult' object has no attribute {name!r}")
        why = _NOT_KEPT.get(name, _NO_THETA)
        return lambda *_, **__: self._record.inputs.refuse_cells(name, f"as {why}")

    def getImpreciseDistribution(self) -> ImpreciseDistribution:
        """Return the imprecise inputs that the result is about."""
        return box_of(self._record.inputs)

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the result as it stands, with what to do."""
        found = list(self._record.warnings)
        for side, other in (("upper", "lower"), ("lower", "upper")):
            found += [
                w for w in self._sides[side].warnings if not w.startswith(f"the {other} bound")
            ]
        return found

    def _bound(self, side: str, within: Within) -> Bound:
        return Bound(self._sides[side].side_within(side, *self._space.sub_box(within)), self._space)

    def getLowerBound(self, within: Within = None) -> Bound:
        """Return the least Pf, with its error; `within` narrows the other parameters."""
        return self._bound("lower", within)

    def getUpperBound(self, within: Within = None) -> Bound:
        """Return the greatest Pf, with its error; `within` narrows the other parameters."""
        return self._bound("upper", within)

    def getBounds(self, within: Within = None) -> ot.Interval:
        """Return the least and the greatest Pf; `within` narrows the other parameters."""
        return as_interval(*np.sort([self._bound(side, within).getValue() for side in SIDES]))

    def getReliabilityIndexBounds(self) -> ot.Interval:
        r"""Return the bounds of :math:`\beta = -\Phi^{-1}(P_f)`; the lower one is the worse."""
        return as_interval(*np.sort(-ndtri(self._today())))

    def getBoundsSample(self, level: float = 0.95) -> ot.Sample:
        """Return the numbers of :meth:`getBoundsTable`."""
        return self.getBoundsTable(level).getSample()

    def getBoundsTable(self, level: float = 0.95) -> Table:
        """Return the rows "lower" and "upper": value, error, confidence limits, and θ."""
        return tables.bounds_table(self._space, self._bounds(), level)

    def getUndefinedProbability(self) -> ot.Interval:
        """Return bounds on the probability of the cells whose extreme has no value."""
        ends = [own.undefined() for own in self._sides.values()]
        return ot.Interval(float(np.min(ends)), float(np.max(ends)))

    def getLowerResult(self) -> ProbabilityResult:
        """Return the least Pf over the free boxes, as a function of the other parameters.

        In its samples, a free input is the normal score of its level.
        """
        return ProbabilityResult(self._sides["lower"].record, self._sides["lower"])

    def getUpperResult(self) -> ProbabilityResult:
        """Return the greatest Pf over the free boxes, as a function of the other parameters."""
        return ProbabilityResult(self._sides["upper"].record, self._sides["upper"])

    def _bounds(self) -> dict[str, Estimate]:
        return {side: own.bounds[side] for side, own in self._sides.items()}

    def _today(self) -> Array:
        return np.array([own.value for own in self._bounds().values()])

    def getLearningTable(self) -> LearningTable:
        """Rank the free boxes and the parameters by how far the bounds close in if each is pinned.

        A box is pinned to its central law: that at the centre of an envelope's box, the data's own
        CDF, or else the one midway between the edges. The summary has those bounds' errors.
        """
        space, inputs, today = self._space, self._record.inputs, self._today()
        if len(pins := self._record.facts["pins"]) < len(inputs.cells):
            raise ValueError("the run stopped, or saw no failure, before it had pinned each box")
        lower, table = (pinned_bounds(own, space.center) for own in self._sides.values())
        table[:, 1] = lower[:, 1]
        rows = [[np.nan, *np.clip(np.sort(own[1::2]), *np.sort(today)), np.nan] for own in pins]
        names = [inputs.variables[own[0]] for own in pins]
        labels = {**dict.fromkeys(names, "central law"), **space.named_families(space.center)}
        return LearningTable("Pf", space.names + names, np.vstack([table, rows]), today, labels)

    def drawBounds(self, names: Names = None, target: float | None = None) -> ot.GridLayout:
        """Draw both bounds against each named parameter, over the free boxes and the others."""
        if not self._space.free:
            self._record.inputs.refuse_cells("drawBounds", f"as {_NO_THETA}")
        lower, upper = self._sides.values()
        return Graphs(upper, Sensitivity(upper), lower).bounds(names, target)

    def _reported(self) -> tuple[Record, str]:
        return self._record, f"Failure probability Pf of {self._record.subject['event']}"

    def _findings(self, target: float | None) -> Findings:
        if len(self._record.facts["pins"]) < len(self._record.inputs.cells):
            return Findings([])
        caption = "At each value of one parameter, the least and the greatest over all else."
        bounds = [Figure(caption, self.drawBounds(None, target))] if self._space.free else []
        many = self._space.size > MOST_PINNED
        return Findings(bounds) if many else Findings(bounds, *lessons(self.getLearningTable(), []))

    def _verdict(self, target: float) -> list[summary.Block]:
        return verdict(self._sides["upper"], target, bool(self.getWarnings()))

    def _blocks(self) -> list[summary.Block]:
        (record, title), bounds = self._reported(), self._bounds()
        seen = bounds["upper"].value > 0
        first = summaries.bounds_block(title, record.inputs, bounds, True, seen)
        first.notes.append("The bounds assume random-set independence.")
        if seen and record.converged and not bounds["lower"].value:
            first.notes.append(
                "No cell was seen to fail throughout, so the lower bound is given as 0."
            )
        rows = [
            [record.inputs.variables[own[0]], summary.figure(*own[1:3]), summary.figure(*own[3:])]
            for own in record.facts["pins"]
        ]
        central = (
            "That is the data's own CDF, an envelope's centre, or else midway between the edges."
        )
        header = ["input", "lower bound", "upper bound"]
        notes = record.facts["notes"] + summaries.kriging_notes(record)
        return [
            first,
            *[summary.Block("With one box pinned to its central law", header, rows, [central])]
            * bool(rows),
            summary.run_block(record.method, record.calls, record.converged, notes),
            *summary.warning_blocks(self.getWarnings()),
        ]
