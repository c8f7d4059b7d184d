"""The public result for any scalar function of θ. It checks arguments; `estimation` answers."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array, Values
from .._names import short_event
from .._openturns import as_function, as_histogram, as_interval, as_sample
from ..drawing.summary import REPORT, Figure, Notation
from ..estimation.bounds import ParametricEstimate
from ..estimation.envelopes import default_pins
from ..estimation.hdmr.decomposition import check_term_count
from ..estimation.hdmr.sensitivity import Indices
from ..estimation.propagation import Ratio
from ..estimation.targets import ReliabilityIndex, Target
from ..storage.result_file import described
from . import tables
from .base import save_record, with_progress
from .bound_queries import BoundQueries
from .graphs import Names
from .report import MAX_PINNED, Report
from .summaries import Summary, summarise
from .tables import LearningTable, Table

#: A report shows what this many more tests of each measured input would give.
_REPORTED_TESTS = 20


@with_progress
class ParametricResult(BoundQueries):
    """A scalar function of θ, estimated from one simulation.

    No query calls the model, and none draws from ``ot.RandomGenerator``.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> ot.RandomGenerator.SetSeed(0)
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.sigma": (1.0, 2.0)})
    >>> algo = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["x"], ["x^2"]), box)
    >>> algo.run()
    >>> mean = algo.getResult().getMean()
    >>> print(f"{mean.getLowerBound().getValue():.1f} {mean.getUpperBound().getValue():.1f}")
    1.0 4.0
    """

    def __init__(self, estimate: ParametricEstimate) -> None:
        super().__init__(estimate, estimate)

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, atomically; :func:`otniss.load` reads it back."""
        save_record(path, self._estimate.record, described(self._estimate))

    def _narrowed(self, low: Array, high: Array) -> ParametricResult:
        return ParametricResult(self._estimate.within(low, high))

    def _summary(self, notation: Notation) -> Summary:
        return summarise(self._estimate, self._sensitivity, notation)

    def _report(self, target: Target | None, characteristic: Any) -> Report:
        if characteristic is not None:
            raise ValueError("characteristic is for a failure probability: a moment has none")
        report = Report(short_event(self._estimate.title), self._summary(REPORT))
        if not self._space.imprecise or not len(self._estimate.quantity.sample):
            return report
        caption = "At each value of one parameter, the least and the greatest over all the others."
        report.bound_figures = [Figure(caption, self.drawBounds(None, target))]
        if self._space.size > MAX_PINNED:
            return report
        if self._estimate.record.inputs.data:
            more_tests = self.getLearningTable(tests=_REPORTED_TESTS)
            report.learning_tables.append(tables.report_block(more_tests))
        report.add_learning_table(self.getLearningTable())
        caption = "Each parameter's share of the variation over the box."
        report.learning_figures.append(Figure(caption, self.drawIndices()))
        return report

    # The function

    def getFunction(self) -> ot.Function:
        """Return the estimate as a function of θ, with its gradient.

        It makes no model call. Outside the box it extrapolates, with a warning.
        """
        estimate = self._estimate
        return as_function(estimate.values, self._space.names, estimate.name, estimate.gradient)

    def getStandardDeviationFunction(self) -> ot.Function:
        """Return the standard error of :meth:`getFunction`, as a function of θ."""
        estimate = self._estimate
        return as_function(estimate.errors, self._space.names, f"standard error of {estimate.name}")

    def getConfidenceInterval(self, theta: Values, level: float = 0.95) -> ot.Interval:
        """Return a confidence interval for the value at one θ of the box."""
        estimate = self._estimate.checked(self._space.point(theta), "the value")
        return as_interval(*estimate.interval(_checks.fraction(level, "level")))

    # HDMR and indices

    def getConstant(self) -> float:
        """Return the average over θ; or, under local sampling, the value at the expansion point.

        It is no bound, and no safe figure.
        """
        return self._sensitivity.constant

    def getConstantStandardDeviation(self) -> float:
        """Return the standard error of :meth:`getConstant`."""
        return self._sensitivity.constant_error

    def getConstantConfidenceInterval(self, level: float = 0.95) -> ot.Interval:
        """Return a confidence interval for :meth:`getConstant`."""
        return as_interval(*self._sensitivity.constant_interval(_checks.fraction(level, "level")))

    def _component(self, names: Sequence[str | int], column: int, label: str) -> ot.Function:
        """A component (column 0) or its standard error (column 1), as a function."""
        indices = self._space.indices(names[0] if len(names) == 1 else names)
        if not indices:
            raise ValueError("name at least one parameter; getConstant gives the order 0")
        check_term_count(2 ** len(indices))
        inputs = [self._space.names[i] for i in indices]
        component = self._sensitivity.component
        return as_function(lambda values: component(indices, values)[column], inputs, label)

    def getComponent(self, *names: str | int) -> ot.Function:
        """Return what the named parameters add to the constant together: their HDMR component."""
        return self._component(names, 0, "component")

    def getComponentStandardDeviation(self, *names: str | int) -> ot.Function:
        """Return the standard error of :meth:`getComponent`, for the same parameters."""
        return self._component(names, 1, "standard error")

    def getMetaModel(self, order: int = 2, threshold: float = 0) -> ot.Function:
        """Return the sum of the components up to some order, as a function of θ.

        Unlike :meth:`getFunction` it can leave the quantity's range, by going negative say.

        Parameters
        ----------
        order : int
            The highest order of the components.
        threshold : float
            Leave out a component whose index is below this. Above order 2, the smallest index
            among the component's pairs stands for its own.
        """
        order = _checks.count(order, "order", 0)
        threshold = _checks.share(threshold, "threshold")
        return as_function(
            self._sensitivity.truncated(order, threshold), self._space.names, self._estimate.name
        )

    def getTruncationError(self) -> float:
        """Return the mean square of what orders 1 and 2 leave out, over the full variance."""
        return self._sensitivity.hdmr.truncation_error()

    def _indices(self, kind: str, level: float) -> Indices:
        return self._sensitivity.indices(kind, _checks.fraction(level, "level"))

    def _indices_with_warnings(self, kind: str) -> Array:
        values = self._sensitivity.indices(kind).value
        for message in self._sensitivity.warnings():
            _checks.warn(message)
        return values

    def getFirstOrderIndices(self) -> ot.Point:
        """Return each parameter's own share of the variance over θ.

        These are Sobol' indices. With an expansion point they are the cut-HDMR indices, which
        divide by the sum over orders 1 and 2.
        """
        return ot.Point(self._indices_with_warnings("first").tolist())

    def getSecondOrderIndices(self) -> ot.SymmetricMatrix:
        """Return the share of the variance over θ that each pair's interaction causes."""
        values = self._indices_with_warnings("second")
        return ot.SymmetricMatrix(len(values), values.ravel().tolist())

    def getTotalOrderIndices(self) -> ot.Point:
        """Return each parameter's share of the variance over θ, with all its interactions."""
        return ot.Point(self._indices_with_warnings("total").tolist())

    def getFirstOrderIndicesInterval(self, level: float = 0.95) -> ot.Interval:
        """Return confidence intervals for the first-order indices."""
        return as_interval(*self._indices("first", level)[1:])

    def getSecondOrderIndicesInterval(self, level: float = 0.95) -> ot.Interval:
        """Return confidence intervals for the pairs (0, 1), (0, 2), ..., (1, 2), and so on."""
        pairs = np.triu_indices(self._space.size, 1)
        return as_interval(*(ends[pairs] for ends in self._indices("second", level)[1:]))

    def getTotalOrderIndicesInterval(self, level: float = 0.95) -> ot.Interval:
        """Return confidence intervals for the total indices."""
        return as_interval(*self._indices("total", level)[1:])

    def getIndicesSample(self, level: float = 0.95) -> ot.Sample:
        """Return the numbers of :meth:`getIndicesTable`, with a column for each parameter."""
        table = tables.indices_table(self._space, self._sensitivity, level).getSample()
        return as_sample(np.array(table).reshape(-1, 6).T, self._space.names)

    def getIndicesTable(self, level: float = 0.95) -> Table:
        """Return a row for each parameter: its first-order and its total index, with limits."""
        self._indices_with_warnings("total")
        return tables.indices_table(self._space, self._sensitivity, level)

    # Changes of θ

    def _ratio(self, reference: Values) -> Ratio:
        return Ratio(self._estimate, self._space.point(reference, "the reference"))

    def _ratio_function(
        self, reference: Values, names: Names, together: bool, column: int
    ) -> ot.Function:
        """The ratio (column 0) or its standard error (column 1), as a function."""
        indices = self._space.indices(names)
        together = _checks.flag(together, "together")
        inputs = ["q"] if together else [self._space.names[i] for i in indices]
        ratio = self._ratio(reference).along(indices, together)
        label = "standard error" if column else "ratio"
        return as_function(lambda values: ratio(values)[:, column], inputs, label)

    def getRatioFunction(
        self, reference: Values, names: Names = None, together: bool = False
    ) -> ot.Function:
        """Return the value at θ over the value at a reference point.

        Parameters
        ----------
        reference : sequence of float
            A point of the box.
        names : str or sequence of str, optional
            The function's inputs; the other parameters stay at the reference. By default, all.
        together : bool
            If true, the function has the one input q, which moves each of those parameters from
            the low end of its range (q = 0) to the high end (q = 1).
        """
        return self._ratio_function(reference, names, together, 0)

    def getRatioStandardDeviationFunction(
        self, reference: Values, names: Names = None, together: bool = False
    ) -> ot.Function:
        """Return the standard error of :meth:`getRatioFunction`, which has the same arguments."""
        return self._ratio_function(reference, names, together, 1)

    def getLocalSensitivity(self, theta: Values) -> ot.Point:
        r"""Return :math:`(\theta_i / Q)\,\partial Q / \partial \theta_i` for each parameter.

        This is the relative change of the value for a relative change of the parameter, so it
        is 0 where the parameter is 0. ``getFunction().gradient`` gives the plain derivatives.
        """
        return ot.Point(self._ratio(theta).elasticities().tolist())

    def computeRequiredChange(self, reference: Values, names: Names, target: Target) -> ot.Point:
        """Return the values that some parameters must take to reach a target ratio.

        They move together in a straight line, from the reference towards the values that change
        the result most, and stop where the target is first met.

        Parameters
        ----------
        reference : sequence of float
            The point of the box to start from.
        names : str or sequence of str
            The parameters that may move.
        target : float or :class:`ReliabilityIndex`
            The wanted value over the value at the reference: 0.2 is a cut of 80 %. A reliability
            index is no ratio, but the one to reach.

        Raises
        ------
        ValueError
            If no value in the box reaches the target. The message gives the best ratio there is.
        """
        ratio = self._ratio(reference)
        indices = self._space.indices(names)
        if isinstance(target, ReliabilityIndex):
            target = self._estimate.checked_value(target, "target") / ratio.base
        found = ratio.required_change(indices, _checks.positive(target, "target"))
        return ot.Point(found[indices].tolist())

    def getLearningTable(self, theta: Values = None, tests: int | None = None) -> LearningTable:
        """Rank the parameters by how far the bounds close in if each is pinned down.

        Parameters
        ----------
        theta : sequence of float, optional
            The values to pin them at. By default, the centre of the box; for a parameter that a
            constraint keeps from that, the middle of what it allows.
        tests : int, optional
            Rank the inputs that have data instead: by the bounds after that many more tests of
            each, if those agree with the tests so far. It makes no model call.
        """
        if tests is not None:
            return tables.more_tests_table(self._estimate, self._estimate, theta, tests)
        estimate, space = self._estimate, self._space
        pins = default_pins(estimate) if theta is None else space.point(theta)
        pinned = tables.pinned_rows(estimate, estimate, pins)
        today = estimate.values(np.array([bound.theta for bound in estimate.bounds.values()]))
        labels = space.named_families(pins)
        stated = estimate.bounds["upper"].value
        return LearningTable(estimate.name, space.names, pinned, today, labels, stated=stated)

    # Parameters that are more than intervals

    def getEpistemicDistribution(self) -> ot.Distribution:
        """Return the distribution of the value when θ is random, given any constraint.

        It is drawn from 4,096 well-spread values of θ, so it says little beyond its 0.1 % tails.
        """
        return as_histogram(self._propagation.epistemic_values, self._estimate.name)

    def getCredibleInterval(self, level: float = 0.95) -> ot.Interval:
        """Return the equal-tailed interval of :meth:`getEpistemicDistribution`."""
        tail = (1 - _checks.fraction(level, "level")) / 2
        return as_interval(*np.quantile(self._propagation.epistemic_values, [tail, 1 - tail]))

    # Graphs

    def drawComponents(self, names: Names = None) -> ot.GridLayout:
        """Draw first-order components with 95 % bands; by default, the nine that matter most."""
        return self._graphs.components(names)

    def drawInteraction(self, names: Names = None) -> ot.Graph:
        """Draw the contours of a pair's second-order component; by default, of the leading pair."""
        return self._graphs.interaction(names)

    def drawIndices(self) -> ot.Graph:
        """Draw the first-order and total indices with 95 % intervals, for up to 30 parameters."""
        return self._graphs.indices()

    def drawRatio(
        self, reference: Values, names: Names = None, together: bool = False
    ) -> ot.GridLayout:
        """Draw the ratio function with 95 % bands: for each parameter, or along their diagonal.

        The arguments are those of :meth:`getRatioFunction`.
        """
        return self._graphs.ratio(self._ratio(reference), names, _checks.flag(together, "together"))

    def drawRatioContour(self, reference: Values, names: Names = None) -> ot.Graph:
        """Draw the contours of the ratio function for a pair of parameters."""
        return self._graphs.ratio_contour(self._ratio(reference), names)
