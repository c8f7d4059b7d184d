"""Queries on what changing θ would do.

After Wei, *Parametric reliability sensitivity analysis using failure probability ratio function*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable, Union

import numpy as np
import openturns as ot
from scipy.optimize import brentq

from .. import _checks
from .._typing import Array, Values
from ..inputs.measure import placed
from .bound import Bound
from .core import FunctionQueries
from .functions import as_function
from .quantity import deviation
from .search import LOWER, UPPER

Names = Union[str, Sequence[Union[str, int]], None]


class ChangeQueries(FunctionQueries):
    def _reference(self, reference: Values) -> tuple[Array, float]:
        theta = self._space.point(reference, "the reference")
        estimate = Bound(self._quantity, self._space, theta, UPPER, False)
        if estimate.getValue() == 0:
            raise ValueError(
                f"{self._name} is estimated as 0 at the reference: no ratio to it exists"
            )
        self._doubt(estimate, "the reference value")
        return theta, estimate.getValue()

    def _ratio(self, reference: Values) -> Callable[[Array], Array]:
        """From rows of θ to rows (ratio, standard error).

        Both terms come from one sample, so that their errors largely cancel.
        """
        quantity = self._quantity
        theta, base = self._reference(reference)
        base_totals = quantity.totals(quantity.weights.at(theta[None]))

        def statistic(log_weights: Array) -> Array:
            ratios = quantity.value(log_weights) / base
            spread = quantity.totals(log_weights) - ratios * base_totals
            errors = deviation(spread, quantity.sample.unit_count) / abs(base)
            return np.column_stack([ratios, errors])

        return lambda thetas: self._evaluate(statistic, thetas)

    def _mover(
        self, reference: Values, names: Names, together: bool
    ) -> tuple[list[str], Callable[[Array], Array]]:
        """The inputs of a ratio function, and the map from their rows to rows of θ."""
        space = self._space
        theta, indices = space.point(reference, "the reference"), space.indices(names)
        if _checks.flag(together, "together"):
            low, width = space.low[indices], space.width[indices]
            return ["q"], lambda q: placed(theta, indices, low + q * width)
        return [space.names[i] for i in indices], lambda values: placed(theta, indices, values)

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
        (inputs, move), ratio = self._mover(reference, names, together), self._ratio(reference)
        return as_function(lambda values: ratio(move(values))[:, 0], inputs, "ratio")

    def getRatioStandardDeviationFunction(
        self, reference: Values, names: Names = None, together: bool = False
    ) -> ot.Function:
        """Return the standard error of :meth:`getRatioFunction`, which has the same arguments."""
        (inputs, move), ratio = self._mover(reference, names, together), self._ratio(reference)
        return as_function(lambda values: ratio(move(values))[:, 1], inputs, "standard error")

    def getLocalSensitivity(self, theta: Values) -> ot.Point:
        r"""Return :math:`(\theta_i / Q)\,\partial Q / \partial \theta_i` for each parameter.

        This is the relative change of the value for a relative change of the parameter, so it
        is 0 where the parameter is 0. ``getFunction().gradient`` gives the plain derivatives.
        """
        point, value = self._reference(theta)
        return ot.Point((point * self._gradient(point) / value).tolist())

    def computeRequiredChange(self, reference: Values, names: Names, target: float) -> ot.Point:
        """Return the values that some parameters must take to reach a target ratio.

        They move together in a straight line, from the reference towards the values that change
        the result most, and stop where the target is first met.

        Parameters
        ----------
        reference : sequence of float
            The point of the box to start from.
        names : str or sequence of str
            The parameters that may move.
        target : float
            The wanted value over the value at the reference: 0.2 is a cut of 80 %.

        Raises
        ------
        ValueError
            If no value in the box reaches the target. The message gives the best ratio there is.
        """
        target, space = _checks.positive(target, "target"), self._space
        (start, base), indices = self._reference(reference), space.indices(names)
        low, high = (
            placed(start, indices, ends[None, indices])[0] for ends in (space.low, space.high)
        )
        sign = LOWER if (target - 1) * base < 0 else UPPER
        best = self._search(low, high).extreme(sign)
        ends = [best, low, high] if len(indices) == 1 else [best]
        reached = [self._first_crossing(start, end, target * base, sign) for end in ends]
        found = [theta for theta in reached if theta is not None]
        if not found:
            ratio, error = self._ratio(start)(best[None])[0]
            raise ValueError(
                f"no value in the box reaches a ratio of {target:g}: the best is {ratio:.3g} ± "
                f"{error:.1g}, at {space.describe(best, indices)}"
            )
        theta = min(found, key=lambda theta: abs(theta - start).max())
        self._doubt(Bound(self._quantity, space, theta, sign, False), "the value after this change")
        return ot.Point(theta[indices].tolist())

    def _first_crossing(self, start: Array, end: Array, value: float, sign: int) -> Array | None:
        def excess(steps: Array) -> Array:
            return sign * (self._values(start + steps[:, None] * (end - start)) - value)

        steps = np.linspace(0, 1, 65)
        met = np.flatnonzero(excess(steps) <= 0)
        if not len(met):
            return None
        step = steps[met[0]]
        if step > 0 and excess(np.array([step]))[0] < 0 < excess(np.array([step - steps[1]]))[0]:
            step = brentq(lambda s: excess(np.array([s]))[0], step - steps[1], step)
        theta, constraint = start + step * (end - start), self._record.box._constraint
        return theta if constraint is None or constraint.holds(theta[None])[0] else None
