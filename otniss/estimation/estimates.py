"""The estimate at one θ: its value, its error, and whether the sample supports it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays import FLOOR, Array, effective_size
from ..laws.space import ParameterSpace
from .quantities import Quantity, Scale
from .search import UPPER

#: With fewer effective units, intervals were seen to miss the truth too often.
FEWEST_UNITS = 20
#: A probability below this share of the upper bound decides nothing.
NEGLIGIBLE = 1e-6
#: What to do about an answer for one member of a system that cannot be trusted.
MEMBER_REMEDY = "The run served the whole event: run this member as an event of its own."
#: Above this Pareto shape the mean of the weights converges too slowly for its error to hold.
HEAVIEST_TAIL = 0.7
_SMALLEST_FIT = 100
#: A station with a smaller share of the error has no part in the support.
_SLIGHT = 0.2


def source_totals(log_weights: Array, sources: Array, factors: Array | float = 1.0) -> Array:
    """What each source adds, up to a common factor."""
    terms = np.exp(log_weights - log_weights.max(initial=-np.inf)) * factors
    return np.bincount(sources, terms) if len(sources) else terms


def tail_shape(terms: Array) -> float:
    """The shape of a generalised Pareto law fitted to the largest terms; NaN if they are few.

    The diagnostic is that of Vehtari et al., *Pareto smoothed importance sampling*. The estimate,
    by Zhang and Stephens, is the likelihood-weighted mean over a grid of the ratio of shape to
    scale, which needs no iteration and cannot fail.
    """
    terms = np.sort(terms[terms > 0])
    if len(terms) < _SMALLEST_FIT:
        return np.nan
    size = int(min(len(terms) / 5, 3 * np.sqrt(len(terms))))
    excess = terms[-size:] - terms[-size - 1]
    quartile = excess[size // 4]
    if quartile <= 1e-9 * terms[-1]:
        return np.nan
    grid = np.arange(30 + int(np.sqrt(size))) + 0.5
    ratios = (np.sqrt(len(grid) / grid) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(ratios[:, None] * excess).mean(axis=1)
    likelihood = size * (np.log(ratios / shapes) - shapes)
    chances = np.exp(likelihood - likelihood.max())
    return float(np.log1p(chances @ ratios / chances.sum() * excess).mean())


class Support(NamedTuple):
    effective_size: float
    tail_shape: float
    #: The degrees of freedom of the standard error.
    freedom: float
    #: What is wrong, or nothing.
    fault: str


def _thinness(terms: Array, what: str) -> str:
    size, shape = effective_size(terms), tail_shape(terms)
    if size < FEWEST_UNITS:
        return f"only about {size:.0f} independent samples fall near it"
    if shape > HEAVIEST_TAIL and size < np.count_nonzero(terms) / 10:
        return f"a few of {what} outweigh the rest (a heavy tail, of Pareto shape {shape:.1f})"
    return ""


def _across(members: list[tuple[Quantity, Array, float]], freedom: int) -> Support:
    """Of a weighted sum of stations, by Satterthwaite's formula. The fit's own error covers those
    that only give a limit."""
    known = [(support_at(q, theta), share) for q, theta, share in members if share > _SLIGHT]
    spread = sum(share**4 / max(support.effective_size, 1) for support, share in known)
    size = 1 / spread if spread else float(freedom) * any(share for *_, share in members)
    fault = f"only about {size:.0f} independent samples of the nearest runs fall near it"
    heavy = [s.fault for s, share in known if share**2 > 0.5 and s.tail_shape > HEAVIEST_TAIL]
    return Support(
        size, np.nan, min(freedom, max(size, 1.0)), fault if size < FEWEST_UNITS else "".join(heavy)
    )


def support_at(quantity: Quantity, theta: Array) -> Support:
    if quantity.is_zero(theta[None])[0]:
        return Support(0.0, np.nan, np.inf, "")
    if members := quantity.members(theta):
        return _across(members, quantity.sample.unit_count - 1)
    if quantity.terms:
        joint, *given = (support_at(term, theta) for term in quantity.terms)
        faults = [joint.fault, *(f"for its condition, {own.fault}" for own in given if own.fault)]
        freedom = min(joint.freedom, quantity.sample.unit_count - 1)
        return joint._replace(freedom=freedom, fault=next(filter(None, faults), ""))
    sample = quantity.sample
    log_weights = quantity.weights.at(theta[None])[0]
    if not quantity.probability and len(sample):
        # For moments, only the copies that carry a surrogate's doubt share a source.
        log_weights = np.where(np.bincount(sample.sources)[sample.sources] > 1, FLOOR, log_weights)
    terms = abs(source_totals(log_weights, sample.sources, quantity.integrand()))
    # What is left where a source's terms cancel, as a surrogate's doubt does, is no term.
    terms[terms < 1e-12 * terms.max(initial=0)] = 0
    mass = float(np.exp(log_weights).sum())
    if quantity.probability and quantity.offset:
        fault = ""  # Few safe points behind a probability near 1 leave it near 1.
    elif mass == 0:
        terms, fault = (
            0 * terms,
            "no simulated failure has any weight there, so 0 is only a lower limit",
        )
    elif quantity.probability:
        fault = _thinness(terms, "its weights")
    else:
        weights = source_totals(log_weights, sample.sources)
        fault = _thinness(weights, "its weights")
        if abs(mass - 1) > 0.1 + 3 / np.sqrt(effective_size(weights)):
            fault = fault or f"its weights add up to {mass:.2f} instead of 1"
        terms = terms if terms.any() else weights
        fault = fault or _thinness(terms, "the weighted outputs")
    size = effective_size(terms)
    return Support(size, tail_shape(terms), min(sample.unit_count - 1, max(size, 1.0)), fault)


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
