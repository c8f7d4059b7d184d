"""The estimate at one θ: its value, its standard error, and whether the sample supports it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays import LOG_ZERO, Array, effective_size
from ..laws.space import ParameterSpace
from .quantities import FEW_UNITS, Quantity, Scale
from .search import UPPER

#: The least effective sample size. Below it, confidence intervals miss the truth too often.
MIN_EFFECTIVE_SIZE = 20
#: A probability below this share of the upper bound decides nothing.
NEGLIGIBLE = 1e-6
#: What to do about an answer for one member of a system that cannot be trusted.
MEMBER_REMEDY = "The run served the whole event: run this member as an event of its own."
#: The largest Pareto shape of the weights. Above it, their mean converges too slowly.
_MAX_TAIL_SHAPE = 0.7
#: The least number of terms to which a Pareto tail is fitted.
_MIN_TAIL_TERMS = 100
#: In a fit, a run with a smaller share of the standard error is left out of the diagnostics.
_MIN_RUN_SHARE = 0.2
#: The largest relative standard error. Above it, the error itself is too poorly known.
_MAX_RELATIVE_ERROR = 0.5
#: A bias of a bound is accepted up to this number of standard errors.
_MAX_BIAS_IN_ERRORS = 2.0
#: A selection bias is also accepted up to this value, in log Q.
_MAX_SELECTION_BIAS = 0.2
#: What a fit may have missed of an extreme is also accepted up to this value, in log Q.
_MAX_REACH = 0.3
#: The number of bootstrap replicates for the selection bias.
_REPLICATES = 256


def source_totals(log_weights: Array, sources: Array, factors: Array | float = 1.0) -> Array:
    """The sum of the weighted factors of each source, up to a common scale."""
    terms = np.exp(log_weights - log_weights.max(initial=-np.inf)) * factors
    return np.bincount(sources, terms) if len(sources) else terms


def tail_shape(terms: Array) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest terms; NaN if few.

    The diagnostic is that of Vehtari et al., *Pareto smoothed importance sampling*. The estimate,
    by Zhang and Stephens, is the likelihood-weighted mean over a grid of the ratio of shape to
    scale, which needs no iteration and cannot fail.
    """
    terms = np.sort(terms[terms > 0])
    if len(terms) < _MIN_TAIL_TERMS:
        return np.nan
    size = int(min(len(terms) / 5, 3 * np.sqrt(len(terms))))
    excess = terms[-size:] - terms[-size - 1]
    quartile = excess[size // 4]
    if quartile <= 1e-9 * terms[-1]:
        return np.nan
    grid = np.arange(30 + int(np.sqrt(size))) + 0.5
    ratios = (np.sqrt(len(grid) / grid) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(ratios[:, None] * excess).mean(axis=1)
    log_likelihood = size * (np.log(ratios / shapes) - shapes)
    likelihood = np.exp(log_likelihood - log_likelihood.max())
    return float(np.log1p(likelihood @ ratios / likelihood.sum() * excess).mean())


class Support(NamedTuple):
    """How well a sample supports an estimate."""

    effective_size: float
    tail_shape: float
    #: The degrees of freedom of the standard error; infinite for a probability that is exactly 0.
    freedom: float
    #: Why the estimate cannot be trusted, or "".
    fault: str


def support_at(quantity: Quantity, theta: Array) -> Support:
    """The diagnostics of the importance weights at θ."""
    if quantity.is_zero(theta[None])[0]:
        return Support(0.0, np.nan, np.inf, "")
    freedom = quantity.sample.unit_count - 1
    if runs := quantity.members(theta):
        return _support_of_fit(runs, freedom)
    if not quantity.terms:
        return _support_of_sum(quantity, theta)
    joint, *conditions = (support_at(term, theta) for term in quantity.terms)
    fault = joint.fault
    if not fault and conditions and conditions[0].fault:
        fault = f"for its condition, {conditions[0].fault}"
    return joint._replace(freedom=min(joint.freedom, freedom), fault=fault)


def _support_of_fit(runs: list[tuple[Quantity, Array, float]], freedom: int) -> Support:
    """Of a weighted sum of runs, by Satterthwaite's formula.

    Runs that only give a limit have no share: the fit's own error covers them.
    """
    main = [(support_at(run, theta), share) for run, theta, share in runs if share > _MIN_RUN_SHARE]
    if main:
        size = 1 / sum(share**4 / max(support.effective_size, 1) for support, share in main)
    else:
        size = float(freedom) if any(share for *_, share in runs) else 0.0
    fault = ""
    for support, share in main:
        if share**2 > 0.5 and support.tail_shape > _MAX_TAIL_SHAPE:
            fault = support.fault
    if size < MIN_EFFECTIVE_SIZE:
        fault = f"only about {size:.0f} independent samples of the nearest runs fall near it"
    return Support(size, np.nan, min(freedom, max(size, 1.0)), fault)


def _support_of_sum(quantity: Quantity, theta: Array) -> Support:
    sample = quantity.sample
    log_weights = quantity.weights.at(theta[None])[0]
    if not quantity.probability and len(sample):
        # For moments, only the copies that carry a surrogate's error share a source.
        log_weights = np.where(
            np.bincount(sample.sources)[sample.sources] > 1, LOG_ZERO, log_weights
        )
    terms = abs(source_totals(log_weights, sample.sources, quantity.integrand()))
    # The copies that carry a surrogate's error cancel, and leave only rounding errors.
    terms[terms < 1e-12 * terms.max(initial=0)] = 0
    mass = float(np.exp(log_weights).sum())
    if quantity.probability and quantity.offset:
        fault = ""  # A probability near 1 stays near 1, however few safe points there are.
    elif mass == 0:
        terms = np.zeros_like(terms)
        fault = "no simulated failure has any weight there, so 0 is only a lower limit"
    elif quantity.probability:
        fault = _weight_fault(terms, "its weights")
    else:
        weights = source_totals(log_weights, sample.sources)
        if not terms.any():
            terms = weights
        fault = _weight_fault(weights, "its weights")
        if not fault and abs(mass - 1) > 0.1 + 3 / np.sqrt(effective_size(weights)):
            fault = f"its weights add up to {mass:.2f} instead of 1"
        fault = fault or _weight_fault(terms, "the weighted outputs")
    size = effective_size(terms)
    return Support(size, tail_shape(terms), min(sample.unit_count - 1, max(size, 1.0)), fault)


def _weight_fault(terms: Array, what: str) -> str:
    """Why these terms are too few or too uneven for a standard error, or ""."""
    size = effective_size(terms)
    if size < MIN_EFFECTIVE_SIZE:
        return f"only about {size:.0f} independent samples fall near it"
    shape = tail_shape(terms)
    if shape > _MAX_TAIL_SHAPE and size < np.count_nonzero(terms) / 10:
        return f"a few of {what} outweigh the rest (a heavy tail, of Pareto shape {shape:.1f})"
    return ""


def selection_bias(
    quantity: Quantity, space: ParameterSpace, theta: Array, sign: int, moving: list[int]
) -> float:
    """How much of an extreme may be noise that the search has followed, by a bootstrap.

    Each parameter that matters less than the noise is pushed to whichever end the noise favours;
    over many parameters that adds up. This redraws the noise along each axis, and averages what
    choosing again gains by it. Redrawing about the estimate finds 1/√2 of the true bias of a
    parameter that has no effect, hence the factor.
    """
    pooled = quantity.pooled(FEW_UNITS)
    moves = [(i, np.r_[theta[i], space.parameters[i].grid(5)]) for i in moving]
    draws = np.random.default_rng(0).standard_normal((pooled.sample.unit_count, _REPLICATES))
    bias = 0.0
    for totals in pooled.weights.along(pooled.unit_totals, theta, moves):
        values = totals.sum(axis=1)
        noise = totals - totals.mean(axis=1, keepdims=True)
        if quantity.logarithmic:
            noise /= np.maximum(values, 1e-300)[:, None]
            values = np.log(np.maximum(values, 1e-300))
        shifts = sign * (noise - noise[0]) @ draws
        chosen = np.argmin(sign * values[:, None] + shifts, axis=0)
        bias -= shifts[chosen, np.arange(_REPLICATES)].mean()
    return np.sqrt(2) * max(bias, 0.0)


class Estimate(NamedTuple):
    """The value of a quantity at θ. Pickles hold these fields in this order."""

    theta: Array
    value: float
    #: The standard error.
    error: float
    support: Support
    scale: Scale
    #: For a bound: `LOWER` or `UPPER`.
    sign: int = UPPER
    #: The selection bias of a bound; in log Q if the scale is logarithmic.
    bias: float = 0.0
    #: For a fitted quantity, how much further out the bound may lie; on the same scale.
    reach: float = 0.0
    #: If not 0, a negligible lower bound is only known to lie below this: no call looked that far.
    floor: float = 0.0
    #: For a poorly sampled lower bound, an `Estimate` at another θ, which it cannot exceed.
    ceiling: Any = None

    @property
    def is_zero(self) -> bool:
        """Whether a search has shown that failure is impossible."""
        return bool(np.isinf(self.support.freedom))

    @property
    def noise(self) -> float:
        """The standard error on the scale of `bias`: relative if that is logarithmic."""
        return self.error / max(self.value, 1e-300) if self.scale.logarithmic else self.error

    def interval(self, level: float = 0.95) -> Array:
        """The confidence interval, widened inwards by the bias and outwards by the reach."""
        if self.floor:
            return self.scale.within_range(np.array([0.0, self.floor]))
        ends = np.array(self.scale.interval(self.value, self.error, self.support.freedom, level))
        shifts = [-self.bias, self.reach] if self.sign == UPPER else [-self.reach, self.bias]
        ends = ends * np.exp(np.minimum(shifts, 600)) if self.scale.logarithmic else ends + shifts
        if self.ceiling is not None:
            ends = np.minimum(ends, self.ceiling.interval(level)[1])
        return self.scale.within_range(ends)

    @property
    def may_lie_between_runs(self) -> bool:
        """Whether a fit may have missed a much more extreme value."""
        accepted = max(_MAX_BIAS_IN_ERRORS * self.noise, _MAX_REACH)
        return self.scale.logarithmic and self.reach > accepted

    @property
    def fault(self) -> str:
        """Why the estimate cannot be trusted, or ""."""
        if self.floor:
            return ""
        if self.support.fault or not self.scale.logarithmic or self.is_zero:
            return self.support.fault
        if self.noise > _MAX_RELATIVE_ERROR:
            return f"its standard error is {100 * self.noise:.0f} % of its value"
        if self.bias > max(_MAX_BIAS_IN_ERRORS * self.noise, _MAX_SELECTION_BIAS):
            share = np.expm1(min(self.bias, 600))
            return f"noise along many parameters may have moved it by {share:.0%}"
        if self.may_lie_between_runs:
            factor = np.exp(min(self.reach, 600))
            return (
                "an extreme may have been missed between the runs at the constants, by a factor "
                f"of {factor:.2g}"
            )
        return ""


def estimate_at(quantity: Quantity, theta: Array, sign: int = UPPER) -> Estimate:
    log_weights = quantity.weights.at(theta[None])
    value = float(quantity.value(log_weights)[0])
    error = float(quantity.standard_error(log_weights)[0])
    return Estimate(theta, value, error, support_at(quantity, theta), quantity.scale, sign)
