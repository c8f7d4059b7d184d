"""The estimate at one θ: its value, its error, and how far to trust them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..parameters.space import ParameterSpace
from .diagnostics import Support, support_at
from .quantity import Quantity, Scale
from .search import UPPER

#: With a larger relative error, the error itself is too poorly known.
_NOISIEST = 0.5
#: A selection bias passes if it is within this many standard errors, or within this share.
_BIAS_ERRORS, _BIAS_SHARE = 2.0, 0.2
_REPLICAS, _FARTHEST_REACH = 256, 0.3


def selection_bias(
    quantity: Quantity, space: ParameterSpace, theta: Array, sign: int, moving: list[int]
) -> float:
    """How much of an extreme may be noise that the search has followed.

    Each parameter that matters less than the noise is pushed to whichever end the noise favours;
    over many parameters that adds up. This redraws the noise along each axis, and averages what
    choosing again gains by it. Redrawing about the estimate finds 1/√2 of the true bias of a
    parameter that has no effect, hence the factor.
    """
    pooled = quantity.pooled(32)
    count = pooled.sample.unit_count
    moves = [(i, np.r_[theta[i], space.parameters[i].grid(5)]) for i in moving]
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


class Estimate(NamedTuple):
    """`sign` says which way a search went to find θ, and `bias` how far it may have overshot.
    `reach` is how much further out the extreme may lie, between stations. A lower bound that is
    negligible is only known to lie below its `floor`, as no call has looked that far. One that
    the sample hardly reaches is still at most its `ceiling`, the estimate at another θ."""

    theta: Array
    value: float
    error: float
    support: Support
    scale: Scale
    sign: int = UPPER
    bias: float = 0.0
    reach: float = 0.0
    floor: float = 0.0
    ceiling: Any = None

    @property
    def is_zero(self) -> bool:
        """Whether a search has shown that no failure can be reached."""
        return bool(np.isinf(self.support.freedom))

    @property
    def noise(self) -> float:
        """The error; like the bias, relative where the scale is logarithmic."""
        return self.error / max(self.value, 1e-300) if self.scale.logarithmic else self.error

    def interval(self, level: float = 0.95) -> Array:
        ends = list(self.scale.interval(self.value, self.error, self.support.freedom, level))
        inner = int(self.sign != UPPER)
        for end, shift in ((inner, self.sign * self.bias), (1 - inner, -self.sign * self.reach)):
            if self.scale.logarithmic:
                ends[end] *= np.exp(min(shift, 600))
            else:
                ends[end] += shift
        if self.ceiling is not None:
            ends = np.minimum(ends, self.ceiling.interval(level)[1]).tolist()
        if self.floor:
            ends = [0.0, self.floor]
        return self.scale.within_range(np.array(ends))

    @property
    def may_lie_between_stations(self) -> bool:
        return self.scale.logarithmic and self.reach > max(
            _BIAS_ERRORS * self.noise, _FARTHEST_REACH
        )

    @property
    def fault(self) -> str:
        """Why the sample does not support it, or nothing."""
        if self.floor:
            return ""
        if self.support.fault or not self.scale.logarithmic or self.is_zero:
            return self.support.fault
        if self.noise > _NOISIEST:
            return f"its standard error is {100 * self.noise:.0f} % of its value"
        if self.bias > max(_BIAS_ERRORS * self.noise, _BIAS_SHARE):
            share = np.expm1(min(self.bias, 600))
            return f"noise along many parameters may have moved it by {share:.0%}"
        if self.may_lie_between_stations:
            factor = np.exp(min(self.reach, 600))
            return (
                "an extreme may have been missed between the runs at the constants, by a factor "
                f"of {factor:.2g}"
            )
        return ""


def estimate_at(quantity: Quantity, theta: Array, sign: int = UPPER, bias: float = 0.0) -> Estimate:
    log_weights = quantity.weights.at(theta[None])
    value, error = (
        float(quantity.value(log_weights)[0]),
        float(quantity.standard_error(log_weights)[0]),
    )
    return Estimate(theta, value, error, support_at(quantity, theta), quantity.scale, sign, bias)
