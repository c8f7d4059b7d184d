"""The quadrature of one block's parameters together."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import placed, tensor
from ..._typing import Array
from ...parameters.kinds import picked
from ...parameters.space import ParameterSpace
from .squares import square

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
