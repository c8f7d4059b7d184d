"""The full variance of Q over θ, and the total variance of each parameter, block by block."""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...densities.designs import fixed_points
from .anchors import Averaged
from .partial_variances import pool_count, pool_rows
from .squares import square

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
