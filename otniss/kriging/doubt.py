"""The probability that the surrogate may misclassify, and its share of every error bar."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..inputs.structure import Structure
from ..results.search import Search
from ..results.weights import Weights, log_sum
from ..sampling.weighted import WeightedSample, added
from .criteria import misclassification
from .fitting import Surrogate

REALISATIONS = 32
_POINTS = 300


def resample(stakes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Systematic resampling: distinct rows, and each one's share of the draws."""
    edges = np.cumsum(stakes) / stakes.sum()
    rows = np.searchsorted(edges[:-1], (np.arange(_POINTS) + rng.random()) / _POINTS, side="right")
    rows, counts = np.unique(rows, return_counts=True)
    return rows, counts / _POINTS


class Doubt:
    """A pool of points that may fail, judged by a surrogate at the corners and both bounds.

    Attributes
    ----------
    ratio
        The expected misclassified probability over Pf, where that is worst.
    stakes
        Each point's part in that, counting most where it is worst.
    """

    def __init__(
        self,
        structure: Structure,
        pool: WeightedSample,
        surrogate: Surrogate,
        widening: float = 1.0,
    ) -> None:
        self.pool, self.surrogate, self._widening = pool, surrogate, widening
        self.mean, self.sigma = surrogate.predict(pool.points)
        self._chances = misclassification(self.mean, widening * self.sigma)
        failed, space = self.mean <= 0, structure.space
        seen = Weights(structure.blocks, pool.take(failed) if failed.any() else pool)
        search = Search(seen, log_sum, space.low, space.high, None, structure.rough)
        self.thetas = np.vstack([search.rough_extremes(), space.probes(16)])
        weights = np.exp(Weights(structure.blocks, pool).at(self.thetas))
        probabilities, doubts = weights @ failed, weights @ self._chances
        self.bounds = probabilities[:2]
        self._shares = weights / np.maximum(probabilities + doubts, 1e-300)[:, None]
        ratios = doubts / np.maximum(probabilities + doubts, 1e-300)
        self.ratio = float(ratios.max() / max(1 - ratios.max(), 1e-12))
        self.stakes = (ratios / max(ratios.max(), 1e-300)) ** 2 @ self._shares * self._chances

    def realisations(self, rng: np.random.Generator) -> tuple[WeightedSample, Array] | None:
        """Doubtful points, and how each posterior path changes their indicator, a path a row."""
        stakes = self._shares.sum(axis=0) * np.sqrt(self._chances)
        if not stakes.any():
            return None
        rows, shares = resample(stakes, rng)
        points = self.pool.take(rows).scaled(np.log(shares * stakes.sum() / stakes[rows]))
        covariance = self.surrogate.process.posterior_covariance(
            self.surrogate.inputs(points.points)
        )
        variances, axes = np.linalg.eigh(covariance)
        noise = rng.standard_normal((REALISATIONS, len(rows))) * np.sqrt(np.maximum(variances, 0))
        paths = self.mean[rows] + self._widening * noise @ axes.T
        return points, 1.0 * (paths <= 0) - (self.mean[rows] <= 0)


def with_doubt(sample: WeightedSample, points: WeightedSample, changes: Array) -> WeightedSample:
    """Give each unit what one posterior path would change.

    The changes are centred, so that no estimate moves, and scaled so that the spread between
    units grows by just their variance. Every error bar then includes the surrogate's share.
    """
    sample = sample.pooled(REALISATIONS)
    count = sample.unit_count
    values = (changes[:count] - changes[:count].mean(axis=0)) / np.sqrt(count)
    units, rows = np.nonzero(values)
    copies = replace(
        points.take(rows), units=units, unit_count=count, sources=rows, values=values[units, rows]
    )
    return added([sample, copies])
