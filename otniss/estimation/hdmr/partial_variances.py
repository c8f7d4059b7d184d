"""The variances of the HDMR components of orders 1 and 2, as the estimates of `squares`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import slices
from ..._typing import Array
from ..quantity import Quantity
from .anchors import Anchor
from .squares import cross_products, square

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
