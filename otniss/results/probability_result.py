"""The result of a reliability analysis, with the history of each algorithm."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._names import short_event
from .._openturns import as_sample
from ..drawing import plots
from ..drawing.summary import Block, Figure, Notation
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.member_ranking import member_estimate
from ..estimation.records import Record
from ..estimation.targets import Target
from ..stations.estimates import probability_of
from .base import with_progress, with_warnings
from .failure_queries import FailureQueries
from .lifetime import Lifetime
from .members import member_named, member_table, require_members
from .parametric_result import ParametricResult
from .report import Report
from .tables import Table


@with_progress
class ProbabilityResult(FailureQueries, ParametricResult):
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
        ParametricResult.__init__(self, estimate or probability_of(record))
        self._record = record
        self._variables = record.inputs.variables

    def _result_of(self, record: Record) -> ProbabilityResult:
        return ProbabilityResult(record)

    def _narrowed(self, low: Array, high: Array) -> ProbabilityResult:
        estimate = self._estimate.within(low, high)
        return type(self)(estimate.record, estimate)

    def _estimate_and_error(self) -> tuple[float, float]:
        if self._record.expansion is None and not self._estimate.space.all_random:
            return super()._estimate_and_error()
        return self._sensitivity.constant, self._sensitivity.constant_error

    def getMemberResult(self, index: int | str) -> ProbabilityResult:
        """Return the result of one member of a union or an intersection, at no model call.

        The run served the whole event, so a member that matters little to it may have wide error
        bars, or a warning. Kriging gives every member. Without it, Monte Carlo and subset
        simulation do, and importance sampling those of a union.

        Parameters
        ----------
        index : int or str
            The member's position in the event, from 0; or the name of its output.
        """
        record = self._record
        require_members(record)
        index = member_named(record, index) if isinstance(index, str) else index
        if (index := _checks.count(index, "index", 0)) >= len(record.members):
            raise ValueError(f"index must be below the {len(record.members)} members, got {index}")
        return _derived_result(member_estimate(self._estimate, index))

    def getMemberTable(self, target: Target | None = None) -> Table:
        """Return the members of a union or an intersection that matter, the governing one first.

        It lists up to 20, and says in print how many others there are. A member of which no
        failure was seen has no row. It needs a run that serves :meth:`getMemberResult`.

        Parameters
        ----------
        target : float or :class:`ReliabilityIndex`, optional
            The greatest Pf that is acceptable for one member.

        Returns
        -------
        :class:`Table`
            A row for each member, named by its output, with these columns:

            upper bound, beta
                The member's own greatest Pf over the box, and that as a reliability index.
            share
                The part of the event's failures in which the member fails, at the event's upper
                bound. Members can fail together, so the shares may add up to more than 1. In an
                intersection each is 1.
            verdict
                With a target: "Met", "Not proven" or "Missed", as in :meth:`getVerdict`.
                ``getSample()`` holds these as 1, 0 and -1.

        Examples
        --------
        >>> import openturns as ot
        >>> import otniss
        >>> ot.RandomGenerator.SetSeed(0)
        >>> model = ot.SymbolicFunction(["a", "b"], ["a / 2.5", "b / 1.5"])
        >>> model.setOutputDescription(["stress", "sag"])
        >>> outputs = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2)))
        >>> safe = ot.Interval([0.0, 0.0], [1.0, 1.0], [False, False], [True, True])
        >>> event = ot.DomainEvent(outputs, ot.DomainComplement(safe))
        >>> box = otniss.ImpreciseDistribution(ot.Normal(2), {"X0.mu": (-0.1, 0.1)})
        >>> algo = otniss.ImpreciseMonteCarlo(event, box)
        >>> algo.run()
        >>> table = algo.getResult().getMemberTable(0.02)
        >>> print(table.getDescription(), list(table.getSample().getMarginal(3).asPoint()))
        [sag,stress] [-1.0, 1.0]
        """
        require_members(self._record)
        value = None if target is None else self._estimate.checked_value(target, "target")
        return member_table(self._estimate, value)

    def getResultAtTime(self, t: float) -> ProbabilityResult:
        """Return the result for a failure by one of the times of a :class:`LifetimeEvent`."""
        return _derived_result(Lifetime(self._estimate).at(t, per_period=False))

    def getPeriodResult(self, t: float) -> ProbabilityResult:
        """Return the result for a failure in the period that ends at `t`, given none before."""
        return _derived_result(Lifetime(self._estimate).at(t, per_period=True))

    def computeServiceLife(self, target: Target, perPeriod: bool = False) -> float:
        """Return the last of the times up to which the verdict on a target is "Met".

        If that is the last time of the :class:`LifetimeEvent`, the life may be longer.

        Parameters
        ----------
        target : float or :class:`ReliabilityIndex`
            For a failure by that time.
        perPeriod : bool
            If true, the target is for a failure in each period, given none before.

        Raises
        ------
        ValueError
            If the first period already misses the target.
        """
        value = self._estimate.checked_value(target, "target")
        return Lifetime(self._estimate).service_life(value, _checks.flag(perPeriod, "perPeriod"))

    def drawLifetime(self, target: Target | None = None, perPeriod: bool = False) -> ot.Graph:
        """Draw both bounds against time, with 95 % bands; see :meth:`computeServiceLife`."""
        value = None if target is None else self._estimate.checked_value(target, "target")
        return Lifetime(self._estimate).graph(value, _checks.flag(perPeriod, "perPeriod"))

    def _report(self, target: Target | None, characteristic: Any) -> Report:
        report = super()._report(target, characteristic=None)
        self._add_design_values(report, characteristic)
        if "times" in self._record.subject and len(self._estimate.quantity.sample):
            caption = "The least and the greatest probability of a failure by each time."
            report.lifetime_figures = [Figure(caption, self.drawLifetime(target))]
        return report

    def _verdict_block(self, target: Target, notation: Notation) -> Block:
        block = super()._verdict_block(target, notation)
        if condition := self._record.subject.get("condition"):
            observed = short_event(condition)
            block.notes.append(f"Pf takes into account what was observed: {observed}.")
        if "times" in self._record.subject and block.alarming:
            with suppress(ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore", _checks.TrustWarning)  # The verdict mentions them.
                life = self.computeServiceLife(target)
                block.notes.append(f"The target is met until the time {life:g}.")
        return block

    def drawConvergence(self) -> ot.Graph:
        """Draw both bounds against the model calls, with bands of about 95 %.

        A band holds the surrogate's error at that step, and the error of the step's small sample.

        These are the bounds that guide the learning, so they may end away from the result's. They
        ignore any constraint. With a condition they are of failure together with that condition,
        and with a :class:`LifetimeEvent` of failure at one time.
        """
        return plots.convergence(*np.asarray(self._kriging().learning).T)


def _derived_result(estimate: ProbabilityEstimate) -> ProbabilityResult:
    return with_warnings(ProbabilityResult(estimate.record, estimate))


class SubsetResult(ProbabilityResult):
    """A :class:`ProbabilityResult` with the levels of a subset simulation.

    The levels are those of the first run, under the sampling density; with stations, of the run at
    the upper bound. For a union or an intersection, the output is a margin that is negative where
    the event happens.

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
        return ot.Point(self._record.event.outputs(self._record.history["thresholds"]).tolist())

    def getProbabilityEstimatePerStep(self) -> ot.Point:
        """Return the probability of passing each threshold."""
        return ot.Point(self._record.history["probabilities"].tolist())

    def getCoefficientOfVariationPerStep(self) -> ot.Point:
        """Return the coefficient of variation of the probability at each level."""
        return ot.Point(self._record.history["variations"].tolist())

    def _step(self, step: int, select: int) -> tuple[Array, Array]:
        """The selected inputs and outputs of one level."""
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
        return history["inputs"][rows], self._record.event.outputs(history["margins"][rows])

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
        return as_sample(self._step(step, select)[1][:, None], [self._record.event.output])

    def drawLevels(self) -> ot.Graph:
        """Draw the probability of passing each level's threshold, down to the event."""
        history = self._record.history
        name = self._record.event.output
        thresholds = self._record.event.outputs(history["thresholds"])
        return plots.levels(name, thresholds, history["probabilities"], history["variations"])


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
        history = self._record.history
        names = self._variables
        if len(names) != 2:
            raise ValueError(f"lines are drawn for two inputs, not {len(names)}")
        return plots.lines(names, history["paths"], history["roots"][:, 3:])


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
