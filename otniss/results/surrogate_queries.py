"""What a reliability result says of its surrogate and its calls."""

from __future__ import annotations

import openturns as ot

from .._openturns import as_sample
from .._typing import Array
from ..drawing import histories
from . import learned
from .recorded import RecordedResult


class SurrogateQueries(RecordedResult):
    def _learned(self, key: str) -> Array:
        return learned.learned(self._record, key)

    def getTrainingInputSample(self) -> ot.Sample:
        """Return the inputs that Kriging learned from, any given ones first."""
        return as_sample(self._learned("training")[:, :-1], self._record.inputs.variables)

    def getTrainingOutputSample(self) -> ot.Sample:
        """Return the outputs that Kriging learned from; for a system, its margin.

        Where only some of a system's models were called, the surrogates stand in for the others.
        """
        margins = self._learned("training")[:, -1:]
        return as_sample(self._record.outputs(margins), [self._record.output])

    def getKrigingMetaModel(self) -> ot.Function:
        """Return OpenTURNS' Kriging metamodel, from physical inputs to the event's output.

        It is trained to be right near the threshold, and may be poor elsewhere.
        """
        return learned.metamodel(self._record, [self._record.output])

    def drawTraining(self) -> ot.Graph:
        """Draw the training points and the learned boundary, for two inputs."""
        training, names = self._learned("training"), self._record.inputs.variables
        if "boundary" not in self._record.history:
            raise ValueError(
                f"the boundary is drawn for a surrogate of two inputs, not {len(names)}"
            )
        axes, margins = list(self._learned("boundary_axes")), self._learned("boundary")
        return histories.training(names, axes, margins, training[:, :-1], training[:, -1] <= 0)
