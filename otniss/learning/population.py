"""An importance sample of the inputs at which a surrogate fails, or nearly does."""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, softmax

from .._arrays import effective_size, log_sum
from .._typing import Array
from ..densities.density import Density
from ..samplers.design_points.descent import FARTHEST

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
