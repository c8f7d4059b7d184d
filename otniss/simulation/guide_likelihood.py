"""The likelihood of a guide's process, and the search for its scales and axes."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize

from .._typing import Array
from ..kriging.kernels import NUGGET, correlation_at, square_distances
from ..kriging.process import EXACT

_SCALE_RANGE = (0.3, 300.0)
#: A weak prior on each log-scale, without which a few points can be fitted with false certainty.
_PRIOR_SCALE, _PRIOR_SPREAD = 6.0, 1.5
#: Among more inputs than this, distances grow and each input matters less. The prior then holds
#: the scales to one another, and their common level no harder than it does here.
_FEW_INPUTS = 6
#: The variance of the noise over that of the process.
_NOISE_RANGE = (NUGGET, 1.0)
#: The prior deviation of the tilt of an axis towards each other one.
_TILT = 0.2
_SEARCH = {"maxiter": 25, "maxls": 8, "ftol": 1e-4, "gtol": 0.02}


class Factored:
    """A correlation matrix with the trend projected out; the amplitude is profiled."""

    def __init__(self, correlation: Array, terms: Array, nugget: float) -> None:
        while True:  # Places that nearly coincide need a larger nugget.
            try:
                self._factor = cholesky(correlation + nugget * np.eye(len(terms)), lower=True)
                break
            except LinAlgError:
                nugget *= 10
        self.nugget = nugget
        self._trend, self._triangle = np.linalg.qr(self._whitened(terms))

    def _whitened(self, values: Array) -> Array:
        return solve_triangular(self._factor, values, lower=True, check_finite=False)

    def _residual(self, y: Array) -> Array:
        whitened = self._whitened(y)
        return whitened - self._trend @ (self._trend.T @ whitened)

    def log_likelihood(self, y: Array) -> Array:
        """For each column of `y`, up to a constant."""
        variance = np.maximum((self._residual(y) ** 2).mean(axis=0), EXACT**2)
        return -0.5 * len(y) * np.log(variance) - np.log(np.diag(self._factor)).sum()

    def plane_evidence(self, y: Array) -> Array:
        """The same where the trend is a plane. Its slopes are integrated out, under a normal law
        of their own size, so that it compares with the likelihood under a constant trend."""
        count, triangle = self._trend.shape[1] - 1, self._triangle[1:, 1:]
        slopes = np.linalg.pinv(triangle) @ self._trend[:, 1:].T @ self._whitened(y)
        variance = np.maximum((self._residual(y) ** 2).sum(axis=0) / (len(y) - count), EXACT**2)
        gains = np.multiply.outer(np.diag(triangle) ** 2, (slopes**2).mean(axis=0) / variance)
        fit = len(y) * np.log(variance) + np.log1p(gains).sum(axis=0)
        return -0.5 * fit - np.log(np.diag(self._factor)).sum()

    def sensitivity(self, y: Array) -> Array:
        """The derivative of the log-likelihood in each entry of the matrix."""
        residual = self._residual(y)
        dual = solve_triangular(self._factor.T, residual, check_finite=False)
        inverse = np.tril(dpotri(self._factor, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        return 0.5 * (np.outer(dual, dual) / max((residual**2).mean(), EXACT**2) - inverse)


def _decay(roughness: float, squares: Array) -> Array:
    """-2 times the derivative of the correlation in the squared distance."""
    return 3 * np.exp(-np.sqrt(3 * squares)) if roughness else np.exp(-0.5 * squares)


def _prior(logs: Array) -> tuple[float, Array]:
    """Minus its logarithm, and the slopes of that."""
    level = logs.mean() - np.log(_PRIOR_SCALE)
    gaps, hold = logs - logs.mean(), min(len(logs), _FEW_INPUTS)
    cost = 0.5 * (gaps @ gaps + hold * level**2)
    return cost / _PRIOR_SPREAD**2, (gaps + hold * level / len(logs)) / _PRIOR_SPREAD**2


def fit_scales(
    z: Array,
    y: Array,
    terms: Array,
    roughness: float,
    last: Array,
    tilted: int = 0,
) -> tuple[Array, float, Array]:
    """The logarithms of the scales and then of the nugget; their log-posterior; and the matrix
    that tilts the first `tilted` axes, since a small tilt blurs a sharp ridge."""
    size = z.shape[1]
    crowd = max(size / _FEW_INPUTS, 1)

    def turn(values: Array) -> Array:
        matrix = np.eye(size)
        matrix[:, :tilted] += _TILT * values[size + 1 :].reshape(size, tilted)
        return matrix

    def evaluated(values: Array) -> tuple[float, Factored, Array, Array]:
        scaled, tilts = z @ turn(values) / np.exp(values[:size]), values[size + 1 :]
        squares = square_distances(scaled, scaled)
        factored = Factored(correlation_at(squares, roughness), terms, np.exp(values[size]))
        cost = _prior(values[:size])[0] + 0.5 * tilts @ tilts - float(factored.log_likelihood(y))
        return cost, factored, scaled, squares

    def cost_and_slope(values: Array) -> tuple[float, Array]:
        cost, factored, scaled, squares = evaluated(values)
        sensitivity = factored.sensitivity(y)
        pulls = sensitivity * _decay(roughness, squares)
        np.fill_diagonal(pulls, 0)
        # The slopes of the cost in each scaled coordinate of each point.
        forces = 2 * (pulls.sum(axis=1)[:, None] * scaled - pulls @ scaled)
        return cost, np.r_[
            _prior(values[:size])[1] - (forces * scaled).sum(axis=0),
            -np.trace(sensitivity) * factored.nugget,
            values[size + 1 :]
            + _TILT * np.ravel(z.T @ (forces / np.exp(values[:size]))[:, :tilted]),
        ]

    scales = np.log(_SCALE_RANGE * np.array([1, crowd**2]))
    nuggets = np.log(_NOISE_RANGE)
    starts = [
        np.r_[np.full(size, scale), nugget]
        for scale in np.linspace(scales[0], scales[1], 6)[1:-1]
        for nugget in np.unique(np.linspace(nuggets[0], nuggets[1], 5)[2:-1])
    ]
    starts = [np.r_[s, np.zeros(size * tilted)] for s in [*starts, last]]
    found = minimize(
        cost_and_slope,
        min(starts, key=lambda values: evaluated(values)[0]),
        jac=True,
        method="L-BFGS-B",
        bounds=[scales] * size + [nuggets] + [(None, None)] * (size * tilted),
        options=_SEARCH,
    )
    lengths = np.linalg.norm(turn(found.x), axis=0)
    return found.x[: size + 1] - np.r_[np.log(lengths), 0], -found.fun, turn(found.x) / lengths
