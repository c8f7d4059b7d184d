"""The parameters at which a distribution has a given mean, median and standard deviation."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.optimize import brentq, least_squares
from scipy.special import gammaln

from ..._arrays import Array
from ..._compat import REFUSALS
from ..._openturns import class_name
from .forms import ALIASES, FAMILIES, family_of

#: The two parameters that the moments fix, in the classes that have more: a shift, the ends of
#: the support and a tail index stay as given.
_FIXED = {
    **dict.fromkeys(
        ("LogNormal", "Gamma", "WeibullMin", "WeibullMax", "Frechet", "Pareto"), (0, 1)
    ),
    **dict.fromkeys(
        ("Beta", "TruncatedNormal", "GeneralizedExtremeValue", "GeneralizedPareto"), (0, 1)
    ),
    "Student": (1, 2),
}
_TOLERANCE = 1e-7


def _lognormal(mean: float, std: float, gamma: float) -> tuple[float, float]:
    variance = np.log1p((std / (mean - gamma)) ** 2)
    return np.log(mean - gamma) - variance / 2, np.sqrt(variance)


def _power(mean: Any, std: Any, sign: int) -> tuple[Any, Any]:
    """The scale and the shape of an exponential variable to the power sign / shape."""
    wanted = np.log1p((std / mean) ** 2)

    def excess(power: Any) -> Any:
        return gammaln(1 + 2 * sign * power) - 2 * gammaln(1 + sign * power) - wanted

    low: Any = 1e-7
    high: Any = 50 if sign > 0 else 0.5 - 1e-12
    if np.ndim(wanted):
        for _ in range(60):
            above = excess(power := np.sqrt(low * high)) > 0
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


_GUMBEL, _RAYLEIGH = 6**0.5 / np.pi, (2 - np.pi / 2) ** -0.5
#: Each takes the mean, the deviation and the parameters that stay.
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
    """The positions of the two parameters that a mean and a deviation fix; or none."""
    compound = ("Distribution", "Mixture")
    if (name := class_name(law)).endswith(compound) or not law.isContinuous():
        return ()
    return _FIXED.get(name, (0, 1) if law.getParameterDimension() == 2 else ())


def moments_of(law: ot.Distribution) -> Array:
    return np.array([law.getMean()[0], law.getStandardDeviation()[0]])


def with_moments(law: ot.Distribution, values: Array, mean: float, std: float) -> Array:
    """`values` of the parameters of the law's class, with two changed to give these moments."""
    name, solved, values = class_name(law), list(fixed_by_moments(law)), values.copy()
    with np.errstate(all="ignore"):
        if name in _FORMULAS:
            values[solved] = _FORMULAS[name](
                np.float64(mean), np.float64(std), *np.delete(values, solved)
            )
        else:
            values[solved] = _searched(law, values, solved, np.array([mean, std]))
    if not (np.isfinite(values[solved]).all() and std >= 0):
        raise ValueError(
            f"no {name} distribution has the mean {mean:g} and the standard deviation {std:g}"
        )
    return values


def many_with_moments(law: ot.Distribution, means: Array, stds: Array) -> list[Any] | None:
    """A column for each parameter of a class that has formulas. Nothing is checked."""
    if (name := class_name(law)) not in _FORMULAS:
        return None
    solved, values = fixed_by_moments(law), list(law.getParameter())
    with np.errstate(all="ignore"):
        found = _FORMULAS[name](means, stds, *np.delete(values, solved))
    for position, column in zip(solved, found):
        values[position] = column
    return values


def _searched(law: ot.Distribution, values: Array, solved: list[int], wanted: Array) -> Array:
    start, trial = values[solved], ot.Distribution(law)
    units = np.where(start != 0, abs(start), wanted[1])

    def misfit(steps: Array) -> Array:
        values[solved] = start + steps * units
        try:
            trial.setParameter(values.tolist())
            return (moments_of(trial) - wanted) / wanted[1]
        except REFUSALS:  # An invalid trial, from which the search steps back.
            return np.full(2, 1e6)

    found = least_squares(misfit, np.zeros(2), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return start + found.x * units if abs(found.fun).max() < _TOLERANCE else np.full(2, np.nan)


_SECANTS, _MEDIAN_TOLERANCE = 8, 1e-11
#: Stands for the misfit at a mean that no such law has.
_NO_LAW = 1e3


def _median(law: ot.Distribution, mean: float, std: float) -> float:
    values = with_moments(law, np.array(law.getParameter()), mean, std)
    if not _has_form(law):
        return getattr(ot, class_name(law))(*values.tolist()).computeQuantile(0.5)[0]
    if not np.isfinite(median := float(_of_form(class_name(law), values))):
        raise ValueError("there is no such distribution")
    return median


def _has_form(law: ot.Distribution) -> bool:
    return class_name(law) in (*FAMILIES, *ALIASES)


def _of_form(name: str, values: Any) -> Array:
    family, native = family_of(name)
    with np.errstate(all="ignore"):
        return family.from_score(np.zeros(()), *native(*values))


def _one(law: ot.Distribution, median: float, std: float, cov: float) -> float:
    """A mean lies within one deviation of the median."""
    reach = std or abs(median) * (cov / (1 - cov) if cov < 0.9 else 10 * cov)

    def misfit(step: float) -> float:
        mean = median + step * reach
        try:
            return (_median(law, mean, std or cov * abs(mean)) - median) / reach
        except REFUSALS:
            return _NO_LAW * (1 if step > 0 else -1)

    low = -1.0 if std else -abs(median) * cov / (1 + cov) / (reach or 1)
    ends = (low, 1.0) if median >= 0 else (-1.0, -low)
    if reach > 0 and misfit(ends[0]) < 0 < misfit(ends[1]):
        step = brentq(misfit, *ends, xtol=1e-14)
        if abs(misfit(step)) < 1e-6:
            return median + step * reach
    raise ValueError(f"no {class_name(law)} distribution of this spread has the median {median:g}")


def mean_at_median(law: ot.Distribution, median: Any, std: Any, cov: Any) -> Any:
    """One of `std` and `cov` is 0. Many at once go by secants, and singly where those fail."""
    if not np.ndim(median):
        return _one(law, median, std, cov)
    median, std, cov = np.broadcast_arrays(median, std, cov)
    scale = std + cov * abs(median)

    def misfits(means: Array) -> Array:
        values = many_with_moments(law, means, std + cov * abs(means)) if _has_form(law) else None
        return np.nan * means if values is None else _of_form(class_name(law), values) - median

    last, means = median, median + 0.1 * scale
    before, misfit = misfits(last), misfits(means)
    for _ in range(_SECANTS):
        with np.errstate(all="ignore"):
            steps = np.where(
                abs(misfit) < _MEDIAN_TOLERANCE * scale,
                0,
                misfit * (means - last) / (misfit - before),
            )
        last, before, means = means, misfit, means - steps
        misfit = misfits(means)
    for row in np.flatnonzero(~(abs(misfit) < 1e3 * _MEDIAN_TOLERANCE * scale)):
        means[row] = _one(law, median[row], std[row], cov[row])
    return means
