"""Queries on the Kriging surrogate of a result."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .._typing import Array
from ..drawing import histories
from ..kriging.metamodel import rebuild
from ..model.calls import as_sample
from .core import FunctionQueries


class SurrogateQueries(FunctionQueries):
    def _learned(self, key: str) -> Array:
        if "training" not in self._record.history:
            raise ValueError("this result has no surrogate: it needs one run with setKriging")
        return self._record.history[key]

    def _outputs(self, margins: Array) -> Array:
        sign, threshold = self._record.facts["orientation"]
        return threshold + sign * margins

    def getTrainingInputSample(self) -> ot.Sample:
        """Return the inputs that Kriging learned from, any given ones first."""
        return as_sample(self._learned("training")[:, :-1], self._structure.variables)

    def getTrainingOutputSample(self) -> ot.Sample:
        """Return the model's outputs there; for a union or an intersection, their margin."""
        return as_sample(
            self._outputs(self._learned("training")[:, -1:]), [self._record.facts["output"]]
        )

    def getKrigingMetaModel(self) -> ot.Function:
        """Return OpenTURNS' Kriging metamodel, from physical inputs to that output.

        It is trained to be right near the threshold, and may be poor elsewhere.
        """
        record = self._record
        self._learned("training")
        if "kriging" not in record.facts:
            raise ValueError("the run stopped before a surrogate was fitted")
        function = rebuild(
            record.facts["kriging"], record.history, record.facts["orientation"], record.surrogate
        )
        function.setInputDescription(self._structure.variables)
        function.setOutputDescription([record.facts["output"]])
        return function

    def _scouting(self) -> dict[str, float]:
        self._learned("training")
        return self._record.facts.get("scouting", {"calls": 0, "axes": 0.0, "directions": 0.0})

    def getScoutsNumber(self) -> int:
        """Return how many of the calls looked for failure where the surrogate expected none."""
        return int(self._scouting()["calls"])

    def getScoutedShares(self) -> ot.Point:
        """Return the shares of the inputs' axes, and of all directions, that the calls have seen.

        In a direction that is seen, no half-space of failure is left that would add a tenth to
        a bound. Among many inputs, few oblique directions can be seen.
        """
        return ot.Point([self._scouting()["axes"], self._scouting()["directions"]])

    def drawTraining(self) -> ot.Graph:
        """Draw the training points and the learned boundary, for two inputs."""
        training, names = self._learned("training"), self._structure.variables
        if "boundary" not in self._record.history:
            raise ValueError(
                f"the boundary is drawn for a surrogate of two inputs, not {len(names)}"
            )
        axes = list(self._learned("boundary_axes"))
        return histories.training(
            names, axes, self._learned("boundary"), training[:, :-1], training[:, -1] <= 0
        )

    def drawConvergence(self) -> ot.Graph:
        """Draw both bounds against the model calls, from the small sample of each step."""
        return histories.convergence(*np.transpose(self._learned("learning")))
