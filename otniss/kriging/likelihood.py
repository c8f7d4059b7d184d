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

from .._typing import Array
from .process import (
    CORRELATIONS,
    NUGGET,
    correlation_matrix,
    regular_factor,
    square_distances,
    trend_terms,
)

_SCALE_RANGE = (0.3, 300.0)
#: A weak prior on each log-scale, without which a few points can be fitted with false certainty.
_PRIOR_SCALE, _PRIOR_SPREAD = 6.0, 1.5
#: Among more inputs than this, distances grow and each input matters less. The prior then holds
#: the scales to one another, and their common level no harder than it does here.
_FEW_INPUTS = 6
_STARTS = (1.5, 5.0, 15.0)
#: The variance of the noise over that of the process, where the values are rounded or noisy.
_NOISE_RANGE, _NOISE_STARTS = (NUGGET, 1.0), (3e-6, 1e-3)
#: The prior deviation of the tilt of an axis towards each other one.
_TILT = 0.2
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


def _prior(logs: Array) -> tuple[float, Array]:
    """Minus its logarithm, and the slopes of that."""
    level = logs.mean() - np.log(_PRIOR_SCALE)
    gaps, hold = logs - logs.mean(), min(len(logs), _FEW_INPUTS)
    cost = 0.5 * (gaps @ gaps + hold * level**2)
    return cost / _PRIOR_SPREAD**2, (gaps + hold * level / len(logs)) / _PRIOR_SPREAD**2


def _pulls(factored: Factored, y: Array, smoothness: float, squares: Array) -> tuple[Array, float]:
    """The log-likelihood falls by d(scaled)ᵀ · pulls · scaled; and its slope in the log-nugget."""
    sensitivity = factored.sensitivity(y)
    pulls = sensitivity * _decay(smoothness, squares)
    np.fill_diagonal(pulls, 0)
    return 2 * (np.diag(pulls.sum(axis=1)) - pulls), np.trace(sensitivity) * factored.nugget


def fit_scales(
    z: Array, y: Array, terms: Array, smoothness: float, last: Array | None, noisy: bool
) -> tuple[Array, float]:
    """The logarithms of the scales and then of the nugget, and their log-posterior."""
    size = z.shape[1]
    crowd = max(size / _FEW_INPUTS, 1)

    def evaluated(logs: Array) -> tuple[float, Factored, Array, Array]:
        scaled = z / np.exp(logs[:size])
        squares = square_distances(scaled, scaled)
        factored = Factored(CORRELATIONS[smoothness](squares), terms, np.exp(logs[size]))
        cost = _prior(logs[:size])[0] - float(factored.log_likelihood(y))
        return cost, factored, scaled, squares

    def cost_and_slope(logs: Array) -> tuple[float, Array]:
        cost, factored, scaled, squares = evaluated(logs)
        pulls, of_nugget = _pulls(factored, y, smoothness, squares)
        gains = ((pulls @ scaled) * scaled).sum(axis=0)
        return cost, np.r_[_prior(logs[:size])[1] - gains, -of_nugget * noisy]

    nuggets = np.log(_NOISE_RANGE if noisy else (NUGGET, NUGGET))
    shares = np.log(_NOISE_STARTS if noisy else [NUGGET])
    # Among many inputs, no descent from these finds the scales of a nearly plane output.
    scales = [*(crowd * np.array(_STARTS)), *[_SCALE_RANGE[1] * crowd**2 / 3] * (crowd > 1)]
    starts = [np.r_[np.full(size, np.log(scale)), share] for scale in scales for share in shares]
    start = min(starts + ([] if last is None else [last]), key=lambda logs: evaluated(logs)[0])
    bounds = [np.log(_SCALE_RANGE * np.array([1, crowd**2]))] * size + [nuggets]
    found = minimize(
        cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH
    )
    return found.x, -float(found.fun)


def fit_ridge(z: Array, y: Array, smoothness: float, scales: Array, nugget: float) -> Array:
    """The matrix that tilts the axis of the shortest scale to where the likelihood is greatest.

    Gradients only show roughly where a ridge runs, and a small tilt blurs a sharp one.
    """
    axis, terms = int(np.argmin(scales)), trend_terms(None, z)

    def cost_and_slope(tilt: Array) -> tuple[float, Array]:
        scaled = z / scales
        scaled[:, axis] += z @ tilt * _TILT / scales[axis]
        squares = square_distances(scaled, scaled)
        factored = Factored(CORRELATIONS[smoothness](squares), terms, nugget)
        pulls = _pulls(factored, y, smoothness, squares)[0]
        slopes = z.T @ pulls @ scaled[:, axis] * _TILT / scales[axis]
        return 0.5 * tilt @ tilt - float(factored.log_likelihood(y)), tilt + slopes

    found = minimize(cost_and_slope, 0 * scales, jac=True, method="L-BFGS-B", options=_SEARCH)
    matrix = np.eye(len(scales))
    matrix[:, axis] += _TILT * found.x
    return matrix / np.linalg.norm(matrix, axis=0)


def fit_given(z: Array, y: Array, covariance: ot.CovarianceModel, basis: ot.Basis | None) -> None:
    """Set the positive parameters that a user's model declares active, but for the amplitude."""
    values, terms = np.array(covariance.getParameter()), trend_terms(basis, z)
    names = list(covariance.getParameterDescription())
    estimated = [i for i, name in enumerate(names) if values[i] > 0 and "amplitude" not in name]

    def cost(logs: Array) -> float:
        values[estimated] = np.exp(logs)
        try:
            covariance.setParameter(values.tolist())
        except (TypeError, ValueError):  # How OpenTURNS refuses a value, such as a power over 2.
            return 1e8
        matrix = correlation_matrix(covariance, z, z)
        return -float(Factored(matrix, terms, covariance.getNuggetFactor()).log_likelihood(y))

    if estimated:
        ranges = [_range_of(names[i], values[i]) for i in estimated]
        cost(_descend(cost, np.log(values[estimated]), np.log(ranges)))


def _range_of(name: str, value: float) -> tuple[float, float]:
    low, high = _NOISE_RANGE if "nugget" in name else (0.01, 100.0)
    return min(low, value), max(high, value)


def _descend(cost: Callable[[Array], float], start: Array, bounds: Array) -> Array:
    options = {**_SEARCH, "eps": 1e-2}
    found = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)
    return min(start, found.x, key=cost)
