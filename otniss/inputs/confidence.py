"""A confidence box for the parameters of one family, from a few measurements."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Callable, NamedTuple

import numpy as np
import openturns as ot
from scipy.optimize import brentq
from scipy.special import digamma, gammaincinv, polygamma
from scipy.stats import gumbel_r, logistic, norm, rankdata

from .. import _checks
from .._compat import REFUSALS, parameter_names
from .._openturns import class_name, limits
from .._typing import Array
from .likelihood import KINDS, Likelihood, Unbounded
from .measurements import Measurements

_PIVOTS = 20000
_BOOTSTRAPS = 2000
#: No simulated sample is larger. Beyond, an estimate's error shrinks as the root of the size.
LARGEST_SIMULATED = 2000

Fit = tuple[ot.Distribution, dict[str, tuple[float, float]]]
_MOMENTS = ["mean", "cov"]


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


#: These always get profile-likelihood intervals.
_EXTREMES = ("GeneralizedExtremeValueFactory", "GeneralizedParetoFactory")
#: The share of the risk that goes to a threshold; and the exact values that a likelihood needs.
_THRESHOLD_SHARE, _FEWEST_EXACT = 0.1, 20


class Fitter(NamedTuple):
    """An OpenTURNS factory, with the parameters that it is to hold, by position."""

    factory: Any
    known: dict[int, float]

    @property
    def kind(self) -> str:
        return str(self.factory.getClassName())

    @property
    def has_formulas(self) -> bool:
        plain = not set(self.known) - {_SHIFTS.get(self.kind)}
        return self.kind in (*_FAMILIES, *_OWN_FITS) and plain

    @property
    def is_pivotal(self) -> bool:
        """Whether how well a sample fits its own estimate has the same law at every θ."""
        return self.has_formulas and self.kind != "GammaFactory"

    def start(self, data: Measurements) -> float:
        """The shift that is held, or minus infinity."""
        if self.kind == "GeneralizedParetoFactory":
            return np.nextafter(self.known.get(2, -np.inf), -np.inf)
        held = self.kind in _SHIFTS and (self.has_formulas or data.censored)
        return self.known.get(_SHIFTS[self.kind], 0.0) if held else -np.inf

    def needs_likelihood(self, data: Measurements) -> bool:
        return data.censored or self.kind in _EXTREMES


def fitter_of(factory: Any) -> Fitter:
    own = factory.getImplementation() if isinstance(factory, ot.DistributionFactory) else factory
    if not hasattr(own, "getKnownParameterIndices"):
        return Fitter(own, {})
    return Fitter(own, dict(zip(own.getKnownParameterIndices(), own.getKnownParameterValues())))


def labelled(law: ot.Distribution, moments: bool = False) -> dict[str, float]:
    """Its parameters; with `moments`, also those by which a gamma law may be given."""
    labels = [label.removesuffix("_0") for label in parameter_names(law)]
    values = dict(zip(labels, law.getParameter()))
    if moments and class_name(law) == "Gamma":
        values.update(zip(_MOMENTS, _as_moments(np.array([law.getParameter()]))[0]))
    return values


def _as_moments(rows: Array) -> Array:
    """Of gamma laws. A box of shape and rate also holds laws whose mean is far from the data."""
    return np.column_stack([rows[:, 0] / rows[:, 1], rows[:, 0] ** -0.5])


def _by_formulas(data: Measurements, fitter: Fitter, level: float, size: int) -> Fit:
    shift = [start for start in [fitter.start(data)] if np.isfinite(start)]
    formulas = _OWN_FITS.get(fitter.kind, partial(_pivotal, fitter.kind))
    estimate, box = formulas(data.values - sum(shift), level, size)
    law = fitter.factory.build([*estimate, *shift])
    return law, {label: (min(ends), max(ends)) for label, ends in zip(labelled(law), box)}


def _by_likelihood(
    data: Measurements, fitter: Fitter, level: float, size: int, moments: bool = False
) -> Fit:
    kind, known, count = fitter.kind.removesuffix("Factory"), dict(fitter.known), len(data.values)
    if kind not in KINDS:
        raise ValueError(f"censored values need one of these families: {', '.join(KINDS)}")
    if fitter.kind in _SHIFTS:
        known[_SHIFTS[fitter.kind]] = fitter.start(data)
    if located := kind == "GeneralizedPareto" and 2 not in known:
        # The others exceed the least value by the same law, and that exceeds u by about σ / n.
        least = data.values.argmin()
        if (data.sides < 0).any() or data.sides[least]:
            raise ValueError("its least value is censored: give u with setKnownParameter")
        known[2], risk = data.values[least], _THRESHOLD_SHARE * (1 - level)
        data, level = Measurements(*(np.delete(a, least) for a in data)), level and level + risk
    likelihood = Likelihood(kind, data, known).maximised(2 if level else 1)
    best = likelihood.best.copy()
    best[-1] -= best[0] / count * located
    law = fitter.factory.build(best.tolist())
    if not level or not likelihood.free:
        return law, {}
    labels = _MOMENTS if moments else [list(labelled(law))[i] for i in likelihood.free]
    rows = likelihood.intervals(level, size - located, _as_moments if moments else np.asarray)
    box = {label: (low, high) for label, (low, high) in zip(labels, rows)}
    if located:
        ends = known[2] + max(box.get("sigma", best[:1])) / count * np.log([risk, 1])
        box[list(labelled(law))[-1]] = tuple(best[-1] + (ends - best[-1]) * count / size)
    return law, box


def estimated(data: Measurements, fitter: Fitter) -> ot.Distribution:
    if fitter.needs_likelihood(data):
        return _by_likelihood(data, fitter, 0.0, len(data.values))[0]
    if fitter.has_formulas:
        return _by_formulas(data, fitter, 0.0, len(data.values))[0]
    return fitter.factory.build(ot.Sample(data.values[:, None]))


def _box(
    name: str, data: Measurements, fitter: Fitter, level: float, size: int, moments: bool
) -> Fit:
    if not fitter.needs_likelihood(data):
        law, box = _by_formulas(data, fitter, level, size)
        return law, gamma_moments(data.values, level, size) if moments else box
    try:
        return _by_likelihood(data, fitter, level, size, moments)
    except Unbounded:
        raise ValueError(
            f"too few exact values for {name!r}: they put no limit on a parameter of "
            f"{fitter.kind}. Give more, or a family with fewer parameters"
        ) from None
    except ValueError as error:
        raise ValueError(f"{fitter.kind} cannot fit {name!r}: {error}") from None


def fit(name: str, data: Measurements, fitter: Fitter, level: float, rival: bool = False) -> Fit:
    """A gamma law that has a `rival` is given by its moments."""
    if not (fitter.has_formulas or fitter.needs_likelihood(data)):
        return _bootstrap(name, data.values, fitter.factory, level)
    if data.values.min() <= (start := fitter.start(data)):
        raise ValueError(
            f"the sample of {name!r} reaches {data.values.min():g}, but its distribution starts at "
            f"{'gamma' if fitter.kind in _SHIFTS else 'u'} = {start + 0.0:g}; give another with "
            "the factory's setKnownParameter"
        )
    moments = rival and fitter.kind == "GammaFactory" and fitter.has_formulas and start == 0
    found = _box(name, data, fitter, level, len(data.values), moments)
    if is_approximate(data, fitter.kind):
        cause = "some of its values are censored" if data.censored else "of its family"
        _checks.warn(
            f"the box of {name!r} comes from the likelihood of only {len(data.exact)} exact "
            f"values, because {cause}. Its confidence level is approximate below {_FEWEST_EXACT}."
        )
    return found


def is_approximate(data: Measurements, factory: str) -> bool:
    """Whether too few values stand behind the profile likelihood of a factory of this name."""
    return (data.censored or factory in _EXTREMES) and len(data.exact) < _FEWEST_EXACT


def refitted(
    name: str,
    data: Measurements,
    law: ot.Distribution,
    labels: Collection[str],
    level: float,
    size: int,
) -> dict[str, tuple[float, float]]:
    """The intervals that `fit` gave with this law, had there been `size` measurements like these.
    Nothing for a bootstrap."""
    moments, values = "cov" in labels, labelled(law).items()
    known = {i: value for i, (label, value) in enumerate(values) if label not in labels}
    if not hasattr(ot, kind := f"{class_name(law)}Factory"):
        return {}
    fitter = Fitter(getattr(ot, kind)(), {} if moments else known)
    exact = fitter.has_formulas or fitter.needs_likelihood(data)
    return _box(name, data, fitter, level, size, moments)[1] if exact else {}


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


def _pivotal(kind: str, data: Array, level: float, size: int) -> tuple[Any, Any]:
    family = _FAMILIES[kind]
    variable = data if family.transform is None else family.transform(data)
    location, scale = _estimate(family.base, variable)
    if not level:
        return family.native(location, scale), []
    shifts, ratios = _rectangle(_pivots(family.base, size), level)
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
