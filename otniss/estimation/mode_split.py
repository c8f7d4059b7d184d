"""Weighted failures in the standard normal space, as a few nearly flat modes.

Of all regions with one probability, a half-space has its mean furthest out, at φ(β) / Φ(-β). So the
length of a mode's mean over that figure says how flat it is. Modes are added, as a mixture of unit
normal laws, until they are flat or a further one would not stand apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import ndtri, softmax

from .._arrays import effective_size, log_sum
from .._typing import Array
from ..univariate.base import log_normal

#: A mode at a right angle with 3 % of Pf takes the flatness down to this.
_FLAT = 0.97
#: Means that are nearer belong to one mode: at β = 3, that is an angle of 45°.
_APART = 2.5
_MOST_MODES, _SMALLEST_SHARE, _ITERATIONS = 12, 0.01, 12
#: A new mode starts from the mean of this share of the points, or from one of a few of them.
_STRAY_SHARE, _SEEDS = 0.03, 3


class Modes(NamedTuple):
    """A row for each, the largest first. `members` share out the weight of each point; `sizes` are
    the effective numbers of independent sources."""

    shares: Array
    means: Array
    members: Array
    sizes: Array

    def flatness(self, probability: float) -> Array:
        masses = np.clip(probability * self.shares, 1e-300, 1 - 1e-9)
        squares = (self.means**2).sum(axis=1) - (self.means.shape[1] - 1) / self.sizes
        return np.sqrt(np.maximum(squares, 0)) * masses / np.exp(log_normal(ndtri(masses)))

    @property
    def distinct(self) -> bool:
        noise = self.means.shape[1] / self.sizes
        gaps = squareform(pdist(self.means, "sqeuclidean")) - noise - noise[:, None]
        apart = gaps[np.triu_indices(len(gaps), 1)] > _APART**2
        return bool(apart.all() and self.shares.min() >= _SMALLEST_SHARE)


def _log_densities(u: Array, shares: Array, means: Array) -> Array:
    """Over the standard normal density, a column for each mode."""
    return u @ means.T - (means**2).sum(axis=1) / 2 + np.log(shares + 1e-300)


def _fitted(u: Array, weights: Array, sources: Array, shares: Array, means: Array) -> Modes:
    for _ in range(_ITERATIONS if len(means) > 1 else 1):
        members = softmax(_log_densities(u, shares, means), axis=1).T * weights
        shares = members.sum(axis=1)
        means = members @ u / (shares[:, None] + 1e-300)
    sizes = np.array([max(effective_size(np.bincount(sources, row)), 1) for row in members])
    order = np.argsort(-shares)
    return Modes(shares[order], means[order], members[order], sizes[order])


def _seeds(u: Array, weights: Array, modes: Modes) -> Array:
    """From the points that the modes explain least."""
    order = np.argsort(log_sum(_log_densities(u, modes.shares, modes.means)))
    stray = order[: np.searchsorted(np.cumsum(weights[order]), _STRAY_SHARE) + 1]
    heaviest = stray[np.argsort(-weights[stray], kind="stable")[:_SEEDS]]
    seeds = np.vstack([weights[stray] @ u[stray], u[heaviest]])
    length = max(np.linalg.norm(modes.means, axis=1).max(), _APART)
    return length * seeds / (np.linalg.norm(seeds, axis=1, keepdims=True) + 1e-300)


def split_into_modes(u: Array, weights: Array, sources: Array, probability: float) -> Modes:
    """The `weights` add up to 1, and stand for this `probability`."""

    def flatness(modes: Modes) -> float:
        return float(modes.shares @ np.minimum(modes.flatness(probability), 1))

    modes = _fitted(u, weights, sources, np.ones(1), u[:1])
    while flatness(modes) < _FLAT and len(modes.shares) < _MOST_MODES:
        shares = np.r_[modes.shares, _STRAY_SHARE]
        trials = (
            _fitted(u, weights, sources, shares, np.vstack([modes.means, seed]))
            for seed in _seeds(u, weights, modes)
        )
        best = max([modes, *(trial for trial in trials if trial.distinct)], key=flatness)
        if best is modes:
            break
        modes = best
    return modes
