"""Moments and the CDF of the outputs, as functions of θ."""

from __future__ import annotations

from typing import Callable

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._caveats import announce, texts
from .._names import unknown_name
from .._openturns import as_interval, as_sample
from ..drawing import plots, summary
from ..drawing.summary import Figure
from ..estimation.bounds import ParametricEstimate
from ..estimation.quantities import Quantity
from ..estimation.records import Record
from ..estimation.targets import Target
from ..stations.estimates import outputs_of
from . import base as learned
from .base import RecordedResult
from .parametric_result import ParametricResult
from .report import Findings, Reported
from .summaries import station_notes

_LISTED = 6


class MomentResult(RecordedResult, Reported):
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
        self._record, self._outputs = record, outputs_of(record)
        self._names: list[str] = record.subject["outputs"]
        self._made: dict[str, tuple[ParametricEstimate, ParametricResult]] = {}

    def _output(self, marginal: int | str) -> tuple[str, Array]:
        if marginal not in self._names and marginal not in range(len(self._names)):
            raise unknown_name(marginal, self._names, "output")
        index = self._names.index(marginal) if isinstance(marginal, str) else int(marginal)
        name = self._names[index]
        unique = name if self._names.count(name) == 1 else f"{name}[{index}]"
        return unique, self._outputs.values[:, index]

    def _result(self, name: str, title: str, make: Callable[[], Quantity]) -> ParametricResult:
        if name not in self._made:
            estimate = ParametricEstimate(self._record, make(), name, f"{title}, {name}")
            self._made[name] = estimate, ParametricResult(estimate)
            announce(estimate.sample_caveats)
        return self._made[name][1]

    def getMean(self, marginal: int | str = 0) -> ParametricResult:
        """Return the mean of an output."""
        name, values = self._output(marginal)
        return self._result(f"E[{name}]", "Mean", lambda: self._outputs.expectation(values))

    def getRawMoment(self, order: int, marginal: int | str = 0) -> ParametricResult:
        """Return the mean of an output raised to a whole power."""
        order, (name, values) = _checks.count(order, "order"), self._output(marginal)
        return self._result(
            f"E[{name}^{order}]", "Raw moment", lambda: self._outputs.expectation(values**order)
        )

    def getVariance(self, marginal: int | str = 0) -> ParametricResult:
        """Return the variance of an output."""
        name, values = self._output(marginal)
        return self._result(f"Var[{name}]", "Variance", lambda: self._outputs.variance(values))

    def getCDF(self, y: float, marginal: int | str = 0) -> ParametricResult:
        """Return the probability that an output is at most `y`."""
        y, (name, values) = _checks.number(y, "y"), self._output(marginal)
        label = f"P({name} <= {y:.15g})"
        return self._result(label, "CDF", lambda: self._outputs.probability(values <= y))

    def getQuantile(self, probability: float, marginal: int | str = 0) -> ParametricResult:
        """Return a quantile of an output, with its error bars and indices."""
        share, (name, values) = _checks.fraction(probability, "probability"), self._output(marginal)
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
        return plots.parametric_box(
            name,
            *self._outputs.probability_box(
                values, lambda estimate: plots.spanned(estimate, xMin, xMax)
            ),
        )

    def getTrainingInputSample(self) -> ot.Sample:
        """Return the inputs that Kriging learned from, any given ones first."""
        names = self._record.inputs.variables
        return as_sample(learned.learned(self._record, "training")[:, : len(names)], names)

    def getTrainingOutputSample(self) -> ot.Sample:
        """Return the outputs that Kriging learned from."""
        return as_sample(
            learned.learned(self._record, "training")[:, -len(self._names) :], self._names
        )

    def getKrigingMetaModel(self) -> ot.Function:
        """Return OpenTURNS' Kriging metamodel, from physical inputs to the outputs."""
        return learned.metamodel(self._record, self._names)

    def _finite_outputs(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self._outputs.values).all(axis=(0, 2))).tolist()

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the run. Each quantity has its own as well."""
        first = self._finite_outputs()[:1]
        return self.getMean(first[0]).getWarnings() if first else texts(self._record.caveats)

    def _reported(self) -> tuple[Record, str]:
        return self._record, f"Moments of {', '.join(self._names)}"

    def _findings(self, target: Target | None) -> Findings:
        shown = self._finite_outputs()[:_LISTED]
        return Findings(
            [Figure(f"The CDFs that {self._names[i]} may have.", self.drawCDF(i)) for i in shown]
        )

    def _verdict(self, target: Target) -> summary.Block:
        raise ValueError("a target is for one quantity: export the report of getMean(), say")

    def _blocks(self) -> list[summary.Block]:
        listed = [
            result
            for index in self._finite_outputs()[:_LISTED]
            for result in (self.getMean(index), self.getVariance(index))
        ]
        estimates = {id(result): estimate for estimate, result in self._made.values()}
        rows = [
            [moment.name, *(summary.figure(b.value, b.error) for b in moment.bounds.values())]
            for moment in (estimates[id(result)] for result in listed)
        ]
        notes = ["Print getMean(), getVariance(), getRawMoment() or getCDF() for their indices."]
        return [
            summary.Block("Bounds over the box", ["", "lower", "upper"], rows, notes),
            summary.run_block(
                self._record.run.method,
                self._record.run.calls,
                self._record.converged,
                station_notes(self._record) + learned.notes(self._record),
            ),
            *summary.warning_blocks(self.getWarnings()),
        ]
