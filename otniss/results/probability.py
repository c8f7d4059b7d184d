"""The result of a reliability analysis."""

from __future__ import annotations

import math

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._typing import Array
from ..drawing import summary
from .bound import Bound
from .core import SIDES, FunctionQueries
from .functions import as_interval
from .parametric import ParametricResult
from .pooling import pool
from .quantity import Quantity
from .record import Record
from .run import RunResult
from .surrogate import SurrogateQueries


class ProbabilityResult(RunResult, SurrogateQueries, ParametricResult):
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

    _REMEDY = "Call setBoundRefinement(True), use more samples, or narrow the box."

    def __init__(self, record: Record) -> None:
        structure = record.box._structure
        self._part = pool(structure, record.parts)
        title = f"Failure probability Pf of {record.subject['event']}"
        super().__init__(record, self._part.probability(structure), "Pf", title)
        if "refinement" in record.facts:
            self._REMEDY = "Use more samples, or narrow the box."

    def _find_bounds(self) -> dict[str, Bound]:
        bounds = super()._find_bounds()
        for side, index in self._record.refined.items():
            part = self._record.parts[index]
            # A run made after the point was chosen owes nothing to the search's luck.
            if part.expansion is not None and bounds[side]._bias > bounds[side]._noise:
                fresh = part.probability(self._structure)
                bounds[side] = Bound(fresh, self._space, part.expansion, SIDES[side], False)
        return bounds

    def getProbabilityEstimate(self) -> float:
        """Return the constant: the average over θ, or the value at the expansion point.

        It is no safe figure: sign off with :meth:`getUpperBound`.
        """
        return self.getConstant()

    def getStandardDeviation(self) -> float:
        """Return the standard error of :meth:`getProbabilityEstimate`."""
        return self._constant_error()

    def getCoefficientOfVariation(self) -> float:
        """Return that error over the estimate; infinity if no failure was seen."""
        estimate = self.getConstant()
        return self._constant_error() / estimate if estimate > 0 else math.inf

    def getReliabilityIndexBounds(self) -> ot.Interval:
        r"""Return the bounds of :math:`\beta = -\Phi^{-1}(P_f)`; the lower one is the worse."""
        return as_interval(*self._reliability_indices())

    def _reliability_indices(self) -> Array:
        return -ndtri(np.array([self._bounds[side].getValue() for side in ("upper", "lower")]))

    def getUndefinedProbability(self) -> ot.Interval:
        """Return bounds on the probability of the inputs at which the model gave no value.

        It is zero unless the algorithm's ``setErrorPolicy`` let the run go on past such inputs.
        """
        if self._part.undefined is None or not len(self._part.undefined):
            return ot.Interval(0.0, 0.0)
        quantity = Quantity(self._structure.blocks, self._part.undefined, probability=True)
        return FunctionQueries(self._record, quantity, "", "").getBounds()

    def _run_block(self) -> summary.Block:
        block = super()._run_block()
        if seen := self._record.facts.get("scouting"):
            block.notes.insert(
                1,
                f"{seen['calls']} of them scouted for further failure regions, which matter out "
                f"to {seen['reach']:.1f} deviations. Seen: {seen['axes']:.0%} of the inputs' axes, "
                f"{seen['directions']:.0%} of all directions.",
            )
        return block

    def _bound_block(self) -> summary.Block:
        block = super()._bound_block()
        if len(self._quantity.sample):
            worst, best = self._reliability_indices()
            block.notes.insert(0, f"reliability index from {worst:.2f} to {best:.2f}")
        return block
