"""What an HDMR component does with the parameters that it does not depend on: its *anchor*.

They are held at the expansion point, left at the values that each point was drawn with, or
averaged. Any component is then an inclusion-exclusion sum of weights with some parameters fixed.
The first two are the estimators of Wei et al., *Non-intrusive stochastic analysis with
parameterized imprecise probability models*, I and II.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array, log_sum, placed, slices
from ...laws.space import ParameterSpace
from ..quantities import Quantity
from ..weights import log_factor
from .quadrature import RivalRule, Rules, TensorRule, nodes_of, rule_of

_ALL_ROWS = slice(None)


def subsets(indices: Sequence[int], order: int) -> list[tuple[int, ...]]:
    """Those of 1 to `order` members, the smaller first."""
    return [s for k in range(1, order + 1) for s in itertools.combinations(indices, k)]


class Anchor:
    """The weights with some parameters fixed. In the *base* weights, none is."""

    def __init__(self, quantity: Quantity, space: ParameterSpace, rules: Rules) -> None:
        self.quantity = quantity
        self.space = space
        self.rules = rules
        self.blocks = quantity.weights.blocks
        self.points = quantity.weights.points

    def log_block(self, block: int, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        """One block's log-factor with `fixed` at each row of `values`, for some of the points."""
        raise NotImplementedError

    @cached_property
    def bases(self) -> list[Array]:
        """Each block's log-factor with no parameter fixed."""
        no_values = np.empty((1, 0))
        return [self.log_block(b, [], no_values, _ALL_ROWS)[0] for b in range(len(self.blocks))]

    @cached_property
    def log_base(self) -> Array:
        return sum(self.bases, np.zeros(len(self.points)))

    def log_weights(self, fixed: Sequence[int], thetas: Array) -> Array:
        """With only `fixed` taken from each row of θ, as (θ, points)."""
        table = np.repeat((self.log_base + self.quantity.sample.log_weights)[None], len(thetas), 0)
        for block, base in enumerate(self.bases):
            if own := [i for i in self.blocks[block].parameters if i in fixed]:
                values, inverse = np.unique(thetas[:, own], axis=0, return_inverse=True)
                table += (self.log_block(block, own, values, _ALL_ROWS) - base)[inverse.ravel()]
        return table

    def ratios(self, block: int, order: int, rows: slice) -> Iterator[tuple[tuple, Array]]:
        """For each subset of one block's parameters, the weights at its nodes over the base."""
        for fixed in subsets(self.blocks[block].parameters, order):
            table = self.log_block(block, fixed, nodes_of(self.rules, fixed), rows)
            yield fixed, np.exp(np.minimum(table - self.bases[block][rows], 150))

    def table_height(self) -> int:
        """The most rows that `ratios` holds at once."""
        return max((len(nodes) ** 2 for nodes, _ in self.rules.values()), default=1)


class Cut(Anchor):
    """The others stay at one point: the papers' LEMCS-cut-HDMR and LESS-cut-HDMR."""

    def __init__(
        self, quantity: Quantity, space: ParameterSpace, rules: Rules, point: Array
    ) -> None:
        super().__init__(quantity, space, rules)
        self.point = point

    def log_block(self, block: int, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        return log_factor(self.blocks[block], self.points[rows], placed(self.point, fixed, values))


class Drawn(Anchor):
    """The others stay as they were drawn: the papers' GEMCS-, GESS- and GILS-RS-HDMR.

    Under a relaxed support, the other parameters count only inside the box, so that the
    decomposition is still that of the user's box.
    """

    def __init__(
        self, quantity: Quantity, space: ParameterSpace, rules: Rules, relaxation: float
    ) -> None:
        super().__init__(quantity, space, rules)
        assert quantity.sample.parameters is not None
        self._drawn = quantity.sample.parameters
        # -40 stands for minus infinity, as ratios are taken to the base.
        inside = np.where(space.outside(self._drawn), -40.0, np.log1p(2 * relaxation))
        self._log_inside = inside * space.flat

    def log_block(self, block: int, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        thetas = self._drawn[rows].copy()
        x = self.points[rows]
        table = np.empty((len(values), len(x)))
        for row, value in zip(table, values):
            thetas[:, list(fixed)] = value
            row[:] = log_factor(self.blocks[block], x, thetas, paired=True)
        others = [i for i in self.blocks[block].parameters if i not in fixed]
        return table + self._log_inside[rows][:, others].sum(axis=1)


class Averaged(Anchor):
    """The others are averaged by a Gauss rule in each block: an RS-HDMR for any sample."""

    def log_block(self, block: int, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        x = self.points[rows]
        table = np.empty((len(values), len(x)))
        for row, theta in zip(table, placed(self.space.center, fixed, values)):
            thetas, masses = self.block_rules[block].over_the_rest(fixed, theta)
            for part in slices(len(x), len(thetas)):
                row[part] = log_sum(log_factor(self.blocks[block], x[part], thetas).T, masses)
        return table

    @cached_property
    def block_rules(self) -> list[TensorRule | RivalRule]:
        return [rule_of(self.space, self.rules, block.parameters) for block in self.blocks]

    @cached_property
    def _grids(self) -> list[Array]:
        return [rule.thetas(self.space.center) for rule in self.block_rules]

    def full_ratios(self, block: int, rows: slice) -> Array:
        """The block's factor at every node of its rule, over its average."""
        table = log_factor(self.blocks[block], self.points[rows], self._grids[block])
        table -= self.bases[block][rows]
        return np.exp(np.maximum(table, -200, out=table), out=table)

    def ratios(self, block: int, order: int, rows: slice) -> Iterator[tuple[tuple, Array]]:
        table = self.full_ratios(block, rows)
        for fixed in subsets(self.blocks[block].parameters, order):
            yield fixed, self.block_rules[block].given(fixed, table)

    def table_height(self) -> int:
        return max((len(grid) for grid in self._grids), default=1)
