"""The search for unknown failure modes on Kriging, with the scouts of `sampling.scouts`.

Scouts lie far out, where many models grow wildly, and fitting such a value spoils the surrogate
where it matters. So they are held out. One that fails is first compared with the scouts that did
not. If it stands out among them, the gradient there is measured. It is fitted only if that shows a
further linear mode within reach. Otherwise one more call goes where such a mode would just matter.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np

from .._arrays import Array
from ..estimation.records import Scouting
from ..kriging.modes import stencil
from ..kriging.selection import Fitter, distinct_rows
from ..kriging.signs import HUGE, OUTLIER_RATIO
from ..kriging.system_surrogate import PLAUSIBLE, Surrogate, tree_margin
from ..sampling.scouts import Scouts
from .calls import EventCalls
from .event_fit import surprises
from .goal import Assessment

#: Largest number of scouts, unless the user sets another.
_DEFAULT_SCOUTS = 60
#: Number of scouts for each input, once an output has shown several curved modes.
_CURVED_SCOUTS = 12
#: The share of the directions that may stay unseen.
_UNSEEN = 0.005
#: The shares of a ray's length at which the surrogate is evaluated.
_RAY_STEPS = np.arange(0.4, 1.2, 0.075)


class SurrogateScouts:
    """Plans at most `most` scouts. Every other safe call rules out directions too."""

    def __init__(self, calls: EventCalls, most: int | None, rng: np.random.Generator) -> None:
        self._calls = calls
        self._most = _DEFAULT_SCOUTS if most is None else most
        self._rng = rng
        self._scouts = Scouts(calls.density, rng)
        #: The number of calls that `aim` has taken into account.
        self._counted = 0
        #: Whether the last `plan` has left nothing worth seeing.
        self.ended = False
        #: The scouts so far, in the standard space: a discrete input's value would not tell.
        self.sent = calls.no_points
        #: Those of them that got no value.
        self._lost = calls.no_points

    def aim(self, assessment: Assessment) -> None:
        """Look for the modes that would matter beside this Pf."""
        calls = self._calls
        new = slice(self._counted, None)
        self._counted = len(calls)
        self._scouts.record_safe(calls.standard[new][calls.margins[new] > 0])
        if (rows := assessment.priorities > 0).any():
            self._scouts.aim(assessment.thetas[rows], assessment.estimate.probabilities[rows])
        else:
            self._scouts.aim(calls.density.structure.space.center[None], np.array([1e-16]))

    def reach(self, directions: Array) -> Array:
        """For unit vectors, how far out a linear mode would still matter."""
        return self._scouts.reach(directions)

    def plan(self, assessment: Assessment, count: int) -> Array:
        """Up to `count` scouts that are due, in the standard space. No two share an input's value,
        or a model that ignores the others would repeat itself, as a sentinel does."""
        z = self._due(assessment.surrogate, min(count, self._most - len(self.sent)))
        return z + 0.01 * np.where(z < 0, -1, 1) * self._rng.random(z.shape)

    def returned(self, z: Array) -> None:
        """Take note of scouts that have been called."""
        calls = self._calls
        self.sent = np.vstack([self.sent, z])
        gaps = abs(calls.scaled(calls.physical(z))[:, None] - calls.scaled(calls.x)).max(axis=2)
        answered = gaps.min(axis=1) < 1e-6
        safe = calls.margins[gaps.argmin(axis=1)] > 0
        self._scouts.record_safe(z[answered & safe])
        self._scouts.unanswered += int((~answered).sum())
        self._lost = np.vstack([self._lost, z[~answered]])

    def report(self, assessment: Assessment) -> Scouting:
        self.aim(assessment)
        seen = self._scouts.report(partial(self._predicts_failure, assessment.surrogate))
        return {**seen, "calls": len(self.sent)}

    def _safe_steps(self, surrogate: Surrogate, z: Array, cautious: bool = False) -> Array:
        """For the ray to each point, the number of steps up to which the surrogate is safe. If
        `cautious`, it must be so by four standard deviations, or a third of its central margin."""
        x = self._calls.physical((z[:, None] * _RAY_STEPS[:, None]).reshape(-1, z.shape[1]))
        if cautious:
            means, sigmas = surrogate.predictions(np.vstack([self._calls.features.centre, x]))
            reserves = np.minimum(4 * np.hypot(sigmas, surrogate.noise()), abs(means[0]) / 3)
            margins = tree_margin(surrogate.column_tree, means - reserves)[1:]
        else:
            margins = surrogate.mean(x)
        return np.cumprod((margins > 0).reshape(len(z), len(_RAY_STEPS)), axis=1).sum(axis=1)

    def _predicts_failure(self, surrogate: Surrogate, directions: Array, reach: Array) -> Array:
        return self._safe_steps(surrogate, directions * reach[:, None]) < len(_RAY_STEPS)

    def _pulled_back(self, surrogate: Surrogate, z: Array) -> Array:
        """The points, moved inwards to where they should be safe, as a failed scout rules nothing
        out. They also stay short of a scout that got no value, by a fifth of its way."""
        beyond = z @ self._lost.T / (0.8 * (self._lost**2).sum(axis=1))
        z = z / beyond.max(axis=1, initial=1)[:, None]
        steps = self._safe_steps(surrogate, z, cautious=True)
        z = (z * np.minimum(_RAY_STEPS[steps - 1] / _RAY_STEPS[-2], 1)[:, None])[steps > 0]
        return z[self._calls.is_new(self._calls.physical(z))] if len(z) else z

    def _due(self, surrogate: Surrogate, count: int) -> Array:
        none = self._calls.no_points
        inputs = self._calls.density.inputs
        self.ended = True
        if count <= 0:
            return none
        # Few inputs have too few corners, so scouts first try each input alone.
        if inputs <= 4 and len(ends := self._scouts.untried_axes()):
            # One that has to stop short of its end is near a failure that is known.
            pulled = self._pulled_back(surrogate, ends)
            if len(unmoved := pulled[(pulled[:, None] == ends).all(axis=2).any(axis=1)]):
                self.ended = False
                return unmoved[:count]
        unseen, shares = self._scouts.unseen(partial(self._predicts_failure, surrogate), none)
        required = 0
        if surrogate.modes and not surrogate.linear:  # It is likely to hide more modes.
            required = max(_CURVED_SCOUTS * inputs - len(self.sent), 0)
        if shares.max() <= _UNSEEN and not required:
            return none
        z, useful = self._scouts.plan(unseen, count, lambda z, _: self._pulled_back(surrogate, z))
        # Directions beside a known mode stay unseen by any scout that is likely to be safe.
        sees = z[:useful] @ unseen.T >= self.reach(unseen)
        gains = np.diff(np.r_[0, np.logical_or.accumulate(sees).sum(axis=1)])
        worthwhile = int((gains * shares.sum() > _UNSEEN * len(unseen) / 2).sum())
        self.ended = max(worthwhile, required) < count
        # A batch has room for the others anyway.
        return z if worthwhile else z[:required]


class FarFailures:
    """Decides which held-out calls are fitted. `reach` is that of `SurrogateScouts`."""

    def __init__(self, calls: EventCalls, reach: Callable[[Array], Array]) -> None:
        self._calls = calls
        self._reach = reach
        self._due = calls.no_points
        #: The arguments and the result of the last `_standing_out`, which costs a fit.
        self._cache: tuple[tuple, Array] = (), np.empty(0, int)

    def take_due_points(self) -> Array:
        """The points that the last `rows_to_fit` needs for its decision, once."""
        points, self._due = self._due, self._calls.no_points
        return points

    def rows_to_fit(self, surrogate: Surrogate, fewest: float) -> Array:
        """The held-out rows that should now be fitted. Failures that a curved surrogate did not
        predict wait until there are `fewest` of them."""
        calls = self._calls
        self._due = calls.no_points
        rows = np.flatnonzero(calls.is_held_out(calls.x))
        if not len(rows):
            return rows
        wrong, low = surprises(surrogate, calls, rows)
        if (at_once := self._fitted_at_once(surrogate, rows, wrong | low)).any():
            return rows[at_once]
        if surrogate.linear:
            return self._new_mode(surrogate, rows[low])
        failed = calls.margins[rows] <= 0
        suspects = rows[low & failed]
        if len(suspects) < fewest:
            return rows[:0]
        suspects = self._standing_out(surrogate, suspects, rows[wrong & failed])
        return self._new_mode(surrogate, suspects)

    def _fitted_at_once(self, surrogate: Surrogate, rows: Array, surprising: Array) -> Array:
        """Which of these calls cannot spoil the fit, as they lie near or give only a sign."""
        calls = self._calls
        z, margins = calls.standard[rows], calls.margins[rows]
        radii = np.linalg.norm(z, axis=1) + 1e-9
        near = radii < np.hypot(1.25 * self._reach(z / radii[:, None]), z.shape[1] ** 0.5)
        # Modes and signs have no trouble with a value far out, and a sentinel has no gradient.
        robust = bool(surrogate.modes) or all(fit.signs_only for fit in surrogate.used_fits)
        outlying = abs(margins) / OUTLIER_RATIO > np.nanmedian(abs(calls.margins))
        failed_sentinel = (outlying | calls.repeated[rows]) & (margins <= 0)
        central = (radii < 6) & ~np.isin(rows, calls.swept)
        return np.where(surprising, near | robust | failed_sentinel, near & central)

    def _standing_out(self, surrogate: Surrogate, rows: Array, unpredicted: Array) -> Array:
        """Those of these failed calls that a fit to the other calls, near and far, does not expect.
        It sees no `unpredicted` failure, or those of one mode would vouch for each other."""
        calls = self._calls
        key = len(calls), rows.tobytes()
        if self._cache[0] == key:
            return self._cache[1]
        columns = np.flatnonzero((calls.table[rows] <= 0).any(axis=0))
        columns = columns[np.argsort(calls.table[rows][:, columns].min(axis=0))[:12]]
        table = calls.table[:, columns]
        others = (abs(table) < HUGE).all(axis=1) & distinct_rows(calls.scaled(calls.x))
        others[rows] = others[unpredicted] = False
        if others.sum() > calls.x.shape[1] + 2:
            fitter = Fitter(surrogate.used_fits[0].features, calls.zeros[columns])
            fit = fitter.fit(calls.x[others], table[others], np.arange(others.sum()) % len(columns))
            mean, sigma = fit.predict_calls(calls.x[rows])
            low = fit.warps(table[rows].clip(-1e100, 0)) < mean - PLAUSIBLE * sigma
            rows = rows[(low & (table[rows] <= 0)).any(axis=1)]
        self._cache = key, rows
        return rows

    def _new_mode(self, surrogate: Surrogate, suspects: Array) -> Array:
        """The rows of the first suspect that shows a further mode, and of its stencil; or none. It
        also notes the first points that are needed to tell."""
        calls = self._calls
        harmless: list[tuple[Array, float]] = []
        for row in suspects:
            if any(calls.standard[row] @ direction > 0.9 * beta for direction, beta in harmless):
                continue
            points = stencil(calls.x[row], calls.features)
            if len(new := calls.new(points)) and (calls.feasible(new) == new).all():
                if not len(self._due):
                    self._due = new
                continue
            gaps = calls.distances(points)
            around = gaps.argmin(axis=1)[gaps.min(axis=1) < 1e-6]
            direction, beta = self._tangent(row, around)
            if len(around) < len(points) or not direction.any():  # The gradient is unknown.
                return np.r_[row, around]
            matters = beta < 1.1 * self._reach(direction[None])[0]
            if matters and self._departs(surrogate, row, direction):
                return np.r_[row, around]
            # A mode that grows ever faster begins nearer than its tangent says.
            if not len(self._due):
                self._due = calls.new(self._at_reach(direction))
            harmless.append((direction, beta))
        return suspects[:0]

    def _tangent(self, row: int, around: Array) -> tuple[Array, float]:
        """The direction of failure of the plane through a stencil, and its reliability index."""
        z, margins = self._calls.standard, self._calls.margins
        slopes = np.linalg.lstsq(z[around] - z[row], margins[around] - margins[row], rcond=None)[0]
        size = max(float(np.linalg.norm(slopes)), 1e-300)
        return -slopes / size, (margins[row] - slopes @ z[row]) / size

    def _at_reach(self, direction: Array) -> Array:
        """The point in that direction beyond which no mode matters. The reach moves with Pf, so a
        call near it stands for it."""
        z = self._reach(direction[None])[0] * direction
        gaps = np.linalg.norm(self._calls.standard - z, axis=1)
        return self._calls.x[[gaps.argmin()]] if gaps.min() < 0.5 else self._calls.physical(z[None])

    def _departs(self, surrogate: Surrogate, row: int, direction: Array) -> bool:
        """Whether the surrogate falls in another direction at a call, or is off by a third of its
        margin at the centre."""
        z = self._calls.standard[row]
        steps = 0.05 * np.eye(len(z) + 1, len(z), -1)
        x = self._calls.physical(np.vstack([0 * z, z + steps]))
        centre, value, *others = surrogate.margins(x)
        descent = value - np.array(others)
        turned = descent @ direction < 0.8 * np.linalg.norm(descent)
        return bool(turned or value - self._calls.margins[row] > abs(centre) / 3)
