"""The logarithm of each point's weight, as a function of θ."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Callable, Protocol

import numpy as np

from .._arrays import FLOOR, placed, slices
from .._typing import Array
from ..densities.weighted import WeightedSample

#: Rows of log-weights -> a number, or a row of numbers, for each.
Statistic = Callable[[Array], Array]
_WORTH_SHARING = 10_000


class Factor(Protocol):
    """One factor of the density, which no other shares a parameter with."""

    parameters: list[int]

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array: ...


def log_factor(block: Factor, x: Array, thetas: Array, paired: bool = False) -> Array:
    if not len(x):
        return np.empty(0 if paired else (len(thetas), 0))
    table = block.log_density(x, thetas, paired)
    return np.fmax(table, FLOOR, out=table)


def _shared_factor(block: Factor, x: Array, thetas: Array) -> Array:
    """Once for each value of the block's own parameters: corners and curves repeat them."""
    if len(thetas) < 2 or len(thetas) * len(x) < _WORTH_SHARING:
        return log_factor(block, x, thetas)
    keys = [row.tobytes() for row in thetas[:, block.parameters]]
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) == len(keys):
        return log_factor(block, x, thetas)
    places = {key: place for place, key in enumerate(rows)}
    table = log_factor(block, x, thetas[list(rows.values())])
    return table if len(rows) == 1 else table[[places[key] for key in keys]]


def moved_to(theta: Array, index: int, values: Array) -> Array:
    return values if values.ndim > 1 else placed(theta, [index], values[:, None])


class Weights:
    def __init__(self, blocks: Sequence[Factor], sample: WeightedSample) -> None:
        self.blocks = list(blocks)
        self.points = np.asfortranarray(sample.points)
        self.log_weights = sample.log_weights
        self.owner = {i: b for b, block in enumerate(blocks) for i in block.parameters}

    def leads(self, thetas: Array) -> Array:
        """Variants of these rows of θ that a search should try."""
        return thetas[:0]

    def at(self, thetas: Array) -> Array:
        table = np.repeat(self.log_weights[None], len(thetas), axis=0)
        for block in self.blocks:
            table += _shared_factor(block, self.points, thetas)
        return table

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        pieces = slices(len(thetas), len(self.points))
        return np.concatenate([statistic(self.at(thetas[rows])) for rows in pieces])

    def along(
        self, statistic: Statistic, theta: Array, moves: Iterable[tuple[int, Array]]
    ) -> Iterator[Array]:
        """The statistic as each parameter in turn takes some values; only its block is redone.
        The values may also be whole rows of θ, which only differ within that block."""
        block_factors = [log_factor(block, self.points, theta[None])[0] for block in self.blocks]
        total = sum(block_factors, self.log_weights)
        for index, values in moves:
            block, thetas = self.owner[index], moved_to(theta, index, values)
            rest = total - block_factors[block]
            yield np.concatenate(
                [
                    statistic(log_factor(self.blocks[block], self.points, thetas[rows]) + rest)
                    for rows in slices(len(thetas), len(self.points))
                ]
            )


class ThetaRows(Weights):
    """For a quantity that is made of others: its statistics take rows of θ, not of log-weights."""

    def __init__(self, sample: WeightedSample) -> None:
        super().__init__([], sample)

    def at(self, thetas: Array) -> Array:
        return thetas

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        starts = range(0, max(len(thetas), 1), 1024)
        return np.concatenate([statistic(thetas[start : start + 1024]) for start in starts])

    def along(
        self, statistic: Statistic, theta: Array, moves: Iterable[tuple[int, Array]]
    ) -> Iterator[Array]:
        tables = [moved_to(theta, index, values) for index, values in moves]
        values = self.evaluate(statistic, np.vstack(tables)) if tables else np.empty(0)
        return iter(np.split(values, np.cumsum([len(table) for table in tables]))[:-1])


def heaviest_weight(blocks: Sequence[Factor], sample: WeightedSample, thetas: Array) -> float:
    """The most that one of these points weighs at any of `thetas`, and at most 1."""
    logs = Weights(blocks, sample).evaluate(lambda t: t.max(axis=1, initial=-np.inf), thetas)
    return float(np.exp(min(logs.max(), 0.0)))
