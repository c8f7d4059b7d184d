"""The stages for a lifetime; doc/theory has the method.

The time becomes one more random input, so that one run finds failures at every time. Each of those
failures is then followed through the other periods, with fresh draws of the renewed inputs, to
find whether it is the first of its life.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.special import ndtri, softmax

from .._arrays import LOG_ZERO, Array, log_sum, slices, thinned
from .._caveats import located
from ..densities.density import Local, fixed_points
from ..densities.predictive import Predictive
from ..densities.weighted_sample import WeightedSample, added, split_surrogate_error
from ..estimation.parts import Part, Periods, joined_periods
from ..estimation.quantities import Quantity
from ..estimation.records import Record
from ..estimation.weights import Weights
from ..laws.replaced import at_random_times, time_probabilities
from ..laws.structure import Structure
from ..model.lifetime import Schedule
from ..sampling.problem import Analysis, Problem

#: The size of the stock from which the renewed inputs are drawn.
_STOCK_SIZE = 1 << 15
#: The most corners of the box, and the number of inner values of θ, that the stock is drawn at.
_STOCK_CORNERS = 16
_STOCK_INNER = 16
#: The number of failures whose lives are followed, as a share of the size.
_FOLLOWED_SHARE = 0.5
#: The least and the greatest number of them.
_MIN_FOLLOWED = 500
_MAX_FOLLOWED = 10_000
#: The most model calls that following them takes, for each sample of the size.
_CALLS_PER_SAMPLE = 150
#: A run serves the times by which this share of its failures has occurred.
_SERVED_SHARE = 0.15
#: The most runs in all. Each further one serves earlier times than the last.
_MAX_RUNS = 8
#: Below this failure probability, earlier times get no further run.
_NEGLIGIBLE = 1e-12


class _Lives:
    """Follows failures through the periods of a lifetime.

    Fresh draws come from the envelope of the renewed inputs' densities over the box, so no weight
    is above the envelope's mass. With more draws a period than that, few chances come out above 1.
    """

    def __init__(self, structure: Structure, schedule: Schedule, rng: np.random.Generator) -> None:
        self._schedule = schedule
        self._rng = rng
        space, renewed = structure.space, schedule.renewed
        groups = [g for g in structure.groups if g.parameters and g.variables[0] in renewed]
        thetas = space.center[None]
        if groups:
            parameters = sorted({i for group in groups for i in group.parameters})
            inner = space.quantiles(fixed_points(_STOCK_INNER, len(space.imprecise)))
            thetas = np.vstack([space.corners(parameters, _STOCK_CORNERS), inner])

        size = _STOCK_SIZE // len(thetas) if renewed else 1
        dimension = max(len(renewed), 1)
        u = np.zeros((size, len(structure.variables)))
        stocks = []
        for theta in thetas:
            shifted = (fixed_points(size, dimension) + rng.random(dimension)) % 1
            u[:, renewed] = ndtri(shifted.clip(1e-12, 1 - 1e-12))[:, : len(renewed)]
            stocks.append(structure.from_normal(u, theta[None]))
        self._stock = np.vstack(stocks)

        log_densities = np.zeros((len(thetas), len(self._stock)))
        for group in groups:
            log_densities += group.log_density(self._stock, thetas)
        log_densities = np.fmax(log_densities, LOG_ZERO)
        log_envelope = log_densities.max(axis=0)
        # The envelope over the mixture that the stock was drawn from. Their mean is its mass.
        ratios = np.exp(log_envelope - log_sum(log_densities.T)) * len(thetas)
        self._cumulative = np.cumsum(ratios)[:-1] / ratios.sum()
        self._log_weights = np.log(ratios.mean()) - log_envelope
        #: The number of fresh draws for each period.
        self.draws = 1 if renewed else 0
        if groups:
            self.draws = math.ceil(ratios.mean() + 0.5)

    def _fails(
        self, margin: Callable, x: Array, rows: Array, periods: Array, draws: Array | None = None
    ) -> Array:
        """Whether each of these rows of `x` fails in its period, with any fresh draw."""
        if not len(rows):
            return np.empty(0, bool)
        times, time, renewed, _ = self._schedule
        found = []
        for piece in slices(len(rows), 8 * x.shape[1]):
            points = x[rows[piece]]
            if time is not None:
                points[:, time] = times[periods[piece]]
            if draws is not None:
                points[:, renewed] = self._stock[draws[piece]][:, renewed]
            found.append(margin(points) <= 0)
        return np.concatenate(found)

    def _earlier(self, margin: Callable, x: Array, lasts: Array) -> Array:
        """The table `Periods.earlier`, for the periods before each point's last. A life in which
        all the draws of a period have failed is over."""
        tables = [np.empty((0, 4), int)]
        alive = np.arange(len(x) if self.draws else 0)
        for period in range(lasts.max(initial=0)):
            alive = alive[lasts[alive] > period]
            rows = np.repeat(alive, self.draws)
            periods = np.full(len(rows), period)
            draws = np.searchsorted(self._cumulative, self._rng.random(len(rows)))
            failed = self._fails(margin, x, rows, periods, draws)
            counts = np.bincount(rows, failed, len(x))
            tables.append(np.column_stack([rows, periods, draws, failed])[counts[rows] > 0])
            alive = alive[counts[alive] < self.draws]
        table = np.vstack(tables)
        return table[np.argsort(table[:, 0], kind="stable")]

    def periods(self, margin: Callable[[Array], Array], x: Array, count: int) -> Periods:
        """Follow points that fail at their own times, which are among the first `count`.

        A point's weight counts for each time at which it fails, divided by the chance of drawing
        any of those. If no input is renewed, it only counts for the first.
        """
        times, time, renewed, survived = self._schedule
        fails = np.ones((len(x), count), bool)
        if time is not None:
            own_period = abs(x[:, [time]] - times[:count]).argmin(axis=1)
            others = np.nonzero(np.arange(count) != own_period[:, None])
            fails[others] = self._fails(margin, x, *others)
        counted = fails if renewed else np.arange(count) == fails.argmax(axis=1)[:, None]
        shares = np.zeros((len(x), len(times)))
        shares[:, :count] = counted / (fails @ time_probabilities(count))[:, None]
        earlier = self._earlier(margin, x, count - 1 - fails[:, ::-1].argmax(axis=1))
        used, earlier[:, 2] = np.unique(earlier[:, 2], return_inverse=True)
        return Periods(
            times=times,
            renewed=np.array(renewed, int),
            shares=shares,
            earlier=earlier,
            draws=self._stock[used],
            log_weights=self._log_weights[used],
            doubts=np.zeros_like(times),
            resolutions=np.ones_like(times),
            window=np.array([survived, len(times)]),
        )


def _under(problem: Problem, structure: Structure) -> Problem:
    """The problem with the same kind of density, for other distributions."""
    point = problem.density.expansion
    density = Predictive(structure, problem.rng) if point is None else Local(structure, point)
    return replace(problem, density=density)


def with_random_time(
    analysis: Analysis, schedule: Schedule, check: Callable[[], None], problem: Problem
) -> Record:
    """Run the analysis with the time as a random input. The record has the user's inputs again.

    `check` runs first, and may call the model.
    """
    with problem.control.stoppable():
        check()
    if schedule.time is None:
        return analysis(problem)
    inputs = problem.inputs
    whole = sampled = at_random_times(inputs.structure, schedule.time, schedule.times)
    if problem.density.structure is not inputs.structure:
        sampled = at_random_times(problem.density.structure, schedule.time, schedule.times)
    blank = replace(problem.blank, inputs=replace(inputs, structure=whole))
    record = analysis(_under(replace(problem, blank=blank), sampled))
    return record.mapped(lambda inner: replace(inner, inputs=inputs))


def _failures_to_follow(
    problem: Problem, part: Part, calls_each: int
) -> tuple[WeightedSample, Array, float]:
    """A thinned sample of the failures; their weights at a few θ; and the relative error of any
    surrogate."""
    blocks = problem.density.structure.blocks
    thetas = problem.job().thetas
    sample, copies = split_surrogate_error(part.sample)
    log_weights = Weights(blocks, sample).at(thetas)
    seen = log_weights.max(axis=1, initial=-np.inf) > -1e5
    error = 0.0
    if len(copies) and seen.any():
        changes = Quantity(blocks, copies)
        errors = changes.standard_error(changes.weights.at(thetas[seen]))
        error = float((errors / np.exp(log_weights[seen]).sum(axis=1).clip(1e-300)).max())
    affordable = _CALLS_PER_SAMPLE * problem.size / calls_each
    count = int(max(min(_FOLLOWED_SHARE * problem.size, _MAX_FOLLOWED, affordable), _MIN_FOLLOWED))
    worth = softmax(log_weights[seen], axis=1).max(axis=0) if seen.any() else np.ones(len(sample))
    rows, chances = thinned(worth + 0.05 / max(len(sample), 1), count, problem.rng.random())
    weights = np.exp(log_weights[:, rows]) / chances
    return sample.take(rows).scaled(-np.log(chances)), weights, error


def _first_served(shares: Array, weights: Array, survived: int) -> int:
    """The first period that these failures serve, at the median θ; 0 if they serve all."""
    firsts = (shares > 0).argmax(axis=1)
    masses = np.array([np.bincount(firsts, row, shares.shape[1]).cumsum() for row in weights])
    first = int(np.median((masses < _SERVED_SHARE * masses[:, -1:]).sum(axis=1)))
    return first if first > survived and masses[:, -1].max() > _NEGLIGIBLE else 0


def _one_run(
    analysis: Analysis, lives: _Lives, count: int, problem: Problem
) -> tuple[Record, Array]:
    """A run over the first `count` periods, and the weights of its failures at a few θ."""
    record = analysis(problem)
    part = record.parts[0]
    sample, weights, error = _failures_to_follow(problem, part, count * (1 + lives.draws))
    resolution = min(3 * part.resolution * count, 1.0)
    margin = problem.margin.of(None)
    periods = None
    with problem.control.stoppable():
        periods = lives.periods(margin, sample.points, count)
    if periods is None:  # It was stopped. Failures say nothing of a lifetime without their lives.
        sample = sample.take(slice(0))
        weights = weights[:, :0]
        periods = lives.periods(margin, sample.points, count)
        resolution = 1.0
    served = np.arange(len(periods.times)) < count
    periods = replace(periods, doubts=error * served, resolutions=resolution * served)
    part = Part(
        sample, part.expansion, resolution=resolution, tolerance=part.tolerance, periods=periods
    )
    return replace(record, parts=[part]), weights


def over_a_lifetime(analysis: Analysis, schedule: Schedule, problem: Problem) -> Record:
    """Run the whole lifetime; and its early part again, for as long as failures there are rare."""
    structure = problem.density.structure
    control = problem.control
    lives = _Lives(structure, schedule, problem.rng)
    with control.phase(0, 0.6):
        record, weights = _one_run(analysis, lives, len(schedule.times), problem)
    parts = [record.parts[0]]
    while schedule.time is not None and len(parts) < _MAX_RUNS and len(parts[-1].sample):
        periods = parts[-1].periods
        assert periods is not None
        count = _first_served(periods.shares, weights, schedule.survived)
        if control.reason or not count:
            break
        early = _under(problem, at_random_times(structure, schedule.time, schedule.times[:count]))
        early = replace(early, failures=np.empty((0, 0)))
        with control.phase(1 - 0.4 / len(parts), 1 - 0.4 / (len(parts) + 1)):
            run, weights = _one_run(analysis, lives, count, early)
        late = np.arange(len(schedule.times)) >= count
        if not run.has_sample and not control.reason and not periods.shares[:, ~late].any():
            # Neither run saw an early failure, so the tighter of their limits holds.
            resolutions = np.where(late, 1, run.parts[0].resolution).clip(max=periods.resolutions)
            parts[-1] = replace(parts[-1], periods=replace(periods, resolutions=resolutions))
        if not run.has_sample or not run.converged:
            break
        # The last run now only counts for the late periods.
        periods = replace(
            periods,
            shares=periods.shares * late,
            doubts=periods.doubts * late,
            resolutions=periods.resolutions * late,
        )
        parts[-1] = replace(parts[-1], periods=periods)
        parts.append(run.parts[0])
        caveats = located(f"up to the time {schedule.times[count - 1]:g}", run.caveats)
        record = record.with_caveats(record.caveats + caveats)
    whole = replace(
        parts[0],
        sample=added([part.sample for part in parts]),
        periods=joined_periods([part.periods for part in parts if part.periods]),
        tolerance=max(part.tolerance for part in parts),
    )
    return replace(record, parts=[whole])
