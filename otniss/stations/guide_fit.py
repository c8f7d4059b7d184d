"""The scale and the kernel with which a guide follows its first-order indices best."""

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
from .guide import FARTHEST_INDEX, Coordinates, Kernel, to_level, to_value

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


#: Where bounded inputs end, Pf falls to 0 like a low power of the distance. This undoes that.
_POWER = 0.4
#: The two scales are compared on indices up to this.
_TELLING = 7.0
#: No value is put further out than so many times the range of all.
_FARTHEST = 20
_TILTED = 2
#: What turned axes must gain in log-likelihood, for each coordinate.
_TURN_COST = 3.5


@dataclass(frozen=True)
class _Family:
    """A process but for its values. `cost` is what its choices take from its likelihood."""

    scales: Array
    planar: bool
    roughness: float = 0.0
    nugget: float = NUGGET
    turn: Array | None = None
    cost: float = 0.0

    @property
    def axes(self) -> Array:
        return (np.eye(len(self.scales)) if self.turn is None else self.turn) / self.scales

    @property
    def _kernel(self) -> LearnedKernel:
        precisions = np.zeros(1 + self.planar * len(self.scales))
        return LearnedKernel(self.axes, self.roughness, precisions, self.nugget)

    def _factored(self, z: Array) -> Factored:
        turned = z if self.turn is None else z @ self.turn
        return Factored(self._kernel(z, z), self._kernel.terms(turned), self.nugget)

    def score(self, z: Array, values: Array) -> float:
        factored = self._factored(z)
        evidence = factored.plane_evidence if self.planar else factored.log_likelihood
        return float(evidence(values[:, None])[0]) - self.cost

    def given(self, z: Array, values: Array) -> Process:
        return Process(z, values, self._kernel)

    def searched(self, z: Array, values: Array, roughness: float, tilted: int = 0) -> _Family:
        """With the likeliest scales of a kernel, starting from its own."""
        turned, last = (
            z if self.turn is None else z @ self.turn,
            np.log([*self.scales, self.nugget]),
        )
        terms = self._kernel.terms(turned)
        logs, score, tilt = fit_scales(turned, values, terms, roughness, last, tilted)
        turn = None if self.turn is None else self.turn @ tilt
        found = _Family(np.exp(logs[:-1]), self.planar, roughness, float(np.exp(logs[-1])), turn)
        cost = float(found._factored(z).log_likelihood(values)) - score
        return replace(found, cost=cost + _TURN_COST * z.shape[1] * (turn is not None))

    def turned(self, z: Array, values: Array) -> _Family:
        """A scale for each coordinate cannot follow a ridge that runs across them. So the axes
        become the eigenvectors of its own gradients at the places, the steepest first."""
        process, size = self.given(z, values), z.shape[1]
        ahead, behind = (
            (z[:, None] + step * np.eye(size)).reshape(-1, size) for step in (0.02, -0.02)
        )
        slopes = (process.mean(ahead) - process.mean(behind)).reshape(-1, size)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        turn = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
        return replace(self, scales=np.sort(self.scales), turn=turn)


def _start(z: Array) -> _Family:
    """Its scales are so long that it bends like a quadratic."""
    size = z.shape[1]
    return _Family(np.full(size, 8 * size**0.5), len(z) > 2 * size + 2)


def _likeliest(z: Array, values: Array) -> _Family:
    """Among a smooth kernel and one for kinks, on the axes or along a ridge across them."""
    size, start = z.shape[1], _start(z)
    if start.given(z, values).amplitude < 1e4 * EXACT:
        return start
    found = [start.searched(z, values, roughness) for roughness in (0.0, 1.0)]

    def best() -> _Family:
        return max(found, key=lambda own: own.score(z, values))

    if size > 1 and len(z) > 4 * size:
        # The axes turn by what the plane leaves: a ridge need not run across the slope.
        terms = np.c_[np.ones(len(z)), z]
        rest = values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
        turned = best().turned(z, rest)
        found += [turned.searched(z, values, roughness, _TILTED) for roughness in (0.0, 1.0)]
    return best()


def _values(z: Array, betas: Array, origins: Array, power: float) -> Array:
    """Beyond reach, a value is what the others make of it if that lies beyond reach too. So the
    edge of such a region is no kink. The margin at the origin, which goes on there, helps."""
    known, values = np.isfinite(betas), to_value(betas.clip(-FARTHEST_INDEX, FARTHEST_INDEX), power)
    if z.shape[1] + 2 < known.sum() < len(known):
        terms = np.c_[np.ones(len(z)), z]
        news = origins - terms @ np.linalg.lstsq(terms[known], origins[known], rcond=None)[0]
        if news[known].std() > 0.01 * origins[known].std():
            z = np.c_[z, news / (origins[known].std() or 1.0)]
        rough = _start(z[known]).searched(z[known], values[known], 1.0)
        expected = rough.given(z[known], values[known]).mean(z)
        expected = np.clip(
            expected, *values.mean() + _FARTHEST * np.ptp(values) * np.array([-1, 1])
        )
        values = np.where(~known & ((expected < values) == (betas > 0)), expected, values)
    return values


def fitted(explored: Array, profiles: Array, threshold: float, flat: Array | None) -> Survey:
    """The survey that a `Guide` is made from. A kernel that is given, as `flat`, is kept."""
    t, (origins, betas, *_) = explored[:, : profiles.shape[1]], explored.T[profiles.shape[1] :]
    z, found = Coordinates(profiles)(t), []
    if flat is not None:
        values = _values(z, betas, origins, Kernel.of(flat).power)
        return {"explored": explored, "guide": values, "guide_kernel": flat}
    for power in (0.0, _POWER) if np.isinf(betas).any() else (0.0,):
        family = _likeliest(z, values := _values(z, betas, origins, power))
        process = family.given(z, values)
        pair = (to_level(own, power) for own in (values, process.left_out()[0]))
        error = abs(np.subtract(*(np.clip(own, -_TELLING, 3) for own in pair))).mean()
        smoothness, nugget = 1.5 if family.roughness else np.inf, process.factored.nugget
        kernel = Kernel(threshold, power, smoothness, nugget, family.planar, family.axes)
        found.append((error, values, kernel))
    _, values, kernel = min(found, key=lambda own: own[0])
    return {"explored": explored, "guide": values, "guide_kernel": kernel.flat()}
