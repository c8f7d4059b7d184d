"""The result of a reliability analysis."""

from __future__ import annotations

import warnings
from contextlib import suppress

import numpy as np
import openturns as ot

from .. import _checks
from .._names import short_event
from .._typing import Array
from ..drawing import histories, summary
from ..drawing.page import Figure
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.member_ranking import member_estimate
from ..estimation.record import Record
from ..estimation.targets import Target
from .failure_queries import FailureQueries
from .lifetime import Lifetime
from .members import member_named, member_table, require_members
from .parametric import ParametricResult
from .report import Findings
from .table import Table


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
        ParametricResult.__init__(self, estimate or ProbabilityEstimate(record))
        self._record, self._variables = record, record.inputs.variables

    def _result_of(self, record: Record) -> ProbabilityResult:
        return ProbabilityResult(record)

    def _narrowed(self, low: Array, high: Array) -> ProbabilityResult:
        estimate = self._estimate.within(low, high)
        return type(self)(estimate.record, estimate)

    def _headline(self) -> tuple[float, float]:
        if self._record.expansion is None and not self._estimate.space.all_random:
            return super()._headline()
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
        return _announced(member_estimate(self._estimate, index))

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
        return _announced(Lifetime(self._estimate).at(t, False))

    def getPeriodResult(self, t: float) -> ProbabilityResult:
        """Return the result for a failure in the period that ends at `t`, given none before."""
        return _announced(Lifetime(self._estimate).at(t, True))

    def computeServiceLife(self, target: Target, perPeriod: bool = False) -> float:
        """Return the last of the times up to which the upper 95 % confidence limit meets a target.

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

    def _findings(self, target: Target | None) -> Findings:
        found = super()._findings(target)
        if "times" not in self._record.subject or not len(self._estimate.quantity.sample):
            return found
        caption = "The least and the greatest probability of a failure by each time."
        return found._replace(lifetime=[Figure(caption, self.drawLifetime(target))])

    def _verdict(self, target: Target) -> summary.Block:
        block = super()._verdict(target)
        if condition := self._record.subject.get("condition"):
            observed = short_event(condition)
            block.notes.append(f"Pf takes into account what was observed: {observed}.")
        if "times" in self._record.subject and block.alarming:
            with suppress(ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore", _checks.TrustWarning)  # The verdict speaks of them.
                life = self.computeServiceLife(target)
                block.notes.append(f"The upper confidence limit meets it until the time {life:g}.")
        return block

    def drawConvergence(self) -> ot.Graph:
        """Draw both bounds against the model calls, with bands of about 95 %.

        A band holds the surrogate's doubt at that step, and the error of the step's small sample.
        """
        return histories.convergence(*np.transpose(self._learned("learning")))


def _announced(estimate: ProbabilityEstimate) -> ProbabilityResult:
    result = ProbabilityResult(estimate.record, estimate)
    for message in result.getWarnings():
        _checks.warn(message)
    return result
