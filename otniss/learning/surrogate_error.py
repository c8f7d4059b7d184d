"""Pf on a surrogate by importance sampling, and the error that the surrogate leaves in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr, softmax

from .._arrays import Array, effective_size, log_sum, resample
from ..densities.density import Density
from ..densities.weighted_sample import REALISATIONS
from ..kriging.system_surrogate import Surrogate
from ..sampling.design_points import MAX_RADIUS

#: From physical points, a column of scaled margins for each way to fail.
Branches = Callable[[Array], Array]
#: Largest number of branches that are followed at once.
MOST_BRANCHES = 32
#: Only points within this many standard deviations of the boundary count as uncertain. Further
#: out, small misclassification probabilities can sum to more than Pf, and no process is that well
#: calibrated.
BAND = 2.5
#: Factor on the error. Learning stops when the error happens to be small, and a surrogate's errors
#: have heavy tails. With this factor, intervals cover on generated problems.
_STOPPING_FACTOR = 1.3
#: The share of each step of the search for design points that is taken.
_DAMPINGS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.5, 0.4, 0.3, 0.3, 0.2)
#: Finite-difference step of that search, in the standard space.
_STEP = 0.05


def linearised(margins: Branches, density: Density) -> tuple[Array, Array]:
    """Each branch's reliability index and direction of failure, linearised at the origin."""
    steps = 0.5 * np.eye(density.dimension + 1, density.dimension, -1)
    values = margins(density.physical(steps))
    slopes = 2 * (values[1:] - values[0]).T
    sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)
    return values[0] / sizes, -slopes / sizes[:, None]


def design_points(
    margins: Branches, density: Density, u: Array, branches: Array
) -> tuple[Array, Array]:
    """Damped Hasofer-Lind steps from all rows of `u` at once, each on its own branch. It returns
    where they end, and the reliability index there, which includes any distance that is left."""
    size = density.dimension
    u = u.copy()
    betas = np.zeros(len(u))
    steps = _STEP * np.eye(size + 1, size, -1)
    rows = np.arange(len(u))
    for damping in _DAMPINGS:
        table = margins(density.physical((u[rows, None] + steps).reshape(-1, size)))
        values = table[np.arange(len(table)), branches[rows].repeat(size + 1)]
        values = values.reshape(len(rows), -1)
        slopes = (values[:, 1:] - values[:, :1]) / _STEP
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)
        directions = -slopes / sizes[:, None]
        left = np.clip(values[:, 0] / sizes, -100, 100)
        betas[rows] = np.linalg.norm(u[rows], axis=1) + np.maximum(left, 0)
        radii = np.clip((directions * u[rows]).sum(axis=1) + left, 0, MAX_RADIUS)
        moves = directions * radii[:, None] - u[rows]
        lengths = np.linalg.norm(moves, axis=1)
        u[rows] += moves * np.minimum(damping, 3 / (lengths + 1e-100))[:, None]
        if not len(rows := rows[lengths > 0.15]):
            break
    return u, betas


def _distinct_points(u: Array, betas: Array, most: int) -> Array:
    """The rows of the likeliest design points that lie apart."""
    gaps = cdist(u, u)
    kept: list[int] = []
    for row in np.argsort(betas):
        if len(kept) < most and (gaps[row, kept] > 0.8).all():
            kept.append(row)
    return np.array(kept)


def draw_mixture(
    centres: Array, shares: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Standard points from a mixture of normal distributions about these centres, a third of them
    wider; and the logarithm of each point's importance weight."""
    dimension = centres.shape[1]
    wide = 1 + 1.2 / dimension**0.5
    rows = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(size) + rng.random()) / size)
    scales = np.where(rng.random(size) < 1 / 3, wide, 1.0)
    u = centres[rng.permutation(rows)] + scales[:, None] * rng.standard_normal((size, dimension))
    u = u.clip(-MAX_RADIUS, MAX_RADIUS)
    squares = cdist(u, centres, "sqeuclidean")
    narrow = log_sum(-squares / 2, shares)
    broad = log_sum(-squares / 2 / wide**2, shares)
    mixture = np.logaddexp(narrow + np.log(2 / 3), broad - np.log(3) - dimension * np.log(wide))
    return u, -(u * u).sum(axis=1) / 2 - mixture - np.log(size)


class ImportanceSampler:
    """Samples a surrogate's failures in the standard space of a density: about the design points,
    and about the mean of the failures near each, which adapts as in the cross-entropy method."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density = density
        self._rng = rng
        self.design_points, self.betas = np.empty((0, density.dimension)), np.empty(0)
        self._means, self._masses = self.design_points, np.empty(0)

    def search(self, margins: Branches, starts: Array, from_origin: bool) -> None:
        """Find the design points from the last ones and from `starts`. If `from_origin`, also from
        widely spread failures, and from the origin on each likely branch."""
        density = self.density
        u = np.vstack([self.design_points, density.padded(starts[:, : density.inputs])])
        if from_origin:
            u = np.vstack([u, self._unexplained_failures(margins)])
        branches = margins(density.physical(u)).argmin(axis=1)
        if from_origin:
            betas, directions = linearised(margins, density)
            likely = np.argsort(betas)[:MOST_BRANCHES]
            likely = likely[betas[likely] <= max(2 * MAX_RADIUS, betas.min())]
            u = np.vstack([u, directions[likely] * betas[likely, None].clip(0, 3)])
            branches = np.r_[branches, likely]
        u, betas = design_points(margins, density, u, branches)
        rows = _distinct_points(u, betas, MOST_BRANCHES)
        self.design_points, self.betas = u[rows], betas[rows]

    def _unexplained_failures(self, margins: Branches) -> Array:
        """Of widely spread points, the innermost failures that lie behind no known design point."""
        size = self.density.dimension
        u = self._rng.standard_normal((1000, size)) * self._rng.uniform(1, 3.5, (1000, 1))
        u = u.clip(-9, 9)
        u = u[margins(self.density.physical(u)).min(axis=1) <= 0]
        u = u[np.argsort((u * u).sum(axis=1))]
        found = self.design_points
        for _ in range(8):
            u = u[(u @ found.T <= 0.9 * (found * found).sum(axis=1)).all(axis=1)]
            found = np.vstack([found, u[:1]])
        return found[len(self.design_points) :]

    def draw(self, mean: Callable[[Array], Array], size: int) -> tuple[Array, Array, float]:
        """Standard points, their log-weights, and the logarithm of the probability."""
        shares = softmax(np.maximum(log_ndtr(-self.betas), -200) / 2)
        shares = shares + 0.2 * (self.betas < self.betas[0] + 2.5) / len(shares)
        for _ in range(4 if self.betas[0] < MAX_RADIUS - 2 else 1):
            centres = np.vstack([self.design_points, self._means])
            weights = np.r_[shares / shares.sum(), self._masses]
            u, logs = draw_mixture(centres, weights / weights.sum(), size, self._rng)
            margins = mean(self.density.physical(u))
            # Where too few points fail, those that come nearest lead the way.
            rows = margins <= max(np.quantile(margins, 0.05), 0)
            terms = softmax(logs[rows])
            self._adapt(u[rows], terms)
            if effective_size(terms[margins[rows] <= 0]) > size / 25:
                break
        return u, logs, float(log_sum(logs[rows]))

    def _adapt(self, u: Array, weights: Array) -> None:
        """Move a centre to the weighted mean of the failures nearest to each design point."""
        nearest = cdist(u, self.design_points).argmin(axis=1)
        means, masses = [], []
        for index in np.unique(nearest):
            own = weights[nearest == index] + 1e-300
            anchor = self.design_points[index]
            # Among many inputs, the mean of a few points is mostly noise, so it is shrunk.
            count = effective_size(own)
            shrinkage = count / (count + u.shape[1] / 6)
            means.append(anchor + shrinkage * (own @ u[nearest == index] / own.sum() - anchor))
            masses.append(own.sum() ** 0.75)
        self._means = np.array(means)
        self._masses = 1.5 * np.array(masses) / np.sum(masses)


def normal_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return rng.standard_normal((count, len(root))) @ root


def failure_probabilities(scores: Array) -> Array:
    """For points whose predicted mean is `scores` standard deviations on the safe side."""
    return np.where(abs(scores) < BAND, ndtr(-scores), scores <= 0)


class SurrogateError:
    """Failure probabilities on a surrogate, with the errors that its posterior leaves in them.

    The points `x` have a row of `weights` for each probability, and `predictions` as from
    `Surrogate.predict`. A point whose mean lies z standard deviations from the threshold fails with
    the probability Φ(-z). To first order, an error of ε of them changes its indicator by φ(z) ε.

    Attributes
    ----------
    probabilities, errors
        Each probability, and its relative standard error.
    path_errors
        The absolute part of that error which `paths` give. The rest is a share of the correction
        that `shifted` makes.
    scores, shares
        The z of each point, and its weight over each probability.
    """

    def __init__(
        self, surrogate: Surrogate, x: Array, weights: Array, predictions: tuple[Array, ...]
    ) -> None:
        self.surrogate = surrogate
        self._owners, self._means, self._sigmas = predictions
        self.scores = scores = self._means / self._sigmas
        self.probabilities = weights @ failure_probabilities(scores)
        self.shares = weights / np.maximum(self.probabilities, 1e-300)[:, None]
        self._normal_densities = np.exp(-0.5 * scores.clip(-9, 9) ** 2) / 2.4 * (abs(scores) < BAND)
        self.errors = self.path_errors = self._corrections = np.zeros(len(weights))
        sensitivities = self.shares * self._normal_densities
        total = sensitivities.sum(axis=0)
        if not total.any():
            return
        # A few hundred resampled points stand for all in the correlation matrix.
        self._rows, counts = resample(total, np.random.default_rng(0))
        self._factors = counts * total.sum() / total[self._rows]
        sensitivities = sensitivities[:, self._rows] * self._factors
        self._correlations = surrogate.correlations(x[self._rows], self._owners[self._rows])
        variances = ((sensitivities @ self._correlations) * sensitivities).sum(axis=1)
        spreads = np.sqrt(np.maximum(variances, 0))
        self.path_errors = spreads * self.probabilities

        # The rest is relative to the posterior mean of Pf. An error that all points share raises
        # that mean, but not the median, to which the Pf of the mean surrogate is corrected.
        medians = (1 + spreads**2) ** -0.5
        plug_in = self.shares @ (scores <= 0)
        gaps = (medians - plug_in) * (self.probabilities > 0)
        # A blurred boundary gains less than twice what is uncertain on its failed side. Any more
        # comes from where no call has been, and only counts as error.
        uncertain = self.shares @ ((scores <= 0) * ndtr(scores))
        self._corrections = np.where(plug_in > 0.01, np.minimum(gaps, 2 * uncertain), gaps)
        corrected = plug_in + self._corrections
        withheld = np.log1p((gaps - self._corrections) / np.maximum(corrected, 1e-300))
        bias = abs(self._corrections) / 3 + withheld / 2
        self.errors = _STOPPING_FACTOR * np.hypot(spreads, bias)
        self.probabilities = self.probabilities * corrected

    def shifted(self, priorities: Array) -> Surrogate:
        """The surrogate whose mean gives the `probabilities`, on average by these `priorities`.

        The true boundary is rougher than that of the mean, which mostly adds to Pf. So each column
        is shifted by a multiple of its standard deviation.
        """
        weights = priorities @ self.shares
        correction = priorities @ self._corrections
        if abs(correction) <= 0.005 * priorities.sum():
            return self.surrogate
        likely = weights * failure_probabilities(self.scores) + 1e-300
        totals = np.bincount(self._owners, likely) + 1e-300
        sigmas = np.exp(np.bincount(self._owners, likely * np.log(self._sigmas)) / totals)
        levels = self._means / sigmas[self._owners]
        order = np.argsort(levels)
        wanted = weights @ (self.scores <= 0) + correction
        level = np.clip(np.interp(wanted, np.cumsum(weights[order]), levels[order]), -1, BAND)
        columns = np.flatnonzero(totals > 1e-6)
        shifts = zip(self.surrogate.columns[columns].tolist(), level * sigmas[columns])
        return replace(self.surrogate, shifts=dict(shifts))

    def risks(self, priorities: Array) -> Array:
        """Each point's misclassification risk, summed over the probabilities by `priorities`."""
        # A surrogate that is sure of every point is still tried at those it is least sure of.
        width = max(float(np.quantile(abs(self.scores), 0.03)), 1.0)
        near = ndtr(-abs(self.scores) / width) * (abs(self.scores) < BAND * width)
        return priorities @ self.shares * near

    def paths(self, rng: np.random.Generator) -> tuple[Array, Array, Array] | None:
        """Draws of the posterior: the rows of uncertain points, a factor on the weight of each, and
        the change of their indicators in each draw. None if no point is uncertain."""
        if not self.path_errors.any():
            return None
        errors = normal_draws(self._correlations, REALISATIONS, rng)
        return self._rows, self._factors, errors * self._normal_densities[self._rows]
