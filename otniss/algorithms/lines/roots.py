"""Generator[list[float], Array, float] where one line of line sampling fails.

A line needs every crossing, to a fine tolerance, at about three calls. So this is a safeguarded
secant method and not the rough bisection of `sampling.design_points`. Each search is a generator
for `lockstep`, which SciPy's root finders cannot be: it yields distances along the line.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence

import numpy as np

from ..._arrays import Array

#: A search that updates its line.
LineSearch = Generator[list[float], Array, None]

#: A root is taken when its estimated error is below this, in standard deviations.
TOLERANCE = 2e-4
#: The spacing of a survey's grid, in standard deviations.
_SPACING = 1.25
#: A margin this large is only a sign.
_HUGE = 1e290
#: Margins are clipped to this, to keep arithmetic finite.
_LIMIT = 1e301


class Line:
    """The margins known along a line. Beyond `low` and `high` it is taken not to change sign."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        #: The margin at each distance that has been evaluated.
        self.known: dict[float, float] = {}
        #: The start and the end of each stretch that fails.
        self.segments: list[tuple[float, float]] = []
        self.surveyed = False
        #: Whether interpolation was sure of a root that was none.
        self.had_false_root = False
        #: The margin's slope at the first root, for the other lines to start with.
        self.slope = math.nan

    @property
    def roots(self) -> list[float]:
        return [end for segment in self.segments for end in segment if math.isfinite(end)]

    def _evaluate(self, *distances: float) -> LineSearch:
        if new := [t for t in distances if t not in self.known]:
            self.known.update(zip(new, np.clip((yield new), -_LIMIT, _LIMIT).tolist()))

    def _interpolate(self, first: float, second: float) -> tuple[float, float, float]:
        """A root, its error and the slope: the secant of two points, bent through a third."""
        g = self.known
        slope = (g[second] - g[first]) / (second - first) if second != first else 0.0
        if slope == 0 or max(abs(g[first]), abs(g[second])) >= _HUGE:
            return math.nan, math.inf, math.nan
        root = first - g[first] / slope
        spread = (root - first) * (root - second)
        others = [t for t in g if abs(g[t]) < _HUGE and min(abs(t - first), abs(t - second)) > 1e-9]
        if not others:
            return root, abs(spread), slope
        third = min(others, key=lambda t: abs(t - root))
        curvature = ((g[third] - g[second]) / (third - second) - slope) / (third - first) / slope
        nearest = min(abs(root - first), abs(root - second))
        # A kink shows no curvature until it is straddled, hence the share of the last step.
        error = max(abs(spread * curvature), 0.01 * nearest)
        return root - (spread * curvature if abs(spread * curvature) < nearest else 0), error, slope

    def _refine(self, a: float, b: float) -> Generator[list[float], Array, float]:
        """The root between two points of opposite signs.

        Interpolation proposes it, and a change of sign across it must confirm it: a plateau or
        a step looks like a root to any formula. After that, bisection takes over.
        """
        g = self.known
        pair = (a, b)
        widths = [math.inf, math.inf]
        claimed = math.nan
        while b - a > 2.5 * TOLERANCE:
            root, error, slope = self._interpolate(*pair)
            trials = [root]
            if a <= root <= b and error < TOLERANCE and math.isnan(claimed):
                claimed = root
                trials = [root - TOLERANCE, root + TOLERANCE]
                if math.isnan(self.slope):
                    self.slope = slope
            elif not a < root < b or b - a > widths[-2] / 2:
                trials = [(a + b) / 2]
            widths.append(b - a)
            yield from self._evaluate(*(t for t in trials if a < t < b))
            for t in trials:
                if a < t < b:
                    pair = (t, min(a, b, key=lambda end: abs(g[end])))
                    a, b = (t, b) if (g[t] <= 0) == (g[a] <= 0) else (a, t)
        self.had_false_root |= abs(claimed - a) > 0.01
        return claimed if a <= claimed <= b else (a + b) / 2

    def _search_dip(self, a: float, b: float, c: float) -> LineSearch:
        """Golden-section search for a narrow band of the other sign, where |margin| dips at b."""
        g = self.known
        failed = g[b] <= 0
        for _ in range(16):
            if min(b - a, c - b) <= 0:
                return
            left = abs(g[a] - g[b]) / (b - a)
            right = abs(g[c] - g[b]) / (c - b)
            # A convex dip stays above the lines that its two sides draw.
            if abs(g[b]) > max(left * (c - b), right * (b - a)):
                return
            t = b + 0.382 * (c - b if c - b > b - a else a - b)
            yield from self._evaluate(t)
            if (g[t] <= 0) != failed:
                return
            if abs(g[t]) < abs(g[b]):
                a, b, c = (b, t, c) if t > b else (a, t, b)
            else:
                a, c = (a, t) if t > b else (t, c)

    @property
    def bands(self) -> list[tuple[float, float]]:
        """The stretches between two roots that are narrow enough for a grid to step over."""
        roots = self.roots
        return [(a, b) for a, b in zip(roots, roots[1:]) if b - a < _SPACING]

    def survey(self, phase: float = 0.5, hints: Sequence[float] = ()) -> LineSearch:
        """Find every crossing that a grid, its dips and the further distances `hints` show.

        Lines take different phases of the grid, so that together they see narrow bands.
        """
        grid = np.arange(self.low + phase * _SPACING, self.high - 0.2, _SPACING).tolist()
        fresh = [
            t for t in (self.low, *grid, self.high) if all(abs(t - s) > 0.3 for s in self.known)
        ]
        fresh += [t for t in hints if self.low < t < self.high]
        yield from self._evaluate(*dict.fromkeys(fresh))
        g = self.known
        ordered = sorted(g)
        for a, b, c in zip(ordered, ordered[1:], ordered[2:]):
            if (g[a] <= 0) == (g[b] <= 0) == (g[c] <= 0) and abs(g[b]) < min(abs(g[a]), abs(g[c])):
                yield from self._search_dip(a, b, c)
        yield from self.find_roots()

    def find_roots(self) -> LineSearch:
        """Find the crossing between each two known points of opposite signs."""
        g = self.known
        ordered = sorted(g)
        ends = [-math.inf] if g[ordered[0]] <= 0 else []
        for a, b in zip(ordered, ordered[1:]):
            if (g[a] <= 0) != (g[b] <= 0):
                found = [root for root in self.roots if a <= root <= b and self.surveyed]
                ends.append(found[0] if found else (yield from self._refine(a, b)))
        self.segments = list(zip(ends[::2], [*ends[1::2], math.inf]))
        self.surveyed = True

    def follow(self, guess: float, slope: float) -> LineSearch:
        """Secant steps from a guess, for a line that is expected to cross once, into failure.

        One call at the far end shows a second crossing. Any surprise leads to a full survey.
        """
        g = self.known
        t = max(guess, self.low)
        if t > self.high - 0.2:
            t = self.high
        yield from self._evaluate(*sorted({t, self.high}))
        if t == self.high and g[t] > 0:
            return
        root = t - g[t] / slope if slope else math.nan
        for _ in range(5):
            if not self.low < root < self.high or abs(g[t]) >= _HUGE:
                break
            previous = t
            t = root if abs(root - t) > 1e-3 else t + 1e-3
            yield from self._evaluate(t)
            root, error, slope = self._interpolate(t, previous)
            if not slope < 0:
                break
            if error < TOLERANCE and self.low < root < self.high:
                yield from self._accept(root, slope)
                return
        yield from self.survey()

    def _accept(self, root: float, slope: float) -> LineSearch:
        """Take this as the only root, unless a known margin contradicts that."""
        g = self.known
        if any((g[t] <= 0) != (t > root) for t in g if abs(t - root) > 1e-2):
            yield from self.survey()
        else:
            self.segments = [(root, math.inf)]
            self.slope = slope

    def three_points(self, centre: float) -> LineSearch:
        """The published method: the root of a parabola through three fixed points, unchecked."""
        yield from self._evaluate(centre - 1, centre, centre + 1)
        before, here, after = (self.known[centre + step] for step in (-1, 0, 1))
        slope = (after - before) / 2
        curvature = (after + before) / 2 - here
        scale = max(abs(before), abs(here), abs(after)) or 1.0
        discriminant = (slope / scale) ** 2 - 4 * (curvature / scale) * (here / scale)
        if discriminant > 0 and (fall := scale * math.sqrt(discriminant) - slope) > 0:
            self.segments = [(centre + 2 * here / fall, math.inf)]
        elif here <= 0:
            self.segments = [(-math.inf, math.inf)]


def where_undefined(line: Line, undefined: float) -> Line:
    """A line that fails just where the model has no value; `find_roots` finds its ends."""
    marked = Line(line.low, line.high)
    marked.known = {t: -_HUGE if g == undefined else _HUGE for t, g in line.known.items()}
    return marked
