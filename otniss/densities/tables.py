"""Monotone maps from a normal variable to the predictive law of one input."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from .._arrays import FLOOR, log_sum, placed, tensor
from .._typing import Array
from ..laws.marginal import Law
from ..laws.rivals import RivalLaw
from ..parameters.space import ParameterSpace
from ..univariate.base import LARGEST_SCORE, log_normal, score_of, step_edges
from .designs import fixed_points

#: The tables reach probabilities of 1e-44 in each tail.
REACH = 14.0
_MOST_ATOMS = 1024
#: The error of a tabulated log-density; it costs a little efficiency and no bias.
_ROUGHNESS = 0.02
#: The logarithm of the ratio of two successive steps between quantiles.
_FASTEST_GROWTH = 0.7


def _travel(law: Law, space: ParameterSpace, index: int) -> float:
    """How far a parameter moves the law across its range, in the law's own deviations."""
    others = [i for i in law.parameters if i != index]
    values = space.parameters[index].grid(5)[:, None]
    thetas = np.vstack([placed(base, [index], values) for base in space.corners(others, 4)])
    if not law.direct and not law.discrete:  # Its quantiles are slow, so follow the scores.
        z = law.score(law.from_score(np.array([-1.0, 1.0]), space.center[None])[0], thetas)
        return (
            abs(np.diff(np.clip(z, -6, 6).reshape(-1, 5, 2), axis=1)).max(axis=2).sum(axis=1).max()
            * 2
        )
    x = law.from_score(np.array([-2.0, 2.0]), thetas).reshape(-1, 5, 2)
    deviation = np.maximum((x[..., 1] - x[..., 0]) / 4, 0.5 if law.discrete else 1e-300)
    steps = abs(np.diff(x, axis=1)).max(axis=2) / np.minimum(deviation[:, 1:], deviation[:, :-1])
    return steps.sum(axis=1).max()


def _axis(law: Law, space: ParameterSpace, index: int) -> tuple[Array, Array]:
    """Chebyshev nodes: the ends own the tails and the supports, and are where bounds lie."""
    parameter = space.parameters[index]
    spread = parameter.kind == "distribution"
    size = int(np.clip(np.ceil(3 + 2 * _travel(law, space, index)), 13 if spread else 4, 65))
    nodes = parameter.low + parameter.width * (1 - np.cos(np.linspace(0, np.pi, size))) / 2
    nodes[-1] = parameter.high
    masses = np.ones(size)
    if spread:
        # The square root keeps enough weight at the ends of the range for the bounds.
        edges = np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
        masses = np.sqrt(np.diff(np.ravel(parameter.value.computeCDF(edges[:, None]))) + 1e-6)
    return nodes, masses / masses.sum()


def atoms(law: Law, space: ParameterSpace) -> tuple[Array, Array]:
    """Rows of θ and their masses, for a mixture that stands for the law averaged over θ."""
    if isinstance(law, RivalLaw):
        thetas, masses = zip(*(atoms(option, space) for option in law.variants))
        for pick, theta in enumerate(thetas):
            theta[:, law.choice] = pick
        return np.vstack(thetas), np.concatenate(masses) / len(masses)
    if not law.parameters:
        return space.center[None].copy(), np.ones(1)
    nodes, masses = zip(*(_axis(law, space, i) for i in law.parameters))
    if np.prod([float(len(axis)) for axis in nodes]) <= _MOST_ATOMS:
        return placed(space.center, law.parameters, tensor(nodes)), tensor(masses).prod(axis=1)
    uniform = fixed_points(_MOST_ATOMS, len(nodes)).T
    values = [n[np.searchsorted(np.cumsum(m)[:-1], u)] for n, m, u in zip(nodes, masses, uniform)]
    inside = placed(space.center, law.parameters, np.column_stack(values))
    thetas = np.vstack([inside, space.corners(law.parameters, 64)])
    return thetas, np.full(len(thetas), 1 / len(thetas))


class Exact:
    """The map of a law that no parameter acts on."""

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        self._law, self._theta = law, space.center[None]

    def forward(self, u: Array) -> Array:
        return self._law.from_score(u, self._theta, paired=True)

    def inverse(self, x: Array) -> Array:
        return self._law.score(x, self._theta, paired=True)

    def log_density(self, u: Array, x: Array) -> Array:
        return self._law.log_pdf(x, self._theta, paired=True)


class Table:
    """A monotonic cubic through quantiles of the mixture.

    The density is the one that the cubic induces, so its distance from the mixture costs a
    little efficiency and no bias.
    """

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        thetas, masses = atoms(law, space)
        pooled = law.from_score(np.linspace(-REACH, REACH, 57), thetas)
        x = np.unique(pooled[np.isfinite(pooled)])
        x = x[np.unique(np.linspace(0, len(x) - 1, 128).astype(int))]
        for _ in range(2):
            u, x = self._knots(law, thetas, masses, x)
            even = np.linspace(u[0], u[-1], 280)
            x = np.interp(even, u, x)
        self._u, self._x = self._knots(law, thetas, masses, x)
        with np.errstate(over="ignore"):
            self._curve = PchipInterpolator(self._u, self._x)
        self._log_ends = log_sum(np.fmax(law.log_pdf(self._x[[0, -1]], thetas), FLOOR).T, masses)

    @staticmethod
    def _knots(law: Law, thetas: Array, masses: Array, x: Array) -> tuple[Array, Array]:
        """The mixture's scores, less those that rounding has spoilt."""
        x = x[np.r_[True, np.diff(x) > 1e-13 * abs(x[1:])]]
        z = law.score(x, thetas)
        u = score_of(masses @ ndtr(z), masses @ ndtr(-z))
        u, x = u[abs(u) < LARGEST_SCORE - 1], x[abs(u) < LARGEST_SCORE - 1]
        rising = np.r_[True, u[1:] > np.maximum.accumulate(u)[:-1] + 1e-9]
        return u[rising], x[rising]

    def forward(self, u: Array) -> Array:
        return self._curve(np.clip(u, self._u[0], self._u[-1]))

    def inverse(self, x: Array) -> Array:
        return np.interp(x, self._x, self._u)

    def log_density(self, u: Array, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            inside = log_normal(u) - np.log(np.maximum(self._curve(u, 1), 0))
        # Past the table, a point stands for the rest of the tail: a singular end may hold much.
        return np.select([u <= self._u[0], u >= self._u[-1]], list(self._log_ends), inside)


class Integrated:
    """The same from the mixture's density, for a law with slow quantiles or with atoms."""

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        self._table = law.averaged(*atoms(law, space), tolerance=_ROUGHNESS, checked=False)

    def forward(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._table.from_score(np.clip(u, -REACH, REACH))

    def inverse(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._table.score(x)

    def log_density(self, u: Array, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(abs(u) < REACH, self._table.log_pdf(x), np.inf)


class Steps:
    """The map of a mixture of discrete laws."""

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        thetas, masses = atoms(law, space)
        values = np.unique(
            np.concatenate([np.ravel(d.getSupport()) for d, _ in law.shares(thetas)])
        )
        chances = masses @ np.exp(law.log_pdf(values, thetas))
        self._values, chances = values[chances > 0], chances[chances > 0] / chances.sum()
        self._log_chances = np.log(chances)
        self._edges = step_edges(chances)

    def forward(self, u: Array) -> Array:
        return self._values[np.searchsorted(self._edges, u)]

    def log_density(self, u: Array, x: Array) -> Array:
        return self._log_chances[np.searchsorted(self._edges, u)]


def _spans_decades(law: Law, space: ParameterSpace) -> bool:
    """Whether the steps between its quantiles grow so fast that no cubic follows them."""
    x = law.from_score(np.linspace(-2, 2, 41), space.center[None], paired=True)
    with np.errstate(all="ignore"):
        growth = np.diff(np.log(np.diff(x)))
    return bool(np.mean(abs(growth) < _FASTEST_GROWTH) < 0.5)


def predictive_map(law: Law, space: ParameterSpace) -> Any:
    if not law.parameters:
        return Exact(law, space)
    if law.discrete:
        return Steps(law, space)
    return (Table if law.direct and not _spans_decades(law, space) else Integrated)(law, space)
