"""The model calls that Kriging learns from, and the first of them."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..densities.density import Density
from ..kriging.coordinates import features_of
from ..kriging.selection import distinct_rows
from ..kriging.system_surrogate import joined
from ..model.control import Stop
from ..model.events import Tree, conditions, leaves
from ..model.limit_state import Evaluator, LimitState
from ..sampling.design_points import FARTHEST

#: In scaled inputs, a point that is nearer to a call is not new.
_NEW = 1e-3


def initial_design(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, and points in random directions, 3 to 4.5 deviations out, where failure usually
    begins. From 16 inputs on they lie further, so that each input moves by about a deviation."""
    directions = rng.standard_normal((size - 1, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linspace(3.0, 4.5, size - 1) * max(1, np.sqrt(dimension / 16))
    return np.vstack([np.zeros(dimension), directions * radii[:, None]])


class Calls:
    """Points `x`, and a `table` of their values. `density` covers the whole box."""

    def __init__(self, model: Evaluator, density: Density, width: int) -> None:
        self.model, self.control, self.density = model, model.control, density
        self.features = features_of(density)
        self.scaled = self.features.scaled
        self.x, self.table = np.empty((0, density.inputs)), np.empty((0, width))
        #: Every point that went to the model, and whether one without a value may be left out.
        self.asked, self.lenient = self.x, False
        #: The bytes of the points that only test the surrogate. It is fitted to those that it
        #: gets wrong.
        self.aside: set[bytes] = set()
        self._standard = self.x

    def __len__(self) -> int:
        return len(self.x)

    @property
    def standard(self) -> Array:
        """The points in the standard space."""
        if len(new := self.x[len(self._standard) :]):
            self._standard = np.vstack([self._standard, self.density.standard(new)])
        return self._standard

    def give(self, x: Array, table: Array) -> None:
        self.x, self.table = np.vstack([self.x, x]), np.vstack([self.table, table])

    def physical(self, z: Array) -> Array:
        return self.density.physical(self.density.padded(z))

    def possible(self, x: Array) -> Array:
        """The same points, or the nearest that the laws allow."""
        with np.errstate(all="ignore"):
            z = np.clip(np.nan_to_num(self.density.standard(x)), -FARTHEST, FARTHEST)
        allowed = self.physical(z)
        return np.where(abs(self.scaled(allowed) - self.scaled(x)) < _NEW, x, allowed)

    def is_new(self, x: Array) -> Array:
        known = self.scaled(np.vstack([self.x, self.asked]))
        return cdist(self.scaled(x), known).min(axis=1, initial=np.inf) > _NEW

    def distinct(self, x: Array) -> Array:
        return x[distinct_rows(self.scaled(x))]

    def first_points(self, size: int, rng: np.random.Generator) -> Array:
        """Given runs replace the points of the first design that they lie near, or nearest."""
        points = self.distinct(self.physical(initial_design(size, self.density.inputs, rng)))
        if not len(self):
            return points
        given = self.scaled(self.x)
        gaps = cdist(self.scaled(points), given).min(axis=1)
        # Runs that crowd together, as those of a FORM search do, stand for few points.
        apart = distinct_rows(given, 0.5)
        return points[np.argsort(gaps)[apart.sum() :]]

    def _give_known(self, x: Array, table: Array) -> Array:
        """Which of the points have a value."""
        known = ~np.isnan(table).all(axis=-1) if len(table) else np.empty(0, bool)
        if known.any():
            self.give(x[known], table[known])
        return np.asarray(known)

    def add(self, points: Array, optional: int = 0, model: Evaluator | None = None) -> None:
        """Call the model, or a part of it. The first `optional` points may get no value, and are
        then left out."""
        self.asked, model = np.vstack([self.asked, points]), model or self.model
        table = model.some(points, bool(optional) or self.lenient)
        known = self._give_known(points[: len(table)], table)
        if len(table) < len(points):
            self._give_known(*model.stragglers)
            raise Stop
        if not self.lenient and len(lost := points[optional:][~known[optional:]]):
            self.give(lost[:1], model(lost[:1]))  # This raises the model's own error.


class EventCalls(Calls):
    """The table has a column of margins for each leaf of `tree`: NaN where its model was not
    called. If `whole`, a system is learned by its own margin, as earlier calls kept no more."""

    def __init__(self, limit: LimitState, density: Density, whole: bool = False) -> None:
        self.limit, self._whole = limit, whole
        self.tree: Tree = 0 if whole else limit.tree
        super().__init__(limit.by_condition(), density, len(leaves(self.tree)))
        #: The margins at which the conditions' outputs are themselves zero.
        self.zeros = np.array([-own.sign * own.threshold for own in conditions(limit.node)])
        self.zeros = np.zeros(1) if whole and len(self.zeros) > 1 else self.zeros
        #: The event's own margin; NaN where the members that were called do not settle its sign.
        self.margins = np.empty(0)
        #: The rows of a sweep through the times of a life.
        self.swept = np.empty(0, int)

    @property
    def scales(self) -> list[float]:
        return [] if self._whole else self.limit.scales

    @property
    def failures(self) -> Array:
        return self.x[self.margins <= 0]

    def undefined(self, tree: Tree) -> Array:
        """The calls at which a model of the event, or of one of its members, gave no value."""
        return (self.table[:, leaves(tree)] == self.limit.undefined).any(axis=1)

    def give(self, x: Array, table: Array) -> None:
        if not len(x):
            return
        if self._whole and table.shape[1] > 1:
            table = self.limit.margins_of(table)[:, None]
        margins = table[:, 0] if self._whole else self.limit.margins_of(table)
        if (partial := np.isnan(margins)).any():
            margins = np.where(partial, self.settled(self.tree, table), margins)
        self.margins = np.r_[self.margins, margins]
        super().give(x, table)

    def settled(self, tree: Tree, table: Array) -> Array:
        """A margin of the right sign, wherever no value of the unknown members could change it."""
        scaled = np.clip(table, -1e200, 1e200) / (self.scales or 1.0)
        least, most = (
            joined(tree, np.where(np.isnan(table), end, scaled)) for end in (-np.inf, np.inf)
        )
        return np.where(most <= 0, most, np.where(least > 0, least, np.nan))
