"""The model calls that Kriging learns from, and the fixed designs among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..densities.density import Density
from ..kriging.coordinates import Features, features_of, typical_sizes
from ..kriging.selection import distinct_rows
from ..kriging.signs import HUGE
from ..kriging.system_surrogate import tree_margin
from ..model.control import Stop
from ..model.events import Tree, conditions, leaves
from ..model.limit_state import Evaluator, LimitState
from ..sampling.design_points import MAX_RADIUS

#: A point within this distance of a call, in scaled inputs, counts as the same point.
_SAME_POINT = 1e-3
#: Largest number of profiles that a time sweep adds to the features.
_MOST_PROFILES = 3
#: Largest number of a time sweep's calls to which the surrogate is fitted.
_FITTED_TIMES = 6


def initial_design(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin of the standard space, and points in random directions at radii of 3 to 4.5, where
    failure usually begins. From 16 inputs on they lie further, so that each moves by about 1."""
    directions = rng.standard_normal((size - 1, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linspace(3.0, 4.5, size - 1) * max(1, np.sqrt(dimension / 16))
    return np.vstack([np.zeros(dimension), directions * radii[:, None]])


class Calls:
    """Physical points `x`, and a `table` of the model's values there.

    `density` covers the whole box. A call that is *held out* only tests the surrogate, which is not
    fitted to it unless it is admitted later.
    """

    def __init__(self, model: Evaluator, density: Density, width: int) -> None:
        self.model = model
        self.control = model.control
        self.density = density
        self.features = features_of(density)
        self.scaled = self.features.scaled
        self.no_points = np.empty((0, density.inputs))
        self.x = self._standard = self.no_points
        self.table = np.empty((0, width))
        #: Every point that went to the model, whether or not it got a value.
        self.requested = self.no_points
        #: Whether any point that gets no value may be left out.
        self.lenient = False
        self._held_out: set[bytes] = set()

    def __len__(self) -> int:
        return len(self.x)

    @property
    def standard(self) -> Array:
        """The points in the standard space."""
        if len(new := self.x[len(self._standard) :]):
            self._standard = np.vstack([self._standard, self.density.standard(new)])
        return self._standard

    def hold_out(self, x: Array) -> None:
        self._held_out |= {point.tobytes() for point in x}

    def admit(self, x: Array) -> None:
        self._held_out -= {point.tobytes() for point in x}

    def is_held_out(self, x: Array) -> Array:
        return np.array([point.tobytes() in self._held_out for point in x], bool)

    def physical(self, z: Array) -> Array:
        return self.density.physical(self.density.padded(z))

    def feasible(self, x: Array) -> Array:
        """The same points, or the nearest that the distributions allow."""
        with np.errstate(all="ignore"):
            z = np.clip(np.nan_to_num(self.density.standard(x)), -MAX_RADIUS, MAX_RADIUS)
        allowed = self.physical(z)
        return np.where(abs(self.scaled(allowed) - self.scaled(x)) < _SAME_POINT, x, allowed)

    def distances(self, x: Array) -> Array:
        """The scaled distance from each point to each call."""
        return cdist(self.scaled(x), self.scaled(self.x))

    def is_new(self, x: Array) -> Array:
        known = self.scaled(np.vstack([self.x, self.requested]))
        return cdist(self.scaled(x), known).min(axis=1, initial=np.inf) > _SAME_POINT

    def new(self, x: Array) -> Array:
        """Those of the points that have not gone to the model."""
        return x[self.is_new(x)]

    def distinct(self, x: Array) -> Array:
        return x[distinct_rows(self.scaled(x))]

    def first_points(self, size: int, rng: np.random.Generator) -> Array:
        """The initial design, less the points that lie nearest to runs that the user gave."""
        points = self.distinct(self.physical(initial_design(size, self.density.inputs, rng)))
        if not len(self):
            return points
        gaps = self.distances(points).min(axis=1)
        # Runs that crowd together, as those of a FORM search do, stand for few points.
        replaced = distinct_rows(self.scaled(self.x), 0.5).sum()
        return points[np.argsort(gaps)[replaced:]]

    def append(self, x: Array, table: Array) -> None:
        """Add points whose values are known."""
        self.x = np.vstack([self.x, x])
        self.table = np.vstack([self.table, table])

    def _append_valued(self, x: Array, table: Array) -> Array:
        """Add the points that have a value, and return which those are."""
        valued = ~np.isnan(table).all(axis=-1) if len(table) else np.empty(0, bool)
        if valued.any():
            self.append(x[valued], table[valued])
        return np.asarray(valued)

    def add(self, points: Array, optional: int = 0, model: Evaluator | None = None) -> None:
        """Call the model, or a part of it. The first `optional` points may get no value, and are
        then left out."""
        model = model or self.model
        self.requested = np.vstack([self.requested, points])
        table = model.some(points, bool(optional) or self.lenient)
        valued = self._append_valued(points[: len(table)], table)
        if len(table) < len(points):
            self._append_valued(*model.finished_out_of_order)
            raise Stop
        lost = points[optional:][~valued[optional:]]
        if len(lost) and not self.lenient:
            self.append(lost[:1], model(lost[:1]))  # This raises the model's own error.


class EventCalls(Calls):
    """The table has a column of margins for each leaf of `tree`: NaN where its model was not
    called. If `whole`, a system is learned by its own margin, as earlier calls kept no more."""

    def __init__(self, limit: LimitState, density: Density, whole: bool = False) -> None:
        self.limit = limit
        self._whole = whole
        self.tree: Tree = 0 if whole else limit.tree
        super().__init__(limit.by_condition(), density, len(leaves(self.tree)))
        #: The margins at which the conditions' outputs are themselves zero.
        self.zeros = np.array([-own.sign * own.threshold for own in conditions(limit.node)])
        if whole and len(self.zeros) > 1:
            self.zeros = np.zeros(1)
        #: The event's own margin; NaN where the members that were called do not settle its sign.
        self.margins = np.empty(0)
        #: The rows of a `TimeSweep`.
        self.swept = np.empty(0, int)

    @property
    def scales(self) -> list[float]:
        return [] if self._whole else self.limit.scales

    @property
    def failures(self) -> Array:
        return self.x[self.margins <= 0]

    @property
    def repeated(self) -> Array:
        """Which calls share their margin with another, as sentinels and caps do."""
        return (self.margins[:, None] == self.margins).sum(axis=1) > 1

    def undefined(self, tree: Tree) -> Array:
        """At which calls a model of the event, or of one of its members, gave no value."""
        return (self.table[:, leaves(tree)] == self.limit.undefined).any(axis=1)

    def append(self, x: Array, table: Array) -> None:
        if not len(x):
            return
        if self._whole and table.shape[1] > 1:
            table = self.limit.margins_of(table)[:, None]
        margins = table[:, 0] if self._whole else self.limit.margins_of(table)
        if (incomplete := np.isnan(margins)).any():
            margins = np.where(incomplete, self.certain_margins(self.tree, table), margins)
        self.margins = np.r_[self.margins, margins]
        super().append(x, table)

    def certain_margins(self, tree: Tree, table: Array) -> Array:
        """Margins of the right sign; NaN where the members that were not called could change it."""
        scaled = np.clip(table, -1e200, 1e200) / (self.scales or 1.0)
        least = tree_margin(tree, np.where(np.isnan(table), -np.inf, scaled))
        most = tree_margin(tree, np.where(np.isnan(table), np.inf, scaled))
        return np.where(most <= 0, most, np.where(least > 0, least, np.nan))


class TimeSweep:
    """Calls at every time of a lifetime, with the other inputs held still.

    The course of the outputs along them becomes a feature, so a process follows a weak period as
    smoothly as any decay. `time` is the index of that input.
    """

    def __init__(self, calls: EventCalls, time: int, times: Array) -> None:
        self._calls = calls
        self._time = time
        self._times = times

    def points(self) -> Array:
        """Those that are still to be called. They go through the safe call that lies nearest to
        failure, as a failed one may give no margin."""
        calls = self._calls
        order = np.lexsort([abs(calls.margins), calls.margins <= 0, calls.is_held_out(calls.x)])
        points = np.repeat(calls.x[order[:1]], len(self._times), axis=0)
        points[:, self._time] = self._times
        return points[calls.distances(points).min(axis=1) > 0]

    def _rows(self) -> Array:
        """The rows of a whole sweep among the calls, in the order of the times; or none."""
        calls = self._calls
        rows = np.flatnonzero(np.isin(calls.x[:, self._time], self._times))
        others = np.delete(calls.x[rows], self._time, axis=1) + 0.0  # This turns -0.0 into 0.0.
        groups = np.unique(others, axis=0, return_inverse=True)[1].ravel()
        rows = rows[groups == np.bincount(groups, minlength=1).argmax()]
        rows = rows[np.unique(calls.x[rows, self._time], return_index=True)[1]]
        return rows if len(rows) == len(self._times) else rows[:0]

    def features(self) -> Features | None:
        """The features with the principal components of the outputs over time; None until the sweep
        has been called. It holds out all its calls but a few that lie far apart."""
        calls = self._calls
        if not len(rows := self._rows()):
            return None
        others = np.nan_to_num(np.delete(calls.table, rows[1:], axis=0))
        sizes = typical_sizes(np.where(abs(others) < HUGE, others, 0))
        table = np.clip(np.nan_to_num(calls.table[rows]), -1e200, 1e200) / sizes
        # An output counts by how much it changes, beside its distance from the threshold.
        table = np.arcsinh(table / (1 + abs(np.median(table, axis=0))))
        profiles, strengths, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
        profiles = profiles[:, strengths > max(0.01 * strengths[0], 1e-9)][:, :_MOST_PROFILES]
        profiles = 4 * profiles / np.ptp(profiles, axis=0)
        places = np.c_[calls.scaled(calls.x[rows])[:, self._time], profiles]
        fitted = [0]
        while len(fitted) < _FITTED_TIMES and (gaps := cdist(places, places[fitted]).min(1)).any():
            gaps[cdist(table, table[fitted]).min(axis=1) == 0] = 0  # A repeat reads as a sentinel.
            fitted.append(int(gaps.argmax()))
        calls.swept = rows
        calls.hold_out(np.delete(calls.x[rows], fitted, axis=0))
        if not profiles.size:
            return calls.features
        return replace(calls.features, time=self._time, profiles=np.c_[self._times, profiles])
