"""The parameters at which a distribution has a given mean or median, and standard deviation."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.optimize import brentq, least_squares
from scipy.special import gammaln

from ..._arrays import Array
from ..._compat import REFUSALS
from ..._openturns import class_name
from .forms import CLOSED_FORMS, family_of

#: Classes with over two parameters, of which the moments fix the first two. The others (a shift,
#: the ends of the support, a tail index) stay as given.
_FIRST_TWO = (
    "Beta",
    "Frechet",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "LogNormal",
    "Pareto",
    "TruncatedNormal",
    "WeibullMax",
    "WeibullMin",
)
#: Error allowed in moments that are matched by a search, in standard deviations.
_MOMENT_TOLERANCE = 1e-7
#: Error at which the secant steps towards a median stop, in standard deviations.
_MEDIAN_TOLERANCE = 1e-11
#: Number of those steps.
_SECANT_STEPS = 8
#: The scale parameter of a Gumbel distribution with a standard deviation of 1.
_GUMBEL = 6**0.5 / np.pi
#: The same for a Rayleigh distribution.
_RAYLEIGH = (2 - np.pi / 2) ** -0.5


def _lognormal(mean: float, std: float, gamma: float) -> tuple[float, float]:
    variance = np.log1p((std / (mean - gamma)) ** 2)
    return np.log(mean - gamma) - variance / 2, np.sqrt(variance)


def _power(mean: Any, std: Any, sign: int) -> tuple[Any, Any]:
    """The scale and the shape of a Weibull (`sign` 1) or a Fréchet (`sign` -1) distribution."""
    wanted = np.log1p((std / mean) ** 2)

    def excess(power: Any) -> Any:
        return gammaln(1 + 2 * sign * power) - 2 * gammaln(1 + sign * power) - wanted

    low: Any = 1e-7
    high: Any = 50 if sign > 0 else 0.5 - 1e-12
    if np.ndim(wanted):  # Bisection, as brentq takes no arrays.
        for _ in range(60):
            power = np.sqrt(low * high)
            above = excess(power) > 0
            low, high = np.where(above, low, power), np.where(above, power, high)
    else:
        power = brentq(excess, low, high, xtol=1e-15, rtol=1e-14)
    return mean / np.exp(gammaln(1 + sign * power)), 1 / power


def _beta(mean: float, std: float, a: float, b: float) -> tuple[float, float]:
    total = (mean - a) * (b - mean) / std**2 - 1
    return total * (mean - a) / (b - a), total * (b - mean) / (b - a)


def _pareto(mean: float, std: float, gamma: float) -> tuple[float, float]:
    alpha = 1 + np.hypot(1, (mean - gamma) / std)
    return (mean - gamma) * (alpha - 1) / alpha, alpha


def _extreme_value(mean: float, std: float, xi: float) -> tuple[float, float]:
    standard = ot.GeneralizedExtremeValue(0.0, 1.0, xi)
    sigma = std / standard.getStandardDeviation()[0]
    return mean - sigma * standard.getMean()[0], sigma


def _generalized_pareto(mean: float, std: float, u: float) -> tuple[float, float]:
    xi = (1 - ((mean - u) / std) ** 2) / 2
    return (mean - u) * (1 - xi), xi


#: The two parameters of each class, from the mean, the standard deviation and its other parameters.
_FORMULAS: dict[str, Callable[..., tuple[float, float]]] = {
    "Normal": lambda m, s: (m, s),
    "Uniform": lambda m, s: (m - 3**0.5 * s, m + 3**0.5 * s),
    "Arcsine": lambda m, s: (m - 2**0.5 * s, m + 2**0.5 * s),
    "Gumbel": lambda m, s: (_GUMBEL * s, m - np.euler_gamma * _GUMBEL * s),
    "Logistic": lambda m, s: (m, 3**0.5 / np.pi * s),
    "Laplace": lambda m, s: (m, 2**0.5 / s),
    "Exponential": lambda m, s: (1 / s, m - s),
    "Rayleigh": lambda m, s: (_RAYLEIGH * s, m - _RAYLEIGH * s * (np.pi / 2) ** 0.5),
    "InverseNormal": lambda m, s: (m, m**3 / s**2),
    "Student": lambda m, s, nu: (m, s * np.sqrt(1 - 2 / nu)),
    "Gamma": lambda m, s, g: (((m - g) / s) ** 2, (m - g) / s**2),
    "WeibullMin": lambda m, s, g: _power(m - g, s, 1),
    "WeibullMax": lambda m, s, g: _power(g - m, s, 1),
    "Frechet": lambda m, s, g: _power(m - g, s, -1),
    "LogNormal": _lognormal,
    "Beta": _beta,
    "Pareto": _pareto,
    "GeneralizedExtremeValue": _extreme_value,
    "GeneralizedPareto": _generalized_pareto,
}


def fixed_by_moments(law: ot.Distribution) -> tuple[int, ...]:
    """The positions of the two parameters that a mean and a standard deviation fix; or none."""
    name = class_name(law)
    is_compound = name.endswith(("Distribution", "Mixture"))
    if is_compound or not law.isContinuous():
        return ()
    if name == "Student":
        return (1, 2)
    return (0, 1) if name in _FIRST_TWO or law.getParameterDimension() == 2 else ()


def moments_of(law: ot.Distribution) -> Array:
    return np.array([law.getMean()[0], law.getStandardDeviation()[0]])


def with_moments(law: ot.Distribution, values: Array, mean: float, std: float) -> Array:
    """`values` of the parameters of the class of `law`, with two changed to give these moments."""
    name = class_name(law)
    solved = list(fixed_by_moments(law))
    moments = np.array([mean, std], dtype=float)
    values = values.copy()
    with np.errstate(all="ignore"):
        if name in _FORMULAS:
            values[solved] = _FORMULAS[name](*moments, *np.delete(values, solved))
        else:
            values[solved] = _search_parameters(law, values, solved, moments)
    if not (np.isfinite(values[solved]).all() and std >= 0):
        raise ValueError(
            f"no {name} distribution has the mean {mean:g} and the standard deviation {std:g}"
        )
    return values


def _search_parameters(
    law: ot.Distribution, values: Array, solved: list[int], moments: Array
) -> Array:
    """The two parameters at `solved`, by least squares; NaN if none give these moments."""
    trial = ot.Distribution(law)
    start = values[solved]
    units = np.where(start != 0, abs(start), moments[1])

    def misfit(steps: Array) -> Array:
        values[solved] = start + steps * units
        try:
            trial.setParameter(values.tolist())
            return (moments_of(trial) - moments) / moments[1]
        except REFUSALS:  # An invalid trial, from which the search steps back.
            return np.full(2, 1e6)

    found = least_squares(misfit, np.zeros(2), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if abs(found.fun).max() < _MOMENT_TOLERANCE:
        return start + found.x * units
    return np.full(2, np.nan)


def native_with_moments(law: ot.Distribution, means: Array, stds: Array) -> list[Any] | None:
    """The native parameters for many moments at once, unchecked; None without formulas."""
    name = class_name(law)
    if name not in _FORMULAS or name not in CLOSED_FORMS:
        return None
    solved = fixed_by_moments(law)
    values = list(law.getParameter())
    with np.errstate(all="ignore"):
        columns = _FORMULAS[name](means, stds, *np.delete(values, solved))
        for position, column in zip(solved, columns):
            values[position] = column
        return family_of(name)[1](*values)


def _median(law: ot.Distribution, mean: float, std: float) -> float:
    """The median of the distribution of this class that has these moments."""
    name = class_name(law)
    values = with_moments(law, np.array(law.getParameter()), mean, std)
    if name not in CLOSED_FORMS:
        return getattr(ot, name)(*values.tolist()).computeQuantile(0.5)[0]
    family, to_native = family_of(name)
    with np.errstate(all="ignore"):
        median = float(family.from_score(np.zeros(()), *to_native(*values)))
    if not np.isfinite(median):
        raise ValueError("there is no such distribution")
    return median


def _bracketed_mean(law: ot.Distribution, median: float, std: float, cov: float) -> float:
    """`mean_at_median` for one point. A mean lies within one standard deviation of the median."""
    reach = std or abs(median) * (cov / (1 - cov) if cov < 0.9 else 10 * cov)

    def misfit(step: float) -> float:
        mean = median + step * reach
        try:
            return (_median(law, mean, std or cov * abs(mean)) - median) / reach
        except REFUSALS:  # No such distribution has this mean: push the search back.
            return 1e3 if step > 0 else -1e3

    low = -1.0 if std else -abs(median) * cov / (1 + cov) / (reach or 1)
    ends = (low, 1.0) if median >= 0 else (-1.0, -low)
    if reach > 0 and misfit(ends[0]) < 0 < misfit(ends[1]):
        step = brentq(misfit, *ends, xtol=1e-14)
        if abs(misfit(step)) < 1e-6:
            return median + step * reach
    raise ValueError(f"no {class_name(law)} distribution of this spread has the median {median:g}")


def mean_at_median(law: ot.Distribution, median: Any, std: Any, cov: Any) -> Any:
    """The mean that gives this median, with either `std` or `cov`; the other one is 0.

    Arrays are solved together by the secant method, and one by one where that fails.
    """
    if not np.ndim(median):
        return _bracketed_mean(law, median, std, cov)
    median, std, cov = np.broadcast_arrays(median, std, cov)
    tolerance = _MEDIAN_TOLERANCE * (std + cov * abs(median))

    def misfit_at(means: Array) -> Array:
        native = native_with_moments(law, means, std + cov * abs(means))
        if native is None:
            return np.nan * means
        return family_of(class_name(law))[0].from_score(np.zeros(()), *native) - median

    with np.errstate(all="ignore"):
        last, last_misfit = median, misfit_at(median)
        means = median + 0.1 * (std + cov * abs(median))
        misfit = misfit_at(means)
        for _ in range(_SECANT_STEPS):
            steps = misfit * (means - last) / (misfit - last_misfit)
            last, last_misfit = means, misfit
            means = means - np.where(abs(misfit) < tolerance, 0, steps)
            misfit = misfit_at(means)
    for row in np.flatnonzero(~(abs(misfit) < 1e3 * tolerance)):
        means[row] = _bracketed_mean(law, median[row], std[row], cov[row])
    return means
