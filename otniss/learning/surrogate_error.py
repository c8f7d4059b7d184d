"""An importance sample on a surrogate, and the error that the surrogate leaves in Pf."""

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
from ..sampling.design_points import FARTHEST

#: From physical points, a column of scaled margins for each way to fail.
Branches = Callable[[Array], Array]
#: The most ways to fail that are followed at once.
MOST_BRANCHES = 32


def linearised(margins: Branches, density: Density) -> tuple[Array, Array]:
    """Each branch's reliability index from its slopes at the origin; and its way to failure."""
    steps = 0.5 * np.eye(density.dimension + 1, density.dimension, -1)
    values = margins(density.physical(steps))
    slopes = 2 * (values[1:] - values[0]).T
    sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)
    return values[0] / sizes, -slopes / sizes[:, None]


def design_points(margins: Branches, density: Density, u: Array, own: Array) -> tuple[Array, Array]:
    """Damped steps of Hasofer and Lind from each row of `u`, on its `own` branch. It returns where
    they end, and the reliability index there, which counts any way that is left to go."""
    size, u, betas = density.dimension, u.copy(), np.zeros(len(u))
    steps, rows = 0.05 * np.eye(size + 1, size, -1), np.arange(len(u))
    for damping in (0.9, 0.8, 0.7, 0.6, 0.5, 0.5, 0.4, 0.3, 0.3, 0.2):
        table = margins(density.physical((u[rows, None] + steps).reshape(-1, size)))
        values = table[np.arange(len(table)), own[rows].repeat(size + 1)].reshape(len(rows), -1)
        slopes = (values[:, 1:] - values[:, :1]) / 0.05
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)
        ways, left = -slopes / sizes[:, None], np.clip(values[:, 0] / sizes, -100, 100)
        betas[rows] = np.linalg.norm(u[rows], axis=1) + np.maximum(left, 0)
        moves = ways * np.clip((ways * u[rows]).sum(axis=1) + left, 0, FARTHEST)[:, None] - u[rows]
        lengths = np.linalg.norm(moves, axis=1)
        u[rows] += moves * np.minimum(damping, 3 / (lengths + 1e-100))[:, None]
        if not len(rows := rows[lengths > 0.15]):
            break
    return u, betas


def distinct_points(u: Array, betas: Array, most: int) -> Array:
    """The rows of the likeliest that lie apart."""
    gaps, kept = cdist(u, u), list[int]()
    for row in np.argsort(betas):
        if len(kept) < most and (gaps[row, kept] > 0.8).all():
            kept.append(row)
    return np.array(kept)


def drawn(
    centres: Array, shares: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points from normal laws about these centres, of which a third are wider; and the logarithm of
    each point's coefficient."""
    dimension, wide = centres.shape[1], 1 + 1.2 / centres.shape[1] ** 0.5
    rows = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(size) + rng.random()) / size)
    scales = np.where(rng.random(size) < 1 / 3, wide, 1.0)
    u = centres[rng.permutation(rows)] + scales[:, None] * rng.standard_normal((size, dimension))
    u = u.clip(-FARTHEST, FARTHEST)
    squares = cdist(u, centres, "sqeuclidean")
    narrow, broad = log_sum(-squares / 2, shares), log_sum(-squares / 2 / wide**2, shares)
    mixture = np.logaddexp(narrow + np.log(2 / 3), broad - np.log(3) - dimension * np.log(wide))
    return u, -(u * u).sum(axis=1) / 2 - mixture - np.log(size)


class Population:
    """In the standard space of a density. It is drawn about the design points, and about the mean
    of the failures near each, which follows any shape as the cross-entropy method does."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self._rng = density, rng
        self.design_points, self.betas = np.empty((0, density.dimension)), np.empty(0)
        self._means, self._masses = self.design_points, np.empty(0)

    def search(self, margins: Branches, leads: Array, from_origin: bool) -> None:
        """From the last design points, from `leads`, and perhaps for each likely branch."""
        density = self.density
        u = np.vstack([self.design_points, density.padded(leads[:, : density.inputs])])
        if from_origin:
            u = np.vstack([u, self._strays(margins)])
        own = margins(density.physical(u)).argmin(axis=1)
        if from_origin:
            betas, ways = linearised(margins, density)
            likely = np.argsort(betas)[:MOST_BRANCHES]
            likely = likely[betas[likely] <= max(2 * FARTHEST, betas.min())]
            u = np.vstack([u, ways[likely] * betas[likely, None].clip(0, 3)])
            own = np.r_[own, likely]
        u, betas = design_points(margins, density, u, own)
        rows = distinct_points(u, betas, MOST_BRANCHES)
        self.design_points, self.betas = u[rows], betas[rows]

    def _strays(self, margins: Branches) -> Array:
        """Of widely spread points, the innermost failures that lie behind no known design point."""
        size = self.density.dimension
        u = self._rng.standard_normal((1000, size)) * self._rng.uniform(1, 3.5, (1000, 1))
        u = u.clip(-9, 9)
        u = u[margins(self.density.physical(u)).min(axis=1) <= 0]
        u, found = u[np.argsort((u * u).sum(axis=1))], self.design_points
        for _ in range(8):
            u = u[(u @ found.T <= 0.9 * (found * found).sum(axis=1)).all(axis=1)]
            found = np.vstack([found, u[:1]])
        return found[len(self.design_points) :]

    def draw(self, mean: Callable[[Array], Array], size: int) -> tuple[Array, Array, float]:
        """Standard points, their log-coefficients, and the logarithm of the probability."""
        shares = softmax(np.maximum(log_ndtr(-self.betas), -200) / 2)
        shares = shares + 0.2 * (self.betas < self.betas[0] + 2.5) / len(shares)
        for _ in range(4 if self.betas[0] < FARTHEST - 2 else 1):
            centres = np.vstack([self.design_points, self._means])
            weights = np.r_[shares / shares.sum(), self._masses]
            u, logs = drawn(centres, weights / weights.sum(), size, self._rng)
            margins = mean(self.density.physical(u))
            # Where too few points fail, those that come nearest lead the way.
            rows = margins <= max(np.quantile(margins, 0.05), 0)
            terms = softmax(logs[rows])
            self._adapt(u[rows], terms)
            if effective_size(terms[margins[rows] <= 0]) > size / 25:
                break
        return u, logs, float(log_sum(logs[rows]))

    def _adapt(self, u: Array, weights: Array) -> None:
        nearest, means, masses = cdist(u, self.design_points).argmin(axis=1), [], []
        for index in np.unique(nearest):
            own, anchor = weights[nearest == index] + 1e-300, self.design_points[index]
            # Among many inputs, the mean of a few points is mostly noise.
            trust = (count := effective_size(own)) / (count + u.shape[1] / 6)
            means.append(anchor + trust * (own @ u[nearest == index] / own.sum() - anchor))
            masses.append(own.sum() ** 0.75)
        self._means, self._masses = np.array(means), 1.5 * np.array(masses) / np.sum(masses)


#: Only points within so many deviations of the boundary count as uncertain. Far from it, small
#: chances of a wrong sign at likely inputs could add up to more than Pf, and no process is that
#: well calibrated.
BAND = 2.5
#: Learning stops when the error happens to be small, and a surrogate's errors have heavy tails. On
#: generated problems, intervals cover if they take the error so many times.
_AT_THE_STOP = 1.3


def normal_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return rng.standard_normal((count, len(root))) @ root


def failure_chances(scores: Array) -> Array:
    """Of points whose predictions lie so many deviations on the safe side."""
    return np.where(abs(scores) < BAND, ndtr(-scores), scores <= 0)


class SurrogateError:
    """For weighted points `x`, with a row of `weights` for each probability.

    A point whose prediction lies z deviations from the threshold fails with the chance Φ(-z). To
    first order, an error of ε deviations changes its indicator by φ(z) ε.

    Attributes
    ----------
    probabilities, errors
        Each probability, and its relative standard error.
    deviations
        The part of that error which `paths` have, as a probability. The rest is a share of what
        `shifted` adds.
    """

    def __init__(
        self, surrogate: Surrogate, x: Array, weights: Array, predictions: tuple[Array, ...]
    ) -> None:
        self.surrogate = surrogate
        self._owners, self._means, self._sigmas = predictions
        self.scores = scores = self._means / self._sigmas
        self.probabilities = weights @ failure_chances(scores)
        self.shares = weights / np.maximum(self.probabilities, 1e-300)[:, None]
        self._densities = np.exp(-0.5 * scores.clip(-9, 9) ** 2) / 2.4 * (abs(scores) < BAND)
        self.errors = self.deviations = self._gains = np.zeros(len(weights))
        pulls = self.shares * self._densities
        if not (total := pulls.sum(axis=0)).any():
            return
        self._rows, counts = resample(total, np.random.default_rng(0))
        self._factors = counts * total.sum() / total[self._rows]
        pulls = pulls[:, self._rows] * self._factors
        self._correlations = surrogate.correlations(x[self._rows], self._owners[self._rows])
        spreads = np.sqrt(np.maximum(((pulls @ self._correlations) * pulls).sum(axis=1), 0))
        self.deviations = spreads * self.probabilities
        # An error that all points share raises the mean of Pf, but not its median.
        medians = (1 + spreads**2) ** -0.5
        plain = self.shares @ (scores <= 0)
        gains = (medians - plain) * (self.probabilities > 0)
        # A blurred boundary gains less than twice what is uncertain on its failed side. Any more
        # comes from where no call has been, and only counts as error.
        uncertain = self.shares @ ((scores <= 0) * ndtr(scores))
        self._gains = np.where(plain > 0.01, np.minimum(gains, 2 * uncertain), gains)
        kept = plain + self._gains
        withheld = np.log1p((gains - self._gains) / np.maximum(kept, 1e-300))
        self.errors = _AT_THE_STOP * np.hypot(spreads, abs(self._gains) / 3 + withheld / 2)
        self.probabilities = self.probabilities * kept

    def shifted(self, stress: Array) -> Surrogate:
        """The true boundary is rougher than that of the mean, which mostly adds to Pf. This moves
        each column in step with its deviation, until it gives the `probabilities` on average."""
        weights, gain = stress @ self.shares, stress @ self._gains
        if abs(gain) <= 0.005 * stress.sum():
            return self.surrogate
        likely = weights * failure_chances(self.scores) + 1e-300
        totals = np.bincount(self._owners, likely) + 1e-300
        sigmas = np.exp(np.bincount(self._owners, likely * np.log(self._sigmas)) / totals)
        order = np.argsort(levels := self._means / sigmas[self._owners])
        wanted = weights @ (self.scores <= 0) + gain
        level = np.clip(np.interp(wanted, np.cumsum(weights[order]), levels[order]), -1, BAND)
        columns = np.flatnonzero(totals > 1e-6)
        shifts = zip(self.surrogate.columns[columns].tolist(), level * sigmas[columns])
        return replace(self.surrogate, shifts=dict(shifts))

    def risks(self, stress: Array) -> Array:
        """What a call at each point might remove, if each probability counts with its `stress`."""
        # A surrogate that is sure of every point is still tried at those it is least sure of.
        width = max(float(np.quantile(abs(self.scores), 0.03)), 1.0)
        near = ndtr(-abs(self.scores) / width) * (abs(self.scores) < BAND * width)
        return stress @ self.shares * near

    def paths(self, rng: np.random.Generator) -> tuple[Array, Array, Array] | None:
        """Rows of uncertain points, a factor on the weight of each, and how each of some random
        errors of the surrogate changes their indicators."""
        if not self.deviations.any():
            return None
        changes = normal_draws(self._correlations, REALISATIONS, rng) * self._densities[self._rows]
        return self._rows, self._factors, changes
