"""A quantity as a function of θ: its values and gradient, and its bounds over any box."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _checks
from .._typing import Array
from .diagnostics import support_at
from .estimate import Estimate, estimate_at, selection_bias
from .pooling import pool
from .quantity import Quantity
from .record import Record
from .search import LOWER, UPPER, Search, gradient
from .weights import Statistic

SIDES = {"lower": LOWER, "upper": UPPER}
#: The share of a bound that may lie in a tail which is not known.
_NEGLIGIBLE = 0.01


class ParametricEstimate:
    """`name` is short, for axes and warnings; `title` is whole, for headings."""

    #: What to do about a bound that the sample does not support.
    remedy = "Use more samples, or narrow the box."

    def __init__(self, record: Record, quantity: Quantity, name: str = "", title: str = "") -> None:
        self.record, self.quantity, self.name, self.title = record, quantity, name, title
        self.structure, self.constraint = record.inputs.structure, record.inputs.constraint
        self.space = self.structure.space

    def admitted(self, thetas: Array) -> Array:
        """Optimisers step outside their bounds, so a function extrapolates, and says so."""
        if not np.isfinite(thetas).all():
            raise ValueError("θ holds a value that is not finite")
        outside = self.space.outside(thetas).any(axis=1)
        if outside.any():
            for theta in thetas[outside]:
                self.structure.source.distribution(theta)
            _checks.warn(
                "θ lies outside the box, where the sample may miss probability: the value is an "
                "extrapolation, and its error bar may be too small"
            )
        return thetas

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        return self.quantity.weights.evaluate(statistic, self.admitted(thetas))

    def values(self, thetas: Array) -> Array:
        return self.evaluate(self.quantity.value, thetas)

    def errors(self, thetas: Array) -> Array:
        return self.evaluate(self.quantity.standard_error, thetas)

    def gradient(self, theta: Array) -> Array:
        quantity, space, rough = self.quantity, self.space, self.structure.rough
        self.admitted(theta[None])
        slopes = gradient(quantity.weights, quantity.objective, theta, space.low, space.high, rough)
        return slopes * self.values(theta[None])[0] if quantity.logarithmic else slopes

    def _verdict(self, estimate: Estimate, what: str) -> list[str]:
        fault = estimate.fault
        return [f"{what} of {self.name} cannot be trusted: {fault}. {self.remedy}"] if fault else []

    def checked(self, theta: Array, what: str, sign: int = UPPER) -> Estimate:
        """The estimate at θ, with a warning about `what` if the sample does not support it."""
        estimate = estimate_at(self.quantity, theta, sign)
        for message in self._verdict(estimate, what):
            _checks.warn(message)
        return estimate

    def search(self, low: Array, high: Array) -> Search:
        weights, objective = self.quantity.weights, self.quantity.objective
        return Search(weights, objective, low, high, self.constraint, self.structure.rough)

    def _searched(self, theta: Array, sign: int) -> Estimate:
        bias = selection_bias(self.quantity, self.space, theta, sign)
        return estimate_at(self.quantity, theta, sign, bias)

    def _find_bounds(self) -> dict[str, Estimate]:
        search = self.search(self.space.low, self.space.high)
        return {side: self._searched(search.extreme(sign), sign) for side, sign in SIDES.items()}

    @cached_property
    def bounds(self) -> dict[str, Estimate]:
        return self._find_bounds()

    def extremes(self, low: Array, high: Array, starts: int = 3) -> Array:
        """The two rows of θ at which Q is least and greatest in a part of the box."""
        search = self.search(low, high)
        return np.array([search.extreme(b.sign, starts, b.theta) for b in self.bounds.values()])

    def bounds_within(self, low: Array, high: Array) -> list[Estimate]:
        if np.array_equal(low, self.space.low) and np.array_equal(high, self.space.high):
            return list(self.bounds.values())
        pairs = zip(SIDES.items(), self.extremes(low, high))
        return [self.checked(theta, f"this {side} bound", sign) for (side, sign), theta in pairs]

    @cached_property
    def warnings(self) -> list[str]:
        """What the sample says against the bounds."""
        if not len(self.quantity.sample):
            return []  # The run has already said that it saw no failure.
        found = [
            m for side, b in self.bounds.items() for m in self._verdict(b, f"the {side} bound")
        ]
        if found or self.record.covers_box:
            return found
        # Where such a sample runs out its estimate falls, and the search passes by.
        for theta in self.space.probes(16):
            if fault := support_at(self.quantity, theta).fault:
                return [
                    f"the bounds of {self.name} cannot be trusted, as the sample does not cover "
                    f"the box: at {self.space.describe(theta, self.space.free[:6])}, {fault}. "
                    "Use the default predictive sampling, or narrow the box."
                ]
        return []


class ProbabilityEstimate(ParametricEstimate):
    """Pf, from all the parts of a record."""

    def __init__(self, record: Record) -> None:
        self.part = pool(record.inputs.structure, record.parts)
        title = f"Failure probability Pf of {record.subject['event']}"
        super().__init__(record, self.part.probability(record.inputs.structure), "Pf", title)
        if "refinement" not in record.facts:
            self.remedy = "Call setBoundRefinement(True), use more samples, or narrow the box."

    def _find_bounds(self) -> dict[str, Estimate]:
        bounds = super()._find_bounds()
        for side, index in self.record.refined.items():
            part = self.record.parts[index]
            # A run made after the point was chosen owes nothing to the search's luck.
            if part.expansion is not None and bounds[side].bias > bounds[side].noise:
                bounds[side] = estimate_at(
                    part.probability(self.structure), part.expansion, SIDES[side]
                )
        return bounds

    def cut_tails(self) -> list[str]:
        """Warnings about the inputs whose tail ends before it stops mattering to a bound."""
        found: dict[str, float] = {}
        for bound in self.bounds.values():
            least, points = _NEGLIGIBLE * bound.value, self.part.sample.points
            found.update(self.structure.cut_tails(bound.theta, least, points))
        return [
            f"the bounds cannot be trusted: the law of {name} can only be evaluated out to a "
            f"probability of {cut:.1g}, and its tail still matters there. Give it a family with a "
            "formula, such as those that the manual lists under Limits."
            for name, cut in found.items()
        ]

    def undefined(self) -> list[float]:
        """Bounds on the probability of the inputs at which the model gave no value."""
        if self.part.undefined is None or not len(self.part.undefined):
            return [0.0, 0.0]
        quantity = Quantity(self.structure.blocks, self.part.undefined, probability=True)
        return [bound.value for bound in ParametricEstimate(self.record, quantity).bounds.values()]
