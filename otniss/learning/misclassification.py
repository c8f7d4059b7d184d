"""The probability that the surrogate may misclassify, and its share of every error bar."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, softmax

from .._arrays import log_sum, resample
from .._typing import Array
from ..estimation.search import Search
from ..estimation.weights import Weights
from ..kriging.surrogate import Surrogate
from ..laws.structure import Structure
from ..sampling.weighted import WeightedSample, added

REALISATIONS = 32
_TEMPERING = 3.0
#: A process knows nothing of the error in its own scales, and learning stops where it looks
#: surest. Errors on test problems were up to this many times its own deviation.
_CAUTION = 1.5
#: A kernel that is too smooth is sure of itself between the calls, where none can contradict it.
#: So in the error bars, the likeliest of the rougher ones always has this much more say.
_ROUGHER = 0.3


def _credence(candidates: Sequence[Surrogate], cautious: bool) -> Array:
    """How far to believe each candidate. Each is only nearly right, so the likelihood, which
    would soon leave just one, is tempered."""
    credence = softmax([candidate.score / _TEMPERING for candidate in candidates])
    credence[credence < 0.01] = 0
    smoothness = np.array([candidate.process.smoothness or 0 for candidate in candidates])
    if cautious and (rougher := smoothness < smoothness[0]).any():
        credence[np.argmax(rougher)] += _ROUGHER
    return credence / credence.sum()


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
        candidates: Sequence[Surrogate],
        widening: float = 1.0,
        cautious: bool = False,
    ) -> None:
        self.structure, self.pool, self.surrogate = structure, pool, candidates[0]
        self._voters = [
            pair for pair in zip(candidates, _credence(candidates, cautious)) if pair[1]
        ]
        self.failed = failed = self.surrogate.mean(pool.points) <= 0
        self._chances, space = np.zeros(len(pool)), structure.space
        for voter, credence in self._voters:
            mean, sigma = voter.predict(pool.points)
            self._chances += credence * ndtr(np.where(failed, mean, -mean) / (widening * sigma))
        seen = Weights(structure.blocks, pool.take(failed) if failed.any() else pool)
        search = Search(seen, log_sum, space.low, space.high, None, structure.rough)
        self.thetas = np.vstack([search.rough_extremes(), space.probes(16)])
        weights = np.exp(Weights(structure.blocks, pool).at(self.thetas))
        probabilities, doubts = weights @ failed, weights @ self._chances
        self.probabilities, self.bounds = probabilities, probabilities[:2]
        self.shares = weights / np.maximum(probabilities + doubts, 1e-300)[:, None]
        ratios = doubts / np.maximum(probabilities + doubts, 1e-300)
        self.ratio = float(ratios.max() / max(1 - ratios.max(), 1e-12))
        self.risks = (ratios / max(ratios.max(), 1e-300)) ** 2 @ self.shares * self._chances

    def disagreement(self, rivals: Sequence[Surrogate]) -> float:
        """The most by which another surrogate would change a bound, as a share of it."""
        changes = [1.0 * (rival.mean(self.pool.points) <= 0) - self.failed for rival in rivals]
        return float(abs(self.shares[:2] @ np.transpose(changes)).max())

    def realisations(self, rng: np.random.Generator) -> tuple[WeightedSample, Array] | None:
        """Doubtful points, and how each posterior path changes their indicator, a path a row."""
        risks = self.shares.sum(axis=0) * np.sqrt(self._chances)
        if not risks.any():
            return None
        rows, shares = resample(risks, rng)
        points = self.pool.take(rows).scaled(np.log(shares * risks.sum() / risks[rows]))
        credences = np.cumsum([credence for _, credence in self._voters])[:-1]
        votes = np.searchsorted(credences, rng.random(REALISATIONS))
        paths = rng.standard_normal((REALISATIONS, len(rows)))
        for index, (voter, _) in enumerate(self._voters):
            variances, axes = np.linalg.eigh(voter.covariance(points.points))
            root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
            mean = voter.predict(points.points)[0]
            paths[votes == index] = mean + _CAUTION * paths[votes == index] @ root
        return points, 1.0 * (paths <= 0) - self.failed[rows]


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
