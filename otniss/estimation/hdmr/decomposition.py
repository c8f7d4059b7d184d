"""The high-dimensional model representations of Q: cut, and random-sampling (RS).

`decompose` picks the way to compute one: by quadrature of the weights where they are a product of
small blocks, and by a polynomial chaos expansion elsewhere.
"""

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
from ..quantities import Quantile, Quantity
from ..weights import Weights
from .anchors import Anchor, Averaged, Cut, Drawn, subsets
from .chaos import Chaos
from .quadrature import POOLS, Rules, TensorRule, rule_of, square
from .variances import Tables, Totals, pool_count, totals_of

#: The most terms in one component or metamodel: a component of order 12, or 90 parameters in pairs.
_MAX_TERMS = 4096
#: The most quadrature nodes of one block. With more, a chaos expansion is used.
_MAX_BLOCK_NODES = 6000
#: The number of nodes for a parameter along which the estimate jumps.
_ROUGH_NODES = 24


def _gauss_rules(quantity: Quantity, space: ParameterSpace, rough: Collection[int]) -> Rules:
    """A rule for each parameter, with more nodes where the log-weights vary more along it."""
    thinned = quantity.sample.take(slice(None, None, len(quantity.sample) // 2000 + 1))
    moves = (
        (i, placed(space.picking(i), [i], np.c_[space.parameters[i].grid(5)]))
        for i in space.imprecise
    )
    tables = Weights(quantity.weights.blocks, thinned).along(lambda t: t, space.center, moves)
    # A result for a part of the box may fix a parameter that its weights depend on.
    fixed = [i for i in quantity.weights.block_of if not space.width[i]]
    rules = {i: (space.low[[i]], np.ones(1)) for i in fixed}
    for i, table in zip(space.imprecise, tables):
        weights = np.exp(table - table.max(axis=1, keepdims=True, initial=-np.inf))
        weights = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)).mean(axis=0)
        variation = np.minimum(abs(np.diff(table, axis=0)), 100).sum(axis=0) @ weights
        size = _ROUGH_NODES if i in rough else math.ceil(2.5 + 1.8 * np.sqrt(variation))
        rules[i] = space.measures[i].rule(min(max(size, 4), MAXIMUM_NODES))
    return rules


def check_term_count(terms: int) -> None:
    if terms > _MAX_TERMS:
        raise ValueError(
            f"this needs {terms} HDMR terms, past the limit of {_MAX_TERMS}; lower the order, "
            "or leave out parameters"
        )


def inclusion_exclusion(components: Iterable[Sequence[int]]) -> dict[tuple[int, ...], int]:
    """A sum of components as a signed sum of Q with some parameters fixed."""
    signs: Counter = Counter()
    for component in components:
        check_term_count(2 ** len(component))
        for size in range(len(component) + 1):
            for fixed in itertools.combinations(sorted(component), size):
                signs[fixed] += (-1) ** (len(component) - size)
    return {fixed: sign for fixed, sign in signs.items() if sign}


class Decomposition:
    """An HDMR of Q. Its variances are jackknife arrays, over the imprecise parameters."""

    name = "RS"

    def __init__(self, quantity: Quantity, space: ParameterSpace) -> None:
        self.quantity = quantity
        self.space = space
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
        """The variances of the components of order 1."""
        raise NotImplementedError

    @cached_property
    def second(self) -> Array:
        """The variances of the components of order 2."""
        raise NotImplementedError

    @cached_property
    def totals(self) -> Totals:
        raise NotImplementedError

    def up_to_pairs(self) -> tuple[Array, Array]:
        """The full and the total variances as far as orders 1 and 2 give them."""
        pairs = self.second.sum(axis=1)
        return self.first.sum(axis=0) + pairs.sum(axis=0) / 2, self.first + pairs

    def truncation_error(self) -> float:
        """The share of the variance that orders 1 and 2 leave out."""
        whole = self.totals.whole[0]
        return float(np.clip(1 - self.up_to_pairs()[0][0] / whole, 0, 1)) if whole > 0 else 0.0


class _Anchored(Decomposition):
    """By quadrature of the weights."""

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
    def _pooled(self) -> _Anchored:
        """The same components, with pools as units."""
        return _Anchored(Cut(self.quantity.pooled(POOLS), self.space, {}, self.anchor.point))

    @cached_property
    def totals(self) -> Totals:
        return Totals(*self.up_to_pairs())

    def truncation_error(self) -> float:
        """The mean square of what orders 1 and 2 leave of Q, over the variance of Q."""
        imprecise = self.space.imprecise
        pooled = self._pooled.quantity
        check_term_count(math.comb(len(imprecise) + 1, 2))
        thetas = self.space.quantiles(fixed_points(512, len(imprecise)))
        full = pooled.weights.evaluate(pooled.unit_totals, thetas).T
        rest = full.copy()
        signs = inclusion_exclusion([(), *subsets(imprecise, 2)])
        rest[pooled.units] -= np.hstack(list(self._pooled.evaluate(signs, thetas)))
        whole = square(full - full.mean(axis=1, keepdims=True))[0]
        return max(float(square(rest)[0] / whole), 0.0) if whole > 0 else 0.0


class _PointwiseCut(_Cut):
    """For a quantile, which is made of no weighted sums: each component is evaluated by itself."""

    def _variance(self, component: Sequence[int]) -> Array:
        rule = TensorRule(self.anchor.rules, component)
        signs = inclusion_exclusion([component])
        parts = np.hstack(list(self._pooled.evaluate(signs, rule.thetas(self.anchor.point))))
        return square(parts - (parts @ rule.masses)[:, None], rule.masses)

    @cached_property
    def first(self) -> Array:
        return np.array([self._variance([i]) for i in self.space.imprecise])

    @cached_property
    def second(self) -> Array:
        imprecise = self.space.imprecise
        check_term_count(math.comb(len(imprecise) + 1, 2))
        variances = np.zeros((len(imprecise), *self.first.shape))
        for i, j in itertools.combinations(range(len(imprecise)), 2):
            variances[i, j] = variances[j, i] = self._variance([imprecise[i], imprecise[j]])
        return variances


class _Separable(_Anchored):
    """For one weighted sum whose weights are a product of small blocks."""

    anchor: Averaged

    @cached_property
    def totals(self) -> Totals:
        return totals_of(self.anchor)


class _Expanded(Decomposition):
    """By a chaos expansion, which is only fitted when it is needed."""

    def __init__(self, quantity: Quantity, space: ParameterSpace) -> None:
        super().__init__(quantity, space)
        # A fitted quantity has few units already, and keeps them.
        self.unit_count = len(quantity.units) if quantity.fitted_along else pool_count(quantity)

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
        own_whole, own_total = self.up_to_pairs()
        low_whole, low_total = self._full.up_to_pairs()
        full = self._full.totals
        return full._replace(
            whole=own_whole + np.maximum(full.whole - low_whole, 0),
            total=own_total + np.maximum(full.total - low_total, 0),
        )


def decompose(
    quantity: Quantity,
    space: ParameterSpace,
    rough: Collection[int],
    expansion: Array | None,
    relaxation: float | None,
) -> Decomposition:
    """The cut-HDMR about `expansion`, or without one the RS-HDMR.

    `relaxation` is that of joint sampling; None if the sample's θ were drawn from another box.
    """
    if quantity.fitted_along or quantity.terms:
        return _Expanded(quantity, space)
    rules = _gauss_rules(quantity, space, rough)
    if expansion is not None:
        anchor = Cut(quantity, space, rules, expansion)
        return _PointwiseCut(anchor) if isinstance(quantity, Quantile) else _Cut(anchor)
    sizes = [rule_of(space, rules, block.parameters).size for block in quantity.weights.blocks]
    full: Decomposition
    if not sizes or (quantity.linear and max(sizes) <= _MAX_BLOCK_NODES):
        full = _Separable(Averaged(quantity, space, rules))
    else:
        full = _Expanded(quantity, space)
    # The average over θ of a variance is no weighted sum, so it has no published estimator.
    if quantity.sample.parameters is None or relaxation is None or not quantity.linear:
        return full
    return _Published(Drawn(quantity, space, rules, relaxation), full)
