"""Global imprecise line sampling."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot

from ... import _checks
from ..._caveats import Kind
from ..._typing import Array, Values
from ...inputs.box import ImpreciseDistribution
from ...results.by_algorithm import LineSamplingResult
from ...samplers.design_points.regions import refuse_discrete
from ...samplers.job import Job, Outcome
from ...simulation.reliability import STEPWISE_TIME, Reliability
from .waves import LineRun

#: A larger error of three-point roots, as a share of Pf, gets a warning.
_ROUGHEST_ROOTS = 0.02
MOST_LINES = 200_000


class GlobalImpreciseLineSampling(Reliability):
    r"""The failure probability function by line sampling.

    .. math:: P_f(\theta) \approx \frac1N \sum_k \int_{\text{line } k \text{ fails}}
              \frac{f(x(t) \mid \theta)}{h(x(t))} \varphi(t)\,dt

    For a smooth model with few failure regions it is by far the most precise algorithm, at
    about three calls a line. Joint sampling is the method of Song et al., *Adaptive reliability
    analysis for rare events evaluation with global imprecise line sampling*. The default size is
    512 lines, which the directions share.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`, or a union or intersection of events
        Gives the model, the operator and the threshold. Its own distribution is not used.
    box : :class:`ImpreciseDistribution`
        The inputs, which must be continuous.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.setMaximumOuterSampling(200)
    >>> algo.run()
    >>> print(f"{algo.getResult().getLowerBound().getValue():.0e}")
    5e-12
    """

    _NAME = "Line sampling"
    _REFUSED = {"a LifetimeEvent": STEPWISE_TIME}
    _RESULT = LineSamplingResult
    _DEFAULT_SIZE = 512
    _SURROGATE_SIZE = 8192
    _CRITERIA = ("eta",)
    _KEEPS_ITS_CALLS = False

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(event, box)
        refuse_discrete("line sampling", self._inputs.structure.discrete_variables())
        self._directions: Array | None = None
        self._root_search = "safeguarded"

    def setImportantDirection(self, direction: Values) -> None:
        """Give the direction of the lines in the standard normal space, towards failure.

        It may be a vector, an :class:`openturns.FORMResult`, or a list of either. A few calls
        still scout for failure regions that they miss, and any that are found get lines too.
        None goes back to a full search for design points.
        """
        if direction is None:
            self._directions = None
            return
        listed = [direction] if isinstance(direction, ot.AnalyticalResult) else direction
        if isinstance(listed, (list, tuple)):
            listed = [
                _towards_failure(d) if isinstance(d, ot.AnalyticalResult) else d for d in listed
            ]
        vectors = _checks.rows(listed, "the important direction", self._box.getDimension())
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        if not lengths.all():
            raise ValueError("the important direction must not be zero")
        vectors = vectors / lengths
        self._directions = vectors[~np.triu(vectors @ vectors.T > 1 - 1e-6, 1).any(axis=0)]

    def getImportantDirection(self) -> ot.Point | None:
        """Return the first given direction as a unit vector, or None."""
        return None if self._directions is None else ot.Point(self._directions[0].tolist())

    def setRootSearch(self, method: str) -> None:
        """Select how each line's root is found.

        ``"safeguarded"``, the default, searches to a tolerance and finds further crossings.
        ``"three-point"`` is the paper's parabola through β - 1, β and β + 1. Eight lines are
        then also solved in full, and the difference joins the error bars.
        """
        self._root_search = _checks.choice(
            method, "the root search", ("safeguarded", "three-point")
        )

    def getRootSearch(self) -> str:
        """Return the method that finds where each line fails."""
        return self._root_search

    def getResult(self) -> LineSamplingResult:
        """Return the result of the last run."""
        return cast(LineSamplingResult, super().getResult())

    def _check(self) -> None:
        super()._check()
        if self._policy != "raise" and self._root_search == "three-point" and self._kriging is None:
            raise ValueError(
                "a parabola needs three values, so setErrorPolicy needs the safeguarded root search"
            )
        if self._must_reach_size() and self._size() > MOST_LINES:
            raise ValueError(f"{self._size():,} lines pass the limit of {MOST_LINES:,}")

    def _simulate(self, job: Job) -> Outcome:
        given = [] if self._directions is None else list(self._directions)
        run = LineRun(job, given, self._root_search == "three-point")
        outcome = run.search.outcome(run.part())
        caveats = outcome.caveats + run.caveats
        if any(bundle.patchy for bundle in run.bundles):
            caveats.append(Kind.NARROW_BAND())
        if run.tolerance > _ROUGHEST_ROOTS:
            caveats.append(Kind.ROUGH_ROOTS(share=run.tolerance))
        return replace(outcome, caveats=caveats, history=run.history())


def _towards_failure(form: ot.AnalyticalResult) -> list[float]:
    sign = -1.0 if form.getIsStandardPointOriginInFailureSpace() else 1.0
    return [sign * value for value in form.getStandardSpaceDesignPoint()]
