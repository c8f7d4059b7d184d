"""What becomes of a scout that the surrogate did not foresee.

Scouts lie far out, where many models grow wildly, and fitting such a value spoils the surrogate
where it matters. So a scout that fails is first compared with the scouts that did not. If it
stands out among them, the slopes there are measured. It is fitted only if they show a further flat
mode that comes within reach. Else one more call goes where such a mode would just matter.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.fitting import Fitter, distinct_rows
from ..kriging.observations import HUGE
from ..kriging.stencil import stencil
from ..kriging.surrogate import PLAUSIBLE, Surrogate, joined
from .calls import EventCalls


def surprises(surrogate: Surrogate, calls: EventCalls, rows: Array) -> tuple[Array, Array]:
    """Which of these calls have the other sign; and which fail against all odds, or lie so low that
    they show a further mode. A prediction may be off by a share of the way down without that."""
    x, margins = calls.x[rows], calls.margins[rows]
    means, sigmas = surrogate.predictions(np.vstack([calls.features.centre, x]))
    table = np.nan_to_num(calls.table[rows], nan=np.inf).clip(-1e100, 1e100)
    drops = means[1:] - surrogate.warps(table := table[:, surrogate.conditions])
    limits = PLAUSIBLE * np.hypot(sigmas[1:], surrogate.noise())
    low = drops > np.clip(0.3 * abs(means[0]), limits, 10 * limits)
    wrong = (margins <= 0) != (joined(surrogate.column_tree, means[1:]) <= 0)
    if not isinstance(surrogate.tree, int):
        return wrong, wrong & (low & (table <= 0)).any(axis=1)
    # Planes leave no other cause for a slightly lower value than a further mode.
    expected = surrogate.margins(x)
    undercut = margins < expected - abs(expected) * (0.02 if surrogate.flat else 0.5)
    capped = (margins > 0) & ((margins[:, None] == calls.margins).sum(axis=1) > 1)
    undercut &= ~capped
    if surrogate.modes:
        return wrong, undercut
    return wrong, low.all(axis=1) & (wrong | undercut)


class FarFailures:
    """`reach` gives, for unit vectors, how far out a flat mode would still matter."""

    def __init__(self, calls: EventCalls, reach: Callable[[Array], Array]) -> None:
        self._calls, self._reach = calls, reach
        #: The calls that are due, if any.
        self.due = calls.x[:0]
        self._judged: tuple[tuple, Array] = (), np.empty(0, int)

    def _tangent(self, row: int, around: Array) -> tuple[Array, float]:
        """The way to failure of the plane through a stencil, and its reliability index."""
        z, margins = self._calls.standard, self._calls.margins
        slopes = np.linalg.lstsq(z[around] - z[row], margins[around] - margins[row], rcond=None)[0]
        size = max(float(np.linalg.norm(slopes)), 1e-300)
        return -slopes / size, (margins[row] - slopes @ z[row]) / size

    def _at_reach(self, way: Array) -> Array:
        """The point on that way beyond which no mode matters. The reach moves with Pf, so a call
        near it stands for it."""
        z, reach = self._calls.standard, self._reach(way[None])[0]
        gaps = np.linalg.norm(z - reach * way, axis=1)
        if gaps.min() < 0.5:
            return self._calls.x[[gaps.argmin()]]
        return self._calls.physical(reach * way[None])

    def _is_new(self, surrogate: Surrogate, row: int, way: Array) -> bool:
        """Whether the surrogate falls another way there, or is off by a third of its margin."""
        z = self._calls.standard[row]
        steps = 0.05 * np.eye(len(z) + 1, len(z), -1)
        x = self._calls.physical(np.vstack([0 * z, z + steps]))
        centre, value, *others = surrogate.margins(x)
        own, drop = value - np.array(others), value - self._calls.margins[row]
        return bool(own @ way < 0.8 * np.linalg.norm(own) or drop > abs(centre) / 3)

    def _standing_out(self, surrogate: Surrogate, rows: Array, unforeseen: Array) -> Array:
        """Those of these failed calls that a fit to the other calls, near and far, does not expect.
        It sees no `unforeseen` failure, or those of one mode would vouch for each other."""
        calls = self._calls
        if self._judged[0] == (key := (len(calls), rows.tobytes())):
            return self._judged[1]
        columns = np.flatnonzero((calls.table[rows] <= 0).any(axis=0))
        columns = columns[np.argsort(calls.table[rows][:, columns].min(axis=0))[:12]]
        table = calls.table[:, columns]
        others = (abs(table) < HUGE).all(axis=1) & distinct_rows(calls.scaled(calls.x))
        others[rows] = others[unforeseen] = False
        if others.sum() > calls.x.shape[1] + 2:
            fitter = Fitter(surrogate.pieces[0].features, calls.zeros[columns])
            fit = fitter.fit(calls.x[others], table[others], np.arange(others.sum()) % len(columns))
            mean, sigma = fit.forecast(calls.x[rows])
            low = fit.warps(table[rows].clip(-1e100, 0)) < mean - PLAUSIBLE * sigma
            rows = rows[(low & (table[rows] <= 0)).any(axis=1)]
        self._judged = key, rows
        return rows

    def admitted(self, surrogate: Surrogate, fewest: float) -> Array:
        """The rows that are set aside, and should now be fitted. Scouts that a curved surrogate
        did not foresee wait until there are `fewest` of them."""
        calls, self.due = self._calls, self.due[:0]
        rows = np.flatnonzero([point.tobytes() in calls.aside for point in calls.x])
        if not len(rows):
            return rows
        wrong, low = surprises(surrogate, calls, rows)
        z, margins = calls.standard, calls.margins
        radii = np.linalg.norm(z[rows], axis=1) + 1e-9
        near = radii < np.hypot(1.25 * self._reach(z[rows] / radii[:, None]), z.shape[1] ** 0.5)
        # Modes and signs have no trouble with a value far out, and a sentinel has no slopes.
        robust = bool(surrogate.modes) or all(fit.signs_only for fit in surrogate.pieces)
        special = abs(margins[rows]) / 100 > np.nanmedian(abs(margins))
        special |= (margins[rows, None] == margins).sum(axis=1) > 1
        near |= (wrong | low) & (robust | (special & (margins[rows] <= 0)))
        near &= wrong | low | ((radii < 6) & ~np.isin(rows, calls.swept))
        if near.any():
            return rows[near]
        suspects, harmless = rows[low], list[tuple[Array, float]]()
        if not surrogate.flat:
            suspects = rows[low & (margins[rows] <= 0)]
            suspects = suspects if len(suspects) >= fewest else suspects[:0]
            if len(suspects):
                unforeseen = rows[wrong & (margins[rows] <= 0)]
                suspects = self._standing_out(surrogate, suspects, unforeseen)
        for row in suspects:
            if any(z[row] @ way > 0.9 * beta for way, beta in harmless):
                continue
            points = stencil(calls.x[row], calls.features)
            gaps = cdist(calls.scaled(points), calls.scaled(calls.x))
            if len(new := points[calls.is_new(points)]) and (calls.possible(new) == new).all():
                self.due = self.due if len(self.due) else new
                continue
            around = gaps.argmin(axis=1)[gaps.min(axis=1) < 1e-6]
            way, beta = self._tangent(row, around)
            blind = len(around) < len(points) or not way.any()
            if blind or (
                beta < 1.1 * self._reach(way[None])[0] and self._is_new(surrogate, row, way)
            ):
                return np.r_[row, around]
            # A mode that grows ever faster begins nearer than its tangent says.
            if not len(self.due) and calls.is_new(point := self._at_reach(way))[0]:
                self.due = point
            harmless.append((way, beta))
        return rows[:0]
