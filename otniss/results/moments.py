"""Moments and the CDF of the outputs, as functions of θ."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array
from ..drawing import curves, summary
from ..inputs.names import unknown_name
from ..sampling.designs import fixed_points
from .diagnostics import FEWEST_UNITS, effective_size
from .functions import as_interval
from .parametric import ParametricResult
from .pooling import pool
from .quantity import Quantity, Variance
from .record import Part, Record
from .run import RunResult
from .search import LOWER, UPPER, Search
from .weights import Weights

_LISTED = 6


class MomentResult(RunResult):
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
        self._record, self._structure = record, record.box._structure
        self._sample = pool(self._structure, record.parts, moments=True).sample
        self._names: list[str] = record.subject["outputs"]
        self._made: dict[str, ParametricResult] = {}

    def _output(self, marginal: int | str) -> tuple[str, Array]:
        if marginal not in self._names and marginal not in range(len(self._names)):
            raise unknown_name(marginal, self._names, "output")
        index = self._names.index(marginal) if isinstance(marginal, str) else int(marginal)
        name = self._names[index]
        unique = name if self._names.count(name) == 1 else f"{name}[{index}]"
        return unique, self._sample.factors[:, index]

    def _shares(self) -> Array:
        """The points' weights at the expansion point or the centre, scaled to add up to 1."""
        theta = self._record.expansion
        theta = self._structure.space.center if theta is None else theta
        log_weights = Weights(self._structure.blocks, self._sample).at(theta[None])[0]
        shares = np.exp(log_weights - log_weights.max())
        return shares / shares.sum()

    def _centred(self, values: Array) -> tuple[Array, float]:
        """The weights average 1, so a constant can be taken out exactly, with all its noise."""
        if not np.isfinite(values).all():
            raise ValueError("an output is infinite, so it has no moments; getCDF still works")
        shifted = values - values[0]
        mean = self._shares() @ shifted
        return shifted - mean, float(values[0] + mean)

    def _result(self, name: str, title: str, make: Callable[[], Quantity]) -> ParametricResult:
        if name not in self._made:
            self._made[name] = ParametricResult(self._record, make(), name, f"{title}, {name}")
            for message in self._made[name]._own_warnings:
                _checks.warn(message)
        return self._made[name]

    def _expectation(self, values: Array) -> Quantity:
        centred, mean = self._centred(values)
        return Quantity(self._structure.blocks, replace(self._sample, values=centred), mean)

    def getMean(self, marginal: int | str = 0) -> ParametricResult:
        """Return the mean of an output."""
        name, values = self._output(marginal)
        return self._result(f"E[{name}]", "Mean", lambda: self._expectation(values))

    def getRawMoment(self, order: int, marginal: int | str = 0) -> ParametricResult:
        """Return the mean of an output raised to a whole power."""
        order, (name, values) = _checks.count(order, "order"), self._output(marginal)
        return self._result(
            f"E[{name}^{order}]", "Raw moment", lambda: self._expectation(values**order)
        )

    def getVariance(self, marginal: int | str = 0) -> ParametricResult:
        """Return the variance of an output."""
        name, values = self._output(marginal)

        def make() -> Quantity:
            centred = self._centred(values)[0]
            sample = replace(self._sample, values=centred)
            return Variance(self._structure.blocks, sample, float(self._shares() @ centred**2))

        return self._result(f"Var[{name}]", "Variance", make)

    def getCDF(self, y: float, marginal: int | str = 0) -> ParametricResult:
        """Return the probability that an output is at most `y`."""
        y, (name, values) = _checks.number(y, "y"), self._output(marginal)

        def make() -> Quantity:
            points = replace(self._sample, values=None)
            below, above = points.take(values <= y), points.take(values > y)
            weights, probes = (
                Weights(self._structure.blocks, points),
                self._structure.space.probes(),
            )
            resolution = np.exp(weights.evaluate(lambda table: table.max(axis=1), probes).max())
            return Part(below, complement=above, resolution=resolution).probability(self._structure)

        return self._result(f"P({name} <= {y:.15g})", "CDF", make)

    def _ordered(self, marginal: int | str) -> tuple[str, Array, Weights]:
        name, values = self._output(marginal)
        order = np.argsort(values)
        return name, values[order], Weights(self._structure.blocks, self._sample.take(order))

    def _quantile_extremes(self, probability: float, values: Array, weights: Weights) -> tuple:
        def quantile(log_weights: Array) -> Array:
            shares = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            middles = np.cumsum(shares, axis=1) - shares / 2
            targets = probability * shares.sum(axis=1)
            return np.array([np.interp(t, row, values) for t, row in zip(targets, middles)])

        space, constraint = self._structure.space, self._record.box._constraint
        search = Search(weights, quantile, space.low, space.high, constraint, self._structure.rough)
        thetas = np.array([search.extreme(sign, starts=2) for sign in (LOWER, UPPER)])
        return thetas, weights.evaluate(quantile, thetas)

    def getQuantileBounds(self, probability: float, marginal: int | str = 0) -> ot.Interval:
        """Return the least and the greatest quantile of an output over the box.

        For its error, ask :meth:`getCDF` at either end.
        """
        probability = _checks.fraction(probability, "probability")
        name, values, weights = self._ordered(marginal)
        thetas, ends = self._quantile_extremes(probability, values, weights)
        for log_weights, end in zip(weights.at(thetas), ends):
            beyond = log_weights[values >= end if probability > 0.5 else values <= end]
            if effective_size(np.exp(beyond - beyond.max())) < FEWEST_UNITS:
                _checks.warn(
                    f"the bound {end:.4g} on the {probability:g} quantile of {name} cannot be "
                    "trusted: too few points lie beyond it. Use more samples."
                )
        return as_interval(*ends)

    def drawCDF(self, marginal: int | str = 0) -> ot.Graph:
        """Draw the probability box of an output."""
        name, values, weights = self._ordered(marginal)
        space, constraint = self._structure.space, self._record.box._constraint
        found = [self._quantile_extremes(p, values, weights) for p in (0.005, 0.2, 0.5, 0.8, 0.995)]
        trials = np.vstack([space.probes(), space.quantiles(fixed_points(32, len(space.free)))])
        trials = trials if constraint is None else trials[constraint.holds(trials)]
        y = np.linspace(found[0][1][0], found[-1][1][1], 257)

        def cdf(log_weights: Array) -> Array:
            sums = np.cumsum(np.exp(log_weights - log_weights.max(axis=1, keepdims=True)), axis=1)
            sums = np.hstack([np.zeros((len(sums), 1)), sums / sums[:, -1:]])
            return sums[:, np.searchsorted(values, y, side="right")]

        table = weights.evaluate(cdf, np.vstack([space.center, trials, *(t for t, _ in found)]))
        return curves.probability_box(name, y, table[1:].min(0), table[1:].max(0), table[0])

    def _finite_outputs(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self._sample.factors).all(axis=0)).tolist()

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the run. Each quantity has its own as well."""
        first = self._finite_outputs()[:1]
        return self.getMean(first[0]).getWarnings() if first else list(self._record.warnings)

    def _blocks(self) -> list[summary.Block]:
        rows = [
            [result._name]
            + [
                summary.figure(b.getValue(), b.getStandardDeviation())
                for b in result._bounds.values()
            ]
            for index in self._finite_outputs()[:_LISTED]
            for result in (self.getMean(index), self.getVariance(index))
        ]
        notes = ["Print getMean(), getVariance(), getRawMoment() or getCDF() for their indices."]
        return [
            summary.Block("Bounds over the box", ["", "lower", "upper"], rows, notes),
            summary.run_block(self._record.method, self._record.calls, self._record.converged),
            *summary.warning_blocks(self.getWarnings()),
        ]

    def __repr__(self) -> str:
        return summary.text(self._blocks())

    def _repr_html_(self) -> str:
        return summary.html(self._blocks())
