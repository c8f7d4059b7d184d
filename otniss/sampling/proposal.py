"""The proposal of importance sampling: a mixture of normal distributions about the design points.

Where the boundary bends towards the origin in many inputs, as under a sum of skewed loads, the
failures lie nearer than the design point, and spread wider. The cross-entropy method would fit a
normal distribution to the weighted failures, but in many inputs a few of those hold all the weight.
So `Bend` fits two numbers to the calls instead: how much of the inputs' own skew the boundary
shows, and how much it bends alike in every direction. The distribution of the failures beyond that
surface follows without a call.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri, softmax

from .._arrays import Array, effective_size, log_sum, reflect
from .design_points import DesignPoint
from .job import Job
from .regions import Regions

#: The fewest calls that a bend is fitted to.
MIN_FIT_CALLS = 32
#: The share of their variance that the fit must explain.
_MIN_EXPLAINED = 0.5
#: The least size of a fitted coefficient, in standard errors.
_MIN_SCORE = 4.0
#: A bend is ignored if it would add less than this to the variance of the log-weights.
_MIN_ADDED_VARIANCE = 0.25
#: The largest standard deviation of a fitted component.
_MAX_SPREAD = 1.6
#: The failures of many large loads count as a region whose β is smaller by this much.
_MANY_LOADS_NEARER = 0.3
#: The share of the mixture that its wide component has.
_WIDE_SHARE = 0.1
#: The typical radius of that component's points, as a multiple of β.
_WIDE_RADIUS = 1.1
#: The weight of a design point that only matters in a corner of the box; the likeliest has 1.
_CORNER_WEIGHT = 0.08
#: The least relative density that a design point is taken to have there.
_MIN_IMPORTANCE = 0.05


class Gaussian(NamedTuple):
    """A normal distribution with independent coordinates."""

    mean: Array
    spreads: Array

    def log_density(self, u: Array) -> Array:
        """Up to the constant that all share."""
        return -0.5 * (u - self.mean) ** 2 @ self.spreads**-2 - np.log(self.spreads).sum()


def _regression(terms: Array, values: Array) -> Array | None:
    """A constant and a coefficient for each term, by least squares with backward elimination.

    A coefficient that noise could explain is 0. It returns None if the fit is poor.
    """
    kept = np.r_[True, terms.std(axis=0) > 1e-6]
    terms = np.c_[np.ones(len(terms)), terms]
    while True:
        inverse = np.linalg.pinv(terms[:, kept])
        found = inverse @ values
        noise = (values - terms[:, kept] @ found).std()
        scores = abs(found[1:]) / (noise * np.linalg.norm(inverse[1:], axis=1) + 1e-9)
        if scores.min(initial=np.inf) >= _MIN_SCORE:
            break
        kept[np.flatnonzero(kept)[1 + scores.argmin()]] = False
    coefficients = np.zeros(len(kept))
    coefficients[kept] = found
    return coefficients if noise**2 < (1 - _MIN_EXPLAINED) * values.var() else None


class Bend:
    """How the boundary bends about one design point, in the standard space.

    The methods return the distribution of the failures, or None if no bend matters.
    """

    def __init__(self, regions: Regions, point: DesignPoint) -> None:
        self._density = regions.density
        self._gradient = regions.physical_gradient(point)
        self._direction = self._density.padded(point.direction[None])[0]
        self._centre = point.beta * self._direction

    def _terms(self, u: Array) -> Array:
        """Three columns: the distance beyond the tangent plane; what a margin that is linear in
        the physical inputs adds to that; and half the squared distance across."""
        x = self._density.physical(np.r_[[self._centre], u])
        along = (u - self._centre) @ self._direction
        across = ((u - self._centre) ** 2).sum(axis=1) - along**2
        return np.c_[along, (x[1:] - x[0]) @ self._gradient - along, across / 2]

    def from_margins(self, u: Array, margins: Array) -> Gaussian | None:
        """Fit to points about the design point. Only the order of their margins is read."""
        terms = self._terms(u)
        if not np.isfinite(terms).all():
            return None
        _, groups, counts = np.unique(-margins, return_inverse=True, return_counts=True)
        normal_scores = ndtri((np.cumsum(counts) - counts / 2)[groups] / len(u))
        fit = _regression(terms, normal_scores)
        if fit is None or not fit[1] > 0:
            return None
        return self._failures(0.0, *fit[2:] / fit[1])

    def from_roots(self, u: Array) -> Gaussian | None:
        """Fit to points of the boundary."""
        terms = self._terms(u)
        if not np.isfinite(terms).all():
            return None
        fit = _regression(terms[:, 1:], -terms[:, 0])
        return None if fit is None else self._failures(*fit)

    def fails_as_a_sum(self, u: Array) -> Array:
        """Which points fail, or nearly, by the margin that is linear in the physical inputs."""
        return self._terms(u) @ [1, 1, 0] > -0.1

    def of_a_sum(self, about: Array) -> Gaussian | None:
        """Take that margin for the true one, and expand it about the point `about`."""
        return self._failures(0.0, 1.0, 0.0, about)

    def _failures(
        self, level: float, skew: float, roundness: float, about: Array | None = None
    ) -> Gaussian | None:
        """The distribution of the points where level + terms · (1, skew, roundness) > 0.

        That sum is taken as a parabola in each coordinate, about the design point by default.
        Exponential tilting by it turns the standard normal distribution into another normal one.
        The strength of the tilt is that which makes the mean of the sum 0.
        """
        centre = self._centre if about is None else about
        weights = [1, skew, roundness]
        steps = 3**0.5 * np.eye(len(centre))
        there = self._terms(centre[None])[0] @ weights
        ahead = self._terms(centre + steps) @ weights - there
        behind = self._terms(centre - steps) @ weights - there
        slopes = (ahead - behind) / (2 * 3**0.5)
        curvatures = (ahead + behind) / 3
        if not np.isfinite(curvatures).all() or curvatures.max() <= 0:
            return None

        def moments(strength: float) -> tuple[Array, Array]:
            variances = 1 / (1 - strength * curvatures)
            return strength * (slopes - curvatures * centre) * variances, variances

        def mean_sum(strength: float) -> float:
            mean, variances = moments(strength)
            gaps = mean - centre
            return level + there + slopes @ gaps + curvatures @ (gaps**2 + variances) / 2

        strongest = min(0.999 / curvatures.max(), 100.0)
        if not mean_sum(0) < 0 < mean_sum(strongest):
            return None
        strength = brentq(mean_sum, 0, strongest)
        # Curvature along the direction of the design point only rescales the margin.
        across = strength * np.maximum(curvatures, 0) * (1 - self._direction**2)
        if across @ across / 2 < _MIN_ADDED_VARIANCE:
            return None
        mean, variances = moments(strength)
        return Gaussian(mean, np.clip(variances**0.5, 1, _MAX_SPREAD))


def merge_flanks(regions: Regions) -> tuple[Regions, Gaussian | None]:
    """The regions with the flanks of a sum merged into the first; and that one's distribution.

    The search lists stretches of a sum's boundary as regions of their own. Those that one fitted
    distribution covers are left out. If there are none, the regions stay, and it is None.

    Where a single load fails the sum at the nearest design point, most failures may still have many
    large loads. They have no design point, so they come first as a further region.
    """
    if len(regions.points) < 2 or not regions.origin_margin > 0:
        return regions, None
    points = sorted(regions.points, key=lambda point: point.beta)
    centres = regions.density.padded(np.array([own.beta * own.direction for own in points]))
    main = points[0]
    bend = Bend(regions, main)
    on_plane = bend.fails_as_a_sum(centres)
    if not on_plane[1:].any():
        return regions, None
    fitted = bend.of_a_sum(centres[0])
    if fitted is None:
        fitted = bend.of_a_sum(np.zeros_like(centres[0]))
        if fitted is None:
            return regions, None
        fitted = bend.of_a_sum(fitted.mean) or fitted
        direction = DesignPoint.at(fitted.mean[: len(main.direction)]).direction
        main = DesignPoint(direction, main.beta - _MANY_LOADS_NEARER)
    log_weights = -0.5 * (centres**2).sum(axis=1) - fitted.log_density(centres)
    covered = on_plane & (log_weights < log_weights[0] + 1)
    covered[0] = main is points[0]
    if covered[0] and not covered[1:].any():
        return regions, None
    merged = copy.copy(regions)
    merged.points = [main, *(point for point, flank in zip(points, covered) if not flank)]
    return merged, fitted


class Mixture:
    """A normal component about each design point, about as heavy as its region.

    A last, wide component lies about the origin. Without it the weights have a heavy tail
    wherever the boundary bends towards the origin, or a region was missed.
    """

    def __init__(self, job: Job, regions: Regions, min_weights: Array | float = 0.0) -> None:
        self._density = job.density
        self._regions = regions
        self.centres = job.density.padded(regions.centres())
        self.beta = float(np.linalg.norm(self.centres, axis=1).min())
        average, at_best = regions.importance()
        weights = average + _CORNER_WEIGHT * np.maximum(at_best, _MIN_IMPORTANCE)
        weights = np.maximum(weights, min_weights)
        self._shares = np.r_[(1 - _WIDE_SHARE) * weights / weights.sum(), _WIDE_SHARE]
        size = job.density.dimension
        wide = max(1.0, _WIDE_RADIUS * self.beta / np.sqrt(size))
        #: The list is replaced and never changed, so a shallow copy keeps the mixture as it was.
        self._components = [Gaussian(centre, np.ones(size)) for centre in self.centres]
        self._components.append(Gaussian(np.zeros(size), np.full(size, wide)))

    def set_component(self, index: int, new: Gaussian) -> None:
        self._components = [*self._components[:index], new, *self._components[index + 1 :]]

    def _choices(self, normal: Array) -> Array:
        return np.searchsorted(np.cumsum(self._shares)[:-1], ndtr(normal[:, 1]))

    def transform(self, normal: Array) -> tuple[Array, Array]:
        """Points of the mixture, and their `log_ratios`, from standard normal points.

        `normal` has one more column. The first runs towards the design point, so that its strata
        lie along the boundary; the second chooses the component.
        """
        choices = self._choices(normal)
        u = np.delete(normal, 1, axis=1)
        for index, (mean, spread) in enumerate(self._components):
            rows = choices == index
            length = np.linalg.norm(mean)
            u[rows] = mean + spread * (reflect(u[rows], mean / length) if length else u[rows])
        return u, self.log_ratios(u)

    def log_ratios(self, u: Array) -> Array:
        """The logarithm of the standard normal density over the mixture's."""
        table = [component.log_density(u) for component in self._components]
        return -0.5 * (u * u).sum(axis=1) - log_sum(np.column_stack(table), self._shares)

    def fit_bends(self, normal: Array, u: Array, margins: Array) -> bool:
        """Fit each component to its own points, which `transform` gave for `normal`. Return
        whether any has changed."""
        choices = self._choices(normal)
        changed = False
        for index, point in enumerate(self._regions.points):
            rows = choices == index
            if point.beta > 0 and rows.sum() >= MIN_FIT_CALLS:
                fitted = Bend(self._regions, point).from_margins(u[rows], margins[rows])
                if fitted is not None:
                    self.set_component(index, fitted)
                    changed = True
        return changed

    def adapt(self, failed: Array, log_ratios: Array) -> None:
        """Slide each component along its boundary, to the mean of the failures over the whole box.

        A design point is the likeliest failure for one θ only. The step is shrunk by what noise
        could explain.
        """
        density = self._density
        structure = density.structure
        x = density.physical(failed)
        log_weights = log_ratios - density.log_density(failed, x, np.zeros(len(x), int))
        table = log_weights + structure.log_density(x, structure.space.probes(16))
        table = softmax(np.fmax(table, -1e6), axis=1)
        # A θ at which few points have weight is noisy, and counts less.
        weights = np.array([min(effective_size(row), 20) ** 2 for row in table]) @ table
        nearest = cdist(failed, self.centres).argmin(axis=1)
        for index, centre in enumerate(self.centres):
            own = weights * (nearest == index)
            size = effective_size(own)
            length = np.linalg.norm(centre)
            mean, spreads = self._components[index]
            # A component that was fitted to a bend has left its centre, and stays as it is.
            if length and size >= 10 and np.array_equal(mean, centre):
                step = own @ failed / own.sum()
                step -= (step @ centre) * centre / length**2
                moved = centre + step * max(1 - len(step) / size / max(step @ step, 1e-12), 0)
                self.set_component(index, Gaussian(moved * length / np.linalg.norm(moved), spreads))
