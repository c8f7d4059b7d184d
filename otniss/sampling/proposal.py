"""The proposal of importance sampling: normal distributions about the design points.

Where failures lie if the boundary bends towards the origin in many inputs, as under a sum of
skewed loads.

They then lie nearer than the design point, and wider. The cross-entropy method would fit a normal
law to their weighted points, but in many inputs a few of those hold all the weight. So two numbers
are fitted to the calls instead: how much of the inputs' own skew the boundary shows, and how much
it bends alike in every direction. The law of failure beyond that surface follows without a call.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri, softmax

from .._arrays import Array, effective_size, log_sum, reflect
from .design_points import DesignPoint, Regions
from .job import Job

#: The fewest calls for a fit, and the share of their variance that it must explain.
FEWEST_CALLS, _EXPLAINED = 32, 0.5
#: A term counts from so many standard errors on.
_SIGNIFICANT = 4.0
#: The bend counts if it would add this much to the variance of the logarithms of the weights.
_MATERIAL = 0.25
_WIDEST = 1.6
#: The failures of many large loads are sampled as a region so much nearer than the design point.
_NEARER = 0.3


class Tilt(NamedTuple):
    """A normal law with independent coordinates."""

    mean: Array
    spreads: Array

    def log_density(self, u: Array) -> Array:
        return -0.5 * (u - self.mean) ** 2 @ self.spreads**-2 - np.log(self.spreads).sum()


def _fitted(terms: Array, values: Array) -> Array | None:
    """The constant and a coefficient for each term; zero where noise could explain it."""
    kept = np.r_[True, terms.std(axis=0) > 1e-6]
    terms = np.c_[np.ones(len(terms)), terms]
    while True:
        inverse = np.linalg.pinv(terms[:, kept])
        found = inverse @ values
        noise = (values - terms[:, kept] @ found).std()
        scores = abs(found[1:]) / (noise * np.linalg.norm(inverse[1:], axis=1) + 1e-9)
        if scores.min(initial=np.inf) >= _SIGNIFICANT:
            break
        kept[np.flatnonzero(kept)[1 + scores.argmin()]] = False
    coefficients = np.zeros(len(kept))
    coefficients[kept] = found
    return coefficients if noise**2 < (1 - _EXPLAINED) * values.var() else None


class Bend:
    """Of the boundary about one design point, in the standard space."""

    def __init__(self, regions: Regions, point: DesignPoint) -> None:
        self._density, self._gauge = regions.density, regions.gauge(point)
        self._way = self._density.padded(point.direction[None])[0]
        self._centre = point.beta * self._way

    def _terms(self, u: Array) -> Array:
        """The distance beyond the tangent plane; what a margin that is linear in the inputs
        themselves adds to that; and half the squared distance across."""
        along, x = (u - self._centre) @ self._way, self._density.physical(np.r_[[self._centre], u])
        across = ((u - self._centre) ** 2).sum(axis=1) - along**2
        return np.c_[along, (x[1:] - x[0]) @ self._gauge - along, across / 2]

    def from_margins(self, u: Array, margins: Array) -> Tilt | None:
        """From points about the design point. Only the order of their margins is read."""
        _, groups, counts = np.unique(-margins, return_inverse=True, return_counts=True)
        depths = ndtri((np.cumsum(counts) - counts / 2)[groups] / len(u))
        if (
            not np.isfinite(terms := self._terms(u)).all()
            or (fit := _fitted(terms, depths)) is None
        ):
            return None
        return self._tilt(0.0, *fit[2:] / fit[1]) if fit[1] > 0 else None

    def from_roots(self, u: Array) -> Tilt | None:
        """From points of the boundary."""
        if not np.isfinite(terms := self._terms(u)).all():
            return None
        fit = _fitted(terms[:, 1:], -terms[:, 0])
        return None if fit is None else self._tilt(*fit)

    def fails_as_a_sum(self, others: Array) -> Array:
        """Which of these points fail by the margin that is linear in the inputs."""
        return self._terms(others) @ [1, 1, 0] > -0.1

    def of_a_sum(self, about: Array) -> Tilt | None:
        """The law for that margin, from its parabolas through the point `about`."""
        return self._tilt(0.0, 1.0, 0.0, about)

    def _tilt(
        self, level: float, skew: float, roundness: float, about: Array | None = None
    ) -> Tilt | None:
        """Failure is where `level` and the terms, with the weights 1, `skew` and `roundness`, add
        up to over 0. As a sum of parabolas, one in each coordinate, it tilts the standard normal
        law into another, whose mean puts that sum at 0. The parabolas pass through `about`, by
        default the design point."""
        centre = self._centre if about is None else about
        steps = 3**0.5 * np.eye(len(centre))
        there = self._terms(centre[None])[0] @ [1, skew, roundness]
        ahead, behind = (
            self._terms(centre + own) @ [1, skew, roundness] - there for own in (steps, -steps)
        )
        level += there
        slopes, curvatures = (ahead - behind) / (2 * 3**0.5), (ahead + behind) / 3
        if not np.isfinite(curvatures).all() or curvatures.max() <= 0:
            return None

        def law(strength: float) -> tuple[Array, Array]:
            variances = 1 / (1 - strength * curvatures)
            return strength * (slopes - curvatures * centre) * variances, variances

        def mean_sum(strength: float) -> float:
            mean, variances = law(strength)
            gaps = mean - centre
            return level + slopes @ gaps + curvatures @ (gaps**2 + variances) / 2

        most = min(0.999 / curvatures.max(), 100.0)
        if not mean_sum(0) < 0 < mean_sum(most):
            return None
        mean, variances = law(strength := brentq(mean_sum, 0, most))
        # Curvature along the way to the design point only rescales the margin.
        across = strength * np.maximum(curvatures, 0) * (1 - self._way**2)
        if across @ across / 2 < _MATERIAL:
            return None
        return Tilt(mean, np.clip(variances**0.5, 1, _WIDEST))


def without_flanks(regions: Regions) -> tuple[Regions, Tilt | None]:
    """The search lists stretches of a sum's boundary as regions of their own. If one law takes any
    of them in, they are left out, and that law is returned. It is that of the first region.

    Where a single load fails the sum at the nearest design point, most failures may still have many
    large loads. They have no design point, so their law comes first as a region of its own.
    """
    if len(regions.points) < 2 or not regions.origin > 0:
        return regions, None
    points = sorted(regions.points, key=lambda point: point.beta)
    centres = regions.density.padded(np.array([own.beta * own.direction for own in points]))
    bend, main = Bend(regions, points[0]), points[0]
    on_plane = bend.fails_as_a_sum(centres)
    if not on_plane[1:].any():
        return regions, None
    if (tilt := bend.of_a_sum(centres[0])) is None:
        if (tilt := bend.of_a_sum(np.zeros_like(centres[0]))) is None:
            return regions, None
        tilt = bend.of_a_sum(tilt.mean) or tilt
        way = tilt.mean[: len(main.direction)]
        main = DesignPoint(way / np.linalg.norm(way), main.beta - _NEARER)
    log_weights = -0.5 * (centres**2).sum(axis=1) - tilt.log_density(centres)
    taken = on_plane & (log_weights < log_weights[0] + 1)
    taken[0] = main is points[0]
    if taken[0] and not taken[1:].any():
        return regions, None
    fewer = copy.copy(regions)
    fewer.points = [main, *(point for point, flank in zip(points, taken) if not flank)]
    return fewer, tilt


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
