"""What answers for the model: the columns of some fits, joined by minima and maxima."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Callable

import numpy as np
from scipy.special import ndtr

from .._arrays import Array
from ..laws.free_boxes import CellSearch
from ..model.events import Tree, leaves
from .coordinates import Warps
from .fit import Fit
from .gaussian_process import FLAT

#: A value within so many deviations of its prediction is no surprise.
PLAUSIBLE = 3.0


def joined(tree: Tree, table: Array) -> Array:
    """The margin of a tree whose leaves are columns of a table."""
    if isinstance(tree, int):
        return table[:, tree]
    columns = [branch for branch in tree[1] if isinstance(branch, int)]
    parts = [joined(branch, table)[:, None] for branch in tree[1] if not isinstance(branch, int)]
    if parts or len(columns) < table.shape[1]:
        table = np.hstack([table[:, columns], *parts])
    return table.min(axis=1) if tree[0] else table.max(axis=1)


def _branches(tree: Tree, table: Array) -> Array:
    if isinstance(tree, int):
        return table[:, [tree]]
    if tree[0] and all(isinstance(branch, int) for branch in tree[1]):
        return table[:, tree[1]]
    parts = sorted((_branches(branch, table) for branch in tree[1]), key=lambda own: own.shape[1])
    if tree[0]:
        return np.hstack(parts)
    # Of an intersection, only the member with most branches is taken apart.
    return reduce(np.maximum, [own.min(axis=1)[:, None] for own in parts[:-1]], parts[-1])


def deciding_columns(tree: Tree, table: Array) -> Array:
    return np.argmax(table == joined(tree, table)[:, None], axis=1)


def substituted(tree: Tree, parts: Mapping[int, Tree]) -> Tree:
    if isinstance(tree, int):
        return parts[tree]
    return [tree[0], [substituted(branch, parts) for branch in tree[1]]]


def pruned(tree: Tree, kept: Collection[int]) -> Tree:
    """Without the conditions of a union that are not kept, unless none of them is."""
    if isinstance(tree, int):
        return tree
    branches = [own for own in tree[1] if not tree[0] or any(i in kept for i in leaves(own))]
    return [tree[0], [pruned(branch, kept) for branch in branches or tree[1]]]


@dataclass(frozen=True)
class Surrogate:
    """Its values are scaled margins, which fail at or below 0.

    Attributes
    ----------
    fits
        Their columns are numbered in a row.
    parts
        For each condition of the event, a tree of those columns. It has several if the output
        hides several modes, or has a region of special values.
    tree
        Of conditions: the event, or a part of it. Only the columns that it needs are computed.
    scales
        The typical size of each condition's margin.
    modes
        The conditions whose columns are modes, of which a call only shows the least.
    margin, shifts
        The margin that counts as 0; and what is taken from some columns besides.
    locate
        From its own points to physical ones, where those differ.
    """

    fits: Sequence[Fit]
    parts: Mapping[int, Tree]
    tree: Tree
    scales: Sequence[float]
    modes: Collection[int] = ()
    margin: float = 0.0
    shifts: Mapping[int, float] = field(default_factory=dict)
    locate: Callable[[Array], Array] | None = None

    @cached_property
    def columns(self) -> Array:
        """Those that it computes. All its tables and owners are in this order."""
        return np.unique(leaves(substituted(self.tree, self.parts)))

    @cached_property
    def conditions(self) -> Array:
        """That of each column. A region that several share counts for the first."""
        owners = {c: i for i in leaves(self.tree)[::-1] for c in leaves(self.parts[i])}
        return np.array([owners[column] for column in self.columns.tolist()])

    @cached_property
    def column_tree(self) -> Tree:
        places = {column: place for place, column in enumerate(self.columns.tolist())}
        return substituted(substituted(self.tree, self.parts), places)

    @cached_property
    def pieces(self) -> list[Fit]:
        """The fits, with only the columns that it computes."""
        starts = np.cumsum([0, *map(len, self.fits)])
        owners = np.searchsorted(starts, self.columns, side="right") - 1
        return [self.fits[i].take(self.columns[owners == i] - starts[i]) for i in np.unique(owners)]

    @cached_property
    def warps(self) -> Warps:
        return Warps._make(map(np.concatenate, zip(*(fit.warps for fit in self.pieces))))

    @cached_property
    def column_scales(self) -> Array:
        return np.array(self.scales)[self.conditions] if self.scales else np.ones(len(self.columns))

    @cached_property
    def _thresholds(self) -> Array:
        """A column that only knows signs has no other threshold."""
        valued = np.concatenate([[not fit.signs_only] * len(fit) for fit in self.pieces])
        return self.warps(self.margin * self.column_scales) * valued

    @cached_property
    def _levels(self) -> Array:
        return self._thresholds + [self.shifts.get(column, 0.0) for column in self.columns.tolist()]

    @property
    def flat(self) -> bool:
        """Whether each column is a plane, in the features and its warp."""
        return all((fit.process.amplitude < FLAT).all() for fit in self.pieces)

    def at(self, margin: float) -> Surrogate:
        return self if margin == self.margin else replace(self, margin=margin)

    def of(self, tree: Tree | None) -> Surrogate:
        return self if tree is None else replace(self, tree=tree)

    def only(self, conditions: Collection[int]) -> Surrogate:
        """Less the conditions of its unions that are not among these."""
        return replace(self, tree=pruned(self.tree, conditions))

    @cached_property
    def plain(self) -> Surrogate:
        """The same for physical points."""
        return self if self.locate is None else replace(self, locate=None)

    def physical(self, points: Array) -> Array:
        return points if self.locate is None else self.locate(points)

    def _features(self, points: Array) -> list[Array]:
        x = self.physical(points)
        distinct = {id(fit.features): fit.features for fit in self.pieces}
        values = {key: features(x) for key, features in distinct.items()}
        return [values[id(fit.features)] for fit in self.pieces]

    def table(self, x: Array) -> Array:
        """The mean of each column."""
        means = [fit.process.mean(z) for fit, z in zip(self.pieces, self._features(x))]
        table = means[0] if len(means) == 1 else np.hstack(means)
        table -= self._levels
        return table

    def _in_blocks(self, function: Callable[[Array], Array], x: Array) -> Array:
        step = max(2**20 // len(self.columns), 1024)
        starts = range(0, max(len(x), 1), step)
        return np.concatenate([function(x[start : start + step]) for start in starts])

    def mean(self, x: Array) -> Array:
        return self._in_blocks(lambda block: joined(self.column_tree, self.table(block)), x)

    def branches(self, x: Array) -> Array:
        """A column of means for each way to fail; the least is the mean. No slope leads to the
        failures behind a switch or in a weak spell, so each is a way of its own."""
        ways = self.pieces[0].features.ways_without_slope(self.physical(x))
        hidden = [np.maximum(self.plain.mean(moved), gaps) for moved, gaps in ways]
        return np.column_stack([_branches(self.column_tree, self.table(x)), *hidden])

    def members(self, x: Array) -> Array:
        """A column of means for each member of a system."""
        table, tree = self.table(x), self.column_tree
        assert isinstance(tree, list)
        if all(isinstance(member, int) for member in tree[1]):
            return table.take(tree[1], axis=1)
        return np.column_stack([joined(member, table) for member in tree[1]])

    def _in_units(self, table: Array) -> Array:
        margins = self.warps.inverse(table + self._thresholds) / self.column_scales
        return joined(self.column_tree, margins)

    def margins(self, x: Array) -> Array:
        """The mean prediction, in the units of the model."""
        return self._in_blocks(lambda block: self._in_units(self.table(block)), x)

    def margin_at(self, values: Array) -> Array:
        """The margins that values of the mean stand for."""
        return self._in_units(np.repeat(values[:, None], len(self.columns), axis=1))

    def predictions(self, x: Array) -> tuple[Array, Array]:
        """The mean and the deviation of each column."""
        pairs = [fit.predict(z) for fit, z in zip(self.pieces, self._features(x))]
        means, sigmas = (np.hstack(tables) for tables in zip(*pairs))
        return means - self._levels, sigmas

    def predict(self, x: Array) -> tuple[Array, Array, Array]:
        """The column that decides each point's sign, with its mean and its deviation there."""
        means, sigmas = self.predictions(x)
        owners = deciding_columns(self.column_tree, means / sigmas)
        return owners, means[np.arange(len(x)), owners], sigmas[np.arange(len(x)), owners]

    def correlations(self, x: Array, owners: Array, across_outputs: bool = True) -> Array:
        """Between the errors of these columns at these points. Without `across_outputs`, the
        columns of a fit count as one, as a call tells of them all."""
        matrix, start = np.eye(len(x)), 0
        for fit, z in zip(self.pieces, self._features(x)):
            rows = np.flatnonzero((owners >= start) & (owners < start + len(fit)))
            if len(rows):
                covariance = fit.process.posterior(z[rows])
                unresolved = 0.0 if fit.noisy else fit.process.factored.nugget
                sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-15) + unresolved)
                own = np.clip(covariance / np.outer(sizes, sizes), -1, 1)
                if across_outputs:
                    own *= fit.output_correlations(owners[rows] - start)
                matrix[np.ix_(rows, rows)] = own
            start += len(fit)
        np.fill_diagonal(matrix, 1)
        return matrix

    def noise(self) -> Array:
        """The deviation of the model's noise in each column."""
        return np.concatenate([fit.scatter * fit.noisy for fit in self.pieces])

    def blur(self, x: Array) -> Array:
        """The variance with which a call would show the deciding column, over that column's own.

        A call that shows a mode with the chance p is worth one with a blur of 1 / p - 1.
        """
        owners, mean, sigma = self.predict(x)
        blur = (self.noise()[owners] / sigma) ** 2
        for condition in set(self.modes) & set(self.conditions.tolist()):
            rows = np.flatnonzero(self.conditions[owners] == condition)
            others = self.warps.inverse(self.table(x[rows]) + self._levels)
            others[:, self.conditions != condition] = np.inf
            others[np.arange(len(rows)), owners[rows]] = np.inf
            least = self.warps.take(owners[rows])(others.min(axis=1))
            shown = ndtr((least - self._levels[owners[rows]] - mean[rows]) / sigma[rows])
            blur[rows] = 1 / np.maximum(np.nan_to_num(shown), 1e-3) - 1
        return blur

    def slopes(self, x: Array, steps: Array) -> Array:
        """The change of the mean for a step of `steps` in each input, by central differences."""
        moves = np.diag(steps * 0.01)
        ahead, behind = ((x[:, None] + sign * moves).reshape(-1, len(steps)) for sign in (1, -1))
        return (self.mean(ahead) - self.mean(behind)).reshape(x.shape) / 0.02


class Locator:
    """Finds where in its cell each point has the extreme prediction.

    Monotony is checked through the points `anchors`, for margins within `reach` of zero.
    """

    def __init__(
        self, surrogate: Surrogate, search: CellSearch, anchors: Array, reach: float
    ) -> None:
        self._mean = surrogate.mean
        # Only near the boundary must the scaled margin be monotone, and only to 1 % of that range.
        near = 0.5 + max(abs(surrogate.warps(np.array(end))).max() for end in (-reach, reach))
        self.search = search.verified(lambda x: np.clip(self._mean(x), -near, near), anchors, 0.005)

    def __call__(self, z: Array) -> Array:
        return self.search(self._mean, z)[1] if self.search.searched else self.search.cornered(z)


def over_cells(surrogate: Surrogate, search: CellSearch, anchors: Array, reach: float) -> Surrogate:
    """Its points hold scores."""
    return replace(surrogate, locate=Locator(surrogate, search, anchors, reach))


def leads(surrogate: Surrogate, failures: Array) -> Array:
    """Its own points, for physical ones that failed."""
    if not isinstance(surrogate.locate, Locator) or not len(failures):
        return failures
    z = surrogate.locate.search.scores(failures)
    return z[surrogate.mean(z) <= 0]
