"""The result of a reliability analysis."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress

import numpy as np
import openturns as ot

from .. import _checks
from .._names import short_event, unknown_name
from .._typing import Array
from ..drawing import histories, summary
from ..drawing.page import Figure
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.record import Record
from ..estimation.targets import Target
from .failure_queries import FailureQueries
from .lifetime import Lifetime
from .parametric import ParametricResult
from .report import Findings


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
        if "failure" in record.subject:
            raise ValueError(
                "a run with a condition or a LifetimeEvent keeps no members: run that member as an "
                "event of its own"
            )
        if not record.members:
            raise ValueError(
                f"this run ({record.method.lower()}) has kept nothing of its members: use "
                "setKriging, subset simulation with setKeepSample(True), or Monte Carlo with at "
                "most 50,000 points, and let it end within its time limit"
                if record.subject["event"].startswith("(")
                else "this result has no members: its event is no union or intersection"
            )
        index = _member_named(record, index) if isinstance(index, str) else index
        if (index := _checks.count(index, "index", 0)) >= len(record.members):
            raise ValueError(f"index must be below the {len(record.members)} members, got {index}")
        return _announced(self._estimate.members[index])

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


def _member_named(record: Record, name: str) -> int:
    """By the name of its output, or by its whole event as the summary words it."""
    events = [member.subject["event"] for member in record.members]
    outputs = [event if event.startswith("(") else event.rsplit(" ", 2)[0] for event in events]
    found = [i for i, names in enumerate(zip(events, outputs)) if name in names]
    if not found:
        raise unknown_name(name, list(dict.fromkeys(outputs)), "member")
    if len(found) > 1:
        raise ValueError(f"the members {found} all go by {name!r}: give the position of one")
    return found[0]


def _announced(estimate: ProbabilityEstimate) -> ProbabilityResult:
    result = ProbabilityResult(estimate.record, estimate)
    for message in result.getWarnings():
        _checks.warn(message)
    return result
