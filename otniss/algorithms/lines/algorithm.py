"""Global imprecise line sampling.

After Song et al., *Adaptive reliability analysis for rare events evaluation with global imprecise
line sampling*. Each design point gets a `Bundle` of parallel lines.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot
from scipy.special import ndtr

from ... import _checks
from ..._arrays import Array, Values
from ..._caveats import Caveat, Kind
from ...densities.weighted_sample import WeightedSample, added
from ...estimation.parts import Part
from ...estimation.records import History
from ...estimation.weights import LineIntegrals
from ...inputs.distribution import ImpreciseDistribution
from ...model.control import Stop
from ...results.probability_result import LineSamplingResult
from ...sampling.collector import MIN_SAMPLE_SIZE, bounds_so_far, empty_part, part_of, resolution
from ...sampling.design_points import DesignPoint, lockstep
from ...sampling.job import Job, Outcome, refuse_discrete
from ...sampling.modes import ModeSearch
from ...sampling.proposal import merge_flanks
from ...simulation.reliability import STEPWISE_TIME, Reliability
from .bundle import PILOTS, Bundle, may_stretch
from .roots import TOLERANCE, Line, LineSearch

#: The most lines of a run that has no target error.
_MAX_LINES = 200_000
#: A wave has up to this many times the lines before it, whose roots predict its own.
_GROWTH = 5
#: The calls that a line is expected to take, before any is solved.
_PILOT_CALLS = 12.0
#: The fewest calls that a later line is expected to take.
_MIN_CALLS = 3.0
#: The safety factor on those numbers, under a limit on the calls.
_SAFETY_FACTOR = 1.25
#: The error that the root tolerance and the quadrature leave, as a share of Pf.
_NUMERICAL_ERROR = 3e-4
#: A larger error of three-point roots, as a share of Pf, gets a warning.
_MAX_ROOT_ERROR = 0.02
#: The number of lines that are kept for a drawing, with two inputs.
_DRAWN_LINES = 40


class _LineRun:
    """Solves the lines of all the directions in waves, each of which starts from the last."""

    def __init__(self, job: Job, given: list[Array], three_points: bool) -> None:
        self._job = job
        self._three_points = three_points
        self._search = ModeSearch(job, int(_MIN_CALLS * job.size))
        self._bundles: list[Bundle] = []
        self._caveats: list[Caveat] = []
        self._numerical_error = _NUMERICAL_ERROR
        self._calls_per_line = _PILOT_CALLS
        self._undefined: WeightedSample | None = None
        with job.control.stoppable():
            self._choose_directions(given)
            while count := job.next_size(self._done, self._part, 64 * len(self._bundles)):
                self._stage(count)
            if three_points:
                self._check_three_points()
            if not np.isnan(job.limit.undefined):
                twins = (bundle.undefined() for bundle in self._bundles)
                self._undefined = added([twin.weighed(True, job.rng) for twin in twins])

    def outcome(self) -> Outcome:
        outcome = self._search.outcome(self._part())
        caveats = outcome.caveats + self._caveats
        if any(bundle.has_missed_bands for bundle in self._bundles):
            caveats.append(Kind.NARROW_BAND())
        if self._numerical_error > _MAX_ROOT_ERROR:
            caveats.append(Kind.ROUGH_ROOTS(share=self._numerical_error))
        return replace(outcome, caveats=caveats, history=self._history())

    @property
    def _done(self) -> int:
        return sum(len(bundle.lines) for bundle in self._bundles)

    def _solve(self, origins: Array, directions: Array, searches: list[LineSearch]) -> None:
        def margins(rows: Array, t: Array) -> Array:
            return self._job.margins(origins[rows] + t[:, None] * directions[rows])

        lockstep(searches, margins)

    def _solve_bundles(self, origins: list[Array], searches: list[list[LineSearch]]) -> None:
        """Solve lines of every bundle together; both lists have an entry for each bundle."""
        counts = [len(own) for own in origins]
        directions = np.repeat([bundle.direction for bundle in self._bundles], counts, axis=0)
        self._solve(np.vstack(origins), directions, [each for own in searches for each in own])

    def _given_points(self, given: list[Array]) -> list[DesignPoint]:
        """A given direction takes its β from the line through the origin."""
        if not given:
            return []
        lines = [Line(-1.25, 7.5) for _ in given]
        directions = self._job.density.padded(np.array(given))
        self._solve(0 * directions, directions, [line.survey() for line in lines])
        betas = [max(own.segments[0][0], own.low) if own.segments else own.high for own in lines]
        return list(map(DesignPoint, given, betas))

    def _choose_directions(self, given: list[Array]) -> None:
        job = self._job
        self._search.find(self._given_points(given))
        regions, fitted = self._search.regions, None
        if not given and may_stretch(job.density):
            regions, fitted = merge_flanks(regions)
        if not regions.points:
            regions.points = [DesignPoint(np.eye(job.density.inputs)[0], 0.0)]
        if len(regions.points) * MIN_SAMPLE_SIZE > job.size:
            del regions.points[job.size // MIN_SAMPLE_SIZE :]
            cause = "there are too few lines for all the design points"
            self._caveats.append(Kind.MODES_MISSED(cause=cause))
        # A direction that only matters in a corner of the box still gets lines, and so does any.
        average, at_best = regions.importance()
        self._shares = np.sqrt(average) + 0.5 * np.sqrt(at_best) + 0.05
        # A run with a target may stop early, and should not spread few lines over many replicates.
        sizes = self._split(job.size if job.shortfall is None else min(job.size, 512))
        self._bundles = [Bundle(job, regions, *pair) for pair in zip(regions.points, sizes)]
        if fitted is not None:
            self._bundles[0].stretch_to(fitted)

    def _split(self, count: int) -> list[int]:
        """Lines for each direction: its pilots, and a share of the rest by its importance."""
        least = min(PILOTS, count // len(self._shares))
        edges = np.cumsum(self._shares) / self._shares.sum() * (count - least * len(self._shares))
        return (least + np.diff(np.round(edges), prepend=0)).astype(int).tolist()

    def _stage(self, count: int) -> None:
        job = self._job
        left = np.array(self._split(count))
        for bundle, own in zip(self._bundles, left.tolist()):
            bundle.reserve(own)
        while left.any():
            wave = np.minimum(left, [_GROWTH * len(own.lines) or PILOTS for own in self._bundles])
            self._wave(wave)
            left -= wave
            job.control.report(
                self._done / job.size, f"{self._done} lines", lambda: bounds_so_far(job, self._part)
            )

    def _wave(self, counts: Array) -> None:
        """Solve this many lines of each bundle.

        Lines that the limit on the calls cut short would be of no use, so it solves as many at a
        time as it can afford. The calls do not depend on that, and a later run can reuse them.
        """
        control = self._job.control
        cost = self._job.limit.cost
        bundles = self._bundles
        taken = [bundle.take(count) for bundle, count in zip(bundles, counts.tolist())]
        searches = [b.searches(*own, self._three_points) for b, own in zip(bundles, taken)]
        solved = 0 * counts
        while (left := counts - solved).any():
            affordable = max(control.remaining, 0) / (_SAFETY_FACTOR * self._calls_per_line * cost)
            batch = (left * min(affordable / left.sum(), 1)).astype(int)
            if not batch.any() or (not self._done and batch.min() < MIN_SAMPLE_SIZE):
                break
            calls_before = control.calls
            cuts = list(map(slice, solved, solved + batch))
            self._solve_bundles(
                [origins[cut] for (origins, _), cut in zip(taken, cuts)],
                [own[cut] for own, cut in zip(searches, cuts)],
            )
            for bundle, (origins, lines), cut in zip(bundles, taken, cuts):
                bundle.keep(origins[cut], lines[cut])
            calls_per_line = (control.calls - calls_before) / (batch.sum() * cost)
            self._calls_per_line = max(calls_per_line, _MIN_CALLS)
            solved += batch
        if solved.any():
            self._learn_from_wave()
        if left.any():
            control.exhaust()
            raise Stop

    def _learn_from_wave(self) -> None:
        for bundle in self._bundles:
            bundle.adapt()
        if not self._three_points:
            surveys = [bundle.further_surveys() for bundle in self._bundles]
            origins = [bundle.origins[list(own)] for bundle, own in zip(self._bundles, surveys)]
            self._solve_bundles(origins, [list(own.values()) for own in surveys])

    def _check_three_points(self) -> None:
        """Solve the pilot lines in full, and count the difference as error."""
        pilots = [bundle.lines[:PILOTS] for bundle in self._bundles]
        twins = [[Line(line.low, line.high) for line in own] for own in pilots]
        self._solve_bundles(
            [bundle.origins[:PILOTS] for bundle in self._bundles],
            [[line.survey() for line in own] for own in twins],
        )
        rough = np.array([_mass(line) for own in pilots for line in own])
        exact = np.array([_mass(line) for own in twins for line in own])
        self._numerical_error += abs(rough - exact).sum() / max(exact.sum(), rough.sum(), 1e-300)

    def _part(self) -> Part:
        density = self._job.density
        bundles = self._bundles
        if not self._done:
            return empty_part(density)
        shifts = np.random.default_rng(self._job.rng.integers(2**63))
        sample = added([bundle.weighed(True, shifts) for bundle in bundles])
        mostly_failing = self._search.regions.origin_margin <= 0
        complement = segments = None
        if mostly_failing:
            complement = added([bundle.weighed(False, shifts) for bundle in bundles])
        if density.name == "joint" and len(sample) and LineIntegrals.exist_for(density.structure):
            segments = added([bundle.closed_form() for bundle in bundles])
        if len(sample) and not mostly_failing:
            heaviest = resolution(density, sample)
        else:
            heaviest = 1 / min(len(bundle.lines) for bundle in bundles)
        # The tolerance of a root weighs more on a short segment.
        lengths = [sum(b - a for a, b in line.segments) for own in bundles for line in own.lines]
        median_length = np.median([length for length in lengths if length] or [math.inf])
        return part_of(
            density,
            sample,
            complement=complement,
            segments=segments,
            undefined=self._undefined,
            resolution=heaviest,
            tolerance=self._numerical_error + TOLERANCE / median_length,
        )

    def _history(self) -> History:
        density = self._job.density
        # A row for each root: its line, its bundle, its distance and its physical point.
        roots = [np.empty((0, 3 + density.inputs))]
        paths = []
        lines_before = 0
        for index, bundle in enumerate(self._bundles):
            owners, t = bundle.roots()
            u = bundle.origins[owners] + t[:, None] * bundle.direction
            self._job.observer(u, 0.0)
            if len(t):
                columns = [lines_before + owners, np.full(len(t), index), t, density.physical(u)]
                roots.append(np.column_stack(columns))
            lines_before += len(bundle.lines)
            if density.inputs == 2:
                drawn = _DRAWN_LINES // len(self._bundles)
                for origin, line in zip(bundle.origins[:drawn], bundle.lines):
                    steps = np.linspace(max(line.low, 0), line.high, 17)[:, None]
                    paths.append(density.physical(origin + steps * bundle.direction))
        directions = [bundle.direction[: density.inputs] for bundle in self._bundles]
        return {
            "directions": np.array(directions or [np.zeros(density.inputs)]),
            "roots": np.vstack(roots),
            "paths": np.array(paths).reshape(-1, 17, 2),
        }


def _mass(line: Line) -> float:
    """The standard normal probability of a line's failed segments."""
    return sum(ndtr(-start) - ndtr(-end) for start, end in line.segments)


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
        repeated = np.triu(vectors @ vectors.T > 1 - 1e-6, 1).any(axis=0)
        self._directions = vectors[~repeated]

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
        if self._must_reach_size() and self._size() > _MAX_LINES:
            raise ValueError(f"{self._size():,} lines pass the limit of {_MAX_LINES:,}")

    def _simulate(self, job: Job) -> Outcome:
        given = [] if self._directions is None else list(self._directions)
        return _LineRun(job, given, self._root_search == "three-point").outcome()


def _towards_failure(form: ot.AnalyticalResult) -> list[float]:
    sign = -1.0 if form.getIsStandardPointOriginInFailureSpace() else 1.0
    return [sign * value for value in form.getStandardSpaceDesignPoint()]
