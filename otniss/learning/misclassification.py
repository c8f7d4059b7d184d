"""The probability that the surrogate may misclassify, and its share of every error bar."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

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

#: A process knows nothing of the error in its own scales, and learning stops where it looks
#: surest. Errors on test problems were up to this many times its own deviation.
_CAUTION = 1.5
#: A kernel that is too smooth is sure of itself between the calls, where none can contradict it.
#: So in the error bars, the likeliest of the rougher ones always has this much more say.
_ROUGHER = 0.3


def _credence(candidates: Sequence[AnySurrogate], cautious: bool) -> Array:
    shares, roughness = (
        credence(candidates),
        np.array([candidate.roughness for candidate in candidates]),
    )
    if cautious and (rougher := roughness > roughness[0]).any():
        shares[np.argmax(rougher)] += _ROUGHER
    return shares / shares.sum()


def path_draws(
    candidates: Sequence[AnySurrogate], x: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Cautious posterior paths at some points, a row each, and the candidate that each is of."""
    votes = np.searchsorted(np.cumsum(_credence(candidates, True))[:-1], rng.random(count))
    paths = rng.standard_normal((count, len(x)))
    for index in np.unique(votes):
        variances, axes = np.linalg.eigh(candidates[index].covariance(x))
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        mean = candidates[index].predict(x)[0]
        paths[votes == index] = mean + _CAUTION * paths[votes == index] @ root
    return paths, votes


class Misclassification:
    """A pool of points that may fail, judged at the corners of the box and at both bounds.

    The first candidate classifies the points. Every credible one has a say in whether it errs.

    Attributes
    ----------
    ratio
        The expected misclassified probability over Pf, where that is worst.
    risks
        Each point's part in that, counting most where it is worst.
    """

    def __init__(
        self,
        structure: Structure,
        pool: WeightedSample,
        candidates: Sequence[AnySurrogate],
        widening: float = 1.0,
        cautious: bool = False,
    ) -> None:
        self.structure, self.pool, self.surrogate = structure, pool, candidates[0]
        self._candidates = candidates
        voters = [pair for pair in zip(candidates, _credence(candidates, cautious)) if pair[1]]
        self.failed = failed = self.surrogate.mean(pool.points) <= 0
        self._chances, space = np.zeros(len(pool)), structure.space
        for voter, say in voters:
            mean, sigma = voter.predict(pool.points)
            self._chances += say * ndtr(np.where(failed, mean, -mean) / (widening * sigma))
        seen = Weights(structure.blocks, pool.take(failed) if failed.any() else pool)
        search = search_of(structure, seen, log_sum)
        self.thetas = np.vstack([search.rough_extremes(), space.probes(16)])
        weights = np.exp(Weights(structure.blocks, pool).at(self.thetas))
        probabilities, doubts = weights @ failed, weights @ self._chances
        self.probabilities, self.bounds, self._doubts = probabilities, probabilities[:2], doubts
        self.shares = weights / np.maximum(probabilities + doubts, 1e-300)[:, None]
        ratios = doubts / np.maximum(probabilities + doubts, 1e-300)
        self.ratio = float(ratios.max() / max(1 - ratios.max(), 1e-12))
        self.risks = (ratios / max(ratios.max(), 1e-300)) ** 2 @ self.shares * self._chances

    @cached_property
    def coherence(self) -> float:
        """About the error of Pf over the misclassified probability: 1 if the boundary can only
        move as a whole, and less the more stretches of it err apart from one another."""
        if not self.risks.any():
            return 1.0
        rows, shares = resample(self.risks, np.random.default_rng(0))
        covariance = self.surrogate.covariance(self.pool.points[rows])
        pulls = shares / np.sqrt(np.maximum(np.diag(covariance), 1e-100))
        return float(np.sqrt(np.clip(pulls @ covariance @ pulls, 1e-4, 1)))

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
        # The mean size of a normal error is 0.8 of its deviation.
        doubts = _CAUTION / 0.8 * self._doubts[:2]
        return np.log1p(2 * np.hypot(errors, doubts) / np.maximum(self.bounds, 1e-300))

    def disagreement(self, candidates: Sequence[AnySurrogate]) -> float:
        """The most by which another surrogate would change a bound, as a share of it."""
        changes = [
            1.0 * (candidate.mean(self.pool.points) <= 0) - self.failed for candidate in candidates
        ]
        return float(abs(self.shares[:2] @ np.transpose(changes)).max())

    def spread(self) -> float:
        """The relative error that the paths give the worse bound."""
        if (found := self.realisations(np.random.default_rng(0))) is None:
            return 0.0
        weights = np.exp(Weights(self.structure.blocks, found[0]).at(self.thetas[:2]))
        return float(((found[1] @ weights.T).std(axis=0) / np.maximum(self.bounds, 1e-300)).max())

    def realisations(self, rng: np.random.Generator) -> tuple[WeightedSample, Array] | None:
        """Doubtful points, and how each posterior path changes their indicator, a path a row."""
        risks = self.shares.sum(axis=0) * np.sqrt(self._chances)
        if not risks.any():
            return None
        rows, shares = resample(risks, rng)
        points = self.pool.take(rows).scaled(np.log(shares * risks.sum() / risks[rows]))
        paths = path_draws(self._candidates, points.points, REALISATIONS, rng)[0]
        return points, 1.0 * (paths <= 0) - self.failed[rows]
