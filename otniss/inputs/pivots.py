"""Confidence boxes from pivotal statistics, and by parametric bootstrap.

A pivotal statistic has the same distribution at every θ, so its intervals hold at any sample size
(Lawless, *Statistical Models and Methods for Lifetime Data*, on location-scale families).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, Callable, NamedTuple

import numpy as np
import openturns as ot
from scipy.optimize import brentq
from scipy.special import digamma, gammaincinv, polygamma
from scipy.stats import gumbel_r, logistic, norm, rankdata

from .. import _checks
from .._arrays import Array
from .._compat import REFUSALS, parameter_names
from .._openturns import limits

#: Number of samples of a bootstrap, and the fewest draws of a pivotal statistic.
_BOOTSTRAPS = 2000
#: Most draws of a pivotal statistic.
_MAX_PIVOTS = 20_000
#: Size of the largest simulated sample. Beyond it, errors are scaled by the root of the size.
_MAX_SIMULATED_SIZE = 2000
#: Number of values that are simulated at once.
_BLOCK_SIZE = 500_000

#: A fitted distribution, and an interval for each of its parameters.
Fit = tuple[ot.Distribution, dict[str, tuple[float, float]]]


def parameter_labels(distribution: ot.Distribution) -> list[str]:
    """Return the names of the parameters, with "mu" for OpenTURNS' "mu_0"."""
    return [name.removesuffix("_0") for name in parameter_names(distribution)]


def _uniform_blocks(size: int, count: int) -> Iterator[Array]:
    """Yield `count` uniform samples as blocks of rows.

    The seed is fixed, so that the same data give the same box on every machine.
    """
    rng = np.random.default_rng(0)
    size = min(size, _MAX_SIMULATED_SIZE)
    for rows in np.array_split(np.arange(count), math.ceil(size * count / _BLOCK_SIZE)):
        yield rng.random((len(rows), size))


def simulate(distribution: ot.Distribution, size: int, count: int) -> Iterator[Array]:
    """Yield `count` samples of a distribution."""
    for block in _uniform_blocks(size, count):
        quantiles = distribution.computeQuantile(block.ravel().tolist())
        yield from np.array(quantiles).reshape(block.shape)


def _error_ratio(size: int) -> float:
    """Return an estimate's error at this size, over its error at the size that is simulated."""
    return min(_MAX_SIMULATED_SIZE / size, 1) ** 0.5


class _LocationScale(NamedTuple):
    """A family that is one of location and scale after the change of variable `transform`.

    `base` is the standard distribution of that variable, and `native` turns its location and scale
    into the family's own parameters.
    """

    base: Any
    native: Callable[[Array, Array], Any]
    transform: Callable[[Array], Array] = np.asarray


LOCATION_SCALE = {
    "Normal": _LocationScale(norm, lambda m, s: (m, s)),
    "Logistic": _LocationScale(logistic, lambda m, s: (m, s)),
    "Gumbel": _LocationScale(gumbel_r, lambda m, s: (s, m)),
    "LogNormal": _LocationScale(norm, lambda m, s: (m, s), np.log),
    "Frechet": _LocationScale(gumbel_r, lambda m, s: (np.exp(m), 1 / s), np.log),
    "WeibullMin": _LocationScale(gumbel_r, lambda m, s: (np.exp(-m), 1 / s), lambda x: -np.log(x)),
}


# Each formula takes the data, a level and a sample size. It returns the estimates of the
# parameters, and their intervals at that size. At a level of 0, it may skip the intervals.


def _uniform(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """Each end lies within c sample ranges of the data, except with probability (1 + c)^(1-n)."""
    low, high = data.min(), data.max()
    reach = (high - low) * (((1 - level) / 2) ** (1 / (1 - size)) - 1)
    return [low, high], [(low - reach, low), (high, high + reach)]


def _exponential(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """The rate times the sum of the data follows a standard gamma distribution."""
    pivots = ot.Gamma(float(size), 1.0).computeQuantile([(1 - level) / 2, (1 + level) / 2])
    return [1 / data.mean()], [np.ravel(pivots) / (size * data.mean())]


def _rayleigh(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """Half the square of a Rayleigh variable is exponential, of rate 1 / β²."""
    (rate,), (ends,) = _exponential(data**2 / 2, level, size)
    return [rate**-0.5], [ends**-0.5]


def _gamma(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """Bound the shape k by log(mean) - mean(log), and then the rate by the sum of the data.

    The first statistic is free of the rate, and is about a chi-square variable over 2 n k.
    """
    tail = (1 - level**0.5) / 2
    spread = np.log(data.mean()) - np.log(data).mean()

    def shape(probability: float) -> float:
        def excess(log_k: float) -> float:
            # A chi-square with the statistic's exact mean and variance.
            k = np.exp(log_k)
            mean = digamma(size * k) - digamma(k) - np.log(size)
            variance = polygamma(1, k) / size - polygamma(1, size * k)
            return gammaincinv(mean**2 / variance, probability) * variance / mean - spread

        return float(np.exp(brentq(excess, -8, 24)))

    middle = shape(0.5)
    if not level:
        return [middle, middle / data.mean()], []
    low, high = shape(tail), shape(1 - tail)
    rates = gammaincinv(size * np.array([low, high]), [tail, 1 - tail]) / (size * data.mean())
    return [middle, middle / data.mean()], [(low, high), rates]


def gamma_moments(data: Array, level: float, size: int) -> dict[str, tuple[float, float]]:
    """Return the box of a gamma distribution, for its mean and its coefficient of variation."""
    _, (shape_interval, _) = _gamma(data, level, size)
    shapes = np.array(shape_interval)
    tail = (1 - level**0.5) / 2
    means = shapes * size * data.mean() / gammaincinv(size * shapes, np.c_[[tail, 1 - tail]])
    return {"mean": (means.min(), means.max()), "cov": (shapes[1] ** -0.5, shapes[0] ** -0.5)}


def _estimate(base: Any, data: Array) -> tuple[Array, Array]:
    """The location and the scale of each row by its moments, as OpenTURNS' factories have them."""
    scale = data.std(axis=-1, ddof=1) / base.std()
    return data.mean(axis=-1) - base.mean() * scale, scale


def fitted_probabilities(family: str, size: int, count: int) -> Iterator[Array]:
    """Yield blocks of samples of a location-scale family, each through the CDF fitted to it."""
    base = LOCATION_SCALE[family].base
    for block in _uniform_blocks(size, count):
        data = base.ppf(block)
        location, scale = _estimate(base, data)
        yield base.cdf((data - location[:, None]) / scale[:, None])


@lru_cache(maxsize=64)
def _pivots(base: Any, size: int) -> Array:
    """Return draws of (error of the location, true scale), each over the estimated scale."""
    count = max(_BOOTSTRAPS, min(_MAX_PIVOTS, 2_000_000 // size))
    blocks = _uniform_blocks(size, count)
    location, scale = np.hstack([_estimate(base, base.ppf(block)) for block in blocks])
    return np.column_stack([-location / scale * _error_ratio(size), scale ** -_error_ratio(size)])


def _rectangle(draws: Array, level: float) -> Array:
    """Equal-tailed intervals, a row for each column, that together hold `level` of the draws."""
    ranks = np.array([rankdata(column, "ordinal") for column in draws.T])
    depth = np.minimum(ranks, len(draws) + 1 - ranks).min(axis=0)
    cut = max(int(np.quantile(depth, 1 - level)) - 1, 0)
    ordered = np.sort(draws, axis=0)
    return np.array([ordered[cut], ordered[-1 - cut]]).T


def _location_scale(
    family: _LocationScale, data: Array, level: float, size: int
) -> tuple[Any, Any]:
    location, scale = _estimate(family.base, family.transform(data))
    if not level:
        return family.native(location, scale), []
    shifts, ratios = _rectangle(_pivots(family.base, size), level)
    return family.native(location, scale), family.native(location + scale * shifts, scale * ratios)


def uniform_draws(data: Array, size: int, count: int, rng: np.random.Generator) -> Array:
    """Return equally likely ends of a uniform distribution, given `size` measurements like these.
    The data's extremes cut its range into shares that follow a Dirichlet distribution."""
    before, between, after = rng.dirichlet([1, size - 1, 1], count).T
    width = np.ptp(data) / between
    return np.column_stack([data.min() - before * width, data.max() + after * width])


#: The formula of each family that has one.
FORMULAS: dict[str, Callable[[Array, float, int], tuple[Any, Any]]] = {
    **{name: partial(_location_scale, family) for name, family in LOCATION_SCALE.items()},
    "Uniform": _uniform,
    "Exponential": _exponential,
    "Rayleigh": _rayleigh,
    "Gamma": _gamma,
}


def bootstrap(name: str, data: Array, factory: Any, level: float) -> Fit:
    """Fit any family, with a warning that its level is approximate.

    Each interval is the hull of the percentile and the basic bootstrap intervals, at Bonferroni's
    share of the risk.
    """
    try:
        fitted = factory.build(ot.Sample(data[:, None]))
    except REFUSALS as error:
        raise ValueError(f"{factory.getClassName()} cannot fit {name!r}: {error}") from error
    estimate = np.array(fitted.getParameter())
    refits = _refits(name, factory, fitted, len(data))
    if len(data) > _MAX_SIMULATED_SIZE:
        refits = estimate + (refits - estimate) * _error_ratio(len(data))
    message = (
        f"the box of {name!r} comes from a parametric bootstrap of {factory.getClassName()}, so "
        f"with {len(data)} points its confidence level is only approximate"
    )
    if failed := _BOOTSTRAPS - len(refits):
        message += f"; {failed} of its {_BOOTSTRAPS} refits failed, and are left out"
    _checks.warn(message)
    estimated = [i for i in range(len(estimate)) if np.ptp(refits[:, i]) > 0]
    tail = (1 - level) / (2 * max(len(estimated), 1))
    labels = parameter_labels(fitted)
    intervals = {}
    for i in estimated:
        ends = np.quantile(refits[:, i], [tail, 1 - tail])
        mirrored = list(2 * estimate[i] - ends)
        if ends[0] > 0:  # A positive parameter is also mirrored on a logarithmic scale.
            mirrored += list(estimate[i] ** 2 / ends)
        valid = [end for end in mirrored if _accepts(factory, estimate, i, end)]
        intervals[labels[i]] = (min(*ends, *valid), max(*ends, *valid))
    return fitted, intervals


def _refits(name: str, factory: Any, fitted: ot.Distribution, size: int) -> Array:
    """Return a row of estimates for each sample of the fitted distribution that can be fitted."""
    draws = []
    for row in simulate(fitted, size, _BOOTSTRAPS):
        try:
            draws.append(factory.build(ot.Sample(row[:, None])).getParameter())
        except REFUSALS:  # A sample may be degenerate: all zeros from a Poisson distribution, say.
            continue
    dimension = len(fitted.getParameter())
    refits = np.array([list(draw) for draw in draws if len(draw) == dimension])
    if len(refits) < _BOOTSTRAPS / 2:
        raise ValueError(
            f"too few points for {name!r}: {factory.getClassName()} fails on most refits"
        )
    supports = {
        np.array(limits(factory.build(row.tolist()).getRange())).tobytes() for row in refits[:20]
    }
    if len(supports) > 1:
        raise ValueError(
            f"{factory.getClassName()} estimates an end of the support of {name!r}, for which no "
            "bootstrap gives a confidence interval. Fix the ends with setKnownParameter, or choose "
            "another family"
        )
    return refits


def _accepts(factory: Any, estimate: Array, index: int, value: float) -> bool:
    """Whether the estimate is still a valid distribution with one parameter set to this value."""
    try:
        factory.build(np.where(np.arange(len(estimate)) == index, value, estimate).tolist())
    except REFUSALS:
        return False
    return True
