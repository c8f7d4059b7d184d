"""Probability results that also hold their algorithm's history."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .. import _checks
from .._openturns import as_sample
from .._typing import Array
from ..drawing import histories
from .probability import ProbabilityResult


class SubsetResult(ProbabilityResult):
    """A :class:`ProbabilityResult` with the levels of a subset simulation.

    The levels are those of the first run, under the sampling density; with stations, of the run at
    the upper bound. For a union or an
    intersection, the output is a margin that is negative where the event happens.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
    >>> algo.run()
    >>> algo.getResult().getStepsNumber()
    2
    """

    def getStepsNumber(self) -> int:
        """Return the number of levels."""
        return len(self._record.history["thresholds"])

    def getThresholdPerStep(self) -> ot.Point:
        """Return the threshold of each level, in the units of the output."""
        return ot.Point(self._record.outputs(self._record.history["thresholds"]).tolist())

    def getProbabilityEstimatePerStep(self) -> ot.Point:
        """Return the probability of passing each threshold."""
        return ot.Point(self._record.history["probabilities"].tolist())

    def getCoefficientOfVariationPerStep(self) -> ot.Point:
        """Return the coefficient of variation of the probability at each level."""
        return ot.Point(self._record.history["variations"].tolist())

    def _step(self, step: int, select: int) -> tuple[Array, Array]:
        history = self._record.history
        if _checks.count(step, "step", 0) >= self.getStepsNumber():
            raise ValueError(f"step must be below the {self.getStepsNumber()} steps, got {step}")
        if select not in (0, 1, 2):
            raise ValueError(f"select must be EVENT0, EVENT1 or BOTH, got {select!r}")
        if "inputs" not in history:
            raise ValueError(
                "the samples were not kept: call setKeepSample(True) before run(), with a size "
                "that leaves room for every level"
            )
        rows = history["steps"] == step
        if select < 2:
            rows &= (history["margins"] <= history["thresholds"][int(step)]) == bool(select)
        return history["inputs"][rows], self._record.outputs(history["margins"][rows])

    def getInputSample(self, step: int, select: int = 2) -> ot.Sample:
        """Return the physical inputs of one level.

        Parameters
        ----------
        step : int
            The level, from 0.
        select : int
            As in OpenTURNS: ``EVENT0`` (0) keeps the points that did not pass the level's
            threshold, ``EVENT1`` (1) those that did, and ``BOTH`` (2) all.
        """
        return as_sample(self._step(step, select)[0], self._variables)

    def getOutputSample(self, step: int, select: int = 2) -> ot.Sample:
        """Return the outputs that go with :meth:`getInputSample`."""
        return as_sample(self._step(step, select)[1][:, None], [self._record.output])

    def drawLevels(self) -> ot.Graph:
        """Draw the probability of passing each level's threshold, down to the event."""
        history = self._record.history
        thresholds, name = self._record.outputs(history["thresholds"]), self._record.output
        return histories.levels(name, thresholds, history["probabilities"], history["variations"])


class LineSamplingResult(ProbabilityResult):
    """A :class:`ProbabilityResult` with the lines, in the standard space of the sampling density.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> round(algo.getResult().getImportantDirection()[0], 2)
    1.0
    """

    def getImportantDirection(self) -> ot.Point:
        """Return the first direction, a unit vector."""
        return ot.Point(self._record.history["directions"][0].tolist())

    def getImportantDirections(self) -> ot.Sample:
        """Return every direction: one for each failure region."""
        return as_sample(self._record.history["directions"], self._variables)

    def getRoots(self) -> ot.Sample:
        """Return a row for each crossing of the limit state.

        The columns are the line, its direction, the distance along it, and the physical inputs.
        """
        names = ["line", "direction", "distance", *self._variables]
        return as_sample(self._record.history["roots"], names)

    def drawLines(self) -> ot.Graph:
        """Draw some of the lines, and all their roots, in the physical space of two inputs."""
        history, names = self._record.history, self._variables
        if len(names) != 2:
            raise ValueError(f"lines are drawn for two inputs, not {len(names)}")
        return histories.lines(names, history["paths"], history["roots"][:, 3:])


class ImportanceSamplingResult(ProbabilityResult):
    """A :class:`ProbabilityResult` with the design points that were sampled around.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.ImpreciseImportanceSampling(case.event, case.box)
    >>> algo.run()
    >>> round(algo.getResult().getDesignPoints()[0, 0], 1)
    3.5
    """

    def getDesignPoints(self) -> ot.Sample:
        """Return the points that were sampled around, in physical space.

        They are not FORM's design points at any θ: they belong to the sampling density, which is
        wider than any distribution of the box. :meth:`getDesignValues` has those for a θ.
        """
        return as_sample(self._record.history["design_points"], self._variables)

    def getTruncationRadius(self) -> float:
        """Return the radius in the standard space within which the model was not called."""
        return float(np.ravel(self._record.history["radius"])[0])
