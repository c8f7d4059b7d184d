"""The queries about the bounds of a failure probability, with or without free boxes."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .. import _checks
from .._openturns import as_interval
from ..drawing import canvas, curves
from ..estimation.record import NO_SCOUTS, Record, Scouting
from ..estimation.thresholds import at_threshold, supported_margins
from .bound_queries import BoundQueries
from .graphs import as_curves
from .surrogate_queries import SurrogateQueries

_THRESHOLDS = 15


class FailureQueries(SurrogateQueries, BoundQueries):
    _sides: dict[str, Any]

    def _result_of(self, record: Record) -> Any:
        """A result like this one, without an algorithm's history."""
        raise NotImplementedError

    def getReliabilityIndexBounds(self) -> ot.Interval:
        r"""Return the bounds of :math:`\beta = -\Phi^{-1}(P_f)`; the lower one is the worse."""
        return as_interval(*np.sort(-ndtri([bound.value for bound in self._bounds().values()])))

    def getUndefinedProbability(self) -> ot.Interval:
        """Return bounds on the probability of the inputs at which the model gave no value.

        It is zero unless the algorithm's ``setErrorPolicy`` let the run go on past such inputs.
        With a free box, it is that of the cells whose extreme has no value.
        """
        ends = [estimate.undefined() for estimate in dict.fromkeys(self._sides.values())]
        return ot.Interval(float(np.min(ends)), float(np.max(ends)))

    def _scouting(self) -> Scouting:
        if self._record.scouting is None and "training" not in self._record.history:
            raise ValueError(
                "no scout looked for failure modes: plain sampling needs none, and nor does an "
                "event that the median inputs are in"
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

    def getResultAtThreshold(self, threshold: float) -> Any:
        """Return the result of the same event at another threshold, at no model call.

        Monte Carlo and subset simulation support the thresholds that their points reach, and
        Kriging those of ``setThresholdRange``. Any other is refused.
        """
        result = self._result_of(at_threshold(self._record, _checks.number(threshold, "threshold")))
        for message in result.getWarnings():
            _checks.warn(message)
        return result

    def drawExceedance(self) -> ot.Graph:
        """Draw both bounds against the threshold, with 95 % bands, as far as the run supports."""
        record = self._record
        low, high = np.sort(record.outputs(supported_margins(record)))
        thresholds = np.linspace(low, high, _THRESHOLDS)
        results = (self._result_of(at_threshold(record, threshold)) for threshold in thresholds)
        bounds = [list(FailureQueries._bounds(result).values()) for result in results]
        name, pair = (
            f"P({record.output} {record.comparison} threshold)",
            as_curves("threshold", thresholds, bounds),
        )
        return canvas.titled(curves.bounded(name, [pair])[0], "Bounds with 95 % bands")
