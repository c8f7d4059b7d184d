"""The likelihood of a Gaussian process, and the search for its hyperparameters.

OpenTURNS' own likelihood has no gradient, which makes a fit several times slower, and changes its
meaning with global settings of the ResourceMap.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
import openturns as ot
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from .._typing import Array
from .process import CORRELATIONS, NUGGET, correlation_matrix, regular_factor, trend_terms

_SCALE_RANGE = (0.3, 300.0)
#: A weak prior on each log-scale, without which a few points can be fitted with false certainty.
_PRIOR_SCALE, _PRIOR_SPREAD = 6.0, 1.5
_STARTS = (1.5, 5.0, 15.0)
#: The variance of the noise over that of the process, where the values are rounded.
_NOISE_RANGE = (NUGGET, 1.0)
_SEARCH = {"maxiter": 25, "maxls": 8, "ftol": 1e-4, "gtol": 0.02}


class Factored:
    """A correlation matrix with the trend projected out; the amplitude is profiled."""

    def __init__(self, correlation: Array, terms: Array, nugget: float) -> None:
        self._factor, self.nugget = regular_factor(correlation, nugget)
        self._trend = np.linalg.qr(self._whitened(terms))[0] if terms.size else terms

    def _whitened(self, values: Array) -> Array:
        return solve_triangular(self._factor, values, lower=True, check_finite=False)

    def _residual(self, y: Array) -> Array:
        whitened = self._whitened(y)
        return whitened - self._trend @ (self._trend.T @ whitened)

    def log_likelihood(self, y: Array) -> Array:
        """For each column of `y`, up to a constant."""
        variance = np.maximum((self._residual(y) ** 2).mean(axis=0), 1e-24)
        return -0.5 * len(y) * np.log(variance) - np.log(np.diag(self._factor)).sum()

    def sensitivity(self, y: Array) -> Array:
        """The derivative of the log-likelihood in each entry of the matrix."""
        residual = self._residual(y)
        dual = solve_triangular(self._factor.T, residual, check_finite=False)
        inverse = cho_solve((self._factor, True), np.eye(len(y)), check_finite=False)
        return 0.5 * (np.outer(dual, dual) / max((residual**2).mean(), 1e-24) - inverse)


def _decay(smoothness: float, squares: Array) -> Array:
    """-2 times the derivative of the correlation in the squared distance."""
    if np.isinf(smoothness):
        return np.exp(-0.5 * squares)
    r = np.sqrt(2 * smoothness * squares)
    return np.exp(-r) * (3.0 if smoothness == 1.5 else 5 / 3 * (1 + r))


def fit_scales(
    z: Array, y: Array, terms: Array, smoothness: float, last: Array | None, noisy: bool
) -> tuple[Array, float]:
    """The logarithms of the scales and then of the nugget, and their log-posterior."""
    size = z.shape[1]

    def evaluated(logs: Array) -> tuple[float, Factored, Array, Array]:
        scaled = z / np.exp(logs[:size])
        squares = cdist(scaled, scaled, "sqeuclidean")
        factored = Factored(CORRELATIONS[smoothness](squares), terms, np.exp(logs[size]))
        prior = 0.5 * (((logs[:size] - np.log(_PRIOR_SCALE)) / _PRIOR_SPREAD) ** 2).sum()
        return prior - float(factored.log_likelihood(y)), factored, scaled, squares

    def cost_and_slope(logs: Array) -> tuple[float, Array]:
        cost, factored, scaled, squares = evaluated(logs)
        sensitivity = factored.sensitivity(y)
        pulls = sensitivity * _decay(smoothness, squares)
        np.fill_diagonal(pulls, 0)
        gains = 2 * (pulls.sum(axis=1) @ scaled**2 - ((pulls @ scaled) * scaled).sum(axis=0))
        slopes = (logs[:size] - np.log(_PRIOR_SCALE)) / _PRIOR_SPREAD**2 - gains
        return cost, np.r_[slopes, -np.trace(sensitivity) * factored.nugget * noisy]

    nuggets = np.log(_NOISE_RANGE if noisy else (NUGGET, NUGGET))
    starts = [np.r_[np.full(size, np.log(scale)), nuggets.mean()] for scale in _STARTS]
    start = min(starts + ([] if last is None else [last]), key=lambda logs: evaluated(logs)[0])
    bounds = [np.log(_SCALE_RANGE)] * size + [nuggets]
    found = minimize(
        cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH
    )
    return found.x, -float(found.fun)


def fit_given(z: Array, y: Array, covariance: ot.CovarianceModel, basis: ot.Basis | None) -> None:
    """Set the positive parameters that a user's model declares active, but for the amplitude."""
    values, terms = np.array(covariance.getParameter()), trend_terms(basis, z)
    names = list(covariance.getParameterDescription())
    free = [i for i, name in enumerate(names) if values[i] > 0 and "amplitude" not in name]

    def cost(logs: Array) -> float:
        values[free] = np.exp(logs)
        try:
            covariance.setParameter(values.tolist())
        except (TypeError, ValueError):  # How OpenTURNS refuses a value, such as a power over 2.
            return 1e8
        matrix = correlation_matrix(covariance, z, z)
        return -float(Factored(matrix, terms, covariance.getNuggetFactor()).log_likelihood(y))

    if free:
        ranges = [_range_of(names[i], values[i]) for i in free]
        cost(_descend(cost, np.log(values[free]), np.log(ranges)))


def _range_of(name: str, value: float) -> tuple[float, float]:
    low, high = _NOISE_RANGE if "nugget" in name else (0.01, 100.0)
    return min(low, value), max(high, value)


def _descend(cost: Callable[[Array], float], start: Array, bounds: Array) -> Array:
    options = {**_SEARCH, "eps": 1e-2}
    found = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)
    return min(start, found.x, key=cost)
