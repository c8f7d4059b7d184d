"""The variances of the HDMR components, and the total variances."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, slices
from ...densities.density import fixed_points
from ..quantities import Quantity
from .anchors import Anchor, Averaged, cross_products, square

POOLS = 16
#: Quadrature nodes of all the parameters together, beyond which pairs are refused.
MOST_NODES_FOR_PAIRS = 2400


def pool_rows(quantity: Quantity, height: int) -> Iterator[tuple[int, slice, Array]]:
    """Slices of the sample that lie in one pool, each with the pool and the log-coefficients."""
    pools = quantity.sample.pooled(POOLS)
    edges = np.searchsorted(pools.units, np.arange(pools.unit_count + 1))
    for pool, (start, end) in enumerate(zip(edges, edges[1:])):
        for part in slices(end - start, height) if end > start else []:
            rows = slice(start + part.start, start + part.stop)
            yield pool, rows, pools.log_weights[rows]


def pool_count(quantity: Quantity) -> int:
    return min(quantity.sample.unit_count, POOLS)


class Tables:
    """Q at the nodes of each parameter, and of each pair, with the rest left to an anchor.

    The ratio of the weights is a product over blocks, so all the pairs from different blocks
    come from one matrix product.
    """

    def __init__(self, anchor: Anchor, order: int) -> None:
        rules, quantity = anchor.rules, anchor.quantity
        ends = np.cumsum([0] + [len(nodes) for nodes, _ in rules.values()])
        self.spans = {i: slice(*pair) for i, pair in zip(rules, zip(ends, ends[1:]))}
        self.masses = np.concatenate([np.empty(0)] + [masses for _, masses in rules.values()])
        self._starts, size = ends[:-1], ends[-1]
        if order == 2 and size > MOST_NODES_FOR_PAIRS:
            raise ValueError(
                f"second-order terms of {len(rules)} parameters need {size} quadrature nodes, "
                f"past the limit of {MOST_NODES_FOR_PAIRS}; fix the parameters that do not matter"
            )
        channels = quantity.channels()
        shape = (len(channels), pool_count(quantity))
        constant, first = np.zeros(shape), np.zeros((*shape, size))
        second = np.zeros((*shape, size, size) if order == 2 else shape)
        for pool, rows, log_weights in pool_rows(quantity, max(size // 8, anchor.table_height())):
            terms = np.exp(log_weights + anchor.log_base[rows]) * [c[rows] for c in channels]
            singles, inner = np.empty((size, terms.shape[1])), {}
            for block in range(len(anchor.blocks)):
                for fixed, ratios in anchor.ratios(block, order, rows):
                    if len(fixed) == 1:
                        singles[self.spans[fixed[0]]] = ratios
                    else:
                        inner[fixed] = terms @ ratios.T
            constant[:, pool] += terms.sum(axis=1)
            first[:, pool] += terms @ singles.T
            if order == 2:
                second[:, pool] += self._pairs(singles, terms, inner)
        self.constant, self.first = quantity.combine(list(constant)), quantity.combine(list(first))
        self.second = quantity.combine(list(second))

    def _pairs(self, singles: Array, terms: Array, inner: dict[tuple, Array]) -> Array:
        pairs = np.array([(singles * term) @ singles.T for term in terms])
        for (i, j), sums in inner.items():
            cell = pairs[:, self.spans[i], self.spans[j]]
            cell[:] = sums.reshape(cell.shape)
        return pairs

    def first_variances(self) -> Array:
        """(parameters, estimates)."""
        rows = []
        for span in self.spans.values():
            values, masses = self.first[:, span], self.masses[span]
            rows.append(square(values - (values @ masses)[:, None], masses))
        return np.array(rows).reshape(len(rows), len(self.constant) + 1)

    def second_variances(self) -> Array:
        """(parameters, parameters, estimates), symmetric with a zero diagonal."""
        count = len(self.spans)
        variances = np.zeros((count, count, len(self.constant) + 1))
        for i, span in enumerate(list(self.spans.values())[:-1]):
            later, starts = slice(span.stop, None), self._starts[i + 1 :] - span.stop
            component = self.second[:, span, later] + self.constant[:, None, None]
            component -= self.first[:, span, None] + self.first[:, None, later]
            weighted = component * self.masses[span, None] * self.masses[later]
            gram = np.add.reduceat(weighted.transpose(2, 0, 1) @ component.T, starts)
            means = np.add.reduceat(weighted.sum(axis=1).T, starts)
            variances[i, i + 1 :] = cross_products(gram - means[:, :, None] * means[:, None, :])
        return variances + variances.transpose(1, 0, 2)


_LARGEST_GRID = 200_000
_LARGEST_GRID_WORK = 3e10
_REPLICATES = 4


class Totals(NamedTuple):
    """Estimates as in `squares`, and the standard errors of the integration over θ."""

    whole: Array
    total: Array
    whole_error: float = 0.0
    total_error: Array | float = 0.0


def totals_of(anchor: Averaged) -> Totals:
    size = math.prod(rule.size for rule in anchor.block_rules)
    affordable = size <= _LARGEST_GRID and size * len(anchor.points) <= _LARGEST_GRID_WORK
    return _on_grid(anchor) if affordable or len(anchor.blocks) == 1 else _sampled(anchor)


def _terms(anchor: Averaged, rows: slice, log_weights: Array) -> Array:
    return np.exp(log_weights + anchor.log_base[rows]) * anchor.quantity.sample.take(rows).factors


def _combinations(tables: list[Array], first: Array) -> Array:
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), tables, first[None])


def _on_grid(anchor: Averaged) -> Totals:
    """Q on the tensor rule of all the parameters, as the product of two halves of the blocks."""
    sizes = [rule.size for rule in anchor.block_rules]
    half = min(range(len(sizes) + 1), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
    shape = math.prod(sizes[:half]), math.prod(sizes[half:])
    grid = np.zeros((pool_count(anchor.quantity), *shape))
    for pool, rows, log_weights in pool_rows(anchor.quantity, sum(shape)):
        terms = _terms(anchor, rows, log_weights)
        tables = [anchor.full_ratios(index, rows) for index in range(len(sizes))]
        right = _combinations(tables[half:], np.ones_like(terms))
        grid[pool] += _combinations(tables[:half], terms) @ right.T
    flat, each, total = (
        grid.reshape(len(grid), -1),
        [rule.masses for rule in anchor.block_rules],
        {},
    )
    masses = reduce(np.multiply.outer, each, np.ones(1)).ravel()
    for b, rule in enumerate(anchor.block_rules):
        outer = reduce(np.multiply.outer, each[:b] + each[b + 1 :], np.ones(1)).ravel()
        values = np.moveaxis(flat.reshape(len(flat), *sizes), b + 1, -1)
        total.update(rule.variances(values.reshape(len(flat), len(outer), -1), outer))
    whole = square(flat - (flat @ masses)[:, None], masses)
    return Totals(whole, np.array([total[i] for i in anchor.rules]).reshape(-1, len(whole)))


def _choose_nodes(anchor: Averaged, size: int) -> tuple[list[Array], Array]:
    """A node of each block for each of `size` draws, and the importance ratio of each choice.

    Q² peaks in a corner that plain draws would miss, so a probability's nodes are drawn in
    proportion to the square of Q's average at them: exactly right if Q is a product.
    """
    blocks = anchor.blocks
    means: list = [0.0] * len(blocks)
    if anchor.quantity.logarithmic:
        for _, rows, log_weights in pool_rows(anchor.quantity, anchor.table_height()):
            terms = _terms(anchor, rows, log_weights)
            means = [m + anchor.full_ratios(b, rows) @ terms for b, m in enumerate(means)]
    each = size // _REPLICATES
    uniform = np.vstack([fixed_points(each, len(blocks), seed) for seed in range(_REPLICATES)])
    choices, ratios = [], []
    for rule, mean, column in zip(anchor.block_rules, means, uniform.T):
        masses = rule.masses
        tilt = (np.ones(len(masses)) * mean / max(np.max(mean), 1e-300)) ** 2 + 1e-300
        tilt = 0.95 * tilt / (masses @ tilt) + 0.05
        order = np.argsort(tilt, kind="stable")
        choices.append(order[np.searchsorted(np.cumsum((masses * tilt)[order])[:-1], column)])
        ratios.append(1 / tilt[choices[-1]])
    return choices, np.array(ratios)


def _sampled(anchor: Averaged) -> Totals:
    """Exact along one block at a time, with the others sampled.

    The full variance telescopes: it is the sum over blocks of the variance along that block of Q
    given the earlier blocks and averaged over the later ones. So nothing cancels.
    """
    blocks = anchor.blocks
    masses = [rule.masses for rule in anchor.block_rules]
    nodes = sum(map(len, masses))
    size = 256 if nodes * len(anchor.points) < 5e7 and nodes < 4000 else 64
    choices, ratios = _choose_nodes(anchor, size)
    given_earlier = [np.zeros((pool_count(anchor.quantity), size, len(mass))) for mass in masses]
    given_others = [np.zeros_like(values) for values in given_earlier]
    for pool, rows, log_weights in pool_rows(anchor.quantity, max(nodes // 4, 4 * size)):
        tables = [anchor.full_ratios(index, rows) for index in range(len(blocks))]
        product = np.repeat(_terms(anchor, rows, log_weights)[None], size, axis=0)
        for table, choice, values in zip(tables, choices, given_earlier):
            values[pool] += product @ table.T
            product *= table[choice]
        for table, choice, values in zip(tables, choices, given_others):
            values[pool] += (product / table[choice]) @ table.T
    before, every = np.cumprod(ratios, axis=0) / ratios, ratios.prod(axis=0) / ratios
    wholes, totals = [], []
    for draws in np.split(np.arange(size), _REPLICATES):
        whole, total = 0.0, {}
        for b, rule in enumerate(anchor.block_rules):
            values = given_earlier[b][:, draws]
            outer = before[b, draws] / len(draws)
            whole += square(values - (values @ masses[b])[..., None], np.outer(outer, masses[b]))
            outer = every[b, draws] / len(draws)
            total.update(rule.variances(given_others[b][:, draws], outer))
        wholes.append(whole)
        totals.append([total[i] for i in anchor.rules])
    errors = [
        np.std(np.array(v)[..., 0], axis=0, ddof=1) / np.sqrt(len(v)) for v in (wholes, totals)
    ]
    return Totals(np.mean(wholes, axis=0), np.mean(totals, axis=0), *errors)
