"""The logarithm of the importance weight of each point or line segment, as a function of θ.

The density is a product over *blocks* that share no parameter, so moving one parameter only
recomputes one block.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Callable, Protocol

import numpy as np
from scipy.special import log_ndtr

from .._arrays import LOG_ZERO, Array, placed, slices
from ..densities.weighted_sample import WeightedSample
from ..laws.groups import Single
from ..laws.structure import Structure
from ..laws.univariate.families import LogNormal, Normal

#: The least size of a table, in floats, for which repeated parameter values are looked for.
_MIN_SHARED_SIZE = 10_000
#: The number of rows of θ that `ThetaRows` hands to a statistic at once.
_THETA_BATCH = 1024
#: The most parameters for closed-form line integrals. They are no product over inputs, so each
#: pair of parameters costs a pass over the sample.
_MAX_LINE_PARAMETERS = 12

#: From rows of log-weights to a number, or a row of numbers, for each.
Statistic = Callable[[Array], Array]
#: The index of a parameter, and the values that it takes.
Move = tuple[int, Array]


class Factor(Protocol):
    """One block of the density. No other block shares a parameter with it."""

    parameters: list[int]

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array: ...


def log_factor(block: Factor, x: Array, thetas: Array, paired: bool = False) -> Array:
    """The block's log-density as (θ, points), with `LOG_ZERO` in place of -inf and NaN."""
    if not len(x):
        return np.empty(0 if paired else (len(thetas), 0))
    table = block.log_density(x, thetas, paired)
    return np.fmax(table, LOG_ZERO, out=table)


def _shared_log_factor(block: Factor, x: Array, thetas: Array) -> Array:
    """The same, once for each value of the block's parameters: corners and curves repeat them."""
    if len(thetas) < 2 or len(thetas) * len(x) < _MIN_SHARED_SIZE:
        return log_factor(block, x, thetas)
    keys = [row.tobytes() for row in thetas[:, block.parameters]]
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) == len(keys):
        return log_factor(block, x, thetas)
    places = {key: place for place, key in enumerate(rows)}
    table = log_factor(block, x, thetas[list(rows.values())])
    return table if len(rows) == 1 else table[[places[key] for key in keys]]


def _moved(theta: Array, index: int, values: Array) -> Array:
    return values if values.ndim > 1 else placed(theta, [index], values[:, None])


class Weights:
    """The log-weights of a sample at any θ, in tables of bounded size."""

    def __init__(self, blocks: Sequence[Factor], sample: WeightedSample) -> None:
        self.blocks = list(blocks)
        self.points = np.asfortranarray(sample.points)
        self.log_weights = sample.log_weights
        #: For each parameter, the position of its block.
        self.block_of = {i: b for b, block in enumerate(blocks) for i in block.parameters}

    def with_coefficients(self, log_weights: Array) -> Weights:
        """For the same points, which are not copied, with other coefficients."""
        twin = copy.copy(self)
        twin.log_weights = log_weights
        return twin

    def leads(self, thetas: Array) -> Array:
        """Further starting points for a search, given its best rows of θ so far. None here."""
        return thetas[:0]

    def at(self, thetas: Array) -> Array:
        """The log-weights, as (θ, points)."""
        table = np.repeat(self.log_weights[None], len(thetas), axis=0)
        for block in self.blocks:
            table += _shared_log_factor(block, self.points, thetas)
        return table

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        """The statistic at each row of θ."""
        pieces = slices(len(thetas), len(self.points))
        return np.concatenate([statistic(self.at(thetas[rows])) for rows in pieces])

    def along(self, statistic: Statistic, theta: Array, moves: Iterable[Move]) -> Iterator[Array]:
        """The statistic as each parameter in turn leaves θ and takes some values.

        The values may also be whole rows of θ, which only differ within that parameter's block.
        """
        factors = [log_factor(block, self.points, theta[None])[0] for block in self.blocks]
        total = sum(factors, self.log_weights)
        for index, values in moves:
            block = self.blocks[self.block_of[index]]
            rest = total - factors[self.block_of[index]]
            thetas = _moved(theta, index, values)
            pieces = slices(len(thetas), len(self.points))
            tables = (log_factor(block, self.points, thetas[rows]) + rest for rows in pieces)
            yield np.concatenate([statistic(table) for table in tables])


class ThetaRows(Weights):
    """For a quantity that is made of others: its statistics take rows of θ, not of log-weights."""

    def __init__(self, sample: WeightedSample) -> None:
        super().__init__([], sample)

    def at(self, thetas: Array) -> Array:
        return thetas

    def evaluate(self, statistic: Statistic, thetas: Array) -> Array:
        starts = range(0, max(len(thetas), 1), _THETA_BATCH)
        return np.concatenate([statistic(thetas[start : start + _THETA_BATCH]) for start in starts])

    def along(self, statistic: Statistic, theta: Array, moves: Iterable[Move]) -> Iterator[Array]:
        tables = [_moved(theta, index, values) for index, values in moves]
        values = self.evaluate(statistic, np.vstack(tables)) if tables else np.empty(0)
        return iter(np.split(values, np.cumsum([len(table) for table in tables]))[:-1])


def heaviest_weight(blocks: Sequence[Factor], sample: WeightedSample, thetas: Array) -> float:
    """The largest weight of any of these points at any of `thetas`, capped at 1."""
    logs = Weights(blocks, sample).evaluate(lambda t: t.max(axis=1, initial=-np.inf), thetas)
    return float(np.exp(min(logs.max(), 0.0)))


def _log_normal_mass(start: Array, end: Array) -> Array:
    """log(Φ(end) - Φ(start)), from the nearer tail."""
    upper = start > -end
    near = log_ndtr(np.where(upper, -start, end))
    far = log_ndtr(np.where(upper, -end, start))
    with np.errstate(divide="ignore"):
        return near + np.log1p(-np.exp(far - near))


class LineIntegrals:
    """The closed-form weight of a line segment, for independent normal and lognormal inputs.

    From appendix B of Song et al., *Adaptive reliability analysis for rare events evaluation with
    global imprecise line sampling*, extended to any segment of a line.

    A "point" is a whole segment: its two ends, then for each imprecise input its standard
    coordinate at t = 0, its direction cosine, and the mean and deviation that it was drawn with.
    """

    def __init__(self, structure: Structure) -> None:
        self.parameters = structure.space.imprecise
        self._groups = [g for g in structure.groups if g.parameters and isinstance(g, Single)]

    @staticmethod
    def exist_for(structure: Structure) -> bool:
        return 0 < len(structure.space.imprecise) <= _MAX_LINE_PARAMETERS and all(
            isinstance(group, Single) and isinstance(group.law.family, (Normal, LogNormal))
            for group in structure.groups
            if group.parameters
        )

    def segments(self, origins: Array, directions: Array, ends: Array, thetas: Array) -> Array:
        """The rows that `log_density` takes, for segments that were drawn at `thetas`."""
        columns = list(ends.T)
        for group in self._groups:
            variable = group.variables[0]
            mu, sigma = group.law.native(thetas, paired=True)[:2]
            columns += [origins[:, variable], directions[:, variable], mu, sigma]
        return np.column_stack(np.broadcast_arrays(*columns))

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """log ∫ f(x | θ) / f(x | drawn θ) φ(t) dt, whose exponent is -(a t² + 2 b t + c) / 2."""
        a = np.ones(1)
        b = c = log_scale = np.zeros(1)
        for k, group in enumerate(self._groups):
            origin, cosine, drawn_mu, drawn_sigma = x[:, 2 + 4 * k : 6 + 4 * k].T
            mu, sigma = group.law.native(thetas, paired)[:2]
            offset = (drawn_mu + drawn_sigma * origin - mu) / sigma
            slope = drawn_sigma * cosine / sigma
            a = a + slope**2 - cosine**2
            b = b + offset * slope - origin * cosine
            c = c + offset**2 - origin**2
            log_scale = log_scale + np.log(drawn_sigma / sigma)
        root = np.sqrt(a)
        centre = -b / a
        mass = _log_normal_mass(root * (x[:, 0] - centre), root * (x[:, 1] - centre))
        return log_scale - np.log(root) - (c + b * centre) / 2 + mass
