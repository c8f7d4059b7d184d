"""What an HDMR component does with the parameters that it does not depend on.

Squares without the bias of noise.

The square of a noisy component is too large on average, so a variance is estimated from the
products between different pools of units alone. Every estimate here is an array whose last axis
holds that estimate, and then its value without each pool in turn, for the jackknife.

What an HDMR component does with the parameters that it does not depend on.

They are held at the expansion point, averaged, or left at the values that each point was drawn
with. Any component is then an inclusion-exclusion sum of weights with some parameters fixed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array, log_sum, placed, slices, tensor
from ...laws.parameters import picked
from ...laws.space import ParameterSpace
from ..quantities import Quantity
from ..weights import Factor, log_factor


def cross_products(gram: Array) -> Array:
    """From the inner products (..., pools, pools) of the pools' parts of one function."""
    count = gram.shape[-1]
    rows = gram.sum(axis=-1) - np.einsum("...gg->...g", gram)
    total = rows.sum(axis=-1, keepdims=True)
    without = (total - 2 * rows) * count**2 / ((count - 1) * (count - 2))
    return np.concatenate([total * count / (count - 1), without], axis=-1)


def square(parts: Array, masses: Array) -> Array:
    """The weighted sum of squares of a function whose pools run along the first axis."""
    flat = parts.reshape(len(parts), -1)
    return cross_products((flat * np.broadcast_to(masses, parts.shape[1:]).ravel()) @ flat.T)


#: For each imprecise parameter, its Gauss nodes and their weights.
Rules = dict[int, tuple[Array, Array]]


def nodes_of(rules: Rules, indices: Sequence[int]) -> Array:
    return tensor([rules[i][0] for i in indices])


def masses_of(rules: Rules, indices: Sequence[int]) -> Array:
    return tensor([rules[i][1] for i in indices]).prod(axis=1)


class TensorRule:
    """Every combination of the parameters' own nodes."""

    def __init__(self, rules: Rules, indices: Sequence[int]) -> None:
        self._rules, self._own = rules, list(indices)
        self._shape = [len(rules[i][0]) for i in indices]
        self.size = math.prod(self._shape)

    @property
    def masses(self) -> Array:
        return masses_of(self._rules, self._own)

    def thetas(self, base: Array) -> Array:
        return placed(base, self._own, nodes_of(self._rules, self._own))

    def over_the_rest(self, fixed: Sequence[int], theta: Array) -> tuple[Array, Array]:
        """Rows of θ and their masses, with `fixed` as in `theta`."""
        rest = TensorRule(self._rules, [i for i in self._own if i not in fixed])
        return rest.thetas(theta), rest.masses

    def given(self, fixed: Sequence[int], table: Array) -> Array:
        """From a row for each node to its mean at each combination of the nodes of `fixed`."""
        averaged = table.reshape([*self._shape, table.shape[1]])
        for axis, i in reversed(list(enumerate(self._own))):
            if i not in fixed:
                averaged = np.tensordot(self._rules[i][1], averaged, (0, axis))
        return averaged.reshape(-1, table.shape[1])

    def variances(self, values: Array, outer: Array) -> dict[int, Array]:
        """The mean variance along each parameter, for values (pools, outer, nodes)."""
        values = values.reshape(len(values), len(outer), *self._shape)
        masses, found = np.multiply.outer(outer, self.masses.reshape(self._shape)), {}
        for axis, i in enumerate(self._own, start=2):
            mean = np.tensordot(values, self._rules[i][1], (axis, 0))
            found[i] = square(values - np.expand_dims(mean, axis), masses)
        return found


class RivalRule:
    """One family's parameters idle under another, so their rules stand end to end: a sum of sizes
    in place of a product."""

    def __init__(self, rules: Rules, choice: int, owned: Sequence[Sequence[int]]) -> None:
        self._rules, self._choice = rules, choice
        self._owned = [[i for i in group if i in rules] for group in owned]
        self._parts = [TensorRule(rules, group) for group in self._owned]
        self._edges = np.cumsum([part.size for part in self._parts])[:-1]
        self.size, self._count = sum(part.size for part in self._parts), len(owned)

    @property
    def masses(self) -> Array:
        return np.concatenate([part.masses for part in self._parts]) / self._count

    def thetas(self, base: Array) -> Array:
        return self.over_the_rest([], base)[0]

    def over_the_rest(self, fixed: Sequence[int], theta: Array) -> tuple[Array, Array]:
        pick = int(picked(theta[self._choice], self._count))
        picks = [pick] if self._choice in fixed else list(range(self._count))
        bases = placed(theta, [self._choice], np.c_[picks])
        rows, masses = zip(*(self._parts[k].over_the_rest(fixed, b) for k, b in zip(picks, bases)))
        return np.vstack(rows), np.concatenate(masses) / len(picks)

    def given(self, fixed: Sequence[int], table: Array) -> Array:
        """The family comes before its parameters, so it is the first axis if it is fixed."""
        rest, means = [i for i in fixed if i != self._choice], []
        shape = [len(self._rules[i][0]) for i in rest]
        for part, group, rows in zip(self._parts, self._owned, np.split(table, self._edges)):
            axes = [size if i in group else 1 for i, size in zip(rest, shape)]
            mean = part.given(rest, rows).reshape(*axes, -1)
            means.append(np.broadcast_to(mean, (*shape, table.shape[1])))
        joined = np.array(means) if self._choice in fixed else np.mean(means, axis=0)
        return joined.reshape(-1, table.shape[1])

    def variances(self, values: Array, outer: Array) -> dict[int, Array]:
        found, means, within, count = {}, [], 0.0, self._count
        for part, piece in zip(self._parts, np.split(values, self._edges, axis=2)):
            found.update(part.variances(piece, outer / count))
            means.append(piece @ part.masses)
            within += square(piece - means[-1][..., None], np.outer(outer, part.masses))
        # The families' values are independent, so their own variances add to that between them.
        between = np.stack(means, axis=2) - np.mean(means, axis=0)[..., None]
        found[self._choice] = (square(between, outer[:, None]) + within * (1 - 1 / count)) / count
        return found


def rule_of(space: ParameterSpace, rules: Rules, indices: Sequence[int]) -> TensorRule | RivalRule:
    owned = space.choices.get(indices[0], [])
    whole = owned and space.width[indices[0]] == len(owned) - 1
    if whole and set(indices[1:]) <= {i for group in owned for i in group}:
        return RivalRule(rules, indices[0], owned)
    return TensorRule(rules, indices)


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
