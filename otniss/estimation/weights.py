"""The logarithm of the weight of each point or line segment, as a function of θ.

Closed-form line integrals of GILS for independent normal and lognormal inputs.

From appendix B of Song et al., *Adaptive reliability analysis for rare events evaluation with
global imprecise line sampling*, for any segment of a line. A "point" here is a whole segment.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Callable, Protocol

import numpy as np
from scipy.special import log_ndtr

from .._arrays import FLOOR, Array, placed, slices
from ..densities.weighted_sample import WeightedSample
from ..laws.groups import Single
from ..laws.structure import Structure
from ..laws.univariate.families import LogNormal, Normal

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


#: The integral is no product over inputs, so that pairs cost a pass each.
_MOST_PARAMETERS = 12


def log_normal_mass(start: Array, end: Array) -> Array:
    """log(Φ(end) - Φ(start)), from the nearer tail."""
    upper = start > -end
    near, far = log_ndtr(np.where(upper, -start, end)), log_ndtr(np.where(upper, -end, start))
    with np.errstate(divide="ignore"):
        return near + np.log1p(-np.exp(far - near))


class LineIntegrals:
    """A segment is a row: its two ends, then for each imprecise input its standard coordinate at
    t = 0, its direction cosine, and the mean and deviation that it was drawn with."""

    def __init__(self, structure: Structure) -> None:
        self.parameters = structure.space.imprecise
        self._groups = [g for g in structure.groups if g.parameters and isinstance(g, Single)]

    @staticmethod
    def exist_for(structure: Structure) -> bool:
        return 0 < len(structure.space.imprecise) <= _MOST_PARAMETERS and all(
            isinstance(group, Single) and isinstance(group.law.family, (Normal, LogNormal))
            for group in structure.groups
            if group.parameters
        )

    def segments(self, origins: Array, directions: Array, ends: Array, thetas: Array) -> Array:
        columns = list(ends.T)
        for group in self._groups:
            drawn = np.broadcast_arrays(*group.law.native(thetas, paired=True)[:2], ends[:, 0])[:2]
            columns += [origins[:, group.variables[0]], directions[:, group.variables[0]], *drawn]
        return np.column_stack(columns)

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """log ∫ f(x | θ) / f(x | drawn θ) φ(t) dt, whose exponent is -(a t² + 2 b t + c) / 2."""
        a, b, c, log_scale = np.ones(1), np.zeros(1), np.zeros(1), np.zeros(1)
        for k, group in enumerate(self._groups):
            origin, cosine, drawn_mu, drawn_sigma = x[:, 2 + 4 * k : 6 + 4 * k].T
            mu, sigma = group.law.native(thetas, paired)[:2]
            offset = (drawn_mu + drawn_sigma * origin - mu) / sigma
            slope = drawn_sigma * cosine / sigma
            a = a + slope**2 - cosine**2
            b = b + offset * slope - origin * cosine
            c = c + offset**2 - origin**2
            log_scale = log_scale + np.log(drawn_sigma / sigma)
        root, centre = np.sqrt(a), -b / a
        mass = log_normal_mass(root * (x[:, 0] - centre), root * (x[:, 1] - centre))
        return log_scale - np.log(root) - (c + b * centre) / 2 + mass
