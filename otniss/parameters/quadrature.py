"""Quadrature and orthonormal polynomials for the measure of one parameter."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._typing import Array
from .kinds import Parameter

MAXIMUM_NODES = 32
_CELLS = 2000


class Measure:
    """Holds the three-term recurrence of the measure, mapped to [-1, 1]."""

    def __init__(self, parameter: Parameter) -> None:
        self._middle, self._half = (parameter.low + parameter.high) / 2, parameter.width / 2
        #: The highest degree of a polynomial that is not zero on the measure.
        self.degree = round(parameter.width) if parameter.kind == "choice" else MAXIMUM_NODES
        self._values = parameter.grid(0)
        if parameter.kind == "choice":  # The discrete Chebyshev polynomials.
            degrees, count = np.arange(1.0, self.degree + 1), self.degree + 1
            squares = degrees**2 * (count**2 - degrees**2) / (4 * degrees**2 - 1)
            self._diagonal, self._beside = np.zeros(count), np.sqrt(squares) / self.degree
        elif parameter.kind == "distribution":
            self._diagonal, self._beside = _stieltjes(*self._cells(parameter))
        else:
            degrees = np.arange(1.0, MAXIMUM_NODES + 1)
            self._diagonal = np.zeros(MAXIMUM_NODES)
            self._beside = degrees / np.sqrt(4 * degrees**2 - 1)

    def _cells(self, parameter: Parameter) -> tuple[Array, Array]:
        """Cell masses, unlike density values, suit a singular or a narrow density."""
        edges = np.union1d(parameter.grid(_CELLS), parameter.quantile(np.linspace(0, 1, _CELLS)))
        masses = np.diff(np.array(parameter.value.computeCDF(edges[:, None]))[:, 0])
        middles = ((edges[1:] + edges[:-1]) / 2 - self._middle) / self._half
        return middles, np.maximum(masses, 0) / np.maximum(masses, 0).sum()

    def rule(self, size: int) -> tuple[Array, Array]:
        """Gauss nodes, and weights that add up to 1; or all the values of a choice."""
        if len(self._values):
            return self._values, np.full(len(self._values), 1 / len(self._values))
        nodes, weights = _gauss(tuple(self._diagonal[:size]), tuple(self._beside[: size - 1]))
        return self._middle + self._half * nodes, weights

    def polynomials(self, values: Array, degree: int) -> Array:
        """Orthonormal polynomials of degrees 0 to `degree`, a row each."""
        t = (values - self._middle) / self._half
        table = [np.ones_like(t)]
        for k in range(degree):
            earlier = self._beside[k - 1] * table[k - 1] if k else 0
            table.append(((t - self._diagonal[k]) * table[k] - earlier) / self._beside[k])
        return np.array(table)


@lru_cache(maxsize=256)
def _gauss(diagonal: tuple[float, ...], beside: tuple[float, ...]) -> tuple[Array, Array]:
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
    return nodes, vectors[0] ** 2 / (vectors[0] ** 2).sum()


def _stieltjes(points: Array, masses: Array) -> tuple[Array, Array]:
    diagonal, beside = np.zeros(MAXIMUM_NODES), np.zeros(MAXIMUM_NODES)
    earlier, current = np.zeros_like(points), np.ones_like(points)
    for k in range(MAXIMUM_NODES):
        diagonal[k] = masses @ (points * current**2)
        following = (points - diagonal[k]) * current - beside[k - 1] * earlier
        beside[k] = np.sqrt(masses @ following**2)
        earlier, current = current, following / beside[k]
    return diagonal, beside
