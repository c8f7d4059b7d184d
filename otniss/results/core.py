"""Queries on the function of θ and on its bounds."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array, Values
from ..inputs.box import ImpreciseDistribution
from ..inputs.kinds import Parameter
from ..inputs.structure import Structure
from ..model.calls import as_sample
from .bound import Bound
from .diagnostics import support_at
from .functions import as_function, as_interval
from .quantity import Quantity
from .record import Record
from .search import LOWER, UPPER, Search, gradient
from .weights import Statistic

SIDES = {"lower": LOWER, "upper": UPPER}


class FunctionQueries:
    """`name` is short, for axes; `title` is whole, for headings."""

    #: What to do about a bound that the sample does not support.
    _REMEDY = "Use more samples, or narrow the box."

    def __init__(self, record: Record, quantity: Quantity, name: str, title: str) -> None:
        self._record, self._quantity = record, quantity
        self._name, self._title = name, title
        self._structure: Structure = record.box._structure
        self._space = self._structure.space

    def getImpreciseDistribution(self) -> ImpreciseDistribution:
        """Return the imprecise inputs that the result is about."""
        return self._record.box.__copy__()

    def _admitted(self, thetas: Array) -> Array:
        """Optimisers step outside their bounds, so a function extrapolates, and says so."""
        if not np.isfinite(thetas).all():
            raise ValueError("θ holds a value that is not finite")
        outside = self._space.outside(thetas).any(axis=1)
        if outside.any():
            for theta in thetas[outside]:
                self._structure.source.distribution(theta)
            _checks.warn(
                "θ lies outside the box, where the sample may miss probability: the value is an "
                "extrapolation, and its error bar may be too small"
            )
        return thetas

    def _evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        return self._quantity.weights.evaluate(statistic, self._admitted(thetas))

    def _values(self, thetas: Array) -> Array:
        return self._evaluate(self._quantity.value, thetas)

    def _gradient(self, theta: Array) -> Array:
        quantity, space = self._quantity, self._space
        self._admitted(theta[None])
        slopes = gradient(
            quantity.weights,
            quantity.objective,
            theta,
            space.low,
            space.high,
            self._structure.rough,
        )
        return slopes * self._values(theta[None])[0] if quantity.logarithmic else slopes

    def getFunction(self) -> ot.Function:
        """Return the estimate as a function of θ, with its gradient.

        It makes no model call. Outside the box it extrapolates, with a warning.
        """
        return as_function(self._values, self._space.names, self._name, self._gradient)

    def getStandardDeviationFunction(self) -> ot.Function:
        """Return the standard error of that estimate as a function of θ."""
        return as_function(
            lambda thetas: self._evaluate(self._quantity.standard_error, thetas),
            self._space.names,
            f"standard error of {self._name}",
        )

    def getConfidenceInterval(self, theta: Values, level: float = 0.95) -> ot.Interval:
        """Return a confidence interval for the value at one θ of the box."""
        estimate = Bound(self._quantity, self._space, self._space.point(theta), UPPER, False)
        self._doubt(estimate, "the value")
        return estimate.getConfidenceInterval(level)

    def _verdict(self, estimate: Bound, what: str) -> list[str]:
        fault = estimate._fault()
        return (
            [f"{what} of {self._name} cannot be trusted: {fault}. {self._REMEDY}"] if fault else []
        )

    def _doubt(self, estimate: Bound, what: str) -> None:
        for message in self._verdict(estimate, what):
            _checks.warn(message)

    def _search(self, low: Array, high: Array) -> Search:
        weights, objective = self._quantity.weights, self._quantity.objective
        constraint = self._record.box._constraint
        return Search(weights, objective, low, high, constraint, self._structure.rough)

    def _find_bounds(self) -> dict[str, Bound]:
        search = self._search(self._space.low, self._space.high)
        return {
            side: Bound(self._quantity, self._space, search.extreme(sign), sign, True)
            for side, sign in SIDES.items()
        }

    @cached_property
    def _bounds(self) -> dict[str, Bound]:
        return self._find_bounds()

    def _extremes(self, low: Array, high: Array, starts: int = 3) -> Array:
        """The two rows of θ at which Q is least and greatest in a part of the box."""
        search = self._search(low, high)
        hints = [self._bounds[side]._theta for side in SIDES]
        return np.array([search.extreme(s, starts, h) for s, h in zip(SIDES.values(), hints)])

    def _bounds_within(self, low: Array, high: Array) -> ot.Interval:
        if np.array_equal(low, self._space.low) and np.array_equal(high, self._space.high):
            return self.getBounds()
        thetas = self._extremes(low, high)
        for (side, sign), theta in zip(SIDES.items(), thetas):
            self._doubt(
                Bound(self._quantity, self._space, theta, sign, False), f"this {side} bound"
            )
        return as_interval(*self._values(thetas))

    def getBounds(self, within: Mapping[str, Any] | ot.Interval | None = None) -> ot.Interval:
        """Return the least and the greatest value over the box, or over a part of it.

        Parameters
        ----------
        within : mapping or :class:`openturns.Interval`, optional
            A narrower ``(low, high)``, or a single value, for some parameters; or a whole
            box of θ.
        """
        if within is None:
            return as_interval(*(np.array(self._bounds[side].getValue()) for side in SIDES))
        space = self._space
        low, high = space.low.copy(), space.high.copy()
        if isinstance(within, ot.Interval):
            ends = zip(space.vector(within.getLowerBound()), space.vector(within.getUpperBound()))
            within = dict(zip(space.names, ends))
        if not isinstance(within, Mapping):
            raise TypeError("within must map names to (low, high), or be an ot.Interval")
        for name, value in within.items():
            narrower = Parameter(name, (value, value) if np.isscalar(value) else value)
            low[space.index(name)], high[space.index(name)] = narrower.low, narrower.high
        return self._bounds_within(
            space.point(low, "the sub-box"), space.point(high, "the sub-box")
        )

    def getLowerBound(self) -> Bound:
        """Return the least value, with where it occurs and its error."""
        return self._bounds["lower"]

    def getUpperBound(self) -> Bound:
        """Return the greatest value, with where it occurs and its error."""
        return self._bounds["upper"]

    def getBoundsSample(self, level: float = 0.95) -> ot.Sample:
        """Return the lower and then the upper bound as rows, for a CSV file or a data frame."""
        rows = []
        for bound in self._bounds.values():
            interval = bound.getConfidenceInterval(level)
            limits = [*interval.getLowerBound(), *interval.getUpperBound()]
            rows.append(
                [bound.getValue(), bound.getStandardDeviation(), *limits, *bound.getPoint()]
            )
        columns = ["value", "standard_deviation", "confidence_low", "confidence_high"]
        return as_sample(np.array(rows), columns + self._space.names)

    @cached_property
    def _own_warnings(self) -> list[str]:
        """What the sample says against the bounds."""
        if not len(self._quantity.sample):
            return []  # The run has already said that it saw no failure.
        found = [
            m for side, b in self._bounds.items() for m in self._verdict(b, f"the {side} bound")
        ]
        if found or not self._may_miss_mass():
            return found
        # Where such a sample runs out its estimate falls, and the search passes by.
        for theta in self._space.probes(16):
            if fault := support_at(self._quantity, theta).fault:
                return [
                    f"the bounds of {self._name} cannot be trusted, as the sample does not cover "
                    f"the box: at {self._space.describe(theta, self._space.free[:6])}, {fault}. "
                    "Use the default predictive sampling, or narrow the box."
                ]
        return []

    def _may_miss_mass(self) -> bool:
        """Whether no part of the sample has the bounded weights of predictive sampling."""
        return "design" in self._record.facts or all(
            part.expansion is not None or part.sample.parameters is not None
            for part in self._record.parts
        )

    def getWarnings(self) -> list[str]:
        """Return every reason not to trust the result as it stands, with what to do."""
        return self._record.warnings + self._own_warnings
