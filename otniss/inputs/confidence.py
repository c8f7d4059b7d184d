"""A confidence box for the parameters of one family, from a few measurements."""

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
from .._compat import REFUSALS
from .._openturns import limits
from .._typing import Array

_PIVOTS = 20000
_BOOTSTRAPS = 2000
#: No simulated sample is larger. Beyond, an estimate's error shrinks as the root of the size.
LARGEST_SIMULATED = 2000

Fit = tuple[ot.Distribution, dict[int, tuple[float, float]]]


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
    "WeibullMinFactory": _LocationScale(
        gumbel_r, lambda m, s: (np.exp(-m), 1 / s), lambda x: -np.log(x)
    ),
}


#: Where the shift stands among the parameters of the laws that start at one.
_SHIFTS = {
    "LogNormalFactory": 2,
    "WeibullMinFactory": 2,
    "GammaFactory": 2,
    "ExponentialFactory": 1,
    "RayleighFactory": 1,
}


def _known(factory: Any) -> dict[int, float]:
    if not hasattr(factory, "getKnownParameterIndices"):
        return {}
    return dict(zip(factory.getKnownParameterIndices(), factory.getKnownParameterValues()))


def _has_formulas(factory: Any) -> bool:
    kind = factory.getClassName()
    return kind in (*_FAMILIES, *_OWN_FITS) and not set(_known(factory)) - {_SHIFTS.get(kind)}


def is_pivotal(factory: Any) -> bool:
    """Whether how well a sample fits its own estimate has the same law at every θ."""
    return _has_formulas(factory) and factory.getClassName() != "GammaFactory"


def start_of(factory: Any) -> float:
    """The shift that is held, or minus infinity."""
    index = _SHIFTS.get(factory.getClassName())
    return _known(factory).get(index, 0.0) if index and _has_formulas(factory) else -np.inf


def _by_formulas(data: Array, factory: Any, level: float) -> Fit:
    kind, shift = factory.getClassName(), [s for s in [start_of(factory)] if np.isfinite(s)]
    estimate, box = _OWN_FITS.get(kind, partial(_pivotal, kind))(data - sum(shift), level)
    return factory.build([*estimate, *shift]), {i: (min(e), max(e)) for i, e in enumerate(box)}


def estimated(data: Array, factory: Any) -> ot.Distribution:
    if _has_formulas(factory):
        return _by_formulas(data, factory, 0.0)[0]
    return factory.build(ot.Sample(data[:, None]))


def fit(name: str, data: Array, factory: Any, level: float) -> Fit:
    if not _has_formulas(factory):
        return _bootstrap(name, data, factory, level)
    if data.min() <= (start := start_of(factory)):
        raise ValueError(
            f"the sample of {name!r} reaches {data.min():g}, but its law starts at "
            f"gamma = {start:g}; give another with the factory's setKnownParameter"
        )
    return _by_formulas(data, factory, level)


def _uniform(data: Array, level: float) -> tuple[Any, Any]:
    """Each end lies within c sample ranges of the data, except with probability (1 + c)^(1-n)."""
    low, high = data.min(), data.max()
    reach = (high - low) * (((1 - level) / 2) ** (1 / (1 - len(data))) - 1)
    return [low, high], [(low - reach, low), (high, high + reach)]


def _exponential(data: Array, level: float) -> tuple[Any, Any]:
    """The rate times the sum of the data follows a standard gamma law."""
    pivots = ot.Gamma(float(len(data)), 1.0).computeQuantile([(1 - level) / 2, (1 + level) / 2])
    return [1 / data.mean()], [np.ravel(pivots) / data.sum()]


def _rayleigh(data: Array, level: float) -> tuple[Any, Any]:
    """Half the square of a Rayleigh variable is exponential, of rate 1 / β²."""
    (rate,), (ends,) = _exponential(data**2 / 2, level)
    return [rate**-0.5], [ends**-0.5]


def _gamma(data: Array, level: float) -> tuple[Any, Any]:
    """The shape from log(mean) - mean(log), whose law is free of the rate and about that of a
    chi-square over 2 n k; then the rate from the sum, at both ends of the shape."""
    size, tail = len(data), (1 - level**0.5) / 2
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
    rates = gammaincinv(size * np.array([low, high]), [tail, 1 - tail]) / data.sum()
    return [middle, middle / data.mean()], [(low, high), rates]


def gamma_moments(data: Array, level: float) -> dict[str, tuple[float, float]]:
    """The same confidence as a mean and a coefficient of variation. A box of shape and rate also
    holds laws whose mean lies far from all the data."""
    shapes, tail = np.array(_gamma(data, level)[1][0]), (1 - level**0.5) / 2
    means = shapes * data.sum() / gammaincinv(len(data) * shapes, np.c_[[tail, 1 - tail]])
    return {"mean": (means.min(), means.max()), "cov": (shapes[1] ** -0.5, shapes[0] ** -0.5)}


_OWN_FITS = {
    "UniformFactory": _uniform,
    "ExponentialFactory": _exponential,
    "RayleighFactory": _rayleigh,
    "GammaFactory": _gamma,
}


def _estimate(base: Any, data: Array) -> tuple[Array, Array]:
    """The location and the scale of each row by its moments, as OpenTURNS' factories have them."""
    scale = data.std(axis=-1, ddof=1) / base.std()
    return data.mean(axis=-1) - base.mean() * scale, scale


def _uniform_rows(size: int, count: int) -> Iterator[Array]:
    """From a fixed stream, so that the same data give the same box on every machine."""
    rng, size = np.random.default_rng(0), min(size, LARGEST_SIMULATED)
    for rows in np.array_split(np.arange(count), -(-size * count // 500_000)):
        yield rng.random((len(rows), size))


def simulate(law: ot.Distribution, size: int, count: int) -> Iterator[Array]:
    for block in _uniform_rows(size, count):
        yield from np.array(law.computeQuantile(block.ravel().tolist())).reshape(block.shape)


def fitted_shares(kind: str, size: int, count: int) -> Iterator[Array] | None:
    """Blocks of samples, each through the CDF that was fitted to it; if the family is one of
    location and scale."""

    def shares(base: Any, uniform: Array) -> Array:
        location, scale = _estimate(base, data := base.ppf(uniform))
        return base.cdf((data - location[:, None]) / scale[:, None])

    if kind not in _FAMILIES:
        return None
    return (shares(_FAMILIES[kind].base, block) for block in _uniform_rows(size, count))


def _shrinkage(size: int) -> float:
    return min(LARGEST_SIMULATED / size, 1) ** 0.5


@lru_cache(maxsize=64)
def _pivots(base: Any, size: int) -> Array:
    """Draws of (location error, true scale), each over the estimated scale: free of θ."""
    blocks = _uniform_rows(size, max(_BOOTSTRAPS, min(_PIVOTS, 2_000_000 // size)))
    location, scale = np.hstack([_estimate(base, base.ppf(block)) for block in blocks])
    return np.column_stack([-location / scale * _shrinkage(size), scale ** -_shrinkage(size)])


def _rectangle(draws: Array, level: float) -> Array:
    """Equal-tailed intervals, a row for each column, that together hold `level` of the draws."""
    ranks = np.array([rankdata(column, "ordinal") for column in draws.T])
    depth = np.minimum(ranks, len(draws) + 1 - ranks).min(axis=0)
    cut = max(int(np.quantile(depth, 1 - level)) - 1, 0)
    ordered = np.sort(draws, axis=0)
    return np.array([ordered[cut], ordered[-1 - cut]]).T


def _pivotal(kind: str, data: Array, level: float) -> tuple[Any, Any]:
    family = _FAMILIES[kind]
    variable = data if family.transform is None else family.transform(data)
    location, scale = _estimate(family.base, variable)
    if not level:
        return family.native(location, scale), []
    shifts, ratios = _rectangle(_pivots(family.base, len(data)), level)
    return family.native(location, scale), family.native(location + scale * shifts, scale * ratios)


def _bootstrap(name: str, data: Array, factory: Any, level: float) -> Fit:
    """The hull of the percentile and the basic intervals, each a Bonferroni share of `level`."""
    try:
        fitted = factory.build(ot.Sample(data[:, None]))
    except REFUSALS as error:
        raise ValueError(f"{factory.getClassName()} cannot fit {name!r}: {error}") from error
    estimate = np.array(fitted.getParameter())
    draws = []
    for row in simulate(fitted, len(data), _BOOTSTRAPS):
        try:
            draws.append(factory.build(ot.Sample(row[:, None])).getParameter())
        except REFUSALS:  # A resample may be degenerate: all zeros from a Poisson law, say.
            continue
    refits = np.array([list(draw) for draw in draws if len(draw) == len(estimate)])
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
    if len(data) > LARGEST_SIMULATED:
        refits = estimate + (refits - estimate) * _shrinkage(len(data))
    failed = _BOOTSTRAPS - len(refits)
    lost = f"; {failed} of its {_BOOTSTRAPS} refits failed, and are left out" if failed else ""
    _checks.warn(
        f"the box of {name!r} comes from a parametric bootstrap of {factory.getClassName()}, so "
        f"with {len(data)} points its confidence level is only approximate{lost}"
    )
    estimated = [i for i in range(len(estimate)) if np.ptp(refits[:, i]) > 0]
    tail = (1 - level) / (2 * max(len(estimated), 1))
    intervals = {}
    for i in estimated:
        ends = np.quantile(refits[:, i], [tail, 1 - tail])
        mirrored = [*(2 * estimate[i] - ends), *(estimate[i] ** 2 / ends if ends[0] > 0 else [])]
        valid = [end for end in mirrored if _accepts(factory, estimate, i, end)]
        intervals[i] = (min(*ends, *valid), max(*ends, *valid))
    return fitted, intervals


def _accepts(factory: Any, estimate: Array, index: int, value: float) -> bool:
    try:
        factory.build(np.where(np.arange(len(estimate)) == index, value, estimate).tolist())
    except REFUSALS:
        return False
    return True
