"""Queries on the HDMR components and the sensitivity indices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array
from ..inputs.measure import placed
from ..model.calls import as_sample
from . import hdmr
from .anchors import subsets
from .core import FunctionQueries
from .functions import as_function, as_interval
from .indices import Indices, is_resolved, shares
from .quantity import deviation

UNRESOLVED = (
    "the indices cannot be trusted: the sample does not tell the variation over θ from noise. "
    "Either the parameters hardly matter, or more samples are needed."
)


class SensitivityQueries(FunctionQueries):
    @cached_property
    def _hdmr(self) -> hdmr.Decomposition:
        record = self._record
        return hdmr.decompose(
            self._quantity,
            self._space,
            self._structure.rough,
            record.expansion,
            record.parts[0].relaxation,
        )

    def getConstant(self) -> float:
        """Return the HDMR constant: the average over θ, or the value at the expansion point.

        It is no bound, and no safe figure.
        """
        return float(self._quantity.complete(self._hdmr.constant.sum()))

    def _constant_error(self) -> float:
        quantity, totals = self._quantity, self._hdmr.constant
        return float(quantity.error(totals, self._hdmr.unit_count)[0])

    def getConstantConfidenceInterval(self, level: float = 0.95) -> ot.Interval:
        """Return a confidence interval for the constant."""
        level, freedom = _checks.fraction(level, "level"), self._hdmr.unit_count - 1
        ends = self._quantity.interval(self.getConstant(), self._constant_error(), freedom, level)
        return as_interval(*self._quantity.within_range(np.array(ends)))

    def _component(self, indices: Sequence[int], values: Array) -> tuple[Array, Array]:
        """A component and its standard error, at rows of its own parameters."""
        thetas = self._admitted(placed(self._space.center, indices, values))
        pieces = [
            (totals.sum(axis=0), deviation(totals, self._hdmr.unit_count))
            for totals in self._hdmr.evaluate(hdmr.inclusion_exclusion([indices]), thetas)
        ]
        return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])

    def _component_function(
        self, names: Sequence[str | int], column: int, label: str
    ) -> ot.Function:
        indices = self._space.indices(names[0] if len(names) == 1 else names)
        if not indices:
            raise ValueError("name at least one parameter; getConstant gives the order 0")
        hdmr.refuse_past_limit(2 ** len(indices))
        inputs = [self._space.names[i] for i in indices]
        return as_function(lambda values: self._component(indices, values)[column], inputs, label)

    def getComponent(self, *names: str | int) -> ot.Function:
        """Return the HDMR component of the named parameters, as a function of just those."""
        return self._component_function(names, 0, "component")

    def getComponentStandardDeviation(self, *names: str | int) -> ot.Function:
        """Return the standard error of that component, as a function of the same parameters."""
        return self._component_function(names, 1, "standard error")

    def getMetaModel(self, order: int = 2, threshold: float = 0) -> ot.Function:
        """Return the truncated HDMR as a function of θ.

        Unlike :meth:`getFunction` it can leave the quantity's range, by going negative say.

        Parameters
        ----------
        order : int
            The highest order of the components.
        threshold : float
            Leave out a component whose index is below this. Above order 2, the smallest index
            among the component's pairs stands for its own.
        """
        free = self._space.free
        order = min(_checks.count(order, "order", 0), len(free))
        if not 0 <= _checks.number(threshold, "threshold") <= 1:
            raise ValueError(f"threshold must lie in [0, 1], got {threshold!r}")
        if threshold == 0 or order > 2:
            hdmr.refuse_past_limit(sum(math.comb(len(free), k) for k in range(order + 1)))
        kept = subsets(free, order)
        if threshold > 0:
            first = self._indices("first").value
            second = self._indices("second").value if order > 1 else np.empty(0)
            kept = [
                own
                for own in kept
                if min([second[p] for p in subsets(own, 2)[len(own) :]] or [first[own[0]]])
                >= threshold
            ]
        signs = hdmr.inclusion_exclusion([(), *kept])

        def evaluate(thetas: Array) -> Array:
            pieces = self._hdmr.evaluate(signs, self._admitted(thetas))
            return self._quantity.offset + np.concatenate([p.sum(axis=0) for p in pieces])

        return as_function(evaluate, self._space.names, self._name)

    def getTruncationError(self) -> float:
        """Return the mean square of what orders 1 and 2 leave out, over the full variance."""
        return self._hdmr.truncation_error()

    def _indices(self, kind: str, level: float = 0.95) -> Indices:
        """Over all the parameters; those of zero width have the index 0."""
        level, free = _checks.fraction(level, "level"), self._space.free
        rank = 2 if kind == "second" else 1
        full = Indices(*np.zeros((3, *[self._space.size] * rank)))
        if free:
            variances = self._hdmr.totals.total if kind == "total" else getattr(self._hdmr, kind)
            totals = self._hdmr.totals
            found = shares(variances, totals, level, totals.total_error if kind == "total" else 0)
            for target, values in zip(full, found):
                target[np.ix_(*[free] * rank)] = values
        return full

    def _index_warnings(self) -> list[str]:
        if not self._space.free or not len(self._quantity.sample):
            return []
        totals = self._hdmr.totals
        if not is_resolved(totals):
            return [UNRESOLVED]
        if totals.whole_error > 0.05 * totals.whole[0]:
            return [
                "the indices are rough: the variance over θ could only be integrated to about "
                f"{totals.whole_error / totals.whole[0]:.0%}, which their intervals include."
            ]
        return []

    def _announced(self, kind: str) -> Array:
        values = self._indices(kind).value
        for message in self._index_warnings():
            _checks.warn(message)
        return values

    def getFirstOrderIndices(self) -> ot.Point:
        """Return each parameter's own share of the variance over θ.

        These are Sobol' indices. With an expansion point they are the cut-HDMR indices, which
        divide by the sum over orders 1 and 2.
        """
        return ot.Point(self._announced("first").tolist())

    def getSecondOrderIndices(self) -> ot.SymmetricMatrix:
        """Return the share of each pair's interaction."""
        values = self._announced("second")
        return ot.SymmetricMatrix(len(values), values.ravel().tolist())

    def getTotalOrderIndices(self) -> ot.Point:
        """Return each parameter's share with all its interactions."""
        return ot.Point(self._announced("total").tolist())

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
        """Return the indices with a column for each parameter, for a CSV file or a data frame.

        The rows are the first-order index with its lower and upper confidence limits, and then
        the same three for the total index.
        """
        rows = [*self._indices("first", level), *self._indices("total", level)]
        return as_sample(np.array(rows), self._space.names)
