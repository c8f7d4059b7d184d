"""The lives of failed points: the other times at which they fail, and their earlier periods."""

from __future__ import annotations

import math
from typing import Callable

import numpy as np
from scipy.special import ndtri

from .._arrays import FLOOR, log_sum, slices
from .._typing import Array
from ..densities.designs import fixed_points
from ..estimation.periods import Periods
from ..laws.stations import chances_of_times
from ..laws.structure import Structure
from ..model.lifetime import Schedule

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
