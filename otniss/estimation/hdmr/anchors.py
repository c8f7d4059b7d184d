"""What an HDMR component does with the parameters that it does not depend on.

They are held at the expansion point, averaged, or left at the values that each point was drawn
with. Any component is then an inclusion-exclusion sum of weights with some parameters fixed.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..._arrays import log_sum, placed, slices
from ..._typing import Array
from ...parameters.space import ParameterSpace
from ..quantity import Quantity
from ..weights import Factor, log_factor
from .block_rules import RivalRule, Rules, TensorRule, nodes_of, rule_of

_EVERY = slice(None)
_NOTHING = np.empty((1, 0))


def subsets(indices: Sequence[int], order: int) -> list[tuple[int, ...]]:
    return [s for k in range(1, order + 1) for s in itertools.combinations(indices, k)]


class Anchor:
    def __init__(self, quantity: Quantity, space: ParameterSpace, rules: Rules) -> None:
        self.quantity, self.space, self.rules = quantity, space, rules
        self.blocks, self.points = quantity.weights.blocks, quantity.weights.points

    def log_block(self, block: Factor, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        """The block's log-factor with `fixed` at each row of `values`, for some of the points."""
        raise NotImplementedError

    @cached_property
    def bases(self) -> list[Array]:
        return [self.log_block(block, [], _NOTHING, _EVERY)[0] for block in self.blocks]

    @cached_property
    def log_base(self) -> Array:
        return sum(self.bases, np.zeros(len(self.points)))

    def log_weights(self, fixed: Sequence[int], thetas: Array) -> Array:
        table = np.repeat((self.log_base + self.quantity.sample.log_weights)[None], len(thetas), 0)
        for block, base in zip(self.blocks, self.bases):
            if held := [i for i in block.parameters if i in fixed]:
                values, inverse = np.unique(thetas[:, held], axis=0, return_inverse=True)
                table += (self.log_block(block, held, values, _EVERY) - base)[inverse.ravel()]
        return table

    def ratios(self, index: int, order: int, rows: slice) -> Iterator[tuple[tuple, Array]]:
        """For each subset of one block's parameters, the weights at its nodes over the base."""
        block = self.blocks[index]
        for fixed in subsets(block.parameters, order):
            table = self.log_block(block, fixed, nodes_of(self.rules, fixed), rows)
            yield fixed, np.exp(np.minimum(table - self.bases[index][rows], 150))

    def table_height(self) -> int:
        """The most rows that `ratios` holds at once."""
        return max((len(nodes) ** 2 for nodes, _ in self.rules.values()), default=1)


class Cut(Anchor):
    """LEMCS-cut-HDMR and LESS-cut-HDMR."""

    def __init__(
        self, quantity: Quantity, space: ParameterSpace, rules: Rules, point: Array
    ) -> None:
        super().__init__(quantity, space, rules)
        self.point = point

    def log_block(self, block: Factor, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        return log_factor(block, self.points[rows], placed(self.point, fixed, values))


class Drawn(Anchor):
    """GEMCS-, GESS- and GILS-RS-HDMR: a component changes only its own parameters in the ratio.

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

    def log_block(self, block: Factor, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        thetas, x = self._drawn[rows].copy(), self.points[rows]
        table = np.empty((len(values), len(x)))
        for row, value in zip(table, values):
            thetas[:, list(fixed)] = value
            row[:] = log_factor(block, x, thetas, paired=True)
        others = [i for i in block.parameters if i not in fixed]
        return table + self._log_inside[rows][:, others].sum(axis=1)


class Averaged(Anchor):
    """RS-HDMR with the average over the other parameters taken by a Gauss rule in each block."""

    def log_block(self, block: Factor, fixed: Sequence[int], values: Array, rows: slice) -> Array:
        rule, x = self.block_rules[self.blocks.index(block)], self.points[rows]
        table = np.empty((len(values), len(x)))
        for row, theta in zip(table, placed(self.space.center, fixed, values)):
            thetas, masses = rule.over_the_rest(fixed, theta)
            for part in slices(len(x), len(thetas)):
                row[part] = log_sum(log_factor(block, x[part], thetas).T, masses)
        return table

    @cached_property
    def block_rules(self) -> list[TensorRule | RivalRule]:
        return [rule_of(self.space, self.rules, block.parameters) for block in self.blocks]

    @cached_property
    def _grids(self) -> list[Array]:
        return [rule.thetas(self.space.center) for rule in self.block_rules]

    def full_ratios(self, index: int, rows: slice) -> Array:
        """The block's factor at every node of its rule, over its average."""
        table = log_factor(self.blocks[index], self.points[rows], self._grids[index])
        table -= self.bases[index][rows]
        return np.exp(np.maximum(table, -200, out=table), out=table)

    def ratios(self, index: int, order: int, rows: slice) -> Iterator[tuple[tuple, Array]]:
        table = self.full_ratios(index, rows)
        for fixed in subsets(self.blocks[index].parameters, order):
            yield fixed, self.block_rules[index].given(fixed, table)

    def table_height(self) -> int:
        return max((len(grid) for grid in self._grids), default=1)
