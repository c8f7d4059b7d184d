"""The parameters at which a law has a given mean and standard deviation."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.optimize import brentq, least_squares
from scipy.special import gammaln

from .._compat import REFUSALS
from .._openturns import class_name
from .._typing import Array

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
