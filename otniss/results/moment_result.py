"""Moments and the CDF of the outputs, as functions of θ."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, Callable

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._caveats import announce, texts
from .._names import unknown_name
from .._openturns import as_interval, as_sample
from ..drawing import plots
from ..drawing.summary import CONSOLE, REPORT, Block, Figure, Notation
from ..estimation.bounds import ParametricEstimate
from ..estimation.quantities import Quantity
from ..estimation.records import Record
from ..estimation.targets import Target
from ..stations.estimates import outputs_of
from . import report
from .base import RecordedResult, with_progress
from .bound_queries import estimate_of
from .parametric_result import ParametricResult
from .summaries import Summary, station_notes

#: The most outputs in the summary and in the report.
_MAX_LISTED = 6


@with_progress
class MomentResult(RecordedResult):
    """The outputs' moments and CDF. Each is a :class:`ParametricResult`, with bounds and indices.

    `marginal` is the position or the name of an output.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> ot.RandomGenerator.SetSeed(0)
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.sigma": (1.0, 2.0)})
    >>> algo = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["x"], ["x + 10"]), box)
    >>> algo.run()
    >>> print(f"{algo.getResult().getVariance().getUpperBound().getValue():.1f}")
    4.0
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._outputs = outputs_of(record)
        self._names: list[str] = record.subject["outputs"]
        self._results: dict[str, ParametricResult] = {}

    def _output(self, marginal: int | str) -> tuple[str, Array]:
        """A unique name of that output, and its values."""
        if marginal not in self._names and marginal not in range(len(self._names)):
            raise unknown_name(marginal, self._names, "output")
        index = self._names.index(marginal) if isinstance(marginal, str) else int(marginal)
        name = self._names[index]
        unique = name if self._names.count(name) == 1 else f"{name}[{index}]"
        return unique, self._outputs.values[:, index]

    def _result(self, name: str, title: str, make: Callable[[], Quantity]) -> ParametricResult:
        """The result of that name. It is made once, and only then raises its warnings."""
        if name not in self._results:
            estimate = ParametricEstimate(self._record, make(), name, f"{title}, {name}")
            self._results[name] = ParametricResult(estimate)
            announce(estimate.sample_caveats)
        return self._results[name]

    def getMean(self, marginal: int | str = 0) -> ParametricResult:
        """Return the mean of an output."""
        name, values = self._output(marginal)
        return self._result(f"E[{name}]", "Mean", lambda: self._outputs.expectation(values))

    def getRawMoment(self, order: int, marginal: int | str = 0) -> ParametricResult:
        """Return the mean of an output raised to a whole power."""
        order = _checks.count(order, "order")
        name, values = self._output(marginal)
        return self._result(
            f"E[{name}^{order}]", "Raw moment", lambda: self._outputs.expectation(values**order)
        )

    def getVariance(self, marginal: int | str = 0) -> ParametricResult:
        """Return the variance of an output."""
        name, values = self._output(marginal)
        return self._result(f"Var[{name}]", "Variance", lambda: self._outputs.variance(values))

    def getCDF(self, y: float, marginal: int | str = 0) -> ParametricResult:
        """Return the probability that an output is at most `y`."""
        y = _checks.number(y, "y")
        name, values = self._output(marginal)
        label = f"P({name} <= {y:.15g})"
        return self._result(label, "CDF", lambda: self._outputs.probability(values <= y))

    def getQuantile(self, probability: float, marginal: int | str = 0) -> ParametricResult:
        """Return a quantile of an output, with its error bars and indices."""
        share = _checks.fraction(probability, "probability")
        name, values = self._output(marginal)
        label = f"{share:.15g} quantile of {name}"
        return self._result(label, "Quantile", lambda: self._outputs.quantile(values, share))

    def getQuantileBounds(self, probability: float, marginal: int | str = 0) -> ot.Interval:
        """Return the least and the greatest quantile of an output over the box.

        :meth:`getQuantile` gives their errors.
        """
        probability = _checks.fraction(probability, "probability")
        name, values = self._output(marginal)
        bounds = self._outputs.quantile_bounds(values, probability)
        for end, supported in bounds:
            if not supported:
                _checks.warn(
                    f"the bound {end:.4g} on the {probability:g} quantile of {name} cannot be "
                    "trusted: too few points lie beyond it. Use more samples."
                )
        return as_interval(*np.array([end for end, _ in bounds]))

    def drawCDF(
        self, marginal: int | str = 0, xMin: float | None = None, xMax: float | None = None
    ) -> ot.Graph:
        """Draw the probability box of an output; `xMin` and `xMax` set its ends."""
        name, values = self._output(marginal)
        curves = self._outputs.probability_box(values, lambda y: plots.spanned(y, xMin, xMax))
        return plots.parametric_box(name, *curves)

    def getTrainingInputSample(self) -> ot.Sample:
        """Return the inputs that Kriging learned from, any given ones first."""
        names = self._record.inputs.variables
        return as_sample(self._training()[:, : len(names)], names)

    def getTrainingOutputSample(self) -> ot.Sample:
        """Return the outputs that Kriging learned from."""
        return as_sample(self._training()[:, -len(self._names) :], self._names)

    def getKrigingMetaModel(self) -> ot.Function:
        """Return OpenTURNS' Kriging metamodel, from physical inputs to the outputs."""
        return self._metamodel(self._names)

    def _finite_outputs(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self._outputs.values).all(axis=(0, 2))).tolist()

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the run. Each quantity has its own as well."""
        first = self._finite_outputs()[:1]
        return self.getMean(first[0]).getWarnings() if first else texts(self._record.caveats)

    def exportReport(
        self,
        path: str | os.PathLike,
        target: Target | None = None,
        title: str | None = None,
        author: str | None = None,
        notes: str | None = None,
        within: Any = None,
        characteristic: Mapping[str, float] | None = None,
    ) -> None:
        """Write a report of the outputs' moments and CDFs, as one HTML file that prints on A4.

        The arguments are those of :meth:`ParametricResult.exportReport`. `target` and `within`
        need one quantity, so use them with the report of :meth:`getMean` or the like.
        """
        if target is not None:
            raise ValueError("a target is for one quantity: export the report of getMean(), say")
        if within is not None:
            raise ValueError("within is for one quantity: export the report of getMean(), say")
        if characteristic is not None:
            raise ValueError("characteristic is for a failure probability: a moment has none")
        report.export(self._report, path, title, author, notes)

    def _report(self) -> report.Report:
        figures = [
            Figure(f"The CDFs that {self._names[i]} may have.", self.drawCDF(i))
            for i in self._finite_outputs()[:_MAX_LISTED]
        ]
        title = f"Moments of {', '.join(self._names)}"
        return report.Report(title, self._summary(REPORT), bound_figures=figures)

    def _summary(self, notation: Notation) -> Summary:
        rows = []
        for index in self._finite_outputs()[:_MAX_LISTED]:
            for result in (self.getMean(index), self.getVariance(index)):
                moment = estimate_of(result)
                cells = [notation.estimate(b.value, b.error) for b in moment.bounds.values()]
                rows.append([moment.name, *cells])
        hint = "Print getMean(), getVariance(), getRawMoment() or getCDF() for their indices."
        bounds = Block("Bounds over the box", ["", "lower", "upper"], rows, hints=[hint])
        record = self._record
        return Summary(record, bounds, self.getWarnings(), method_notes=station_notes(record))

    def _blocks(self) -> list[Block]:
        return self._summary(CONSOLE).blocks()
