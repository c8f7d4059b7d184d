"""The queries about the bounds of a failure probability, with or without free boxes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .. import _checks
from .._arrays import Values
from .._caveats import announce, concerning
from .._openturns import as_interval, as_sample, limits
from ..drawing import plots
from ..drawing.summary import Figure
from ..estimation.derived import at_threshold, exceedance_margins
from ..estimation.governing import Governing, governing
from ..estimation.records import NO_SCOUTS, Record, Scouting
from .base import RecordedResult, with_progress, with_warnings
from .bound_queries import BoundQueries, Within
from .design_values import design_block, design_table, importance_graph
from .graphs import as_curves
from .report import Report
from .tables import Table

#: The thresholds at which an exceedance curve is evaluated.
_DRAWN_THRESHOLDS = 15


@with_progress
class FailureQueries(RecordedResult, BoundQueries):
    """What `ProbabilityResult` and `ProbabilityBoxResult` have in common."""

    _sides: dict[str, Any]

    def _result_of(self, record: Record) -> Any:
        """A result of the same kind for another record, without an algorithm's history."""
        raise NotImplementedError

    def _estimate_and_error(self) -> tuple[float, float]:
        """The numbers of `getProbabilityEstimate` and `getStandardDeviation`."""
        bound = self.getUpperBound()
        return bound.getValue(), bound.getStandardDeviation()

    def getProbabilityEstimate(self) -> float:
        """Return the one figure that is safe to use: the upper bound.

        If every imprecise parameter has a distribution, it is the mean of Pf over those. With an
        expansion point, it is Pf at that point.
        """
        return self._estimate_and_error()[0]

    def getStandardDeviation(self) -> float:
        """Return the standard error of :meth:`getProbabilityEstimate`."""
        return self._estimate_and_error()[1]

    def getCoefficientOfVariation(self) -> float:
        """Return that standard error over the estimate; infinity if no point failed."""
        estimate, error = self._estimate_and_error()
        return error / estimate if estimate > 0 else math.inf

    def getReliabilityIndexBounds(self, within: Within = None) -> ot.Interval:
        r"""Return the bounds of :math:`\beta = -\Phi^{-1}(P_f)`; the lower one is the worse.

        `within` is as in :meth:`getBounds`.
        """
        return as_interval(*np.sort(-ndtri(np.ravel(limits(self.getBounds(within))))))

    # What governs failure

    def _governing(self, theta: Values) -> Governing:
        point = None if theta is None else self._space.point(theta)
        found = governing(self._sides["upper"], point)
        announce(concerning(["upper"], self._sides["upper"].record.caveats) + found.caveats)
        return found

    def _add_design_values(self, report: Report, characteristic: Any) -> None:
        try:
            table = self.getDesignValues(None, characteristic)
            graph = self.drawImportanceFactors()
        except ValueError:
            if characteristic is not None:
                raise
            return  # The summary says why there are none.
        report.design_values = [design_block(table, with_factors=characteristic is not None)]
        caption = "Each input's share of the failure, through its scatter."
        report.importance_figures = [Figure(caption, graph)]

    def getImportanceFactors(self, theta: Values = None) -> ot.PointWithDescription:
        """Return the importance factors α² of the inputs, which sum to 1, at no model call.

        For one nearly flat failure mode they are those of ``ot.FORM`` at that θ. For several, this
        is their average, weighted by their shares of Pf; :meth:`getDesignValues` has each.

        Parameters
        ----------
        theta : sequence of float or mapping, optional
            By default, where the upper bound occurs.

        Notes
        -----
        As in OpenTURNS, α² is the square of the input's normal score at the design point, over
        the sum of all those squares. So it does not depend on the order of the inputs. Under
        dependence, an input that the model ignores gets a factor if it moves with one that matters.
        """
        factors = ot.PointWithDescription(ot.Point(self._governing(theta).importance.tolist()))
        factors.setDescription(self._record.inputs.variables)
        return factors

    def drawImportanceFactors(self, theta: Values = None) -> ot.Graph:
        """Draw the importance factors of up to 30 inputs, for each of up to four failure modes."""
        return importance_graph(self._record.inputs.variables, self._governing(theta))

    def getDesignValues(
        self, theta: Values = None, characteristic: Mapping[str, float] | None = None
    ) -> Table:
        """Return each input's signed α, its design value, and that value's fractile.

        They are in the inputs' own distributions at θ, and at the reliability index there. As in
        EN 1990, α is positive for a resistance and negative for a load.

        Parameters
        ----------
        theta : sequence of float or mapping, optional
            By default, where the upper bound occurs.
        characteristic : mapping, optional
            The fractile of the characteristic value of some inputs: ``{"R": 0.05, "Q": 0.98}``.
            The partial factor of an action is its design value over its characteristic value; that
            of a resistance is the inverse. A resistance is an input whose size adds to the margin,
            and whose characteristic size is below its median.

        Returns
        -------
        :class:`Table`
            Its columns are alpha, design_value and fractile; any characteristic_value and
            partial_factor; then importance, which is α², and alpha_error, the standard error of α.
            With several failure modes it has a row for each input in each, and their mode_share.
        """
        return design_table(self._sides["upper"], self._governing(theta), characteristic)

    # What the run has not seen

    def getUndefinedProbability(self) -> ot.Interval:
        """Return bounds on the probability of the inputs at which the model gave no value.

        It is zero unless the algorithm's ``setErrorPolicy`` let the run go on past such inputs.
        With a free box, it is that of the cells whose extreme has no value. On Kriging, the
        interval also holds the error of so few calls, at 95 %.
        """
        ends = [estimate.undefined() for estimate in dict.fromkeys(self._sides.values())]
        return ot.Interval(float(np.min(ends)), float(np.max(ends)))

    def _scouting(self) -> Scouting:
        if self._record.scouting is None and self._record.kriging.training is None:
            raise ValueError(
                "there was no search for further failure modes: plain sampling needs none, and nor "
                "does an event that occurs at the median inputs"
            )
        return self._record.scouting or NO_SCOUTS

    def getScoutsNumber(self) -> int:
        """Return how many of the calls looked for failure where none was expected."""
        return int(self._scouting()["calls"])

    def getScoutedShares(self) -> ot.Point:
        """Return the shares of the inputs' axes, and of all directions, that the calls have seen.

        In a direction that is seen, no flat failure mode is left that would add a tenth to a bound.
        So the second share is the chance that such a mode would have been found.
        """
        return ot.Point([self._scouting()["axes"], self._scouting()["directions"]])

    # Other thresholds

    def getResultAtThreshold(self, threshold: float) -> Any:
        """Return the result of the same event at another threshold, at no model call.

        Monte Carlo and subset simulation support the thresholds that their points reach, and
        Kriging those of ``setThresholdRange``. Any other is refused.
        """
        record = at_threshold(self._record, _checks.number(threshold, "threshold"))
        return with_warnings(self._result_of(record))

    def drawExceedance(self) -> ot.Graph:
        """Draw both bounds against the threshold, with 95 % bands.

        It spans the thresholds at which they change and which the run supports.
        """
        record = self._record
        low, high = np.sort(record.event.outputs(exceedance_margins(record)))
        thresholds = np.linspace(low, high, _DRAWN_THRESHOLDS)
        results = (self._result_of(at_threshold(record, threshold)) for threshold in thresholds)
        bounds = [list(result._bounds().values()) for result in results]  # noqa: SLF001
        name = f"P({record.event.output} {record.event.comparison} threshold)"
        curves = as_curves("threshold", thresholds, bounds)
        return plots.probability_bounds("Bounds with 95 % bands", name, curves)

    # The surrogate

    def getTrainingInputSample(self) -> ot.Sample:
        """Return the inputs that Kriging learned from, any given ones first."""
        return as_sample(self._training()[:, :-1], self._record.inputs.variables)

    def getTrainingOutputSample(self) -> ot.Sample:
        """Return the outputs that Kriging learned from; for a system, its margin.

        Where only some of a system's models were called, the surrogates stand in for the others.
        """
        margins = self._training()[:, -1:]
        return as_sample(self._record.event.outputs(margins), [self._record.event.output])

    def getKrigingMetaModel(self) -> ot.Function:
        """Return OpenTURNS' Kriging metamodel, from physical inputs to the event's output.

        It is trained to be right near the threshold, and may be poor elsewhere.
        """
        return self._metamodel([self._record.event.output])

    def drawTraining(self) -> ot.Graph:
        """Draw the training points and the learned boundary, for two inputs."""
        kriging = self._kriging()
        names = self._record.inputs.variables
        if kriging.boundary is None or kriging.boundary_axes is None:
            raise ValueError(
                f"the boundary is drawn for a surrogate of two inputs, not {len(names)}"
            )
        points, margins = self._training()[:, :-1], self._training()[:, -1]
        axes = list(kriging.boundary_axes)
        return plots.training(names, axes, kriging.boundary, points, failed=margins <= 0)
