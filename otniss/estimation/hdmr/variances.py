"""The variances of the HDMR components of orders 1 and 2, and the total variances.

Each is a jackknife array, as `quadrature` describes it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, slices
from ...densities.density import fixed_points
from ..quantities import Quantity
from .anchors import Anchor, Averaged
from .quadrature import POOLS, cross_products, square

#: The most quadrature nodes, of all parameters together, for which pairs are computed.
_MAX_NODES_FOR_PAIRS = 2400
#: The most nodes of the full tensor grid. With more, total variances are sampled.
_MAX_GRID = 200_000
#: The same limit on the number of nodes times the number of points.
_MAX_GRID_WORK = 3e10
#: The number of independent replicates of sampled total variances.
_REPLICATES = 4


def pool_count(quantity: Quantity) -> int:
    return min(quantity.sample.unit_count, POOLS)


def _chunks(anchor: Anchor, height: int) -> Iterator[tuple[int, slice, Array]]:
    """The sample in slices that lie in one pool, short enough for a table of `height` rows.

    Yields the pool, the slice, and its points' terms in each of Q's sums under the base weights.
    """
    pooled = anchor.quantity.sample.pooled(POOLS)
    terms = np.exp(pooled.log_weights + anchor.log_base) * anchor.quantity.summands()
    edges = np.searchsorted(pooled.units, np.arange(pooled.unit_count + 1))
    for pool, (start, end) in enumerate(zip(edges, edges[1:])):
        if end > start:
            for part in slices(end - start, height):
                rows = slice(start + part.start, start + part.stop)
                yield pool, rows, terms[:, rows]


class Tables:
    """Each pool's part of Q at the nodes of each parameter and, for `order` 2, of each pair.

    The ratio of the weights is a product over blocks, so all the pairs from different blocks
    come from one matrix product.
    """

    def __init__(self, anchor: Anchor, order: int) -> None:
        rules, quantity = anchor.rules, anchor.quantity
        # The nodes of all parameters stand end to end.
        ends = np.cumsum([0] + [len(nodes) for nodes, _ in rules.values()])
        size = ends[-1]
        if order == 2 and size > _MAX_NODES_FOR_PAIRS:
            raise ValueError(
                f"second-order terms of {len(rules)} parameters need {size} quadrature nodes, "
                f"past the limit of {_MAX_NODES_FOR_PAIRS}; fix the parameters that do not matter"
            )
        # The rules also hold any parameters that a part of the box has fixed.
        self._imprecise = np.isin(list(rules), anchor.space.imprecise)
        self._starts = ends[:-1]
        self._spans = {i: slice(start, end) for i, start, end in zip(rules, ends, ends[1:])}
        self._masses = np.concatenate([np.empty(0)] + [masses for _, masses in rules.values()])
        shape = (len(quantity.summands()), pool_count(quantity))
        constant = np.zeros(shape)
        first = np.zeros((*shape, size))
        second = np.zeros((*shape, size, size) if order == 2 else shape)
        for pool, rows, terms in _chunks(anchor, max(size // 8, anchor.table_height())):
            singles = np.empty((size, terms.shape[1]))
            within_blocks = {}
            for block in range(len(anchor.blocks)):
                for fixed, ratios in anchor.ratios(block, order, rows):
                    if len(fixed) == 1:
                        singles[self._spans[fixed[0]]] = ratios
                    else:
                        within_blocks[fixed] = terms @ ratios.T
            constant[:, pool] += terms.sum(axis=1)
            first[:, pool] += terms @ singles.T
            if order == 2:
                second[:, pool] += self._pairs(singles, terms, within_blocks)
        self._constant = quantity.combine(list(constant))
        self._first = quantity.combine(list(first))
        self._second = quantity.combine(list(second))

    def _pairs(self, singles: Array, terms: Array, within_blocks: dict[tuple, Array]) -> Array:
        pairs = np.array([(singles * term) @ singles.T for term in terms])
        for (i, j), sums in within_blocks.items():
            cell = pairs[:, self._spans[i], self._spans[j]]
            cell[:] = sums.reshape(cell.shape)
        return pairs

    def first_variances(self) -> Array:
        """As (parameters, jackknife)."""
        rows = []
        for span in self._spans.values():
            values, masses = self._first[:, span], self._masses[span]
            rows.append(square(values - (values @ masses)[:, None], masses))
        return np.array(rows).reshape(len(rows), len(self._constant) + 1)[self._imprecise]

    def second_variances(self) -> Array:
        """As (parameters, parameters, jackknife), symmetric with a zero diagonal."""
        count = len(self._spans)
        variances = np.zeros((count, count, len(self._constant) + 1))
        for i, span in enumerate(list(self._spans.values())[:-1]):
            later = slice(span.stop, None)
            starts = self._starts[i + 1 :] - span.stop
            component = self._second[:, span, later] + self._constant[:, None, None]
            component -= self._first[:, span, None] + self._first[:, None, later]
            weighted = component * self._masses[span, None] * self._masses[later]
            gram = np.add.reduceat(weighted.transpose(2, 0, 1) @ component.T, starts)
            means = np.add.reduceat(weighted.sum(axis=1).T, starts)
            variances[i, i + 1 :] = cross_products(gram - means[:, :, None] * means[:, None, :])
        variances = variances[np.ix_(self._imprecise, self._imprecise)]
        return variances + variances.transpose(1, 0, 2)


class Totals(NamedTuple):
    """The variance of Q, each parameter's total variance, and their errors of integration."""

    whole: Array
    total: Array
    whole_error: float = 0.0
    total_error: Array | float = 0.0


def totals_of(anchor: Averaged) -> Totals:
    """For a quantity that is one weighted sum."""
    size = math.prod(rule.size for rule in anchor.block_rules)
    affordable = size <= _MAX_GRID and size * len(anchor.points) <= _MAX_GRID_WORK
    return _on_grid(anchor) if affordable or len(anchor.blocks) == 1 else _sampled(anchor)


def _row_products(tables: list[Array], first: Array) -> Array:
    """`first` times every combination of one row from each table."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), tables, first[None])


def _joint_masses(masses: list[Array]) -> Array:
    return reduce(np.multiply.outer, masses, np.ones(1)).ravel()


def _on_grid(anchor: Averaged) -> Totals:
    """From Q on the tensor rule of all the parameters: a product of two halves of the blocks."""
    sizes = [rule.size for rule in anchor.block_rules]
    half = min(range(len(sizes) + 1), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
    shape = math.prod(sizes[:half]), math.prod(sizes[half:])
    pools = pool_count(anchor.quantity)
    grid = np.zeros((pools, *shape))
    for pool, rows, (terms,) in _chunks(anchor, sum(shape)):
        tables = [anchor.full_ratios(block, rows) for block in range(len(sizes))]
        right = _row_products(tables[half:], np.ones_like(terms))
        grid[pool] += _row_products(tables[:half], terms) @ right.T
    block_masses = [rule.masses for rule in anchor.block_rules]
    total = {}
    for block, rule in enumerate(anchor.block_rules):
        outer = _joint_masses(block_masses[:block] + block_masses[block + 1 :])
        values = np.moveaxis(grid.reshape(pools, *sizes), block + 1, -1)
        total.update(rule.variances(values.reshape(pools, len(outer), -1), outer))
    values = grid.reshape(pools, -1)
    masses = _joint_masses(block_masses)
    whole = square(values - (values @ masses)[:, None], masses)
    in_order = [total[i] for i in anchor.space.imprecise]
    return Totals(whole, np.reshape(in_order, (-1, len(whole))))


def _draw_nodes(anchor: Averaged, size: int) -> tuple[list[Array], Array]:
    """For each block, one of its nodes in each of `size` draws; and their importance ratios.

    Q² peaks in a corner that plain draws would miss, so a probability's nodes are drawn in
    proportion to the square of Q's average at them: exactly right if Q is a product.
    """
    rules = anchor.block_rules
    means = [np.zeros(rule.size) for rule in rules]
    if anchor.quantity.logarithmic:
        for _, rows, (terms,) in _chunks(anchor, anchor.table_height()):
            for block, mean in enumerate(means):
                mean += anchor.full_ratios(block, rows) @ terms
    each = size // _REPLICATES
    uniform = np.vstack([fixed_points(each, len(rules), seed) for seed in range(_REPLICATES)])
    choices, ratios = [], []
    for rule, mean, column in zip(rules, means, uniform.T):
        tilt = (mean / max(mean.max(), 1e-300)) ** 2 + 1e-300
        tilt = 0.95 * tilt / (rule.masses @ tilt) + 0.05  # The plain share bounds the ratios.
        order = np.argsort(tilt, kind="stable")
        nodes = order[np.searchsorted(np.cumsum((rule.masses * tilt)[order])[:-1], column)]
        choices.append(nodes)
        ratios.append(1 / tilt[nodes])
    return choices, np.array(ratios)


def _sampled(anchor: Averaged) -> Totals:
    """By quadrature along one block at a time, with the others sampled.

    The full variance telescopes: it is the sum over blocks of the variance along that block of Q
    given the earlier blocks and averaged over the later ones. So nothing cancels.
    """
    rules = anchor.block_rules
    nodes = sum(rule.size for rule in rules)
    size = 256 if nodes * len(anchor.points) < 5e7 and nodes < 4000 else 64
    choices, ratios = _draw_nodes(anchor, size)

    # For each block, Q as (pools, draws, the block's nodes).
    given_earlier = [np.zeros((pool_count(anchor.quantity), size, rule.size)) for rule in rules]
    given_others = [np.zeros_like(values) for values in given_earlier]
    for pool, rows, terms in _chunks(anchor, max(nodes // 4, 4 * size)):
        tables = [anchor.full_ratios(block, rows) for block in range(len(rules))]
        product = np.repeat(terms, size, axis=0)
        for table, choice, values in zip(tables, choices, given_earlier):
            values[pool] += product @ table.T
            product *= table[choice]
        for table, choice, values in zip(tables, choices, given_others):
            values[pool] += (product / table[choice]) @ table.T

    earlier_ratios = np.cumprod(ratios, axis=0) / ratios
    other_ratios = ratios.prod(axis=0) / ratios
    wholes, totals = [], []
    for draws in np.split(np.arange(size), _REPLICATES):
        whole = 0.0
        total = {}
        for block, rule in enumerate(rules):
            values = given_earlier[block][:, draws]
            masses = np.outer(earlier_ratios[block, draws] / len(draws), rule.masses)
            whole += square(values - (values @ rule.masses)[..., None], masses)
            outer = other_ratios[block, draws] / len(draws)
            total.update(rule.variances(given_others[block][:, draws], outer))
        wholes.append(whole)
        totals.append([total[i] for i in anchor.space.imprecise])
    errors = (np.array(v)[..., 0].std(axis=0, ddof=1) / np.sqrt(len(v)) for v in (wholes, totals))
    return Totals(np.mean(wholes, axis=0), np.mean(totals, axis=0), *errors)
