"""The high-dimensional model representations of Q: cut, and random-sampling (RS)."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from ..._arrays import Array, placed, slices
from ...densities.density import fixed_points
from ...laws.parameters import MAXIMUM_NODES
from ...laws.space import ParameterSpace
from ..quantities import Quantity
from ..weights import Weights
from .anchors import Anchor, Averaged, Cut, Drawn, Rules, rule_of, square, subsets
from .chaos import Chaos
from .variances import POOLS, Tables, Totals, pool_count, totals_of

#: The most terms in one component or metamodel: a component of order 12, or 90 parameters in pairs.
MOST_TERMS = 4096
_LARGEST_BLOCK = 6000
_ROUGH_NODES = 24


def gauss_rules(quantity: Quantity, space: ParameterSpace, rough: Collection[int]) -> Rules:
    """More nodes for a parameter across whose range the log-weights travel further."""
    thinned = quantity.sample.take(slice(None, None, len(quantity.sample) // 2000 + 1))
    moves = [
        (i, placed(space.picking(i), [i], np.c_[space.parameters[i].grid(5)]))
        for i in space.imprecise
    ]
    tables = Weights(quantity.weights.blocks, thinned).along(lambda t: t, space.center, moves)
    # A result for a part of the box may hold still a parameter that its weights depend on.
    rules = {i: (space.low[[i]], np.ones(1)) for i in quantity.weights.owner if not space.width[i]}
    for i, table in zip(space.imprecise, tables):
        chances = np.exp(table - table.max(axis=1, keepdims=True, initial=-np.inf))
        chances = (chances / np.maximum(chances.sum(axis=1, keepdims=True), 1)).mean(axis=0)
        travel = np.minimum(abs(np.diff(table, axis=0)), 100).sum(axis=0) @ chances
        size = _ROUGH_NODES if i in rough else math.ceil(2.5 + 1.8 * np.sqrt(travel))
        rules[i] = space.measures[i].rule(min(max(size, 4), MAXIMUM_NODES))
    return rules


def refuse_past_limit(terms: int) -> None:
    if terms > MOST_TERMS:
        raise ValueError(
            f"this needs {terms} HDMR terms, past the limit of {MOST_TERMS}; lower the order, "
            "or leave out parameters"
        )


def inclusion_exclusion(components: Iterable[Sequence[int]]) -> dict[tuple[int, ...], int]:
    """A sum of components as a signed sum of Q with some parameters fixed."""
    signs: Counter = Counter()
    for component in components:
        refuse_past_limit(2 ** len(component))
        for size in range(len(component) + 1):
            for fixed in itertools.combinations(sorted(component), size):
                signs[fixed] += (-1) ** (len(component) - size)
    return {fixed: sign for fixed, sign in signs.items() if sign}


class Decomposition:
    """Variances are arrays as in `squares`, over the imprecise parameters."""

    name = "RS"

    def __init__(self, quantity: Quantity, space: ParameterSpace) -> None:
        self.quantity, self.space = quantity, space
        self.unit_count = quantity.sample.unit_count

    def conditional(self, fixed: Sequence[int], thetas: Array) -> Array:
        """Each unit's part of Q - offset with only `fixed` taken from θ, as (units, rows)."""
        raise NotImplementedError

    def evaluate(self, signs: dict[tuple[int, ...], int], thetas: Array) -> Iterable[Array]:
        """The units' parts of a signed sum, for one slice of the rows after another."""
        for rows in slices(len(thetas), len(self.quantity.sample)):
            terms = (sign * self.conditional(fixed, thetas[rows]) for fixed, sign in signs.items())
            yield reduce(np.add, terms)

    @cached_property
    def constant(self) -> Array:
        return self.conditional([], self.space.center[None])

    @cached_property
    def first(self) -> Array:
        raise NotImplementedError

    @cached_property
    def second(self) -> Array:
        raise NotImplementedError

    @cached_property
    def totals(self) -> Totals:
        raise NotImplementedError

    def up_to_pairs(self) -> tuple[Array, Array]:
        """The full and the total variances as far as orders 1 and 2 give them."""
        pairs = self.second.sum(axis=1)
        return self.first.sum(axis=0) + pairs.sum(axis=0) / 2, self.first + pairs

    def truncation_error(self) -> float:
        whole = self.totals.whole[0]
        return float(np.clip(1 - self.up_to_pairs()[0][0] / whole, 0, 1)) if whole > 0 else 0.0


class _Anchored(Decomposition):
    def __init__(self, anchor: Anchor) -> None:
        super().__init__(anchor.quantity, anchor.space)
        self.anchor = anchor

    def conditional(self, fixed: Sequence[int], thetas: Array) -> Array:
        return self.quantity.totals(self.anchor.log_weights(fixed, thetas))

    @cached_property
    def first(self) -> Array:
        return Tables(self.anchor, 1).first_variances()

    @cached_property
    def second(self) -> Array:
        return Tables(self.anchor, 2).second_variances()


class _Cut(_Anchored):
    """Cut components are not orthogonal: their indices divide by the sum over orders 1 and 2."""

    name = "cut"
    anchor: Cut

    @cached_property
    def totals(self) -> Totals:
        return Totals(*self.up_to_pairs())

    def truncation_error(self) -> float:
        """The mean square of what orders 1 and 2 leave of Q, over the variance of Q."""
        imprecise, pooled = self.space.imprecise, self.quantity.pooled(POOLS)
        refuse_past_limit(len(imprecise) * (len(imprecise) + 1) // 2)
        thetas = self.space.quantiles(fixed_points(512, len(imprecise)))
        full = pooled.weights.evaluate(pooled.all_totals, thetas).T
        truncated = _Anchored(Cut(pooled, self.space, {}, self.anchor.point))
        rest = full.copy()
        signs = inclusion_exclusion([(), *subsets(imprecise, 2)])
        rest[pooled.units] -= np.hstack(list(truncated.evaluate(signs, thetas)))
        whole = square(full - full.mean(axis=1, keepdims=True), np.array(1.0))[0]
        return max(float(square(rest, np.array(1.0))[0] / whole), 0.0) if whole > 0 else 0.0


class _Separable(_Anchored):
    anchor: Averaged

    @cached_property
    def totals(self) -> Totals:
        return totals_of(self.anchor)


class _Expanded(Decomposition):
    def __init__(self, quantity: Quantity, space: ParameterSpace) -> None:
        super().__init__(quantity, space)
        # A fitted quantity has few units already, and keeps them.
        self.unit_count = len(quantity.units) if quantity.stationed else pool_count(quantity)

    @cached_property
    def _chaos(self) -> Chaos:
        return Chaos(self.quantity, self.space)

    def conditional(self, fixed: Sequence[int], thetas: Array) -> Array:
        return self._chaos.conditional(fixed, thetas)

    @cached_property
    def first(self) -> Array:
        return self._chaos.first_variances()

    @cached_property
    def second(self) -> Array:
        return self._chaos.second_variances()

    @cached_property
    def totals(self) -> Totals:
        return self._chaos.totals()


class _Published(_Anchored):
    """The papers' joint estimators for orders 1 and 2; the full function adds what lies beyond."""

    def __init__(self, anchor: Drawn, full: Decomposition) -> None:
        super().__init__(anchor)
        self._full = full

    @cached_property
    def totals(self) -> Totals:
        whole, total = (
            low_total + np.maximum(everything - low_orders, 0)
            for low_total, everything, low_orders in zip(
                self.up_to_pairs(), self._full.totals, self._full.up_to_pairs()
            )
        )
        return self._full.totals._replace(whole=whole, total=total)


def decompose(
    quantity: Quantity,
    space: ParameterSpace,
    rough: Collection[int],
    expansion: Array | None,
    relaxation: float | None,
) -> Decomposition:
    """`relaxation` is None if any θ that the sample holds were drawn from another box."""
    if quantity.stationed or quantity.terms:
        return _Expanded(quantity, space)
    rules = gauss_rules(quantity, space, rough)
    if expansion is not None:
        return _Cut(Cut(quantity, space, rules, expansion))
    sizes = [rule_of(space, rules, block.parameters).size for block in quantity.weights.blocks]
    full: Decomposition
    if not sizes or (quantity.linear and max(sizes) <= _LARGEST_BLOCK):
        full = _Separable(Averaged(quantity, space, rules))
    else:
        full = _Expanded(quantity, space)
    # The average over θ of a variance is no weighted sum, so it has no published estimator.
    if quantity.sample.parameters is None or relaxation is None or not quantity.linear:
        return full
    return _Published(Drawn(quantity, space, rules, relaxation), full)
