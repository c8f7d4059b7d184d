"""The parameter at which a copula of two inputs has a given Kendall's τ."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, spence

from .._typing import Array
from .copulas import Plackett


@lru_cache(maxsize=1)
def _frank() -> CubicSpline:
    """τ = 1 - 4 (1 - D(θ)) / θ, with Debye's function D by the dilogarithm."""
    theta = np.geomspace(0.02, 500, 300)
    rest = -np.expm1(-theta)
    debye = (np.pi**2 / 6 + theta * np.log(rest) - spence(rest)) / theta
    tau = 1 - 4 * (1 - debye) / theta
    return CubicSpline(np.arctanh(np.r_[-tau[::-1], 0, tau]), np.r_[-theta[::-1], 0, theta])


@lru_cache(maxsize=1)
def _plackett() -> CubicSpline:
    """τ is four times the mean of the copula's CDF under its own law, less 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    logs = np.linspace(0.2, 11, 55)
    theta, first, second = np.exp(logs)[:, None, None], nodes[:, None], nodes[None]
    with np.errstate(all="ignore"):
        u, v = map(ndtr, Plackett().from_normal([first, second], theta))
    linear = 1 + (theta - 1) * (u + v)
    root = np.sqrt(np.maximum(linear**2 - 4 * theta * (theta - 1) * u * v, 0))
    tau = 4 * (2 * theta * u * v / (linear + root)) @ weights @ weights / weights.sum() ** 2 - 1
    return CubicSpline(np.arctanh(np.r_[-tau[::-1], 0, tau]), np.r_[-logs[::-1], 0, logs])


def _elliptical(tau: Array) -> Array:
    return np.sin(np.pi / 2 * tau)


#: For each class, the least τ, and the parameter. That is its last, or a correlation.
FROM_TAU: dict[str, tuple[float, Callable[[Any], Any]]] = {
    "NormalCopula": (-1, _elliptical),
    "StudentCopula": (-1, _elliptical),
    "ClaytonCopula": (-1, lambda tau: 2 * tau / (1 - tau)),
    "GumbelCopula": (0, lambda tau: 1 / (1 - tau)),
    "FrankCopula": (-1, lambda tau: _frank()(np.arctanh(tau))),
    "PlackettCopula": (-1, lambda tau: np.exp(_plackett()(np.arctanh(tau)))),
}
_STRONGEST = 0.99


def from_tau(kind: str, tau: Any) -> Any:
    least, formula = FROM_TAU[kind]
    if np.min(tau) < (low := max(least, -_STRONGEST)) or np.max(tau) > _STRONGEST:
        raise ValueError(f"the tau of a {kind} must lie between {low:g} and {_STRONGEST:g}")
    return formula(tau)
