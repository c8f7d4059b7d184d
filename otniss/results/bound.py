"""One bound: its value, where it occurs, and how far to trust it."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array
from ..inputs.space import ParameterSpace
from .diagnostics import support_at
from .quantity import Quantity
from .search import UPPER

_REPLICAS = 256


def selection_bias(quantity: Quantity, space: ParameterSpace, theta: Array, sign: int) -> float:
    """How much of an extreme may be noise that the search has followed.

    Each parameter that matters less than the noise is pushed to whichever end the noise favours;
    over many parameters that adds up. This redraws the noise along each axis, and averages what
    choosing again gains by it. Redrawing about the estimate finds 1/√2 of the true bias of a
    parameter that has no effect, hence the factor.
    """
    pooled = quantity.pooled(32)
    count = pooled.sample.unit_count
    moves = [(i, np.r_[theta[i], space.parameters[i].grid(5)]) for i in space.free]
    draws = np.random.default_rng(0).standard_normal((count, _REPLICAS))
    bias = 0.0
    for totals in pooled.weights.along(pooled.all_totals, theta, moves):
        values, noise = totals.sum(axis=1), totals - totals.mean(axis=1, keepdims=True)
        if quantity.logarithmic:
            noise /= np.maximum(values, 1e-300)[:, None]
            values = np.log(np.maximum(values, 1e-300))
        shifts = sign * (noise - noise[0]) @ draws
        chosen = np.argmin(sign * values[:, None] + shifts, axis=0)
        bias -= shifts[chosen, np.arange(_REPLICAS)].mean()
    return np.sqrt(2) * max(bias, 0.0)


class Bound:
    """The lower or the upper bound of a result.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> bound = algo.getResult().getUpperBound()
    >>> print(f"{bound.getValue():.0e} at x1.mu = {bound.getPoint()[0]}")
    1e-03 at x1.mu = 0.5
    """

    def __init__(
        self, quantity: Quantity, space: ParameterSpace, theta: Array, sign: int, searched: bool
    ) -> None:
        self._quantity, self._space, self._theta, self._sign = quantity, space, theta, sign
        log_weights = quantity.weights.at(theta[None])
        self._value = float(quantity.value(log_weights)[0])
        self._error = float(quantity.standard_error(log_weights)[0])
        self._support = support_at(quantity, theta)
        # Both are relative where the quantity is logarithmic.
        self._bias = selection_bias(quantity, space, theta, sign) if searched else 0.0
        self._noise = (
            self._error / max(self._value, 1e-300) if quantity.logarithmic else self._error
        )

    def getValue(self) -> float:
        """Return the estimate of the bound."""
        return self._value

    def getPoint(self) -> ot.Point:
        """Return the θ at which it occurs."""
        return ot.Point(self._theta.tolist())

    def getStandardDeviation(self) -> float:
        """Return the standard error of the estimate at that θ."""
        return self._error

    def getConfidenceInterval(self, level: float = 0.95) -> ot.Interval:
        """Return a confidence interval for the true bound.

        A search over a noisy estimate overshoots, so the interval reaches further inwards by
        an estimate of that bias.
        """
        level = _checks.fraction(level, "level")
        quantity = self._quantity
        ends = list(quantity.interval(self._value, self._error, self._support.freedom, level))
        inner, shift = int(self._sign != UPPER), self._sign * self._bias
        if quantity.logarithmic:
            ends[inner] *= np.exp(min(shift, 600))
        else:
            ends[inner] += shift
        return ot.Interval(*map(float, quantity.within_range(np.array(ends))))

    def getEffectiveSampleSize(self) -> float:
        """Return the effective number of samples, lines or first-level ancestors behind it."""
        return self._support.effective_size

    def getTailIndex(self) -> float:
        """Return the Pareto shape of their largest weights: above 0.7 is heavy, NaN is unknown."""
        return self._support.tail_shape

    def isReliable(self) -> bool:
        """Return whether the sample supports the bound; the result's warnings say why not."""
        return not self._fault()

    def _fault(self) -> str:
        if self._support.fault or not self._quantity.logarithmic:
            return self._support.fault
        if self._noise > 0.5:
            return f"its standard error is {100 * self._noise:.0f} % of its value"
        if self._bias > max(2 * self._noise, 0.2):
            return f"noise along many parameters may have moved it by {np.expm1(self._bias):.0%}"
        return ""

    def __repr__(self) -> str:
        return f"{self._value:.4g} ± {self._error:.2g} at {self._space.describe(self._theta)}"
