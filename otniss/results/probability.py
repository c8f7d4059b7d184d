"""The result of a reliability analysis."""

from __future__ import annotations

import math

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .. import _checks
from .._openturns import as_interval
from ..drawing import canvas, curves, histories
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.record import Record
from ..estimation.thresholds import at_threshold, supported_margins
from .graphs import as_curves
from .parametric import ParametricResult
from .surrogate_queries import SurrogateQueries

_THRESHOLDS = 15


class ProbabilityResult(SurrogateQueries, ParametricResult):
    """The failure probability as a function of θ.

    It has every query of :class:`ParametricResult`.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseMonteCarlo(case.event, case.box)
    >>> algo.setMaximumOuterSampling(100000)
    >>> algo.run()
    >>> result = algo.getResult()
    >>> print(f"{result.getUpperBound().getValue():.2f}", result.getWarnings())
    0.06 []
    """

    _estimate: ProbabilityEstimate

    def __init__(self, record: Record, estimate: ProbabilityEstimate | None = None) -> None:
        super().__init__(estimate or ProbabilityEstimate(record))
        self._record = self._estimate.record = record
        self._variables = record.inputs.variables

    def getProbabilityEstimate(self) -> float:
        """Return the constant: the average over θ, or the value at the expansion point.

        It is no safe figure: sign off with :meth:`getUpperBound`.
        """
        return self.getConstant()

    def getStandardDeviation(self) -> float:
        """Return the standard error of :meth:`getProbabilityEstimate`."""
        return self._sensitivity.constant_error

    def getCoefficientOfVariation(self) -> float:
        """Return the relative standard error of the average Pf; infinity if no point failed."""
        estimate = self.getConstant()
        return self._sensitivity.constant_error / estimate if estimate > 0 else math.inf

    def getReliabilityIndexBounds(self) -> ot.Interval:
        r"""Return the bounds of :math:`\beta = -\Phi^{-1}(P_f)`; the lower one is the worse."""
        bounds = self._estimate.bounds
        return as_interval(*-ndtri([bounds["upper"].value, bounds["lower"].value]))

    def getUndefinedProbability(self) -> ot.Interval:
        """Return bounds on the probability of the inputs at which the model gave no value.

        It is zero unless the algorithm's ``setErrorPolicy`` let the run go on past such inputs.
        """
        return ot.Interval(*self._estimate.undefined())

    def getMemberResult(self, index: int) -> ProbabilityResult:
        """Return the result of one member of a union or an intersection, at no model call.

        The run served the whole event, so a member that matters little to it may have wide error
        bars, or a warning. Kriging gives every member. Without it, Monte Carlo and subset
        simulation do, and importance sampling those of a union.

        Parameters
        ----------
        index : int
            The member's position in the event, from 0.
        """
        record, index = self._record, _checks.count(index, "index", 0)
        if not record.members:
            raise ValueError(
                "this run has kept nothing of its members: use setKriging, subset simulation with "
                "setKeepSample(True), or Monte Carlo with at most 50,000 points"
                if record.subject["event"].startswith("(")
                else "this result has no members: its event is no union or intersection"
            )
        if index >= len(record.members):
            raise ValueError(f"index must be below the {len(record.members)} members, got {index}")
        estimate = self._estimate.members[index]
        result = ProbabilityResult(estimate.record, estimate)
        for message in result.getWarnings():
            _checks.warn(message)
        return result

    # Other thresholds

    def getResultAtThreshold(self, threshold: float) -> ProbabilityResult:
        """Return the result of the same event at another threshold, at no model call.

        Monte Carlo and subset simulation support the thresholds that their points reach, and
        Kriging those of ``setThresholdRange``. Any other is refused.
        """
        result = ProbabilityResult(
            at_threshold(self._record, _checks.number(threshold, "threshold"))
        )
        for message in result.getWarnings():
            _checks.warn(message)
        return result

    def drawExceedance(self) -> ot.Graph:
        """Draw both bounds against the threshold, with 95 % bands, as far as the run supports."""
        record = self._record
        low, high = np.sort(record.outputs(supported_margins(record)))
        thresholds = np.linspace(low, high, _THRESHOLDS)
        bounds = [ProbabilityEstimate(at_threshold(record, t)).bounds for t in thresholds]
        name, comparison = record.facts["output"], record.facts["comparison"]
        pair = as_curves("threshold", thresholds, [list(own.values()) for own in bounds])
        return canvas.titled(
            curves.bounded(f"P({name} {comparison} threshold)", [pair])[0], "Bounds with 95 % bands"
        )

    def drawConvergence(self) -> ot.Graph:
        """Draw both bounds against the model calls, with bands of about 95 %.

        A band holds the surrogate's doubt at that step, and the error of the step's small sample.
        """
        return histories.convergence(*np.transpose(self._learned("learning")))
