"""The search for failure modes on Kriging, and what becomes of the failures that it finds.

What becomes of a scout that the surrogate did not foresee.

Scouts lie far out, where many models grow wildly, and fitting such a value spoils the surrogate
where it matters. So a scout that fails is first compared with the scouts that did not. If it
stands out among them, the slopes there are measured. It is fitted only if they show a further flat
mode that comes within reach. Else one more call goes where such a mode would just matter.

Failures far out that a surrogate only fits as a pocket of their own.

Such a pocket holds no probability, so no pick goes there. But the failure may go on inwards, as
behind a rare switch. So it is followed towards the origin, by signs alone.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..estimation.records import Scouting
from ..kriging.modes import stencil
from ..kriging.selection import Fitter, distinct_rows
from ..kriging.signs import HUGE
from ..kriging.system_surrogate import PLAUSIBLE, Surrogate, joined
from ..sampling.scouts import Scouts
from .calls import EventCalls
from .goal import Finding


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


#: The share of the directions that may stay unseen.
_UNSEEN = 0.005
#: The shares of its length at which the surrogate is asked about a ray.
_STEPS = np.arange(0.4, 1.2, 0.075)


class SurrogateScouts:
    """Every safe call counts for what it sees."""

    def __init__(self, calls: EventCalls, most: int | None, rng: np.random.Generator) -> None:
        self._calls, self._most, self._rng = calls, 60 if most is None else most, rng
        self._scouts, self._counted = Scouts(calls.density, rng), 0
        #: Whether the last `plan` has left nothing worth seeing.
        self.ended = False
        #: Where they went, in the standard space: a discrete input's value would not tell.
        self.paths = self._lost = np.empty((0, calls.density.inputs))

    def returned(self, z: Array) -> None:
        """Take note of scouts that have been called."""
        calls, self.paths = self._calls, np.vstack([self.paths, z])
        gaps = abs(calls.scaled(calls.physical(z))[:, None] - calls.scaled(calls.x)).max(axis=2)
        answered, margins = gaps.min(axis=1) < 1e-6, calls.margins[gaps.argmin(axis=1)]
        self._scouts.saw_safe(z[answered & (margins > 0)])
        self._scouts.unanswered += int((~answered).sum())
        self._lost = np.vstack([self._lost, z[~answered]])

    def aim(self, finding: Finding) -> None:
        calls, start, self._counted = self._calls, self._counted, len(self._calls)
        self._scouts.saw_safe(calls.standard[start:][calls.margins[start:] > 0])
        if (rows := finding.stress > 0).any():
            self._scouts.aim(finding.thetas[rows], finding.judged.probabilities[rows])
        else:
            self._scouts.aim(calls.density.structure.space.center[None], np.array([1e-16]))

    def reach(self, directions: Array) -> Array:
        return self._scouts.reach(directions)

    def _clear(self, surrogate: Surrogate, z: Array, wary: bool = False) -> Array:
        """For each ray, the steps up to which the surrogate is safe. If `wary`, it must be so by
        four deviations, or by a third of its margin at the centre: a failed scout sees nothing."""
        x = self._calls.physical((z[:, None] * _STEPS[:, None]).reshape(-1, z.shape[1]))
        if wary:
            means, sigmas = surrogate.predictions(np.vstack([self._calls.features.centre, x]))
            rooms = np.minimum(4 * np.hypot(sigmas, surrogate.noise()), abs(means[0]) / 3)
            margins = joined(surrogate.column_tree, means - rooms)[1:]
        else:
            margins = surrogate.mean(x)
        return np.cumprod((margins > 0).reshape(len(z), len(_STEPS)), axis=1).sum(axis=1)

    def _account_for(self, surrogate: Surrogate, directions: Array, reach: Array) -> Array:
        return self._clear(surrogate, directions * reach[:, None]) < len(_STEPS)

    def _avoided(self, surrogate: Surrogate, z: Array, box: Array) -> Array:
        """Short of the known failures; and of a scout that got no value, by a fifth of its way."""
        beyond = z @ self._lost.T / (0.8 * (self._lost**2).sum(axis=1))
        z = z / beyond.max(axis=1, initial=1)[:, None]
        clear = self._clear(surrogate, z, wary=True)
        z = (z * np.minimum(_STEPS[clear - 1] / _STEPS[-2], 1)[:, None])[clear > 0]
        return z[self._calls.is_new(self._calls.physical(z))] if len(z) else z

    def plan(self, finding: Finding, count: int) -> Array:
        """Up to `count` scouts that are due, in the standard space. No two share an input's value,
        or a model that ignores the others would repeat itself, as a sentinel does."""
        z = self._due(finding, min(count, self._most - len(self.paths)))
        return z + 0.01 * np.where(z < 0, -1, 1) * self._rng.random(z.shape)

    def _due(self, finding: Finding, count: int) -> Array:
        surrogate, none, inputs = finding.surrogate, self.paths[:0], self.paths.shape[1]
        self.ended = True
        if count <= 0:
            return none
        # Few inputs have too few corners, so scouts first try each input alone.
        if inputs <= 4 and len(ends := self._scouts.untried_axes()):
            # One that has to stop short of its end is near a failure that is known.
            clear = self._avoided(surrogate, ends, none)
            if len(whole := clear[(clear[:, None] == ends).all(axis=2).any(axis=1)]):
                self.ended = False
                return whole[:count]
        unseen, shares = self._scouts.unseen(partial(self._account_for, surrogate), none)
        # An output that has shown several curved modes is likely to hide more.
        due = 12 * inputs - len(self.paths) if surrogate.modes and not surrogate.flat else 0
        if shares.max() <= _UNSEEN and due <= 0:
            return none
        z, useful = self._scouts.plan(unseen, count, partial(self._avoided, surrogate))
        # Directions beside a known mode stay unseen by any scout that is likely to be safe.
        sees = z[:useful] @ unseen.T >= self.reach(unseen)
        gains = np.diff(np.r_[0, np.logical_or.accumulate(sees).sum(axis=1)])
        worthy = int((gains * shares.sum() > _UNSEEN * len(unseen) / 2).sum())
        self.ended = max(worthy, due) < count
        # A batch has room for the others anyway.
        return z if worthy else z[: max(due, 0)]

    def report(self, finding: Finding) -> Scouting:
        self.aim(finding)
        seen = self._scouts.report(partial(self._account_for, finding.surrogate))
        return {**seen, "calls": len(self.paths)}


def _apart(surrogate: Surrogate, x: Array, failures: Array, weights: Array) -> Array:
    """Which of the points no straight path of failure joins to a likely one of `failures`."""
    edges = np.cumsum(weights) / weights.sum()
    likely = failures[np.searchsorted(edges[:-1], (np.arange(32) + 0.5) / 32)]
    paths = x[:, None, None] + np.linspace(0.1, 0.9, 9)[:, None] * (likely - x[:, None])[:, :, None]
    failed = surrogate.mean(paths.reshape(-1, x.shape[1])) <= 0
    joined = np.any(failed.reshape(paths.shape[:3]).all(axis=2), axis=1)
    return np.asarray(~joined)


def _moves(z: Array) -> Array:
    """Each takes one of eight groups of the inputs inwards, by much or by little. All inputs move
    slightly, or a model that ignores a group would repeat its value."""
    groups = np.where(abs(z) > 0.5, np.cumsum(abs(z) > 0.5) % 8, -1)
    members = groups == np.arange(8)[:, None]
    moves = np.vstack([z * np.where(members, share, 0.99) for share in (0.05, 0.6, 0.85)])
    return moves[(moves**2).sum(axis=1) < 0.93 * z @ z]


def inwards(rows: Array, count: int, finding: Finding, calls: EventCalls) -> Array | None:
    """The next points, up to `count`, that are nearer than a pocket's innermost failure. The calls
    `rows` may lie in one."""
    surrogate, (failures, weights) = finding.surrogate, finding.failures()
    if surrogate.flat or surrogate.modes or not len(failures):
        return None
    if not len(rows := rows[calls.margins[rows] <= 0]):
        return None
    z = calls.standard[rows[_apart(surrogate, calls.x[rows], failures, weights)]]
    z, points = z[np.argsort((z * z).sum(axis=1))], failures[:0]
    for row, own in enumerate(z):
        # One that lies behind a nearer failure has been followed with that.
        behind = z[:row] @ own > 0.8 * (z[:row] ** 2).sum(axis=1)
        if len(points) < count and not behind.any() and len(moves := _moves(own)):
            moved = calls.physical(moves)
            points = np.vstack([points, moved[calls.is_new(moved)]])
    return calls.distinct(points)[:count] if len(points) else None
