"""The surrogate of an event: the columns of some fits, joined by minima and maxima."""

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

#: A value within this many standard deviations of its prediction agrees with it.
PLAUSIBLE = 3.0


def tree_margin(tree: Tree, table: Array) -> Array:
    """The margin of a tree whose leaves are columns of a table."""
    if isinstance(tree, int):
        return table[:, tree]
    columns = [branch for branch in tree[1] if isinstance(branch, int)]
    parts = [
        tree_margin(branch, table)[:, None] for branch in tree[1] if not isinstance(branch, int)
    ]
    if parts or len(columns) < table.shape[1]:
        table = np.hstack([table[:, columns], *parts])
    return table.min(axis=1) if tree[0] else table.max(axis=1)


def _branches(tree: Tree, table: Array) -> Array:
    """A column for each way in which the tree can fail. The least is its margin."""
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
    """For each row, the column whose value is the margin of the tree."""
    return np.argmax(table == tree_margin(tree, table)[:, None], axis=1)


def substituted(tree: Tree, parts: Mapping[int, Tree]) -> Tree:
    """The tree with each leaf replaced by its entry in `parts`."""
    if isinstance(tree, int):
        return parts[tree]
    return [tree[0], [substituted(branch, parts) for branch in tree[1]]]


def pruned(tree: Tree, kept: Collection[int]) -> Tree:
    """The tree without the members of a union that hold no `kept` leaf, unless none does."""
    if isinstance(tree, int):
        return tree
    is_union, members = tree
    if is_union:
        members = [own for own in members if any(i in kept for i in leaves(own))] or members
    return [is_union, [pruned(member, kept) for member in members]]


@dataclass(frozen=True)
class Surrogate:
    """Predicts the warped margin of an event, which fails at or below 0.

    Attributes
    ----------
    fits
        Their columns are numbered consecutively.
    parts
        For each condition of the event, a tree of those columns. It has several if the output
        hides several modes, or has a region of sentinel values.
    tree
        The event, or a part of it, as a tree of conditions. Only its columns are computed.
    scales
        The typical size of each condition's margin.
    modes
        The conditions whose columns are modes, of which a call only shows the least.
    margin
        The margin of the model that counts as the threshold.
    shifts
        By column, a bias that is subtracted from the mean.
    locate
        Maps the surrogate's points to physical ones, if they are not physical already.
    """

    fits: Sequence[Fit]
    parts: Mapping[int, Tree]
    tree: Tree
    scales: Sequence[float]
    modes: Collection[int] = ()
    margin: float = 0.0
    shifts: Mapping[int, float] = field(default_factory=dict)
    locate: Callable[[Array], Array] | None = None

    @classmethod
    def of_column(cls, fit: Fit, column: int = 0) -> Surrogate:
        """The surrogate of a single output."""
        return cls([fit], {0: column}, 0, ())

    @cached_property
    def columns(self) -> Array:
        """The columns that the tree needs. Every table has them in this order."""
        return np.unique(leaves(substituted(self.tree, self.parts)))

    @cached_property
    def conditions(self) -> Array:
        """The condition of each column. A column that several share counts for the first."""
        owners = {c: i for i in leaves(self.tree)[::-1] for c in leaves(self.parts[i])}
        return np.array([owners[column] for column in self.columns.tolist()])

    @cached_property
    def column_tree(self) -> Tree:
        """The tree whose leaves are positions in `columns`."""
        places = {column: place for place, column in enumerate(self.columns.tolist())}
        return substituted(substituted(self.tree, self.parts), places)

    @cached_property
    def used_fits(self) -> list[Fit]:
        """The fits, cut down to `columns`."""
        starts = np.cumsum([0, *map(len, self.fits)])
        owners = np.searchsorted(starts, self.columns, side="right") - 1
        return [self.fits[i].take(self.columns[owners == i] - starts[i]) for i in np.unique(owners)]

    @cached_property
    def warps(self) -> Warps:
        return Warps._make(map(np.concatenate, zip(*(fit.warps for fit in self.used_fits))))

    @cached_property
    def column_scales(self) -> Array:
        return np.array(self.scales)[self.conditions] if self.scales else np.ones(len(self.columns))

    @cached_property
    def _thresholds(self) -> Array:
        """`margin` in each warped column. For a classifier it is always 0."""
        valued = np.repeat(
            [not fit.signs_only for fit in self.used_fits], list(map(len, self.used_fits))
        )
        return self.warps(self.margin * self.column_scales) * valued

    @cached_property
    def _levels(self) -> Array:
        return self._thresholds + [self.shifts.get(column, 0.0) for column in self.columns.tolist()]

    @property
    def linear(self) -> bool:
        """Whether each warped column is linear in the features."""
        return all((fit.process.amplitude < FLAT).all() for fit in self.used_fits)

    @property
    def exact(self) -> bool:
        """Whether each column follows exact values: neither noisy ones, nor mere signs."""
        return not any(fit.noisy or fit.signs_only for fit in self.used_fits)

    def at(self, margin: float) -> Surrogate:
        """The surrogate for another threshold."""
        return self if margin == self.margin else replace(self, margin=margin)

    def of(self, tree: Tree | None) -> Surrogate:
        """The surrogate of a part of the event."""
        return self if tree is None else replace(self, tree=tree)

    def only(self, conditions: Collection[int]) -> Surrogate:
        """The surrogate whose unions keep only these conditions."""
        return replace(self, tree=pruned(self.tree, conditions))

    @cached_property
    def for_physical_points(self) -> Surrogate:
        return self if self.locate is None else replace(self, locate=None)

    def physical(self, points: Array) -> Array:
        return points if self.locate is None else self.locate(points)

    def _features(self, points: Array) -> list[Array]:
        x = self.physical(points)
        distinct = {id(fit.features): fit.features for fit in self.used_fits}
        values = {key: features(x) for key, features in distinct.items()}
        return [values[id(fit.features)] for fit in self.used_fits]

    def table(self, x: Array) -> Array:
        """The mean of each column."""
        means = [fit.process.mean(z) for fit, z in zip(self.used_fits, self._features(x))]
        table = means[0] if len(means) == 1 else np.hstack(means)
        table -= self._levels
        return table

    def _in_blocks(self, function: Callable[[Array], Array], x: Array) -> Array:
        step = max(2**20 // len(self.columns), 1024)
        starts = range(0, max(len(x), 1), step)
        return np.concatenate([function(x[start : start + step]) for start in starts])

    def mean(self, x: Array) -> Array:
        return self._in_blocks(lambda block: tree_margin(self.column_tree, self.table(block)), x)

    def branches(self, x: Array) -> Array:
        """A column of means for each way to fail; the least is the mean. No gradient leads to the
        failures behind a switch or in a weak period, so each of those gets a column too."""
        places = self.used_fits[0].features.hidden_branches(self.physical(x))
        hidden = [np.maximum(self.for_physical_points.mean(moved), gaps) for moved, gaps in places]
        return np.column_stack([_branches(self.column_tree, self.table(x)), *hidden])

    def members(self, x: Array) -> Array:
        """A column of means for each member of a system."""
        table = self.table(x)
        tree = self.column_tree
        assert isinstance(tree, list)
        if all(isinstance(member, int) for member in tree[1]):
            return table.take(tree[1], axis=1)
        return np.column_stack([tree_margin(member, table) for member in tree[1]])

    def _in_units(self, table: Array) -> Array:
        margins = self.warps.inverse(table + self._thresholds) / self.column_scales
        return tree_margin(self.column_tree, margins)

    def margins(self, x: Array) -> Array:
        """The mean prediction, in the units of the model."""
        return self._in_blocks(lambda block: self._in_units(self.table(block)), x)

    def margin_at(self, values: Array) -> Array:
        """These values of `mean`, in the units of the model."""
        return self._in_units(np.repeat(values[:, None], len(self.columns), axis=1))

    def predictions(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        pairs = [fit.predict(z) for fit, z in zip(self.used_fits, self._features(x))]
        means, sigmas = (np.hstack(tables) for tables in zip(*pairs))
        return means - self._levels, sigmas

    def predict(self, x: Array) -> tuple[Array, Array, Array]:
        """The column that decides each point's sign, with its mean and standard deviation."""
        means, sigmas = self.predictions(x)
        owners = deciding_columns(self.column_tree, means / sigmas)
        return owners, means[np.arange(len(x)), owners], sigmas[np.arange(len(x)), owners]

    def correlations(self, x: Array, owners: Array, across_outputs: bool = True) -> Array:
        """The posterior correlations between the column `owners[i]` at each point `x[i]`.

        Without `across_outputs`, the columns of a fit count as one, as a call tells of them all.
        """
        matrix = np.eye(len(x))
        start = 0
        for fit, z in zip(self.used_fits, self._features(x)):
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
        """The standard deviation of the model's noise in each column."""
        return np.concatenate([fit.nugget_std * fit.noisy for fit in self.used_fits])

    def observation_noise(self, x: Array) -> Array:
        """The noise variance of a call at each point, over the variance of the deciding column.

        A call that shows a mode with the probability p counts as one with a noise of 1 / p - 1.
        """
        owners, mean, sigma = self.predict(x)
        noise = (self.noise()[owners] / sigma) ** 2
        for condition in set(self.modes) & set(self.conditions.tolist()):
            rows = np.flatnonzero(self.conditions[owners] == condition)
            others = self.warps.inverse(self.table(x[rows]) + self._levels)
            others[:, self.conditions != condition] = np.inf
            others[np.arange(len(rows)), owners[rows]] = np.inf
            least = self.warps.take(owners[rows])(others.min(axis=1))
            shown = ndtr((least - self._levels[owners[rows]] - mean[rows]) / sigma[rows])
            noise[rows] = 1 / np.maximum(np.nan_to_num(shown), 1e-3) - 1
        return noise

    def slopes(self, x: Array, steps: Array) -> Array:
        """The change of the mean for a step of `steps` in each input, by central differences."""
        moves = np.diag(steps * 0.01)
        ahead, behind = ((x[:, None] + sign * moves).reshape(-1, len(steps)) for sign in (1, -1))
        return (self.mean(ahead) - self.mean(behind)).reshape(x.shape) / 0.02


class Locator:
    """For free p-boxes: finds where in its cell each point has the extreme prediction.

    Monotonicity is checked through the points `anchors`, for margins within `reach` of zero.
    """

    def __init__(
        self, surrogate: Surrogate, search: CellSearch, anchors: Array, reach: float
    ) -> None:
        self._mean = surrogate.mean
        # Only near the boundary must the scaled margin be monotone, and only to 1 % of that range.
        near = 0.5 + max(abs(surrogate.warps(np.array(end))).max() for end in (-reach, reach))
        self.search = search.verified(lambda x: np.clip(self._mean(x), -near, near), anchors, 0.005)

    def __call__(self, z: Array) -> Array:
        return (
            self.search(self._mean, z)[1]
            if self.search.searched
            else self.search.monotone_extremes(z)
        )


def over_cells(surrogate: Surrogate, search: CellSearch, anchors: Array, reach: float) -> Surrogate:
    """The surrogate whose points hold the normal scores of free p-boxes."""
    return replace(surrogate, locate=Locator(surrogate, search, anchors, reach))


def failure_starts(surrogate: Surrogate, failures: Array) -> Array:
    """Physical failures as points of the surrogate, from which a sampler may start."""
    if not isinstance(surrogate.locate, Locator) or not len(failures):
        return failures
    z = surrogate.locate.search.scores(failures)
    return z[surrogate.mean(z) <= 0]
