"""The parallel lines of one direction: drawing them, solving them and weighting them.

Where the boundary bends towards the origin, a few outer lines hold much of Pf. The error is then
too skewed for its error bar: a run that misses those lines is low, and looks precise. So later
lines are drawn wider (a `Stretch`), in the directions in which the probability spreads.

The failed segments become weighted points by a trapezoidal rule; see `nodes`.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, log_ndtr, ndtri, softmax

from ..._arrays import Array, effective_size, log_sum, reflect
from ...densities.density import Density, fixed_points
from ...densities.weighted_sample import WeightedSample
from ...estimation.weights import LineIntegrals, Weights
from ...laws.structure import Structure
from ...laws.univariate.families import LARGEST_SCORE, normal_log_pdf
from ...sampling.design_points import DesignPoint, lockstep
from ...sampling.job import Job
from ...sampling.proposal import MIN_FIT_CALLS, Bend, Gaussian
from ...sampling.regions import Regions
from .roots import Line, LineSearch, where_undefined

#: The number of first lines of each direction, which are surveyed in full.
PILOTS = 8
#: A line is searched as far as the density, at some θ, is within e^-10 of the design point's.
_DEPTH = 10.0
#: The most solved lines that the roots of others are predicted from.
_MAX_PREDICTORS = 256
#: The number of lines with predicted roots that a stretch is fitted to.
_TRIAL_LINES = 2048
#: The most axes of such a stretch.
_MAX_AXES = 2
#: Its largest standard deviation.
_MAX_SPREAD = 1.8
#: An axis is stretched if its second moment passes what noise would give by this factor.
_MIN_MOMENT_RATIO = 1.3
#: The step of the trapezoidal rule, after its change of variable.
_STEP = 0.9
#: The nodes approach a root to within e^-12 of their spacing.
_CROWDING = 12.0


def nodes(ends: Array, bounded: Array, spacing: float, shifts: Array) -> tuple[Array, Array, Array]:
    """For each quadrature node: its segment, its distance, and the log of its weight times φ.

    The rule is the trapezoidal one after a change of variable that crowds the nodes towards each
    root, where the density of some θ may fall very fast. It converges exponentially on a smooth
    integrand. Each segment shifts its nodes at random, so that it has no bias on any other: the
    error at the end of a support becomes noise, which the spread between units then includes.

    `ends` are finite, a row (start, end) for each segment. `bounded` says which of them are
    roots, rather than where the integrand has faded.
    """
    width = spacing / _STEP
    lengths = (ends[:, 1] - ends[:, 0]) / width
    # A faded end needs no crowding: move it out, and stop the nodes short of it.
    extra = np.where(bounded, 0.0, _CROWDING)
    first = np.where(bounded[:, 0], -_CROWDING, _CROWDING)
    spans = lengths + extra.sum(axis=1)
    last = spans + np.where(bounded[:, 1], _CROWDING, -_CROWDING)
    counts = np.ceil((last - first) / _STEP).astype(int)
    segments = np.repeat(np.arange(len(ends)), counts)
    ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    s = first[segments] + _STEP * (ranks + shifts[segments])
    span = spans[segments]
    offsets = np.logaddexp(0, s) - np.logaddexp(0, s - span) - extra[segments, 0]
    t = ends[segments, 0] + width * offsets
    slopes = expit(s) * expit(span - s) * -np.expm1(-span)
    return segments, t, np.log(spacing * slopes) + normal_log_pdf(t)


class Stretch(NamedTuple):
    """A normal distribution about `mean`, with the standard deviations `spreads` along the rows of
    `axes`, and 1 across them."""

    axes: Array
    spreads: Array
    mean: Array

    def apply(self, u: Array) -> Array:
        return self.mean + u + (u @ self.axes.T) * (self.spreads - 1) @ self.axes

    def log_ratio(self, u: Array) -> Array:
        """The logarithm of its density over the standard normal one."""
        widening = 0.5 * ((u - self.mean) @ self.axes.T) ** 2 @ (1 - self.spreads**-2)
        return widening - np.log(self.spreads).sum() + (u - self.mean / 2) @ self.mean


def _fitted_stretch(origins: Array, log_masses: Array) -> Stretch | None:
    """The stretch, if any is needed, for standard normal lines with these masses, a row each θ."""
    shares = softmax(log_masses, axis=1)
    # The variance comes from the squares. A θ at which few lines have weight counts less.
    votes = np.array([min(effective_size(row), 50) for row in shares])
    weights = votes @ (shares**2 / (shares**2).sum(axis=1, keepdims=True)) / votes.sum()
    moments, axes = np.linalg.eigh((origins.T * weights) @ origins)
    noise = (1 + np.sqrt(origins.shape[1] / max(effective_size(weights), 50))) ** 2
    wide = np.flatnonzero(moments > _MIN_MOMENT_RATIO * noise)[-_MAX_AXES:]
    if not len(wide):
        return None
    spreads = np.minimum(np.sqrt((1 + moments[wide]) / 2), _MAX_SPREAD)
    return Stretch(axes.T[wide], spreads, np.zeros(len(axes)))


def _predict(known: Array, values: Array, wanted: Array) -> Array:
    """Kernel ridge regression: a quadratic trend, and a rough part for what it misses."""

    def kernel(a: Array) -> Array:
        size = known.shape[1]
        return (1 + a @ known.T / size) ** 2 + 0.1 * np.exp(-cdist(a, known) / (2 * np.sqrt(size)))

    mean = values.mean(axis=0)
    return mean + kernel(wanted) @ np.linalg.solve(
        kernel(known) + 1e-6 * np.eye(len(known)), values - mean
    )


def _largest_share(structure: Structure, sample: WeightedSample) -> float:
    """The largest share of the weight, around the box, on the points whose value is 1."""

    def share(log_weights: Array) -> Array:
        whole = log_sum(log_weights)
        return np.where(whole > -1e5, np.exp(log_sum(log_weights, sample.factors) - whole), 0)

    return Weights(structure.blocks, sample).evaluate(share, structure.space.probes(16)).max()


def may_stretch(density: Density) -> bool:
    """Up to three dimensions the design is wide already, and joint sampling stays as published."""
    return density.dimension > 3 and density.name != "joint"


class Bundle:
    """The parallel lines of one direction.

    With several directions, a point belongs to the one whose half-space it is deepest in. Each
    line enters its own direction's cell once and for good, so no region is counted twice.
    """

    def __init__(self, job: Job, regions: Regions, point: DesignPoint, size: int) -> None:
        self._job = job
        self._regions = regions
        self._point = point
        self._beta = point.beta
        self._others = [other for other in regions.points if other is not point]
        self.direction = job.density.padded(point.direction[None])[0]
        self._design = job.design(job.density.dimension - 1, widened=2, size=size)
        behind, self._high = regions.reach(np.array([-point.direction, point.direction]), _DEPTH)
        # Behind the origin, where scouts have looked already, a model is likeliest to break down.
        self._low = min(-min(behind, 3.0 if regions.origin_margin > 0 else 6.0), point.beta - 3)
        #: The solved lines, and where each crosses the plane through the origin.
        self.lines: list[Line] = []
        self.origins = np.empty((0, job.density.dimension))
        #: The origins of the lines that are drawn and not yet solved.
        self._reserved = self.origins
        #: The indices of the lines that show a narrow band.
        self._banded: list[int] = []
        #: Whether secant steps from a guess have proved unsafe.
        self._survey_all = regions.origin_margin <= 0
        #: How lines are drawn, after the first `_plain_lines`.
        self._stretch: Stretch | None = None
        self._plain_lines = 0

    def _on_plane(self, across: Array) -> Array:
        """The origins of lines, from their coordinates across the direction."""
        return reflect(np.column_stack([np.zeros(len(across)), across]), self.direction)

    def reserve(self, count: int) -> None:
        """Draw a stage of lines at once, so that the waves that solve it share its strata."""
        self._reserved = self._on_plane(self._design.draw(count))
        if self._stretch is not None:
            self._reserved = self._stretch.apply(self._reserved)

    def stretch_to(self, failures: Gaussian) -> None:
        """Draw the lines as if through points of this distribution."""
        plane = np.eye(len(self.direction)) - np.outer(self.direction, self.direction)
        variances, axes = np.linalg.eigh(plane * failures.spreads**2 @ plane)
        self._stretch = Stretch(axes.T[1:], variances[1:] ** 0.5, plane @ failures.mean)

    def adapt(self) -> None:
        """Once, when enough roots are known to predict the others: stretch the lines to come."""
        if self._plain_lines or self._stretch is not None or not may_stretch(self._job.density):
            return
        solved = self._solved()
        if len(solved) < MIN_FIT_CALLS:
            return
        self._plain_lines = len(self.lines)
        roots = np.array([self.lines[i].roots[0] for i in solved])
        boundary = self.origins[solved] + roots[:, None] * self.direction
        if self._beta > 0 and (failures := Bend(self._regions, self._point).from_roots(boundary)):
            self.stretch_to(failures)
        else:
            self._stretch = self._stretch_in_few_directions(solved, roots)
        if self._stretch is not None:
            self._reserved = self._stretch.apply(self._reserved)

    def _stretch_in_few_directions(self, solved: list[int], roots: Array) -> Stretch | None:
        density = self._job.density
        origins = self._on_plane(ndtri(fixed_points(_TRIAL_LINES, density.dimension - 1)))
        roots = np.maximum(_predict(self.origins[solved], roots, origins), self._entries(origins))
        # A line's mass lies a little beyond its root.
        t = np.maximum(roots, 0) + 1 / np.maximum(roots, 1.25)
        u = origins + t[:, None] * self.direction
        rows = np.arange(len(u))
        sample = density.weigh(u, log_ndtr(-roots), 0 * rows, 1, rows)
        table = Weights(density.structure.blocks, sample).at(density.probes)
        table = table[table.max(axis=1, initial=-np.inf) > -1e5]
        return _fitted_stretch(origins[sample.sources], table) if len(table) else None

    def _solved(self) -> list[int]:
        return [i for i, line in enumerate(self.lines[:_MAX_PREDICTORS]) if line.roots]

    def _entries(self, origins: Array) -> Array:
        """The distance at which each line enters the cell of this direction."""
        size = self._job.density.inputs
        entries = np.full(len(origins), -np.inf)
        for other in self._others:
            gaps = origins[:, :size] @ other.direction - other.beta + self._beta
            rate = max(1 - other.direction @ self.direction[:size], 1e-9)
            entries = np.maximum(entries, gaps / rate)
        return entries

    def take(self, count: int) -> tuple[Array, list[Line]]:
        """The next reserved lines, unsolved, and their origins. `keep` takes them back solved."""
        origins, self._reserved = np.split(self._reserved, [count])
        lows = np.maximum(self._entries(origins), self._equivalent_distances(self._low, origins))
        highs = np.maximum(self._equivalent_distances(self._high, origins), lows + 1)
        return origins, [Line(*ends) for ends in zip(lows.tolist(), highs.tolist())]

    def _equivalent_distances(self, distance: float, origins: Array) -> Array:
        """Where each line gets to the inputs that `distance` gives with θ at its centre.

        A line that was drawn with a θ of its own may need many more deviations for that, and
        its root still counts in full for that θ. It never takes fewer: under strong dependence,
        a line may pass those inputs more than once.
        """
        density = self._job.density
        t = np.full(len(origins), float(distance))
        if density.dimension == density.inputs or not len(origins):
            return t
        gradient = self._regions.physical_gradient(self._point)
        at_centre = density.padded(origins[:, : density.inputs]) + distance * self.direction
        goals = density.physical(at_centre) @ gradient
        for step in 12 * 0.5 ** np.arange(10):  # Bisection.
            reached = density.physical(origins + t[:, None] * self.direction) @ gradient
            t += np.where(reached < goals, step, -step)
        return np.maximum(t, distance) if distance > 0 else np.minimum(t, distance)

    def searches(self, origins: Array, lines: list[Line], three_points: bool) -> list[LineSearch]:
        """A search for each new line, from a predicted root if the solved lines allow that."""
        if three_points or not lines:
            return [line.three_points(self._beta) for line in lines]
        solved = [i for i in self._solved() if self.lines[i].slope < 0]
        if self._survey_all or not solved:
            first = len(self.lines)
            return [
                line.survey(*self._survey_hints(first + i, origins[i]))
                for i, line in enumerate(lines)
            ]
        table = np.array([[self.lines[i].roots[0], math.log(-self.lines[i].slope)] for i in solved])
        guesses = _predict(self.origins[solved], table, origins)
        # Where a guess runs far past the roots that were seen, try short of it first.
        roots = np.minimum(guesses[:, 0], table[:, 0].max() + 0.5)
        slopes = -np.exp(np.clip(guesses[:, 1], table[:, 1].min(), table[:, 1].max()))
        return [
            line.follow(*guess) for line, guess in zip(lines, zip(roots.tolist(), slopes.tolist()))
        ]

    def keep(self, origins: Array, lines: list[Line]) -> None:
        self.origins = np.vstack([self.origins, origins])
        self.lines = self.lines + lines

    def _survey_hints(self, index: int, origin: Array) -> tuple[float, list[float]]:
        """The phase of a line's grid; and the design point and the bands of its neighbours."""
        phase = (index % PILOTS + 0.5) / PILOTS
        hints = [self._beta + 0.05] if index < PILOTS else []
        if self._banded:
            gaps = np.linalg.norm(self.origins[self._banded] - origin, axis=1)
            nearest = [self.lines[self._banded[k]] for k in np.argsort(gaps)[:2]]
            hints += sorted({round((a + b) / 2, 2) for line in nearest for a, b in line.bands})
        return phase, hints

    def further_surveys(self) -> dict[int, LineSearch]:
        """A survey, by its index, for each line that may have missed what others have shown.

        That is a second stretch of failure, failure behind the origin, or a root that only
        bisection finds. From then on every line is surveyed.
        """
        own_start = self._entries(self.origins) < [line.low for line in self.lines]
        self._survey_all |= any(
            line.had_false_root
            or len(line.segments) > 1
            or (start and line.segments[0][0] == -math.inf)
            for line, start in zip(self.lines, own_start)
            if line.segments
        )
        # Where the model has no value, it says nothing of what lies between two calls.
        self._survey_all |= any(
            self._job.limit.undefined in line.known.values() for line in self.lines
        )
        self._banded = [index for index, line in enumerate(self.lines) if line.bands]
        if not self._survey_all:
            return {}
        return {
            index: line.survey(*self._survey_hints(index, self.origins[index]))
            for index, line in enumerate(self.lines)
            if not line.surveyed or (self._banded and not line.bands)
        }

    def undefined(self) -> Bundle:
        """The same lines, failing just where the model has no value."""
        job = self._job
        mark = job.limit.undefined
        twin = copy.copy(self)
        twin.lines = [where_undefined(line, mark) for line in self.lines]

        def signs(line_rows: Array, t: Array) -> Array:
            margins = job.margins(self.origins[line_rows] + t[:, None] * self.direction)
            return np.where(margins == mark, -np.inf, np.inf)

        lockstep([line.find_roots() for line in twin.lines], signs)
        return twin

    @property
    def has_missed_bands(self) -> bool:
        """Whether some lines show a narrow band before further failure, and others do not."""
        counts = [len(line.segments) for line in self.lines if line.segments]
        narrow = any(line.bands and len(line.segments) > 1 for line in self.lines)
        return narrow and 0.1 < np.mean(np.array(counts) == max(counts)) < 0.9

    def segments(self, failed: bool = True) -> tuple[Array, Array]:
        """The line of each failed (or safe) segment within the cell, and its two ends."""
        rows = []
        for index, line in enumerate(self.lines):
            ends = [end for segment in line.segments for end in segment]
            if not failed:
                ends = [-math.inf, *ends, math.inf]
            rows += [(index, *pair) for pair in zip(ends[::2], ends[1::2])]
        table = np.array(rows).reshape(-1, 3)
        owners = table[:, 0].astype(int)
        table[:, 1] = np.maximum(table[:, 1], self._entries(self.origins)[owners])
        kept = table[:, 1] < np.minimum(table[:, 2], LARGEST_SCORE)
        return owners[kept], table[kept, 1:]

    def _units(self) -> tuple[Array, int, Array]:
        """The unit of each line, the number of units, and each line's log-coefficient."""
        units, count, log_coefficients = self._design.units(len(self.lines))
        log_coefficients += self._design.narrowing(self.origins)
        if self._stretch is not None:
            # All the lines count as drawn from the mixture of the two distributions.
            plain = self._plain_lines / len(self.lines)
            log_coefficients -= np.log(
                plain + (1 - plain) * np.exp(self._stretch.log_ratio(self.origins))
            )
        return units, count, log_coefficients

    def weighed(self, failed: bool, shifts: np.random.Generator) -> WeightedSample:
        """The failed (or safe) segments by quadrature, out to where no θ gives them weight."""
        density = self._job.density
        owners, ends = self.segments(failed)
        structure = density.structure
        units, count, log_coefficients = self._units()
        offsets = shifts.random(len(ends))
        peak = np.clip(0, *ends.T) if len(ends) else np.empty(0)
        spacing = 0.08 if structure.rough else 0.27
        for depth in (14.0, 30.0, 100.0):
            fade = np.sqrt(peak**2 + 2 * depth)[:, None]
            cut = np.clip(ends, -fade, fade)
            rows, t, log_weights = nodes(cut, cut == ends, spacing, offsets)
            line_owners = owners[rows]
            u = self.origins[line_owners] + t[:, None] * self.direction
            outermost = 1.0 * (abs(t) > fade[rows, 0] - 0.5)
            log_weights += log_coefficients[line_owners]
            sample = density.weigh(
                u, log_weights, units[line_owners], count, line_owners, outermost
            )
            if _largest_share(structure, sample) < 1e-4:
                break
        return replace(sample, values=None)

    def closed_form(self) -> WeightedSample:
        """The failed segments for `LineIntegrals`, which integrates them exactly."""
        density = self._job.density
        owners, ends = self.segments()
        units, count, log_coefficients = self._units()
        origins = self.origins[owners]
        thetas = density.parameters(origins)
        assert thetas is not None
        directions = np.broadcast_to(self.direction, origins.shape)
        rows = LineIntegrals(density.structure).segments(origins, directions, ends, thetas)
        return WeightedSample(
            rows, log_coefficients[owners], units[owners], count, owners, None, thetas
        )

    def roots(self) -> tuple[Array, Array]:
        """The line of each root within the cell, and its distance."""
        pairs = [(index, root) for index, line in enumerate(self.lines) for root in line.roots]
        table = np.array(pairs).reshape(-1, 2)
        owners = table[:, 0].astype(int)
        inside = table[:, 1] > self._entries(self.origins)[owners]
        return owners[inside], table[inside, 1]
