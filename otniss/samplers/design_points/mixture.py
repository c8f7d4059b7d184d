"""The proposal of importance sampling."""

from __future__ import annotations

import copy

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, softmax

from ..._arrays import effective_size, log_sum, reflect
from ..._typing import Array
from ..job import Job
from .bend import FEWEST_CALLS, Bend, Tilt
from .regions import Regions

#: The wide law's typical radius over β; and the least density at which a design point counts.
_WIDE_REACH, _LEAST_IMPORTANCE = 1.1, 0.05
_WIDE_SHARE = 0.1
#: What a design point gets that only matters in a corner of the box.
_CORNER_SHARE = 0.08


class Mixture:
    """Normal laws about the design points, each about as heavy as its region.

    Some of the points come from a wide law about the origin. Without them the weights have
    a heavy tail wherever the boundary bends towards the origin, or a region was missed.
    """

    def __init__(self, job: Job, regions: Regions, least_share: Array | float = 0.0) -> None:
        self._job, self._regions, self._bent = job, regions, frozenset[int]()
        self.centres = job.density.padded(regions.centres())
        self.beta = float(np.linalg.norm(self.centres, axis=1).min())
        average, at_best = regions.importance()
        shares = np.maximum(
            average + _CORNER_SHARE * np.maximum(at_best, _LEAST_IMPORTANCE), least_share
        )
        size = job.density.dimension
        self._means = np.vstack([self.centres, np.zeros(size)])
        self._spreads = np.ones(self._means.shape)
        self._spreads[-1] = max(1.0, _WIDE_REACH * self.beta / np.sqrt(size))
        self._shares = np.r_[(1 - _WIDE_SHARE) * shares / shares.sum(), _WIDE_SHARE]

    def place(self, normal: Array) -> tuple[Array, Array]:
        """The points, and the logarithm of the standard normal density over the mixture's.

        The first column of `normal` runs towards the design point, so that its strata lie along
        the boundary; the second chooses the law.
        """
        chosen, u = self._chosen(normal), np.delete(normal, 1, axis=1)
        for index, (mean, spread) in enumerate(zip(self._means, self._spreads)):
            drawn, length = chosen == index, np.linalg.norm(mean)
            u[drawn] = mean + spread * (reflect(u[drawn], mean / length) if length else u[drawn])
        return u, self.log_ratios(u)

    def log_ratios(self, u: Array) -> Array:
        laws = map(Tilt, self._means, self._spreads)
        exponents = np.column_stack([law.log_density(u) for law in laws])
        return -0.5 * (u * u).sum(axis=1) - log_sum(exponents, self._shares)

    def set_law(self, index: int, tilt: Tilt) -> None:
        self._means[index], self._spreads[index] = tilt
        self._bent = self._bent | {index}

    def copy(self) -> Mixture:
        twin = copy.copy(self)
        self._means, self._spreads = self._means.copy(), self._spreads.copy()
        return twin

    def _chosen(self, normal: Array) -> Array:
        return np.searchsorted(np.cumsum(self._shares)[:-1], ndtr(normal[:, 1]))

    def follow_bends(self, normal: Array, u: Array, margins: Array) -> bool:
        """From the points that `place` gave for `normal`; whether any law has changed."""
        chosen, changed = self._chosen(normal), False
        for index, point in enumerate(self._regions.points):
            if point.beta > 0 and (own := chosen == index).sum() >= FEWEST_CALLS:
                tilt = Bend(self._regions, point).from_margins(u[own], margins[own])
                if tilt is not None:
                    self.set_law(index, tilt)
                    changed = True
        return changed

    def adapt(self, failed: Array, log_ratios: Array) -> None:
        """Slide each law along its boundary, to the middle of the failures that the box needs.

        A design point is the mode for one θ. A step that noise could explain is not taken.
        """
        density = self._job.density
        x, structure = density.physical(failed), density.structure
        log_weights = log_ratios - density.log_density(failed, x, np.zeros(len(x), int))
        table = softmax(
            np.fmax(log_weights + structure.log_density(x, structure.space.probes(16)), -1e6),
            axis=1,
        )
        # A θ that few points serve has a noisy vote.
        needs = np.array([min(effective_size(row), 20) ** 2 for row in table]) @ table
        nearest = cdist(failed, self.centres).argmin(axis=1)
        for index, centre in enumerate(self.centres):
            served, length = needs * (nearest == index), np.linalg.norm(centre)
            if length and index not in self._bent and (size := effective_size(served)) >= 10:
                step = served @ failed / served.sum()
                step -= (step @ centre) * centre / length**2
                moved = centre + step * max(1 - len(step) / size / max(step @ step, 1e-12), 0)
                self._means[index] = moved * length / np.linalg.norm(moved)
