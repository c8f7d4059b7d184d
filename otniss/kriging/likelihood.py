"""The hyperparameters of a kernel, and their maximum a posteriori estimate for several outputs.

OpenTURNS' own likelihood has no gradient, which makes a fit several times slower, and changes its
meaning with global settings of the ResourceMap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import openturns as ot
from scipy.optimize import minimize
from scipy.special import expit

from .._arrays import Array
from .gaussian_process import (
    EXACT,
    NUGGET,
    Factored,
    GivenKernel,
    LearnedKernel,
    factored,
    square_distances,
)

#: Prior standard deviation of a log length scale. Without it, a few points are overfitted.
_PRIOR_STD = 2.0
#: Log-likelihood penalty for each fitted component of a ridge's direction.
_TILT_COST = 1.0
#: Change of a ridge's direction for each unit of tilt.
_TILT_STEP = 0.2

#: Position in `Hyperparameters.levels` of the log of the typical inverse length scale.
INVERSE_SCALE = 0
#: Positions of the log-variances of the slopes, one for each kind of feature.
SLOPE_VARIANCES = slice(1, 4)
#: Position of the log-odds of the kernel's roughness.
ROUGHNESS = 4
#: Position of the log of the nugget.
LOG_NUGGET = 5


@dataclass(frozen=True)
class Hyperparameters:
    """The parameters of a `LearnedKernel`. Each output has its own amplitude beside them.

    Attributes
    ----------
    kinds, coordinates
        As in `Features`. The trend takes every feature, and distances only the coordinates.
    levels
        The six parameters that all features share; see `INVERSE_SCALE` and the positions after it.
    scales, slopes
        How far each coordinate's log inverse scale, and each feature's log slope variance, lie from
        their level.
    ridges, ridge_scales
        Unit columns: further directions in which distance is measured, as in an active subspace.
        And the logs of their inverse length scales.
    tilts
        What is added to the first ridges, in units of `_TILT_STEP`.
    smooth_only
        Whether the kernel must be smooth, with length scales of several standard deviations. That
        of a failure mode is, or it would follow the kinks to other modes.
    """

    kinds: Array
    coordinates: Array
    levels: Array
    scales: Array
    slopes: Array
    ridges: Array
    ridge_scales: Array
    tilts: Array
    smooth_only: bool = False

    @classmethod
    def initial(
        cls, kinds: Array, coordinates: Array, slopes: tuple, scale: float
    ) -> Hyperparameters:
        """A start without ridges. The length `scale` is relative to that of the prior."""
        size = len(coordinates)
        levels = np.array([_prior_level(size) - np.log(scale), *slopes, -6.0, -18.0])
        none = np.empty((size, 0))
        return cls(kinds, coordinates, levels, np.zeros(size), 0.0 * kinds, none, np.empty(0), none)

    @classmethod
    def rough(cls, kinds: Array, coordinates: Array) -> Hyperparameters:
        """A linear trend plus a Matérn process, which allows kinks in any direction."""
        parameters = cls.initial(kinds, coordinates, (-2, -4, -2), 1.5)
        parameters.levels[ROUGHNESS] = 16
        return parameters

    def vector(self) -> Array:
        return np.r_[self.levels, self.scales, self.slopes, self.ridge_scales, self.tilts.ravel()]

    def with_values(self, vector: Array) -> Hyperparameters:
        sizes = np.cumsum(
            [len(self.levels), len(self.scales), len(self.slopes), len(self.ridge_scales)]
        )
        levels, scales, slopes, ridge_scales, tilts = np.split(vector, sizes)
        tilts = tilts.reshape(self.tilts.shape)
        return replace(
            self,
            levels=levels,
            scales=scales,
            slopes=slopes,
            ridge_scales=ridge_scales,
            tilts=tilts,
        )

    def with_ridges(self, ridges: Array, tilted: int = 0) -> Hyperparameters:
        """Each ridge starts at the present length scale in its direction. The directions of the
        first `tilted` ones are free."""
        inverse = np.linalg.norm(ridges.T @ self.kernel().axes[self.coordinates], axis=1)
        tilts = np.zeros((len(ridges), min(tilted, ridges.shape[1])))
        return replace(self, ridges=ridges, ridge_scales=np.log(inverse).clip(-8, 1), tilts=tilts)

    def kernel(self) -> LearnedKernel:
        ridges = self.ridges.copy()
        ridges[:, : self.tilts.shape[1]] += _TILT_STEP * self.tilts
        own = np.diag(np.exp(self.levels[INVERSE_SCALE] + self.scales))
        precisions = np.r_[0, np.exp(-self.levels[SLOPE_VARIANCES][self.kinds] - self.slopes)]
        axes = np.zeros((len(self.kinds), len(own) + ridges.shape[1]))
        axes[self.coordinates] = np.hstack([own, ridges * np.exp(self.ridge_scales)])
        roughness = expit(self.levels[ROUGHNESS])
        return LearnedKernel(axes, roughness, precisions, np.exp(self.levels[LOG_NUGGET]))

    def bounds(self) -> Array:
        """The least and the greatest value of each entry of `vector`."""
        slopes = [(-14, 26)] * 3
        if self.smooth_only:
            rows: list[tuple] = [(-9, -2), *slopes, (-16, -16), (-18, -18)]
        else:
            rows = [(-9, 1), *slopes, (-16, 5), (np.log(NUGGET), 0)]
        rows += [(-6, 1 if self.smooth_only else 6)] * len(self.scales)
        rows += [(-12, 12)] * len(self.slopes)
        rows += [(-9, -1 if self.smooth_only else 1)] * len(self.ridge_scales)
        rows += [(-9, 9)] * self.tilts.size
        return np.array(rows)

    def within_bounds(self) -> Hyperparameters:
        return self.with_values(np.clip(self.vector(), *self.bounds().T))

    def penalty(self) -> tuple[float, Array]:
        """Minus the logarithm of the prior, and its gradient."""
        centre = np.r_[_prior_level(len(self.scales)), 2, 2, 2, -4, -16]
        spread = np.array([_PRIOR_STD, 8, 8, 8, 6, 12])
        levels = (self.levels - centre) / spread
        scales = self.scales / _PRIOR_STD
        ridge_scales = (self.ridge_scales - np.log(0.1)) / _PRIOR_STD
        squares = (
            levels @ levels + scales @ scales + ridge_scales @ ridge_scales + (self.tilts**2).sum()
        )
        # Slopes have heavy tails: most inputs of a large model hardly matter, and a few do.
        tails = 1 + (self.slopes / (2 * _PRIOR_STD)) ** 2
        gradient = np.r_[
            levels / spread,
            scales / _PRIOR_STD,
            self.slopes / _PRIOR_STD**2 / tails,
            ridge_scales / _PRIOR_STD,
            self.tilts.ravel(),
        ]
        return 0.5 * squares + 2 * np.log(tails).sum() + _TILT_COST * self.tilts.size, gradient


def _prior_level(features: int) -> float:
    """The prior log inverse scale. Among more features, distances grow and each matters less."""
    return -np.log(6 * max(features / 4, 1) ** 0.5)


def cost_and_gradient(
    parameters: Hyperparameters, z: Array, y: Array, weights: Array
) -> tuple[float, Array]:
    """Minus the log-posterior, and its gradient. Each column of `y` counts with its weight."""
    kernel = parameters.kernel()
    rough = kernel.roughness
    total = weights.sum()
    projected = z @ kernel.axes
    squares = square_distances(projected, projected)
    r = np.sqrt(3 * squares)
    smooth = np.exp(-0.5 * squares)
    decay = np.exp(-r)
    kinked = (1 + r) * decay - smooth
    matrix = Factored(smooth + rough * kinked, kernel.terms(z), kernel.precisions, kernel.nugget)
    coefficients, residual, variances = matrix.solve(y)
    cost = 0.5 * matrix.count * np.log(variances) @ weights + total * matrix.log_determinant

    # Each `by_...` is a derivative of the cost. `by_entry` is that by the correlation matrix.
    # An output that is fitted to within rounding can gain nothing more.
    influence = weights / variances * (variances > EXACT**2)
    dual = matrix.whiten.T @ residual * np.sqrt(influence)
    by_entry = 0.5 * (total * matrix.inverse() - dual @ dual.T)
    by_distance = by_entry * ((1 - rough) * smooth + 3 * rough * decay)
    np.fill_diagonal(by_distance, 0)
    by_axis = 2 * z.T @ (by_distance @ projected - by_distance.sum(axis=1)[:, None] * projected)
    by_length = (by_axis * kernel.axes).sum(axis=0)
    second_moments = coefficients**2 @ influence
    second_moments += total * (matrix.trend_root**2).sum(axis=1)
    by_slope = 0.5 * (total - kernel.precisions * second_moments)[1:]
    size = len(parameters.scales)
    by_tilt = _TILT_STEP * by_axis[parameters.coordinates, size:] * np.exp(parameters.ridge_scales)
    gradient = np.r_[
        by_length[:size].sum(),
        np.bincount(parameters.kinds, by_slope, 3),
        (by_entry * kinked).sum() * rough * (1 - rough),
        np.trace(by_entry) * kernel.nugget,
        by_length[:size],
        by_slope,
        by_length[size:],
        by_tilt[:, : parameters.tilts.shape[1]].ravel(),
    ]
    penalty, slopes = parameters.penalty()
    return cost + penalty, gradient + slopes


def optimise(
    start: Hyperparameters, z: Array, y: Array, weights: Array, frozen: Array
) -> Hyperparameters:
    """A few steps of L-BFGS-B on the log-posterior. `frozen` marks the entries that stay."""
    bounds = start.bounds()
    first = np.clip(start.vector(), *bounds.T)
    bounds[frozen] = first[frozen, None]
    # The first levels act on every feature, and the last ones have far to go.
    steps = np.r_[0.5, 2, 2, 2, 3, 4, np.ones(len(first) - 6)]

    def cost(values: Array) -> tuple[float, Array]:
        value, gradient = cost_and_gradient(start.with_values(values * steps), z, y, weights)
        # The first step is as long as the gradient.
        return value / len(z), gradient * steps / len(z)

    options = {"maxiter": 35, "maxfun": 45, "maxls": 6, "ftol": 1e-4, "gtol": 0.03 / len(z)}
    found = minimize(
        cost,
        first / steps,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds / steps[:, None],
        options=options,
    )
    return start.with_values(found.x * steps)


def optimise_given(kernel: GivenKernel, z: Array, y: Array, weights: Array) -> GivenKernel:
    """The user's kernel with its active, positive parameters fitted, but for the amplitude."""
    kernel = GivenKernel(ot.CovarianceModel(kernel.covariance), kernel.basis)
    values = np.array(kernel.covariance.getParameter())
    names = list(kernel.covariance.getParameterDescription())
    estimated = [i for i, name in enumerate(names) if values[i] > 0 and "amplitude" not in name]
    if not estimated:
        return kernel

    def cost(logs: Array) -> float:
        values[estimated] = np.exp(logs)
        try:
            kernel.covariance.setParameter(values.tolist())
        except (TypeError, ValueError):  # How OpenTURNS refuses a value, such as a power over 2.
            return 1e8
        return -float(factored(kernel, z).log_likelihood(y) @ weights)

    start = np.log(values[estimated])
    bounds = np.log([(NUGGET, 1.0) if "nugget" in names[i] else (0.01, 100.0) for i in estimated])
    bounds = np.c_[np.minimum(bounds[:, 0], start), np.maximum(bounds[:, 1], start)]
    options = {"maxiter": 25, "maxls": 8, "ftol": 1e-4, "gtol": 0.02, "eps": 1e-2}
    found = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)
    cost(min(start, found.x, key=cost))  # This leaves the better values in the kernel.
    return kernel
