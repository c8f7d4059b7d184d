"""Confidence boxes from formulas, from pivotal statistics, and by parametric bootstrap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.optimize import brentq
from scipy.special import digamma, gammaincinv, polygamma
from scipy.stats import gumbel_r, logistic, norm, rankdata

from .. import _checks
from .._arrays import Array
from .._compat import REFUSALS, parameter_names
from .._openturns import limits

BOOTSTRAPS = 2000
#: No simulated sample is larger. Beyond, an estimate's error shrinks as the root of the size.
LARGEST_SIMULATED = 2000


def uniform_rows(size: int, count: int) -> Iterator[Array]:
    """From a fixed stream, so that the same data give the same box on every machine."""
    rng, size = np.random.default_rng(0), min(size, LARGEST_SIMULATED)
    for rows in np.array_split(np.arange(count), -(-size * count // 500_000)):
        yield rng.random((len(rows), size))


def simulate(law: ot.Distribution, size: int, count: int) -> Iterator[Array]:
    for block in uniform_rows(size, count):
        yield from np.array(law.computeQuantile(block.ravel().tolist())).reshape(block.shape)


def shrinkage(size: int) -> float:
    return min(LARGEST_SIMULATED / size, 1) ** 0.5


_PIVOTS = 20000


@dataclass(frozen=True)
class _LocationScale:
    """A family that is one of location and scale after a change of variable.

    `base` is the standard law of that variable, and `native` turns its location and scale into the
    family's own parameters.
    """

    base: Any
    native: Callable[[Array, Array], Any]
    transform: Callable[[Array], Array] | None = None


_FAMILIES = {
    "NormalFactory": _LocationScale(norm, lambda m, s: (m, s)),
    "LogisticFactory": _LocationScale(logistic, lambda m, s: (m, s)),
    "GumbelFactory": _LocationScale(gumbel_r, lambda m, s: (s, m)),
    "LogNormalFactory": _LocationScale(norm, lambda m, s: (m, s), np.log),
    "FrechetFactory": _LocationScale(gumbel_r, lambda m, s: (np.exp(m), 1 / s), np.log),
    "WeibullMinFactory": _LocationScale(
        gumbel_r, lambda m, s: (np.exp(-m), 1 / s), lambda x: -np.log(x)
    ),
}


def _uniform(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """Each end lies within c sample ranges of the data, except with probability (1 + c)^(1-n)."""
    low, high = data.min(), data.max()
    reach = (high - low) * (((1 - level) / 2) ** (1 / (1 - size)) - 1)
    return [low, high], [(low - reach, low), (high, high + reach)]


def _exponential(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """The rate times the sum of the data follows a standard gamma law."""
    pivots = ot.Gamma(float(size), 1.0).computeQuantile([(1 - level) / 2, (1 + level) / 2])
    return [1 / data.mean()], [np.ravel(pivots) / (size * data.mean())]


def _rayleigh(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """Half the square of a Rayleigh variable is exponential, of rate 1 / β²."""
    (rate,), (ends,) = _exponential(data**2 / 2, level, size)
    return [rate**-0.5], [ends**-0.5]


def _gamma(data: Array, level: float, size: int) -> tuple[Any, Any]:
    """The shape from log(mean) - mean(log), whose law is free of the rate and about that of a
    chi-square over 2 n k; then the rate from the sum, at both ends of the shape."""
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
    """The same confidence as a mean and a coefficient of variation."""
    shapes, tail = np.array(_gamma(data, level, size)[1][0]), (1 - level**0.5) / 2
    means = shapes * size * data.mean() / gammaincinv(size * shapes, np.c_[[tail, 1 - tail]])
    return {"mean": (means.min(), means.max()), "cov": (shapes[1] ** -0.5, shapes[0] ** -0.5)}


def _estimate(base: Any, data: Array) -> tuple[Array, Array]:
    """The location and the scale of each row by its moments, as OpenTURNS' factories have them."""
    scale = data.std(axis=-1, ddof=1) / base.std()
    return data.mean(axis=-1) - base.mean() * scale, scale


def fitted_shares(kind: str, size: int, count: int) -> Iterator[Array] | None:
    """Blocks of samples, each through the CDF that was fitted to it; if the family is one of
    location and scale."""

    def shares(base: Any, uniform: Array) -> Array:
        location, scale = _estimate(base, data := base.ppf(uniform))
        return base.cdf((data - location[:, None]) / scale[:, None])

    if kind not in _FAMILIES:
        return None
    return (shares(_FAMILIES[kind].base, block) for block in uniform_rows(size, count))


@lru_cache(maxsize=64)
def _pivots(base: Any, size: int) -> Array:
    """Draws of (location error, true scale), each over the estimated scale: free of θ."""
    blocks = uniform_rows(size, max(BOOTSTRAPS, min(_PIVOTS, 2_000_000 // size)))
    location, scale = np.hstack([_estimate(base, base.ppf(block)) for block in blocks])
    return np.column_stack([-location / scale * shrinkage(size), scale ** -shrinkage(size)])


def _rectangle(draws: Array, level: float) -> Array:
    """Equal-tailed intervals, a row for each column, that together hold `level` of the draws."""
    ranks = np.array([rankdata(column, "ordinal") for column in draws.T])
    depth = np.minimum(ranks, len(draws) + 1 - ranks).min(axis=0)
    cut = max(int(np.quantile(depth, 1 - level)) - 1, 0)
    ordered = np.sort(draws, axis=0)
    return np.array([ordered[cut], ordered[-1 - cut]]).T


def _pivotal(kind: str, data: Array, level: float, size: int) -> tuple[Any, Any]:
    family = _FAMILIES[kind]
    variable = data if family.transform is None else family.transform(data)
    location, scale = _estimate(family.base, variable)
    if not level:
        return family.native(location, scale), []
    shifts, ratios = _rectangle(_pivots(family.base, size), level)
    return family.native(location, scale), family.native(location + scale * shifts, scale * ratios)


#: For each factory: from the data, a level and a size, its estimate and the intervals.
FORMULAS: dict[str, Callable[[Array, float, int], tuple[Any, Any]]] = {
    **{kind: partial(_pivotal, kind) for kind in _FAMILIES},
    "UniformFactory": _uniform,
    "ExponentialFactory": _exponential,
    "RayleighFactory": _rayleigh,
    "GammaFactory": _gamma,
}


#: A fitted law, and an interval for each of its parameters.
Fit = tuple[ot.Distribution, dict[str, tuple[float, float]]]


def bootstrap(name: str, data: Array, factory: Any, level: float) -> Fit:
    """The hull of the percentile and the basic intervals, each a Bonferroni share of `level`."""
    try:
        fitted = factory.build(ot.Sample(data[:, None]))
    except REFUSALS as error:
        raise ValueError(f"{factory.getClassName()} cannot fit {name!r}: {error}") from error
    estimate = np.array(fitted.getParameter())
    draws = []
    for row in simulate(fitted, len(data), BOOTSTRAPS):
        try:
            draws.append(factory.build(ot.Sample(row[:, None])).getParameter())
        except REFUSALS:  # A resample may be degenerate: all zeros from a Poisson law, say.
            continue
    refits = np.array([list(draw) for draw in draws if len(draw) == len(estimate)])
    if len(refits) < BOOTSTRAPS / 2:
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
    if len(data) > LARGEST_SIMULATED:
        refits = estimate + (refits - estimate) * shrinkage(len(data))
    failed = BOOTSTRAPS - len(refits)
    lost = f"; {failed} of its {BOOTSTRAPS} refits failed, and are left out" if failed else ""
    _checks.warn(
        f"the box of {name!r} comes from a parametric bootstrap of {factory.getClassName()}, so "
        f"with {len(data)} points its confidence level is only approximate{lost}"
    )
    estimated = [i for i in range(len(estimate)) if np.ptp(refits[:, i]) > 0]
    tail = (1 - level) / (2 * max(len(estimated), 1))
    intervals, labels = {}, [label.removesuffix("_0") for label in parameter_names(fitted)]
    for i in estimated:
        ends = np.quantile(refits[:, i], [tail, 1 - tail])
        mirrored = [*(2 * estimate[i] - ends), *(estimate[i] ** 2 / ends if ends[0] > 0 else [])]
        valid = [end for end in mirrored if _accepts(factory, estimate, i, end)]
        intervals[labels[i]] = (min(*ends, *valid), max(*ends, *valid))
    return fitted, intervals


def _accepts(factory: Any, estimate: Array, index: int, value: float) -> bool:
    try:
        factory.build(np.where(np.arange(len(estimate)) == index, value, estimate).tolist())
    except REFUSALS:
        return False
    return True
