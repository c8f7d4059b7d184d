"""Global imprecise line sampling."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot

from ... import _checks
from ..._arrays import Array, Values
from ..._caveats import Caveat, Kind
from ...densities.weighted_sample import WeightedSample, added
from ...estimation.parts import Part
from ...estimation.records import History
from ...inputs.distribution import ImpreciseDistribution
from ...model.control import Stop
from ...results.probability_result import LineSamplingResult
from ...sampling.collector import FEWEST_POINTS, empty_part, glimpse
from ...sampling.design_points import DesignPoint, refuse_discrete
from ...sampling.job import Job, Outcome
from ...sampling.modes import ModeSearch
from ...sampling.proposal import without_flanks
from ...simulation.reliability import STEPWISE_TIME, Reliability
from .bundle import NUMERICAL_ERROR, PILOTS, Bundle, may_stretch, part_from, solve
from .roots import TOLERANCE, Line

#: A direction's lines go by the roots of its importance: as sampled, at its best θ, and at least.
_AT_BEST, _AT_LEAST = 0.5, 0.05
#: A wave is up to so many times the lines before it, whose roots give it its guesses.
_GROWTH = 5
#: For a budget: the calls that a pilot and a later line are taken to need, and a margin on those.
_PILOT_CALLS, _LEAST_CALLS, _SPARE = 12.0, 3.0, 1.25
_DRAWN_LINES = 40


class LineRun:
    """Solves the lines of all the directions in waves, each of which starts from the last."""

    def __init__(self, job: Job, given: list[Array], three_points: bool) -> None:
        self.job, self._three_points = job, three_points
        self.search = ModeSearch(job, int(_LEAST_CALLS * job.size))
        self.regions = self.search.regions
        self.caveats: list[Caveat] = []
        self.bundles: list[Bundle] = []
        self.tolerance, self._calls_a_line = NUMERICAL_ERROR, _PILOT_CALLS
        self._undefined: WeightedSample | None = None
        with job.control.stoppable():
            self._aim(given)
            while count := job.next_size(self.done, self.part, 64 * len(self.bundles)):
                self._stage(count)
            if three_points:
                self._check_three_points()
            if not np.isnan(job.limit.undefined):
                self._undefined = added(
                    [b.undefined().weighed(True, job.rng) for b in self.bundles]
                )

    @property
    def done(self) -> int:
        return sum(len(bundle.lines) for bundle in self.bundles)

    def _aim(self, given: list[Array]) -> None:
        """A given direction takes its β from the line through the origin."""
        job, regions = self.job, self.regions
        lines = [Line(-1.25, 7.5) for _ in given]
        if given:
            directions = job.density.padded(np.array(given))
            solve(job, 0 * directions, directions, [line.survey() for line in lines])
        betas = [max(line.segments[0][0], line.low) if line.segments else 7.5 for line in lines]
        self.search.find([DesignPoint(*pair) for pair in zip(given, betas)])
        tilt = None
        if not given and may_stretch(job.density):
            regions, tilt = without_flanks(regions)
        if not regions.points:
            regions.points = [DesignPoint(np.eye(job.density.inputs)[0], 0.0)]
        if len(regions.points) * FEWEST_POINTS > job.size:
            del regions.points[job.size // FEWEST_POINTS :]
            cause = "there are too few lines for all the design points"
            self.caveats.append(Kind.MODES_MISSED(cause=cause))
        average, at_best = regions.importance()
        self._shares = np.sqrt(average) + _AT_BEST * np.sqrt(at_best) + _AT_LEAST
        # A run with a target may stop early, and should not spread few lines over many replicates.
        sizes = self._split(job.size if job.shortfall is None else min(job.size, 512))
        self.bundles = [Bundle(job, regions, *pair) for pair in zip(regions.points, sizes)]
        if tilt is not None:
            self.bundles[0].follow(tilt)

    def _split(self, count: int) -> list[int]:
        """Lines for each direction: its pilots, and a share of the rest by its importance."""
        least = min(PILOTS, count // len(self._shares))
        edges = np.cumsum(self._shares) / self._shares.sum() * (count - least * len(self._shares))
        return (least + np.diff(np.round(edges), prepend=0)).astype(int).tolist()

    def _stage(self, count: int) -> None:
        control, left = self.job.control, np.array(self._split(count))
        for bundle, remaining in zip(self.bundles, left.tolist()):
            bundle.reserve(remaining)
        while left.any():
            wave = np.minimum(
                left, [_GROWTH * len(bundle.lines) or PILOTS for bundle in self.bundles]
            )
            self._wave(wave)
            left -= wave
            control.report(
                self.done / self.job.size,
                f"{self.done} lines",
                lambda: glimpse(self.job, self.part),
            )

    def _wave(self, counts: Array) -> None:
        """Lines that the budget cut short would be of no use, so it solves as many at a time as it
        can afford. The calls do not depend on that, and a later run can take them up."""
        control, cost, bundles = self.job.control, self.job.limit.cost, self.bundles
        taken = [bundle.take(count) for bundle, count in zip(bundles, counts.tolist())]
        searches = [b.searches(*own, self._three_points) for b, own in zip(bundles, taken)]
        solved = 0 * counts
        while (left := counts - solved).any():
            affordable = max(control.remaining, 0) / (_SPARE * self._calls_a_line * cost)
            part = (left * min(affordable / left.sum(), 1)).astype(int)
            if not part.any() or (not self.done and part.min() < FEWEST_POINTS):
                break
            before, cuts = control.calls, list(map(slice, solved, solved + part))
            origins = [own[0][cut] for own, cut in zip(taken, cuts)]
            self._solve(origins, [own[cut] for own, cut in zip(searches, cuts)])
            for bundle, (starts, lines), cut in zip(bundles, taken, cuts):
                bundle.keep(starts[cut], lines[cut])
            self._calls_a_line = max((control.calls - before) / (part.sum() * cost), _LEAST_CALLS)
            solved += part
        if solved.any():
            self._second_looks()
        if left.any():
            control.exhaust()
            raise Stop

    def _second_looks(self) -> None:
        for bundle in self.bundles:
            bundle.adapt()
        if not self._three_points:
            looks = [bundle.second_looks() for bundle in self.bundles]
            origins = [bundle.origins[list(look)] for bundle, look in zip(self.bundles, looks)]
            self._solve(origins, [list(look.values()) for look in looks])

    def _solve(self, origins: list[Array], searches: list[list]) -> None:
        directions = np.repeat([b.direction for b in self.bundles], list(map(len, origins)), axis=0)
        solve(self.job, np.vstack(origins), directions, [s for search in searches for s in search])

    def _check_three_points(self) -> None:
        """Solve a few lines properly, and count the difference as error."""
        pairs = [
            [(line, Line(line.low, line.high)) for line in b.lines[:PILOTS]] for b in self.bundles
        ]
        searches = [[exact.survey() for _, exact in pair] for pair in pairs]
        self._solve([bundle.origins[:PILOTS] for bundle in self.bundles], searches)
        rough, exact = np.array(
            [[_mass(line) for line in pair] for of_bundle in pairs for pair in of_bundle]
        ).T
        self.tolerance += abs(rough - exact).sum() / max(exact.sum(), rough.sum(), 1e-300)

    def part(self) -> Part:
        if not self.done:
            return empty_part(self.job.density)
        # The tolerance of a root weighs more on a short segment.
        lengths = [
            sum(b - a for a, b in line.segments) for bundle in self.bundles for line in bundle.lines
        ]
        shortness = TOLERANCE / np.median([length for length in lengths if length] or [math.inf])
        part = part_from(
            self.job, self.bundles, self.regions.origin <= 0, self.tolerance + shortness
        )
        return replace(part, undefined=self._undefined)

    def history(self) -> History:
        density, rows, paths = self.job.density, [], []
        for index, bundle in enumerate(self.bundles):
            owners, t = bundle.roots()
            u = bundle.origins[owners] + t[:, None] * bundle.direction
            self.job.observer(u, 0.0)
            if len(t):
                labels = [
                    sum(len(b.lines) for b in self.bundles[:index]) + owners,
                    np.full(len(t), index),
                    t,
                ]
                rows.append(np.column_stack([*labels, density.physical(u)]))
            drawn = _DRAWN_LINES // len(self.bundles) if density.inputs == 2 else 0
            for origin, line in zip(bundle.origins[:drawn], bundle.lines):
                steps = np.linspace(max(line.low, 0), line.high, 17)[:, None]
                paths.append(density.physical(origin + steps * bundle.direction))
        directions = [bundle.direction[: density.inputs] for bundle in self.bundles]
        return {
            "directions": np.array(directions or [np.zeros(density.inputs)]),
            "roots": np.vstack([np.empty((0, 3 + density.inputs)), *rows]),
            "paths": np.array(paths).reshape(-1, 17, 2),
        }


def _mass(line: Line) -> float:
    root = math.sqrt(2)
    return sum(math.erfc(start / root) - math.erfc(end / root) for start, end in line.segments)


#: A larger error of three-point roots, as a share of Pf, gets a warning.
_ROUGHEST_ROOTS = 0.02
MOST_LINES = 200_000


class GlobalImpreciseLineSampling(Reliability):
    r"""The failure probability function by line sampling.

    .. math:: P_f(\theta) \approx \frac1N \sum_k \int_{\text{line } k \text{ fails}}
              \frac{f(x(t) \mid \theta)}{h(x(t))} \varphi(t)\,dt

    For a smooth model with few failure regions it is by far the most precise algorithm, at
    about three calls a line. Joint sampling is the method of Song et al., *Adaptive reliability
    analysis for rare events evaluation with global imprecise line sampling*. The default size is
    512 lines, which the directions share.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`, or a union or intersection of events
        Gives the model, the operator and the threshold. Its own distribution is not used.
    box : :class:`ImpreciseDistribution`
        The inputs, which must be continuous.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.setMaximumOuterSampling(200)
    >>> algo.run()
    >>> print(f"{algo.getResult().getLowerBound().getValue():.0e}")
    5e-12
    """

    _NAME = "Line sampling"
    _REFUSED = {"a LifetimeEvent": STEPWISE_TIME}
    _RESULT = LineSamplingResult
    _DEFAULT_SIZE = 512
    _SURROGATE_SIZE = 8192
    _CRITERIA = ("eta",)
    _KEEPS_ITS_CALLS = False

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(event, box)
        refuse_discrete("line sampling", self._inputs.structure.discrete_variables())
        self._directions: Array | None = None
        self._root_search = "safeguarded"

    def setImportantDirection(self, direction: Values) -> None:
        """Give the direction of the lines in the standard normal space, towards failure.

        It may be a vector, an :class:`openturns.FORMResult`, or a list of either. A few calls
        still scout for failure regions that they miss, and any that are found get lines too.
        None goes back to a full search for design points.
        """
        if direction is None:
            self._directions = None
            return
        listed = [direction] if isinstance(direction, ot.AnalyticalResult) else direction
        if isinstance(listed, (list, tuple)):
            listed = [
                _towards_failure(d) if isinstance(d, ot.AnalyticalResult) else d for d in listed
            ]
        vectors = _checks.rows(listed, "the important direction", self._box.getDimension())
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        if not lengths.all():
            raise ValueError("the important direction must not be zero")
        vectors = vectors / lengths
        self._directions = vectors[~np.triu(vectors @ vectors.T > 1 - 1e-6, 1).any(axis=0)]

    def getImportantDirection(self) -> ot.Point | None:
        """Return the first given direction as a unit vector, or None."""
        return None if self._directions is None else ot.Point(self._directions[0].tolist())

    def setRootSearch(self, method: str) -> None:
        """Select how each line's root is found.

        ``"safeguarded"``, the default, searches to a tolerance and finds further crossings.
        ``"three-point"`` is the paper's parabola through β - 1, β and β + 1. Eight lines are
        then also solved in full, and the difference joins the error bars.
        """
        self._root_search = _checks.choice(
            method, "the root search", ("safeguarded", "three-point")
        )

    def getRootSearch(self) -> str:
        """Return the method that finds where each line fails."""
        return self._root_search

    def getResult(self) -> LineSamplingResult:
        """Return the result of the last run."""
        return cast(LineSamplingResult, super().getResult())

    def _check(self) -> None:
        super()._check()
        if self._policy != "raise" and self._root_search == "three-point" and self._kriging is None:
            raise ValueError(
                "a parabola needs three values, so setErrorPolicy needs the safeguarded root search"
            )
        if self._must_reach_size() and self._size() > MOST_LINES:
            raise ValueError(f"{self._size():,} lines pass the limit of {MOST_LINES:,}")

    def _simulate(self, job: Job) -> Outcome:
        given = [] if self._directions is None else list(self._directions)
        run = LineRun(job, given, self._root_search == "three-point")
        outcome = run.search.outcome(run.part())
        caveats = outcome.caveats + run.caveats
        if any(bundle.patchy for bundle in run.bundles):
            caveats.append(Kind.NARROW_BAND())
        if run.tolerance > _ROUGHEST_ROOTS:
            caveats.append(Kind.ROUGH_ROOTS(share=run.tolerance))
        return replace(outcome, caveats=caveats, history=run.history())


def _towards_failure(form: ot.AnalyticalResult) -> list[float]:
    sign = -1.0 if form.getIsStandardPointOriginInFailureSpace() else 1.0
    return [sign * value for value in form.getStandardSpaceDesignPoint()]
