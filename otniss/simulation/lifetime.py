"""A lifetime: runs in which the time is one more random input, and the lives of their failures."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.special import ndtri, softmax

from .._arrays import FLOOR, Array, log_sum, slices, thinned
from .._caveats import located
from ..densities.density import Local, fixed_points
from ..densities.predictive import Predictive
from ..densities.weighted_sample import WeightedSample, added, split_doubt
from ..estimation.parts import Part, Periods, joined_periods
from ..estimation.quantities import Quantity
from ..estimation.records import Record
from ..estimation.weights import Weights
from ..laws.replaced import at_times, chances_of_times
from ..laws.structure import Structure
from ..model.lifetime import Schedule
from ..sampling.problem import Analysis, Problem

#: The stock of renewed inputs has so many points, from so many corners and inner values of θ.
_STOCK, _CORNERS, _INNER = 1 << 15, 16, 16


class Histories:
    """Fresh draws come from the envelope of the renewed inputs' densities over the box, so no
    weight is above its mass. With more draws a period than that, few chances come out above 1."""

    def __init__(self, structure: Structure, schedule: Schedule, rng: np.random.Generator) -> None:
        self._schedule, self._rng = schedule, rng
        space, renewed = structure.space, schedule.renewed
        groups = [g for g in structure.groups if g.parameters and g.variables[0] in renewed]
        thetas = space.center[None]
        if groups:
            corners = space.corners(sorted({i for g in groups for i in g.parameters}), _CORNERS)
            thetas = np.vstack(
                [corners, space.quantiles(fixed_points(_INNER, len(space.imprecise)))]
            )
        size = _STOCK // len(thetas) if renewed else 1
        stocks, u = [], np.zeros((size, len(structure.variables)))
        for theta in thetas:
            uniform = (
                fixed_points(size, max(len(renewed), 1)) + rng.random(max(len(renewed), 1))
            ) % 1
            u[:, renewed] = ndtri(uniform.clip(1e-12, 1 - 1e-12))[:, : len(renewed)]
            stocks.append(structure.from_normal(u, theta[None]))
        self._stock = np.vstack(stocks)
        logs = np.zeros((len(thetas), len(self._stock)))
        logs = np.fmax(sum((g.log_density(self._stock, thetas) for g in groups), logs), FLOOR)
        ratios = np.exp(logs.max(axis=0) - log_sum(logs.T)) * len(thetas)
        #: The fresh draws for each period.
        self.draws = math.ceil(ratios.mean() + 0.5) if groups else int(bool(renewed))
        self._edges = np.cumsum(ratios)[:-1] / ratios.sum()
        self._log_weights = np.log(ratios.mean()) - logs.max(axis=0)

    def _fails(
        self, margin: Callable, x: Array, rows: Array, periods: Array, draws: Array | None = None
    ) -> Array:
        """Whether each of these rows of `x` fails in its period, with any fresh draw."""
        (times, time, renewed, _), found = self._schedule, []
        for piece in slices(len(rows), 8 * x.shape[1]) if len(rows) else ():
            points = x[rows[piece]]
            if time is not None:
                points[:, time] = times[periods[piece]]
            if draws is not None:
                points[:, renewed] = self._stock[draws[piece]][:, renewed]
            found.append(margin(points) <= 0)
        return np.concatenate([np.empty(0, bool), *found])

    def _earlier(self, margin: Callable, x: Array, lasts: Array) -> Array:
        """As in `Periods`, for the periods before each point's last. A life in which all the draws
        of a period have failed is over."""
        tables, alive = [np.empty((0, 4), int)], np.arange(len(x) * bool(self.draws))
        for period in range(lasts.max(initial=0)):
            rows = np.repeat(alive := alive[lasts[alive] > period], self.draws)
            draws = np.searchsorted(self._edges, self._rng.random(len(rows)))
            failed = self._fails(margin, x, rows, periods := np.full(len(rows), period), draws)
            counts = np.bincount(rows, failed, len(x))
            tables.append(np.column_stack([rows, periods, draws, failed])[counts[rows] > 0])
            alive = alive[counts[alive] < self.draws]
        table = np.vstack(tables)
        return table[np.argsort(table[:, 0], kind="stable")]

    def periods(self, margin: Callable[[Array], Array], x: Array, count: int) -> Periods:
        """For points that fail at their own times, which are among the first `count`. A point's
        weight counts for each time at which it fails, over the chance of drawing any of those."""
        times, time, renewed, survived = self._schedule
        fails = np.ones((len(x), count), bool)
        if time is not None:
            own = abs(x[:, [time]] - times[:count]).argmin(axis=1)
            others = np.nonzero(np.arange(count) != own[:, None])
            fails[others] = self._fails(margin, x, *others)
        shares = np.zeros((len(x), len(times)))
        first = np.arange(count) == fails.argmax(axis=1)[:, None]
        shares[:, :count] = (fails if renewed else first) / (fails @ chances_of_times(count))[
            :, None
        ]
        earlier = self._earlier(margin, x, count - 1 - fails[:, ::-1].argmax(axis=1))
        used, earlier[:, 2] = np.unique(earlier[:, 2], return_inverse=True)
        window = np.array([survived, len(times)])
        stock = self._stock[used], self._log_weights[used]
        return Periods(
            times, np.array(renewed, int), shares, earlier, *stock, 0 * times, 1 + 0 * times, window
        )


#: The failures whose lives are followed: this share of the size, between these numbers; but for
#: long lives only as many as have so many margins for each sample of the size.
_FOLLOWED, _FEWEST, _MOST, _MARGINS = 0.5, 500, 10_000, 150
#: A run serves the times by which this share of its failures has occurred. Further runs, up to so
#: many in all, serve the earlier ones, unless those are less likely than this.
_SERVED, _MOST_RUNS, _NEGLIGIBLE = 0.15, 8, 1e-12


def _under(problem: Problem, structure: Structure) -> Problem:
    point = problem.density.expansion
    density = Predictive(structure, problem.rng) if point is None else Local(structure, point)
    return replace(problem, density=density)


def with_random_time(
    analysis: Analysis, schedule: Schedule, check: Callable[[], None], problem: Problem
) -> Record:
    """Within, the time is drawn among the times; the record has the user's inputs.
    `check` may call the model."""
    with problem.control.stoppable():
        check()
    if schedule.time is None:
        return analysis(problem)
    inputs, sampled = problem.inputs, problem.density.structure
    whole = at_times(inputs.structure, schedule.time, schedule.times)
    there = (
        whole if sampled is inputs.structure else at_times(sampled, schedule.time, schedule.times)
    )
    blank = replace(problem.blank, inputs=replace(inputs, structure=whole))
    record = analysis(_under(replace(problem, blank=blank), there))
    return record.mapped(lambda inner: replace(inner, inputs=inputs))


def _followed(
    problem: Problem, part: Part, margins_each: int
) -> tuple[WeightedSample, Array, float]:
    """The failures to follow; their weights at some θ; and the relative doubt of any surrogate."""
    structure, thetas = problem.density.structure, problem.job().thetas
    sample, copies = split_doubt(part.sample)
    logs = Weights(structure.blocks, sample).at(thetas)
    seen = logs.max(axis=1, initial=-np.inf) > -1e5
    doubt = 0.0
    if len(copies) and seen.any():
        changes = Quantity(structure.blocks, copies)
        errors = changes.standard_error(changes.weights.at(thetas[seen]))
        doubt = float((errors / np.exp(logs[seen]).sum(axis=1).clip(1e-300)).max())
    count = min(_FOLLOWED * problem.size, _MOST, _MARGINS * problem.size / margins_each)
    worth = softmax(logs[seen], axis=1).max(axis=0) if seen.any() else np.ones(len(sample))
    worth = worth + 0.05 / max(len(sample), 1)
    rows, chances = thinned(worth, int(max(count, _FEWEST)), problem.rng.random())
    return sample.take(rows).scaled(-np.log(chances)), np.exp(logs[:, rows]) / chances, doubt


def _first_served(shares: Array, weights: Array, survived: int) -> int:
    """The first period that these failures serve, at the typical θ; 0 if they serve all."""
    firsts = (shares > 0).argmax(axis=1)
    masses = np.array([np.bincount(firsts, row, shares.shape[1]).cumsum() for row in weights])
    first = int(np.median((masses < _SERVED * masses[:, -1:]).sum(axis=1)))
    return first if first > survived and masses[:, -1].max() > _NEGLIGIBLE else 0


def _one_run(
    analysis: Analysis, histories: Histories, count: int, problem: Problem
) -> tuple[Record, Array]:
    """Over so many of the first periods. With the weights of its failures at some θ."""
    record = analysis(problem)
    part = record.parts[0]
    sample, weights, doubt = _followed(problem, part, count * (1 + histories.draws))
    margin, periods = problem.margin.of(None), None
    with problem.control.stoppable():
        periods = histories.periods(margin, sample.points, count)
    if periods is None:  # The failures say nothing of a lifetime without their lives.
        sample, weights = sample.take(slice(0)), weights[:, :0]
        periods, part = (
            histories.periods(margin, sample.points, count),
            replace(part, resolution=1.0),
        )
    served, resolution = (
        np.arange(len(periods.times)) < count,
        min(3 * part.resolution * count, 1.0),
    )
    periods = replace(periods, doubts=doubt * served, resolutions=resolution * served)
    part = Part(
        sample, part.expansion, resolution=resolution, tolerance=part.tolerance, periods=periods
    )
    return replace(record, parts=[part]), weights


def over_a_lifetime(analysis: Analysis, schedule: Schedule, problem: Problem) -> Record:
    """Where early failures are much rarer than late ones, they get runs of their own."""
    structure, control, count = problem.density.structure, problem.control, len(schedule.times)
    histories = Histories(structure, schedule, problem.rng)
    with control.phase(0, 0.6):
        record, weights = _one_run(analysis, histories, count, problem)
    parts = [record.parts[0]]
    while schedule.time is not None and len(parts) < _MOST_RUNS and len(parts[-1].sample):
        assert (periods := parts[-1].periods) is not None
        count = _first_served(periods.shares, weights, schedule.survived)
        if control.reason or not count:
            break
        early = _under(problem, at_times(structure, schedule.time, schedule.times[:count]))
        with control.phase(1 - 0.4 / len(parts), 1 - 0.4 / (len(parts) + 1)):
            run, weights = _one_run(
                analysis, histories, count, replace(early, failures=np.empty((0, 0)))
            )
        late = np.arange(len(schedule.times)) >= count
        if not run.has_sample and not control.reason and not periods.shares[:, ~late].any():
            unseen = np.where(late, 1, run.parts[0].resolution).clip(max=periods.resolutions)
            parts[-1] = replace(parts[-1], periods=replace(periods, resolutions=unseen))
        if not (run.has_sample and run.converged):
            break
        periods = replace(
            periods,
            shares=periods.shares * late,
            doubts=periods.doubts * late,
            resolutions=periods.resolutions * late,
        )
        parts[-1:] = replace(parts[-1], periods=periods), run.parts[0]
        said = located(f"up to the time {schedule.times[count - 1]:g}", run.caveats)
        record = replace(record, caveats=record.caveats + said)
    whole = replace(
        parts[0],
        sample=added([part.sample for part in parts]),
        periods=joined_periods([part.periods for part in parts if part.periods]),
        tolerance=max(part.tolerance for part in parts),
    )
    return replace(record, parts=[whole])
