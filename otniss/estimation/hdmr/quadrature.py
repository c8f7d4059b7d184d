"""Gauss rules over θ, and integrals of squares that are free of the bias of sampling noise.

The square of a noisy function is too large on average. So the sample's units are joined into a few
independent *pools*, and a square is estimated from the products between different pools alone.

Every such estimate is a *jackknife array*: its last axis holds the estimate, and then its value
without each pool in turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array, placed, tensor
from ...laws.parameters import picked
from ...laws.space import ParameterSpace

#: The largest number of pools.
POOLS = 16

#: For each imprecise parameter, its Gauss nodes and their weights.
Rules = dict[int, tuple[Array, Array]]


def cross_products(gram: Array) -> Array:
    """The jackknife array of a square, from the inner products (..., pools, pools) of its parts."""
    count = gram.shape[-1]
    rows = gram.sum(axis=-1) - np.einsum("...gg->...g", gram)
    total = rows.sum(axis=-1, keepdims=True)
    without = (total - 2 * rows) * count**2 / ((count - 1) * (count - 2))
    return np.concatenate([total * count / (count - 1), without], axis=-1)


def square(parts: Array, masses: Array | float = 1.0) -> Array:
    """The jackknife array of Σ masses · f², where f is the sum of `parts` along the first axis."""
    flat = parts.reshape(len(parts), -1)
    return cross_products((flat * np.broadcast_to(masses, parts.shape[1:]).ravel()) @ flat.T)


def nodes_of(rules: Rules, indices: Sequence[int]) -> Array:
    """Every combination of the nodes of these parameters, a row each."""
    return tensor([rules[i][0] for i in indices])


class TensorRule:
    """The tensor product of some parameters' rules."""

    def __init__(self, rules: Rules, indices: Sequence[int]) -> None:
        self._rules = rules
        self._indices = list(indices)
        self._shape = [len(rules[i][0]) for i in indices]
        self.size = math.prod(self._shape)

    @cached_property
    def masses(self) -> Array:
        return tensor([self._rules[i][1] for i in self._indices]).prod(axis=1)

    def thetas(self, base: Array) -> Array:
        """A row of θ for each node, with all other parameters as in `base`."""
        return placed(base, self._indices, nodes_of(self._rules, self._indices))

    def over_the_rest(self, fixed: Sequence[int], theta: Array) -> tuple[Array, Array]:
        """The rows of θ and the masses that integrate over all but `fixed`, which are as in θ."""
        rest = TensorRule(self._rules, [i for i in self._indices if i not in fixed])
        return rest.thetas(theta), rest.masses

    def given(self, fixed: Sequence[int], table: Array) -> Array:
        """The conditional mean at each node of `fixed`, of a table with a row for each node."""
        averaged = table.reshape([*self._shape, table.shape[1]])
        for axis, i in reversed(list(enumerate(self._indices))):
            if i not in fixed:
                averaged = np.tensordot(self._rules[i][1], averaged, (0, axis))
        return averaged.reshape(-1, table.shape[1])

    def variances(self, values: Array, outer: Array) -> dict[int, Array]:
        """The mean variance along each parameter, for values (pools, outer nodes, own nodes).

        `outer` are the masses of the nodes of all other parameters.
        """
        values = values.reshape(len(values), len(outer), *self._shape)
        masses = np.multiply.outer(outer, self.masses.reshape(self._shape))
        found = {}
        for axis, i in enumerate(self._indices, start=2):
            mean = np.tensordot(values, self._rules[i][1], (axis, 0))
            found[i] = square(values - np.expand_dims(mean, axis), masses)
        return found


class RivalRule:
    """As `TensorRule`, for the choice among rival families and the parameters of each.

    A family's parameters have no effect under another, so the families' rules stand end to end: the
    size is a sum in place of a product.
    """

    def __init__(self, rules: Rules, choice: int, families: Sequence[Sequence[int]]) -> None:
        self._rules = rules
        self._choice = choice
        self._count = len(families)
        self._families = [[i for i in family if i in rules] for family in families]
        self._parts = [TensorRule(rules, family) for family in self._families]
        self._edges = np.cumsum([part.size for part in self._parts])[:-1]
        self.size = sum(part.size for part in self._parts)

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
        rest = [i for i in fixed if i != self._choice]
        shape = [len(self._rules[i][0]) for i in rest]
        means = []
        for part, family, rows in zip(self._parts, self._families, np.split(table, self._edges)):
            axes = [size if i in family else 1 for i, size in zip(rest, shape)]
            mean = part.given(rest, rows).reshape(*axes, -1)
            means.append(np.broadcast_to(mean, (*shape, table.shape[1])))
        # The choice comes before its parameters, so it is the first axis if it is fixed.
        joined = np.array(means) if self._choice in fixed else np.mean(means, axis=0)
        return joined.reshape(-1, table.shape[1])

    def variances(self, values: Array, outer: Array) -> dict[int, Array]:
        count = self._count
        found = {}
        means = []
        within = 0.0
        for part, piece in zip(self._parts, np.split(values, self._edges, axis=2)):
            found.update(part.variances(piece, outer / count))
            means.append(piece @ part.masses)
            within += square(piece - means[-1][..., None], np.outer(outer, part.masses))
        # The families' values are independent, so their own variances add to that between them.
        between = np.stack(means, axis=2) - np.mean(means, axis=0)[..., None]
        found[self._choice] = (square(between, outer[:, None]) + within * (1 - 1 / count)) / count
        return found


def rule_of(space: ParameterSpace, rules: Rules, indices: Sequence[int]) -> TensorRule | RivalRule:
    """The smallest rule over the parameters of one block."""
    choice, *others = indices
    families = space.choices.get(choice, [])
    spans_all = families and space.width[choice] == len(families) - 1
    if spans_all and set(others) <= {i for family in families for i in family}:
        return RivalRule(rules, choice, families)
    return TensorRule(rules, indices)
