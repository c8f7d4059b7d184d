"""The search for the likeliest kernel of several outputs.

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

#: The prior deviation of a log-scale, without which a few points are fitted with false certainty.
_SPREAD = 2.0
#: What each number of a ridge's direction must gain in log-likelihood, if it is fitted.
_TILT_COST = 1.0


@dataclass(frozen=True)
class Shape:
    """The numbers of a `LearnedKernel`. Each output has its own amplitude beside them.

    Attributes
    ----------
    kinds, coordinates
        As in `Features`. The trend takes every feature, and distances only the coordinates.
    levels
        Logarithms of: the features' typical inverse scale; the variance of the slopes of each kind
        of feature; the odds of roughness; the nugget.
    scales, slopes
        For each coordinate and for each feature, how far its logarithm lies from its level.
    ridges, steepness
        Unit columns along which the process varies besides, and the log of their inverse scales.
    tilts
        What is added to the first ridges, in steps of 0.2.
    gentle
        Whether it must be smooth, and bend only over several deviations of the inputs. The kernel
        of a mode is, or it would follow the kinks to other modes.
    """

    kinds: Array
    coordinates: Array
    levels: Array
    scales: Array
    slopes: Array
    ridges: Array
    steepness: Array
    tilts: Array
    gentle: bool = False

    @classmethod
    def first(cls, kinds: Array, coordinates: Array, slopes: tuple, scale: float) -> Shape:
        """Without a ridge. `scale` is relative to that of the prior."""
        size, none = len(coordinates), np.empty((len(coordinates), 0))
        levels = np.array([_usual_level(size) - np.log(scale), *slopes, -6.0, -18.0])
        return cls(kinds, coordinates, levels, np.zeros(size), 0.0 * kinds, none, np.empty(0), none)

    @classmethod
    def rough(cls, kinds: Array, coordinates: Array) -> Shape:
        """A plane with kinks in any direction."""
        shape = cls.first(kinds, coordinates, (-2, -4, -2), 1.5)
        shape.levels[4] = 16
        return shape

    def flat(self) -> Array:
        return np.r_[self.levels, self.scales, self.slopes, self.steepness, self.tilts.ravel()]

    def with_values(self, flat: Array) -> Shape:
        sizes = np.cumsum(
            [len(self.levels), len(self.scales), len(self.slopes), len(self.steepness)]
        )
        levels, scales, slopes, steepness, tilts = np.split(flat, sizes)
        tilts = tilts.reshape(self.tilts.shape)
        return replace(
            self, levels=levels, scales=scales, slopes=slopes, steepness=steepness, tilts=tilts
        )

    def along(self, ridges: Array, tilted: int = 0) -> Shape:
        """With other ridges, each as steep as the present kernel is in that direction."""
        steepness = np.linalg.norm(ridges.T @ self.kernel().axes[self.coordinates], axis=1)
        tilts = np.zeros((len(ridges), min(tilted, ridges.shape[1])))
        return replace(self, ridges=ridges, steepness=np.log(steepness).clip(-8, 1), tilts=tilts)

    def kernel(self) -> LearnedKernel:
        ridges = self.ridges.copy()
        ridges[:, : self.tilts.shape[1]] += 0.2 * self.tilts
        own = np.diag(np.exp(self.levels[0] + self.scales))
        precisions = np.r_[0, np.exp(-self.levels[1 + self.kinds] - self.slopes)]
        axes = np.zeros((len(self.kinds), len(own) + ridges.shape[1]))
        axes[self.coordinates] = np.hstack([own, ridges * np.exp(self.steepness)])
        return LearnedKernel(axes, expit(self.levels[4]), precisions, np.exp(self.levels[5]))

    def bounds(self) -> Array:
        levels = [(-9, 1), *[(-14, 26)] * 3, (-16, 5), (np.log(NUGGET), 0)]
        scale, steepness = (-6, 6), (-9, 1)
        if self.gentle:
            levels = [(-9, -2), *levels[1:4], (-16, -16), (-18, -18)]
            scale, steepness = (-6, 1), (-9, -1)
        own = [scale] * len(self.scales) + [(-12, 12)] * len(self.kinds)
        return np.array(
            levels + own + [steepness] * len(self.steepness) + [(-9, 9)] * self.tilts.size
        )

    def within_bounds(self) -> Shape:
        return self.with_values(np.clip(self.flat(), *self.bounds().T))

    def penalty(self) -> tuple[float, Array]:
        """Minus the logarithm of the prior, and its gradient."""
        centre = np.r_[_usual_level(len(self.scales)), 2, 2, 2, -4, -16]
        spread = np.array([_SPREAD, 8, 8, 8, 6, 12])
        levels, scales = (self.levels - centre) / spread, self.scales / _SPREAD
        steepness = (self.steepness - np.log(0.1)) / _SPREAD
        squares = levels @ levels + scales @ scales + steepness @ steepness + (self.tilts**2).sum()
        # Slopes have heavy tails: most inputs of a large model hardly matter, and a few do.
        tails = 1 + (self.slopes / (2 * _SPREAD)) ** 2
        gradient = np.r_[
            levels / spread,
            scales / _SPREAD,
            self.slopes / _SPREAD**2 / tails,
            steepness / _SPREAD,
            self.tilts.ravel(),
        ]
        return 0.5 * squares + 2 * np.log(tails).sum() + _TILT_COST * self.tilts.size, gradient


def _usual_level(features: int) -> float:
    """Among more features, distances grow and each matters less."""
    return -np.log(6 * max(features / 4, 1) ** 0.5)


def cost_and_gradient(shape: Shape, z: Array, y: Array, weights: Array) -> tuple[float, Array]:
    """Minus the log-posterior, in which each column of `y` counts with its weight."""
    kernel, size, total = shape.kernel(), len(shape.scales), weights.sum()
    turned, rough = z @ kernel.axes, kernel.roughness
    squares = square_distances(turned, turned)
    r = np.sqrt(3 * squares)
    smooth, decay = np.exp(-0.5 * squares), np.exp(-r)
    kinked = (1 + r) * decay - smooth
    matrix = Factored(smooth + rough * kinked, kernel.terms(z), kernel.precisions, kernel.nugget)
    coefficients, residual, variances = matrix.solve(y)
    cost = 0.5 * matrix.count * np.log(variances) @ weights + total * matrix.log_determinant

    # An output that is fitted to within rounding can gain nothing more.
    say = weights / variances * (variances > EXACT**2)
    dual = matrix.whiten.T @ residual * np.sqrt(say)
    by_entry = 0.5 * (total * matrix.inverse() - dual @ dual.T)
    pulls = by_entry * ((1 - rough) * smooth + 3 * rough * decay)
    np.fill_diagonal(pulls, 0)
    by_axis = 2 * z.T @ (pulls @ turned - pulls.sum(axis=1)[:, None] * turned)
    by_length = (by_axis * kernel.axes).sum(axis=0)
    second_moments = coefficients**2 @ say
    second_moments += total * (matrix.trend_root**2).sum(axis=1)
    by_slope = 0.5 * (total - kernel.precisions * second_moments)[1:]
    tilted = shape.tilts.shape[1]
    gradient = np.r_[
        by_length[:size].sum(),
        np.bincount(shape.kinds, by_slope, 3),
        (by_entry * kinked).sum() * rough * (1 - rough),
        np.trace(by_entry) * kernel.nugget,
        by_length[:size],
        by_slope,
        by_length[size:],
        (0.2 * by_axis[shape.coordinates, size:] * np.exp(shape.steepness))[:, :tilted].ravel(),
    ]
    penalty, slopes = shape.penalty()
    return cost + penalty, gradient + slopes


def likeliest(start: Shape, z: Array, y: Array, weights: Array, frozen: Array) -> Shape:
    """`frozen` marks the numbers of `Shape.flat` that stay as they are."""
    bounds = start.bounds()
    first = np.clip(start.flat(), *bounds.T)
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


def likeliest_given(kernel: GivenKernel, z: Array, y: Array, weights: Array) -> GivenKernel:
    """With the positive parameters that the user's model declares active, but for its amplitude."""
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
    cost(min(start, found.x, key=cost))
    return kernel
