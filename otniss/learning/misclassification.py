"""The doubt: how far the points that the surrogate may misclassify could move Pf."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .._arrays import log_sum, resample
from .._typing import Array
from ..densities.doubt import REALISATIONS
from ..densities.weighted import WeightedSample
from ..estimation.quantity import Quantity
from ..estimation.rival_search import search_of
from ..estimation.weights import Weights
from ..kriging.surrogate import credence
from ..kriging.system import AnySurrogate
from ..laws.structure import Structure

#: Learning stops when its doubt happens to be small, and a surrogate's errors have heavy tails. On
#: generated problems, intervals cover if they take the doubt so many times.
AT_THE_STOP = 1.8


def _normal_density(scores: Array) -> Array:
    return np.exp(-0.5 * np.minimum(abs(scores), 40) ** 2) / np.sqrt(2 * np.pi)


def _correlations(surrogate: AnySurrogate, x: Array) -> Array:
    covariance = surrogate.covariance(x)
    deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-100))
    correlations = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(correlations, 1)
    return correlations


def normal_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return rng.standard_normal((count, len(root))) @ root


def votes(candidates: Sequence[AnySurrogate]) -> Array:
    """The candidate that each posterior path is drawn from."""
    shares = (np.arange(REALISATIONS) + 0.5) / REALISATIONS
    return np.searchsorted(np.cumsum(credence(candidates))[:-1], shares)


class Misclassification:
    """A pool of points that may fail, judged at the corners of the box and at both bounds.

    The first candidate classifies the points, and each has a say in how far that errs. A point
    whose prediction lies z deviations from the threshold fails with the chance Φ(-z); and to first
    order, an error of ε deviations changes its indicator by φ(z) ε.

    Attributes
    ----------
    ratio
        The root mean square error of Pf, over Pf, where that is worst.
    risks
        Each point's part in that, counting most where it is worst.
    """

    def __init__(
        self, structure: Structure, pool: WeightedSample, candidates: Sequence[AnySurrogate]
    ) -> None:
        self.structure, self.pool, self.surrogate = structure, pool, candidates[0]
        self._candidates, says = candidates, credence(candidates)
        self._scores = np.array([np.divide(*own.predict(pool.points)) for own in candidates])
        self.failed = failed = self._scores[0] <= 0
        seen = Weights(structure.blocks, pool.take(failed) if failed.any() else pool)
        extremes = search_of(structure, seen, log_sum).rough_extremes()
        self.thetas = np.vstack([extremes, structure.space.probes(16)])
        weights = np.exp(Weights(structure.blocks, pool).at(self.thetas))
        self.probabilities = weights @ failed
        self.bounds, chances = self.probabilities[:2], says @ self._chances(1.0)
        sizes = np.maximum(self.probabilities + weights @ chances, 1e-300)
        self.shares = weights / sizes[:, None]
        errors = np.sqrt(says @ [self._square_errors(index) for index in range(len(says))])
        self._ratios = errors / np.maximum(self.probabilities / sizes, 1e-12)
        self.ratio = float(self._ratios.max())
        # A surrogate that is sure of every point is still tried at those it is least sure of.
        widening = max(float(np.quantile(abs(self._scores[0]), 0.03)), 1)
        stress = (errors + 1e-100) / (errors + 1e-100).max()
        self.risks = stress**2 @ self.shares * (says @ self._chances(widening))

    def _chances(self, widening: float) -> Array:
        """For each candidate, that each point is misclassified."""
        return ndtr(np.where(self.failed, self._scores, -self._scores) / widening)

    def _square_errors(self, index: int) -> Array:
        scores = self._scores[index]
        squares = (self.shares @ (ndtr(-scores) - self.failed)) ** 2
        pulls = self.shares * _normal_density(scores)
        if (total := pulls.sum(axis=0)).sum() > 1e-6:
            rows, shares = resample(total, np.random.default_rng(0))
            pulls = pulls[:, rows] * shares * total.sum() / total[rows]
            correlations = _correlations(self._candidates[index], self.pool.points[rows])
            squares += np.maximum(((pulls @ correlations) * pulls).sum(axis=1), 0)
        return squares

    def doubtful(self) -> tuple[Array, Array]:
        """Points that stand for the doubt, and the share of each."""
        rows, shares = resample(self.risks + 1e-300, np.random.default_rng(0))
        return self.pool.points[rows], shares

    def typical(self, theta: Array) -> Array:
        """The likeliest of some failed points at θ, as a row."""
        failed, structure = self.pool.take(self.failed), self.structure
        logs = Weights(structure.blocks, failed).at(theta[None])[0]
        x = failed.points[resample(np.exp(logs - logs.max()), np.random.default_rng(0))[0]]
        return x[[np.argmax(structure.log_density(x, theta[None])[0] + structure.log_precise(x))]]

    def located(self) -> Misclassification:
        """The same at physical points, which is where calls go."""
        twin = copy.copy(self)
        twin.pool = replace(self.pool, points=self.surrogate.physical(self.pool.points))
        twin.surrogate = self.surrogate.plain
        return twin

    def bands(self) -> Array:
        """About the 95 % half-width of the logarithm of each bound: the doubt, and the pool's own
        sampling error."""
        quantity = Quantity(self.structure.blocks, self.pool.take(self.failed))
        errors = quantity.standard_error(quantity.weights.at(self.thetas[:2]))
        return np.log1p(2 * np.hypot(errors / np.maximum(self.bounds, 1e-300), self._ratios[:2]))

    def realisations(self, rng: np.random.Generator) -> tuple[WeightedSample, Array] | None:
        """Doubtful points, and how each posterior path changes their indicator, a path a row.

        Only the spread of the paths reaches an error bar, so a bias takes either sign in turn.
        """
        biases, pulls = ndtr(-self._scores) - self.failed, _normal_density(self._scores)
        risks = self.shares.sum(axis=0) * (credence(self._candidates) @ (abs(biases) + pulls))
        if not risks.any():
            return None
        rows, shares = resample(risks, rng)
        points = self.pool.take(rows).scaled(np.log(shares * risks.sum() / risks[rows]))
        voters = votes(self._candidates)
        changes = biases[voters][:, rows] * (-1) ** np.arange(REALISATIONS)[:, None]
        for index in np.unique(voters):
            correlations = _correlations(self._candidates[index], points.points)
            draws = normal_draws(correlations, int((voters == index).sum()), rng)
            changes[voters == index] += draws * pulls[index, rows]
        return points, AT_THE_STOP * rng.permutation(changes)
