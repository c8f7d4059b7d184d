"""Training the guide: its scale (β or a power of Pf), its kernel, and that kernel's axes.

Length scales and the nugget maximise the posterior density, with the amplitude profiled out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize

from .._arrays import Array
from ..estimation.records import Survey
from ..kriging.gaussian_process import (
    EXACT,
    NUGGET,
    LearnedKernel,
    Process,
    correlation_at,
    square_distances,
)
from .guide import MAX_INDEX, Coordinates, Kernel, to_level, to_value

#: The range of a length scale. The cube is 4 wide in these units.
_SCALE_RANGE = (0.3, 300.0)
#: The median of a length scale's log-normal prior, and the standard deviation of its logarithm.
#: Without this weak prior, a few points can be fitted with false certainty.
_PRIOR_MEDIAN = 6.0
_PRIOR_SPREAD = 1.5
#: Among more inputs than this, distances grow and each input matters less. The prior then holds
#: the scales to one another, and their common level no harder than it does here.
_FEW_INPUTS = 6
#: The range of the noise variance, relative to that of the process.
_NUGGET_RANGE = (NUGGET, 1.0)
#: The number of rotated axes that may also tilt, since a small tilt blurs a sharp ridge.
_TILTED_AXES = 2
#: The prior standard deviation of the tilt of an axis towards each other one.
_TILT = 0.2
#: What rotated axes must gain in log-likelihood, for each coordinate.
_ROTATION_PENALTY = 3.5
#: The options of L-BFGS-B.
_SEARCH = {"maxiter": 25, "maxls": 8, "ftol": 1e-4, "gtol": 0.02}
#: Where bounded inputs end, Pf falls to 0 like a power of the distance. This power undoes that.
_POWER = 0.4
#: The range of levels on which the fits of β and of that power are compared.
_COMPARED_LEVELS = (-7.0, 3.0)
#: An imputed value lies within this multiple of the range of all values from their mean.
_MAX_EXTRAPOLATION = 20


class _Likelihood:
    """The likelihood under one correlation matrix, with the trend's `terms` projected out."""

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

    def log(self, y: Array) -> float:
        """The log-likelihood, up to a constant."""
        variance = max((self._residual(y) ** 2).mean(), EXACT**2)
        return float(-0.5 * len(y) * np.log(variance) - np.log(np.diag(self._factor)).sum())

    def log_evidence(self, y: Array) -> float:
        """The same for a linear trend. Its slopes are integrated out, under a normal prior of
        their own size, so that it compares with the likelihood under a constant trend."""
        triangle = self._triangle[1:, 1:]
        slopes = np.linalg.pinv(triangle) @ self._trend[:, 1:].T @ self._whitened(y)
        freedom = len(y) - (self._trend.shape[1] - 1)
        variance = max((self._residual(y) ** 2).sum() / freedom, EXACT**2)
        signal_to_noise = np.diag(triangle) ** 2 * ((slopes**2).mean() / variance)
        misfit = len(y) * np.log(variance) + np.log1p(signal_to_noise).sum()
        return float(-0.5 * misfit - np.log(np.diag(self._factor)).sum())

    def gradient(self, y: Array) -> Array:
        """The derivative of the log-likelihood in each entry of the matrix."""
        residual = self._residual(y)
        dual = solve_triangular(self._factor.T, residual, check_finite=False)
        inverse = np.tril(dpotri(self._factor, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        return 0.5 * (np.outer(dual, dual) / max((residual**2).mean(), EXACT**2) - inverse)


def _decay(roughness: float, squares: Array) -> Array:
    """-2 times the derivative of the correlation in the squared distance."""
    return 3 * np.exp(-np.sqrt(3 * squares)) if roughness else np.exp(-0.5 * squares)


def _prior_cost(log_scales: Array) -> tuple[float, Array]:
    """Minus the logarithm of the prior of the length scales, and its gradient."""
    level = log_scales.mean() - np.log(_PRIOR_MEDIAN)
    gaps = log_scales - log_scales.mean()
    weight = min(len(log_scales), _FEW_INPUTS)
    cost = 0.5 * (gaps @ gaps + weight * level**2)
    return cost / _PRIOR_SPREAD**2, (gaps + weight * level / len(log_scales)) / _PRIOR_SPREAD**2


def _fit_scales(
    z: Array, y: Array, terms: Array, roughness: float, start: Array, tilted: int
) -> tuple[Array, float, Array]:
    """The logarithms of the best length scales and then of the nugget; their log-posterior; and
    the matrix that tilts the first `tilted` axes.

    The optimiser's variables are those logarithms, and then the tilts.
    """
    size = z.shape[1]

    def tilt_matrix(variables: Array) -> Array:
        matrix = np.eye(size)
        matrix[:, :tilted] += _TILT * variables[size + 1 :].reshape(size, tilted)
        return matrix

    def evaluate(variables: Array) -> tuple[float, _Likelihood, Array, Array]:
        log_scales, log_nugget, tilts = variables[:size], variables[size], variables[size + 1 :]
        scaled = z @ tilt_matrix(variables) / np.exp(log_scales)
        squares = square_distances(scaled, scaled)
        likelihood = _Likelihood(correlation_at(squares, roughness), terms, np.exp(log_nugget))
        cost = _prior_cost(log_scales)[0] + 0.5 * tilts @ tilts - likelihood.log(y)
        return cost, likelihood, scaled, squares

    def cost_and_gradient(variables: Array) -> tuple[float, Array]:
        log_scales, tilts = variables[:size], variables[size + 1 :]
        cost, likelihood, scaled, squares = evaluate(variables)
        by_entry = likelihood.gradient(y)
        by_pair = by_entry * _decay(roughness, squares)
        np.fill_diagonal(by_pair, 0)
        # The derivative of the cost in each scaled coordinate of each point.
        by_point = 2 * (by_pair.sum(axis=1)[:, None] * scaled - by_pair @ scaled)
        by_scale = _prior_cost(log_scales)[1] - (by_point * scaled).sum(axis=0)
        by_nugget = -np.trace(by_entry) * likelihood.nugget
        by_tilt = tilts + _TILT * np.ravel(z.T @ (by_point / np.exp(log_scales))[:, :tilted])
        return cost, np.r_[by_scale, by_nugget, by_tilt]

    scale_range = np.log(_SCALE_RANGE * np.array([1, max(size / _FEW_INPUTS, 1) ** 2]))
    nugget_range = np.log(_NUGGET_RANGE)
    grid = [
        np.r_[np.full(size, scale), nugget]
        for scale in np.linspace(scale_range[0], scale_range[1], 6)[1:-1]
        for nugget in np.linspace(nugget_range[0], nugget_range[1], 5)[2:-1]
    ]
    starts = [np.r_[logs, np.zeros(size * tilted)] for logs in [*grid, start]]
    found = minimize(
        cost_and_gradient,
        min(starts, key=lambda variables: evaluate(variables)[0]),
        jac=True,
        method="L-BFGS-B",
        bounds=[scale_range] * size + [nugget_range] + [(None, None)] * (size * tilted),
        options=_SEARCH,
    )
    tilt = tilt_matrix(found.x)
    lengths = np.linalg.norm(tilt, axis=0)
    return found.x[: size + 1] - np.r_[np.log(lengths), 0], -found.fun, tilt / lengths


@dataclass(frozen=True)
class _Candidate:
    """The hyperparameters of a process."""

    scales: Array
    linear_trend: bool
    #: 0 for the squared exponential kernel, and 1 for the Matérn kernel of order 3/2.
    roughness: float = 0.0
    nugget: float = NUGGET
    rotation: Array | None = None
    #: What the prior and any rotation take from its log-likelihood.
    penalty: float = 0.0

    @property
    def axes(self) -> Array:
        return (np.eye(len(self.scales)) if self.rotation is None else self.rotation) / self.scales

    @property
    def _kernel(self) -> LearnedKernel:
        precisions = np.zeros(1 + len(self.scales) if self.linear_trend else 1)
        return LearnedKernel(self.axes, self.roughness, precisions, self.nugget)

    def _rotate(self, z: Array) -> Array:
        return z if self.rotation is None else z @ self.rotation

    def _likelihood(self, z: Array) -> _Likelihood:
        return _Likelihood(self._kernel(z, z), self._kernel.terms(self._rotate(z)), self.nugget)

    def score(self, z: Array, y: Array) -> float:
        likelihood = self._likelihood(z)
        fit = likelihood.log_evidence(y) if self.linear_trend else likelihood.log(y)
        return fit - self.penalty

    def process(self, z: Array, y: Array) -> Process:
        return Process(z, y, self._kernel)

    def optimised(self, z: Array, y: Array, roughness: float, tilted: int = 0) -> _Candidate:
        """With the best length scales for a kernel, starting from its own."""
        rotated = self._rotate(z)
        start = np.log([*self.scales, self.nugget])
        terms = self._kernel.terms(rotated)
        logs, log_posterior, tilt = _fit_scales(rotated, y, terms, roughness, start, tilted)
        rotation = None if self.rotation is None else self.rotation @ tilt
        nugget = float(np.exp(logs[-1]))
        found = _Candidate(np.exp(logs[:-1]), self.linear_trend, roughness, nugget, rotation)
        penalty = found._likelihood(z).log(y) - log_posterior
        if rotation is not None:
            penalty += _ROTATION_PENALTY * z.shape[1]
        return replace(found, penalty=penalty)

    def rotated(self, z: Array, y: Array) -> _Candidate:
        """With the active subspace of its own gradients for axes, the steepest first.

        A length scale for each coordinate cannot follow a ridge that runs across them.
        """
        process, size = self.process(z, y), z.shape[1]
        steps = 0.02 * np.eye(size)
        ahead = process.mean((z[:, None] + steps).reshape(-1, size))
        behind = process.mean((z[:, None] - steps).reshape(-1, size))
        slopes = (ahead - behind).reshape(-1, size)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        rotation = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
        return replace(self, scales=np.sort(self.scales), rotation=rotation)


def _first_candidate(z: Array) -> _Candidate:
    """Its length scales are so long that it bends like a quadratic."""
    size = z.shape[1]
    return _Candidate(np.full(size, 8 * size**0.5), linear_trend=len(z) > 2 * size + 2)


def _best_candidate(z: Array, y: Array) -> _Candidate:
    """Among a smooth kernel and one for kinks, each on the given axes or on rotated ones."""
    size = z.shape[1]
    first = _first_candidate(z)
    if first.process(z, y).amplitude < 1e4 * EXACT:
        return first

    def best(candidates: list[_Candidate]) -> _Candidate:
        return max(candidates, key=lambda candidate: candidate.score(z, y))

    found = [first.optimised(z, y, roughness) for roughness in (0.0, 1.0)]
    if size > 1 and len(z) > 4 * size:
        # The axes follow what a plane leaves: a ridge need not run across the slope.
        terms = np.c_[np.ones(len(z)), z]
        residuals = y - terms @ np.linalg.lstsq(terms, y, rcond=None)[0]
        rotated = best(found).rotated(z, residuals)
        found += [rotated.optimised(z, y, roughness, _TILTED_AXES) for roughness in (0.0, 1.0)]
    return best(found)


def _imputed_values(z: Array, betas: Array, origins: Array, power: float) -> Array:
    """The values for the process to follow.

    An infinite β takes the value that the finite ones predict there, if that lies beyond
    `MAX_INDEX` too. So the edge of a region where Pf is 0 or 1 makes no kink. The margin at the
    origin stays finite there, and helps to predict.
    """
    values = to_value(betas.clip(-MAX_INDEX, MAX_INDEX), power)
    finite = np.isfinite(betas)
    if finite.all() or finite.sum() <= z.shape[1] + 2:
        return values
    terms = np.c_[np.ones(len(z)), z]
    residuals = origins - terms @ np.linalg.lstsq(terms[finite], origins[finite], rcond=None)[0]
    if residuals[finite].std() > 0.01 * origins[finite].std():
        z = np.c_[z, residuals / (origins[finite].std() or 1.0)]
    candidate = _first_candidate(z[finite]).optimised(z[finite], values[finite], 1.0)
    predicted = candidate.process(z[finite], values[finite]).mean(z)
    span = _MAX_EXTRAPOLATION * np.ptp(values)
    predicted = np.clip(predicted, values.mean() - span, values.mean() + span)
    beyond = (predicted < values) == (betas > 0)
    return np.where(~finite & beyond, predicted, values)


def fit_guide(explored: Array, profiles: Array, threshold: float, kernel: Array | None) -> Survey:
    """The entries of a survey that a `Guide` is made from. A flat `kernel` that is given stays."""
    count = profiles.shape[1]
    z = Coordinates(profiles)(explored[:, :count])
    origins, betas = explored[:, count], explored[:, count + 1]
    if kernel is not None:
        values = _imputed_values(z, betas, origins, Kernel.of(kernel).power)
        return {"explored": explored, "guide": values, "guide_kernel": kernel}

    def fit(power: float) -> tuple[float, Survey]:
        """With its mean leave-one-out error in β."""
        values = _imputed_values(z, betas, origins, power)
        best = _best_candidate(z, values)
        process = best.process(z, values)
        levels = np.clip(to_level(values, power), *_COMPARED_LEVELS)
        predicted = np.clip(to_level(process.left_out()[0], power), *_COMPARED_LEVELS)
        smoothness = 1.5 if best.roughness else np.inf
        nugget = process.factored.nugget
        flat = Kernel(threshold, power, smoothness, nugget, best.linear_trend, best.axes).flat()
        error = abs(levels - predicted).mean()
        return error, {"explored": explored, "guide": values, "guide_kernel": flat}

    powers = (0.0, _POWER) if np.isinf(betas).any() else (0.0,)
    return min(map(fit, powers), key=lambda pair: pair[0])[1]
