"""The model calls that Kriging learns from, and the first of them."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..densities.density import Density
from ..kriging.fitting import distinct_rows
from ..kriging.scaling import input_scalings
from ..model.control import Stop
from ..model.events import Tree, combined, leaves
from ..model.limit_state import LimitState
from ..samplers.design_points.descent import FARTHEST

#: The first design lies between these radii, where failure usually begins. From 16 inputs on they
#: grow, so that each input still moves by about a deviation.
_RADII, _MANY_INPUTS = (3.0, 4.5), 16
#: In scaled inputs: a point nearer to a call is not new, and calls nearer together are a crowd.
_NEW, _CROWD = 1e-3, 0.5


def initial_design(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, and points in random directions."""
    directions = rng.standard_normal((size - 1, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linspace(*_RADII, size - 1) * max(1, np.sqrt(dimension) / np.sqrt(_MANY_INPUTS))
    return np.vstack([np.zeros(dimension), directions * radii[:, None]])


def first_points(size: int, density: Density, given: Array, rng: np.random.Generator) -> Array:
    """Given runs replace the points of the first design that they lie near, or nearest."""
    scaled = input_scalings(density)[0]
    points = density.physical(density.padded(initial_design(size, density.inputs, rng)))
    points = points[distinct_rows(scaled(points))]
    if not len(given):
        return points
    gaps = cdist(scaled(points), scaled(given)).min(axis=1)
    # Runs that crowd together, as those of a FORM search do, stand for few points.
    apart = ~np.triu(cdist(scaled(given), scaled(given)) < _CROWD, 1).any(axis=0)
    return points[np.argsort(gaps)[apart.sum() :]]


class TrainingSet:
    """Points `x`, and a `table` with a column of margins for each leaf of `tree`: NaN where its
    model was not called. `density` covers the whole box.

    If `whole`, a system is learned by its own margin, as earlier calls kept no more.
    """

    def __init__(self, limit: LimitState, density: Density, whole: bool = False) -> None:
        self._limit, self.density, self.scalings = limit, density, input_scalings(density)
        self.scaled, self._whole, self.control = self.scalings[0], whole, limit.control
        self.tree: Tree = 0 if whole else limit.tree
        self.x, self.table = np.empty((0, density.inputs)), np.empty((0, len(leaves(self.tree))))
        #: The event's own margin; NaN where the members that were called do not settle its sign.
        self.margins = np.empty(0)
        #: Every point that went to the model, and whether one without a value may be left out.
        self.asked, self.lenient = self.x, False
        #: The bytes of the points that only looked for a failure mode.
        self.scouts: set[bytes] = set()

    @property
    def scales(self) -> list[float]:
        return self._limit.scales

    def undefined(self, tree: Tree) -> Array:
        """The calls at which a model of the event, or of one of its members, gave no value."""
        return (self.table[:, leaves(tree)] == self._limit.undefined).any(axis=1)

    @property
    def undefined_fails(self) -> bool:
        return self._limit.undefined < 0

    def give(self, x: Array, table: Array) -> None:
        if not len(x):
            return
        if self._whole and table.shape[1] > 1:
            table = self._limit.margins_of(table)[:, None]
        margins = table[:, 0] if self._whole else self._limit.margins_of(table)
        if (partial := np.isnan(margins)).any():
            margins = np.where(partial, self.settled(self.tree, table), margins)
        self.x, self.table = np.vstack([self.x, x]), np.vstack([self.table, table])
        self.margins = np.r_[self.margins, margins]

    def settled(self, tree: Tree, table: Array) -> Array:
        """A margin of the right sign, wherever no value of the unknown members could change it."""
        scaled = np.clip(table, -1e200, 1e200) / (self.scales or 1.0)
        least, most = (np.where(np.isnan(table), end, scaled) for end in (-np.inf, np.inf))
        least, most = combined(tree, lambda i: least[:, i]), combined(tree, lambda i: most[:, i])
        return np.where(most <= 0, most, np.where(least > 0, least, np.nan))

    def of(self, leaf: int) -> tuple[Array, Array]:
        known = ~np.isnan(self.table[:, leaf])
        return self.x[known], self.table[known, leaf]

    def __len__(self) -> int:
        return len(self.x)

    @property
    def failures(self) -> Array:
        return self.x[self.margins <= 0]

    def physical(self, z: Array) -> Array:
        return self.density.physical(self.density.padded(z))

    def possible(self, x: Array) -> Array:
        """The same points, or the nearest that the laws allow."""
        with np.errstate(all="ignore"):
            z = np.clip(np.nan_to_num(self.density.standard(x)), -FARTHEST, FARTHEST)
        allowed = self.physical(z)
        return np.where(abs(self.scaled(allowed) - self.scaled(x)) < _NEW, x, allowed)

    def is_new(self, x: Array) -> Array:
        return (
            cdist(self.scaled(x), self.scaled(np.vstack([self.x, self.asked]))).min(axis=1) > _NEW
        )

    def distinct(self, x: Array) -> Array:
        return x[distinct_rows(self.scaled(x))]

    def add(self, points: Array, tolerant: bool = False, leaf: int | None = None) -> Array:
        """Call the model, or only that of a `leaf`; whether each point is known to fail. If
        `tolerant`, a point without a value is left out."""
        self.asked, start = np.vstack([self.asked, points]), len(self)
        table = self._limit.by_condition(leaf).some(points, tolerant or self.lenient)
        known = np.flatnonzero(~np.isnan(table).all(axis=-1)) if len(table) else np.empty(0, int)
        self.give(points[known], table[known])
        if len(table) < len(points):
            raise Stop
        return np.isin(np.arange(len(points)), known[self.margins[start:] <= 0])

    def add_where_needed(self, points: Array, owners: Array) -> None:
        """Call only the model of each point's owner, a leaf; a formula needs all."""
        models = [self._limit.model_of(leaf) for leaf in owners]
        for model in dict.fromkeys(models):
            rows = np.flatnonzero([other == model for other in models])
            self.add(points[rows], leaf=None if model is None else int(owners[rows[0]]))

    def start(self, size: int, rng: np.random.Generator) -> None:
        self.add(first_points(size, self.density, self.x, rng))
        if not len(self):
            self.control.halt("the model gave no value at any point")
            raise Stop
