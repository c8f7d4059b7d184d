"""Measurements, which may be censored, and their profile-likelihood intervals.

Profile-likelihood intervals: for extreme-value laws, and for censored measurements.

A parameter's interval is its range over the region where the likelihood is near its greatest. That
region hugs the end of the support, beyond which the likelihood is 0, so its ends are found by
shrinking clouds of trial points, which need no slope.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Callable, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from .. import _checks
from .._arrays import Array
from ..laws.imprecise_inputs import Inputs
from ..laws.univariate.forms import family_of
from ..spreadsheets.layout import censoring, readings
from ..spreadsheets.reading import Dialect, read_columns, read_frame

_SELF_CONSISTENT_STEPS = 200


class Measurements(NamedTuple):
    """A side is -1 where the true value lies below the one given, 1 where above, and else 0."""

    values: Array
    sides: Array

    @property
    def exact(self) -> Array:
        return self.values[self.sides == 0]

    @property
    def censored(self) -> bool:
        return bool(self.sides.any())

    def empirical(self) -> tuple[Array, Array]:
        """The exact values in order, and the CDF before the first and after each. A censored value
        is shared out among those that it may be, until that changes nothing."""
        exact = np.sort(self.exact)
        counts = np.r_[0, np.ones(len(exact)), 0]
        below = np.searchsorted(exact, self.values[self.sides < 0])
        above = np.searchsorted(exact, self.values[self.sides > 0], "right") + 1
        below, above = (np.bincount(last, minlength=len(counts)) for last in (below, above))
        masses = np.full(len(counts), 1 / len(counts))
        for _ in range(_SELF_CONSISTENT_STEPS if self.censored else 1):
            gains = np.cumsum((below / (np.cumsum(masses) + 1e-300))[::-1])[::-1]
            gains += np.cumsum(above / (np.cumsum(masses[::-1])[::-1] + 1e-300))
            masses = (counts + masses * gains) / len(self.values)
        return exact, np.cumsum(masses)[:-1]


def measurements_of(inputs: Inputs, name: str) -> Measurements:
    values = np.array(inputs.data.get(name, []), float)
    return Measurements(values, np.array(inputs.censored.get(name, 0 * values), int))


def is_table(sample: Any) -> bool:
    frame = hasattr(sample, "notna") and hasattr(sample, "columns")
    return frame or isinstance(sample, (str, os.PathLike))


def from_table(table: Any, names: Sequence[str], dialect: Dialect) -> list[Measurements]:
    """From a file or a data frame."""
    if hasattr(table, "notna"):
        found = read_frame(table, names, dialect)
    else:
        found = read_columns(table, names, None, dialect)
    columns = zip(found.values.T, found.sides.T, ~np.isnan(found.values.T))
    return [Measurements(values[filled], sides[filled]) for values, sides, filled in columns]


def _typed(value: Any, what: str) -> tuple[int, Any]:
    if not isinstance(value, str):
        return 0, value
    side, limit = censoring(value)
    if "." not in (read := readings(limit)) or "," in limit:
        raise ValueError(
            f'{what} holds {value!r}, which is neither a number nor a limit such as "<0.5"'
        )
    return side, read["."]


def from_values(data: Any, what: str) -> Measurements:
    """From numbers, among which texts such as "<0.5" may stand."""
    if isinstance(data, Measurements):
        return data
    try:
        table, sides = _checks.rows(data, what), None
    except TypeError:
        cells = np.array(data, object, ndmin=2)
        sides, values = zip(*(_typed(cell, what) for cell in cells.ravel()))
        table = _checks.rows(values, what).reshape(cells.shape)
    if min(table.shape) > 1:
        raise ValueError(f"{what} must have dimension 1, got shape {table.shape}")
    return Measurements(table.ravel(), np.array(sides or np.zeros(table.size), int))


#: Below, the likelihood has no maximum; above, the data put no useful limit on the tail.
_LEAST_SHAPE, _MOST_SHAPE = -1.0, 5.0
#: An end so many of its parameter's own scales away is none.
_FARTHEST = 25.0
#: Exact values are pooled in so many groups, if there are more; the outermost stay single.
_GROUPS = 300
_CLOUD, _ELITE, _ROUNDS = 160, 16, 12


class _Kind(NamedTuple):
    """`start` guesses the leading parameters from the data, less any shift. Each has a letter in
    `roles`: "+" is positive, "x" a shape, and a digit a location whose scale has that position.
    In a small sample, a shape inflates the likelihood ratio as much as `excess` parameters more."""

    roles: str
    start: Callable[[Array], tuple]
    excess: int = 0


KINDS = {
    "Normal": _Kind("1+", lambda y: (y.mean(), y.std())),
    "Logistic": _Kind("1+", lambda y: (y.mean(), 0.55 * y.std())),
    "Gumbel": _Kind("+0", lambda y: (0.78 * y.std(), y.mean() - 0.45 * y.std())),
    "LogNormal": _Kind("1+", lambda y: (np.log(y).mean(), np.log(y).std())),
    "WeibullMin": _Kind("++", lambda y: (y.mean(), 1.2 / np.log(y).std())),
    "Frechet": _Kind("++", lambda y: (np.median(y), 1.2 / np.log(y).std())),
    "Gamma": _Kind("++", lambda y: (y.mean() ** 2 / y.var(), y.mean() / y.var())),
    "Exponential": _Kind("+", lambda y: (1 / y.mean(),)),
    "Rayleigh": _Kind("+", lambda y: (0.8 * y.mean(),)),
    "GeneralizedExtremeValue": _Kind("1+x", lambda y: (np.median(y), 0.78 * y.std(), 0.0), 2),
    "GeneralizedPareto": _Kind("+x", lambda y: (y.mean(), 0.0), 4),
}


class Unbounded(ValueError):
    """The data leave a parameter without an end."""


def _pooled(values: Array) -> tuple[Array, Array]:
    """Values with their counts."""
    values, size = np.sort(values), len(values)
    if size <= _GROUPS:
        return values, np.ones(size)
    reach = -ndtri(1 / size)
    starts = np.unique(np.r_[0, np.round(size * ndtr(np.linspace(-reach, reach, _GROUPS)))])
    counts = np.diff(np.r_[starts, size])
    return np.add.reduceat(values, starts.astype(int)) / counts, counts


class Likelihood:
    """`known` holds parameters by position, and any shift. Its points are steps from `best`, in
    the free parameters' own scales."""

    def __init__(self, kind: str, data: Measurements, known: Mapping[int, float]) -> None:
        self._family, self._native = family_of(kind)
        self._roles, start, self._excess = KINDS[kind]
        self.free = [i for i in range(len(self._roles)) if i not in known]
        self._groups = {side: _pooled(data.values[data.sides == side]) for side in (0, -1, 1)}
        self._count, self._exact = len(data.values), len(data.exact)
        shift = [known[i] for i in known if i >= len(self._roles)]
        guess = [*start(data.values - sum(shift)), *shift]
        self.best = np.array([known.get(i, value) for i, value in enumerate(guess)])

    def _parameters(self, steps: Array) -> Array:
        rows = np.repeat(self.best[None], len(steps), axis=0)
        for i, step in zip(self.free, steps.T):
            if (role := self._roles[i]) == "+":
                rows[:, i] *= np.exp(step)
            else:
                rows[:, i] += step * (1.0 if role == "x" else self.best[int(role)])
        return rows

    def logarithm(self, rows: Array) -> Array:
        """At rows of all the parameters."""
        total, native = np.zeros(len(rows)), self._native(*rows.T[:, :, None])
        with np.errstate(all="ignore"):
            for side, (x, counts) in self._groups.items():
                if side and len(x):
                    total += np.log(self._family.tails(x, *native)[side > 0]) @ counts
                elif len(x):
                    total += self._family.log_pdf(x, *native) @ counts
        if "x" in self._roles:
            shapes = rows[:, self._roles.index("x")]
            total[(shapes < _LEAST_SHAPE) | (shapes > _MOST_SHAPE)] = -np.inf
        return np.where(total < np.inf, total, -np.inf)

    def maximised(self, searches: int = 2) -> Likelihood:
        def cost(step: Array) -> float:
            with np.errstate(over="ignore"):
                return min(-self.logarithm(self._parameters(step[None]))[0], 1e300)

        size, slack = len(self.free), 1e-2**searches
        simplex = np.vstack([np.zeros(size), 0.3 * np.eye(size)])
        options: Any = {"initial_simplex": simplex, "xatol": slack, "fatol": slack}
        for _ in range(searches if size else 0):
            found = minimize(cost, simplex[0], method="Nelder-Mead", options=options)
            self.best = self._parameters(found.x[None])[0]
        if not np.isfinite(self.logarithm(self.best[None])[0]):
            raise ValueError(
                "no such distribution was found under which all the values are possible"
            )
        return self

    def intervals(self, level: float, size: int, report: Callable[[Array], Array]) -> Array:
        """A row for each column that `report` makes of the free parameters. Together they hold the
        truth at `level`, if there are `size` measurements like these."""
        rng, count = np.random.default_rng(0), len(self.free)
        top, weight = self.logarithm(self.best[None])[0], size / self._count
        # In a small sample the likelihood ratio is larger than its limit, by about this factor.
        weight /= 1 + (count + self._excess) / (self._exact * weight)

        def distances(steps: Array) -> Array:
            with np.errstate(over="ignore"):
                falls = top - self.logarithm(self._parameters(steps))
            return np.sqrt(2 * weight * np.maximum(falls, 0))

        def reported(steps: Array) -> Array:
            return report(self._parameters(steps)[:, self.free])

        region = _filled(distances, count, size**-0.5, rng)
        ranks = reported(region).argsort(axis=0).argsort(axis=0)
        normal = _cloud(ndtri((ranks + 0.5) / len(ranks)), 20_000, rng, 1.0)
        radius = np.quantile(abs(normal / normal.std(axis=0)).max(axis=1), level)
        radius = -ndtri((1 - level) / (2 * count)) if count == 1 or level > 0.998 else radius
        ends = _extremes(lambda steps: distances(steps) <= radius, reported, region, rng)
        shapes = [self._parameters(ends)[:, i] for i in self.free if self._roles[i] == "x"]
        if abs(ends).max() > _FARTHEST or np.max(shapes, initial=0) > _MOST_SHAPE - 0.1:
            raise Unbounded
        return np.column_stack([reported(ends).min(axis=0), reported(ends).max(axis=0)])


def _cloud(points: Array, count: int, rng: np.random.Generator, widening: float) -> Array:
    """Normal draws with the covariance of these points, about 0."""
    centred = (points - points.mean(axis=0)) / np.sqrt(len(points))
    return widening * rng.standard_normal((count, points.shape[1])) @ np.linalg.qr(centred, "r")


def _filled(distances: Callable, count: int, scale: float, rng: np.random.Generator) -> Array:
    """Points that show the shape of the region near the greatest likelihood."""
    points = scale * rng.standard_normal((_CLOUD, count))
    for _ in range(_ROUNDS):
        trials = _cloud(points, 2 * _CLOUD, rng, 1.5)
        found = distances(trials)
        points = trials[np.argsort(found)[: max((found < 2).sum(), 2 * _ELITE)]]
    return points


def _extremes(
    inside: Callable, reported: Callable, region: Array, rng: np.random.Generator
) -> Array:
    """The points of the region at which each reported column is least, and greatest."""
    ends, centre = [], np.zeros((1, region.shape[1]))
    for column, sign in ((i, sign) for i in range(region.shape[1]) for sign in (1, -1)):
        elite, shape = np.vstack([centre, region[inside(region)]]), region
        for _ in range(_ROUNDS):
            trials = elite[0] + _cloud(shape, _CLOUD, rng, 1.7)
            elite = np.vstack([elite, trials[inside(trials)]])
            elite = elite[np.argsort(sign * reported(elite)[:, column])[:_ELITE]]
            shape = elite if len(elite) == _ELITE else shape / 2
        ends.append(elite[0])
    return np.array(ends)
