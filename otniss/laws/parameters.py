"""What is known about one parameter, and the quadrature for its measure."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import openturns as ot
from scipy.linalg import eigh_tridiagonal

from .. import _checks
from .._arrays import Array
from .._names import unknown_name
from .._openturns import as_distribution, limits, naming
from .univariate.forms import fast_form

#: The probability that is left out at each infinite end of a parameter's distribution.
TAIL = 1e-5


class FuzzyNumber:
    """A parameter known as a triangular or trapezoidal fuzzy number.

    Parameters
    ----------
    low, peak, high : float
        Membership rises from 0 at `low` to 1 at `peak`, and falls to 0 at `high`.
    last : float, optional
        With a fourth number, the four are the corners of a trapezoid, in rising order.

    Examples
    --------
    >>> import otniss
    >>> print(otniss.FuzzyNumber(0.8, 1.0, 1.4).getAlphaCut(0.5))
    [0.9, 1.2]
    """

    def __init__(self, low: float, peak: float, high: float, last: float | None = None) -> None:
        given = (low, peak, peak, high) if last is None else (low, peak, high, last)
        self._corners = [_checks.number(value, "a corner of a FuzzyNumber") for value in given]
        if sorted(self._corners) != self._corners:
            raise ValueError(f"the corners of a FuzzyNumber must not decrease, got {given}")

    def getCorners(self) -> ot.Point:
        """Return the four corners; a triangle has its peak twice."""
        return ot.Point(self._corners)

    def getAlphaCut(self, alpha: float) -> ot.Interval:
        """Return the values whose membership is at least `alpha`, in [0, 1]."""
        alpha, (a, b, c, d) = _checks.share(alpha, "alpha"), self._corners
        return ot.Interval(min(a + alpha * (b - a), b), max(d - alpha * (d - c), c))

    def __repr__(self) -> str:
        return f"FuzzyNumber({', '.join(f'{value:g}' for value in self._corners)})"


class EvidenceStructure:
    """A parameter known as a Dempster-Shafer structure.

    Parameters
    ----------
    elements : sequence of (low, high, mass)
        The focal intervals. Their masses are positive and add up to 1.

    Examples
    --------
    >>> import otniss
    >>> sigma = otniss.EvidenceStructure([(0.8, 1.0, 0.7), (0.9, 1.2, 0.3)])
    >>> sigma.getFocalElements().getSize()
    2
    """

    def __init__(self, elements: Iterable[Sequence[float]]) -> None:
        table = _checks.rows([list(row) for row in elements], "the (low, high, mass) list", 3)
        for low, high, mass in table:
            if low > high:
                raise ValueError(f"the focal element ({low:g}, {high:g}) has low above high")
            if mass <= 0:
                raise ValueError(f"the mass of ({low:g}, {high:g}) must be positive, got {mass:g}")
        if abs(table[:, 2].sum() - 1) > 1e-6:
            raise ValueError(f"the masses must add up to 1, got {table[:, 2].sum():.8g}")
        self._table = table

    def getFocalElements(self) -> ot.Sample:
        """Return a row (low, high, mass) for each focal element."""
        sample = ot.Sample(self._table)
        sample.setDescription(["low", "high", "mass"])
        return sample

    def __repr__(self) -> str:
        return f"EvidenceStructure({[tuple(row) for row in self._table.tolist()]})"


@dataclass(frozen=True)
class Choice:
    """The position of one of several families. Each has so many parameters, which follow in θ."""

    labels: tuple[str, ...]
    sizes: tuple[int, ...]

    def __str__(self) -> str:
        return " or ".join(self.labels)


class Parameter:
    """One coordinate of θ: its range, and the measure on it that HDMR averages with.

    The measure is the parameter's distribution where it has one, and uniform otherwise.
    """

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self.unbounded = False
        self.value = value
        if isinstance(value, Choice):
            self.kind, ends = "choice", np.array([0.0, len(value.labels) - 1])
        elif isinstance(value, FuzzyNumber):
            self.kind, ends = "fuzzy", np.array(value.getCorners())[[0, 3]]
        elif isinstance(value, EvidenceStructure):
            table = np.array(value.getFocalElements())
            self.kind, ends = "evidence", np.array([table[:, 0].min(), table[:, 1].max()])
        elif hasattr(value, "computeCDF") or hasattr(value, "getDistribution"):
            self.value = as_distribution(value, f"the value of {name!r}")
            self.kind, ends = "distribution", self._distribution_ends()
        else:
            self.kind, ends = "interval", self._interval_ends()
            self.value = tuple(ends.tolist())
        self.low, self.high = ends.tolist()
        self.width = self.high - self.low
        self.center = 0.0 if self.kind == "choice" else float(self.quantile(np.array([0.5]))[0])

    def _interval_ends(self) -> Array:
        value = self.value
        try:
            ends = np.concatenate(limits(value)) if isinstance(value, ot.Interval) else value
            ends = np.array(ends, dtype=float)
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.shape != (2,):
            raise TypeError(
                f"the value of {self.name!r} must be (low, high), a one-dimensional ot.Interval "
                "or ot.Distribution, a FuzzyNumber or an EvidenceStructure; or, for an input, "
                f"Alternatives([...]) or a ProbabilityBox. One value v is (v, v). Got {value!r:.80}"
            )
        if not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise ValueError(
                f"the interval of {self.name!r} needs finite ends with low <= high, "
                f"got ({ends[0]:g}, {ends[1]:g})"
            )
        return ends

    def _distribution_ends(self) -> Array:
        law = self.value
        ends = np.concatenate(limits(law.getRange()))
        if law.getDimension() != 1 or not (law.isContinuous() or ends[0] == ends[1]):
            raise ValueError(
                f"the distribution of {self.name!r} must be one-dimensional and continuous; "
                "use an EvidenceStructure for separate values"
            )
        self.unbounded = bool(np.isinf(ends).any())
        cut = ends if ends[0] == ends[1] else self._own_quantile(np.array([TAIL, 1 - TAIL]))
        return np.where(np.isfinite(ends), ends, cut)

    @cached_property
    def _form(self) -> Any:
        return fast_form(self.value)

    def _own_quantile(self, shares: Array) -> Array:
        """OpenTURNS' own has an absolute tolerance, and so depends on the units."""
        with naming(repr(self.name)), np.errstate(all="ignore"):
            return self._form[0].quantile(shares, 1 - shares, *np.array(self._form[1]))

    def quantile(self, probabilities: Array) -> Array:
        if self.kind == "choice":
            return self.low + np.minimum(np.floor(probabilities * (self.width + 1)), self.width)
        if self.kind != "distribution" or self.width == 0:
            return np.clip(self.low + self.width * probabilities, self.low, self.high)
        start, end = self.value.computeCDF(self.low), self.value.computeCDF(self.high)
        inside = np.clip(start + (end - start) * probabilities.ravel(), 0, 1)
        values = self._own_quantile(inside).reshape(probabilities.shape)
        return np.clip(values, self.low, self.high)

    def narrowed(self, low: float, high: float) -> Parameter:
        """A distribution is cut, and a choice keeps its families. All else becomes an interval."""
        if self.kind != "choice" and (self.kind != "distribution" or low == high):
            return Parameter(self.name, (low, high))
        twin = copy.copy(self)
        twin.low, twin.high, twin.width, twin.unbounded = low, high, high - low, False
        twin.center = low if self.kind == "choice" else float(twin.quantile(np.array([0.5]))[0])
        return twin

    def grid(self, size: int) -> Array:
        """A choice gives all its values, whatever the size."""
        count = round(self.width) + 1 if self.kind == "choice" else size
        return np.linspace(self.low, self.high, count)

    def numbered(self, value: Any) -> Any:
        """A family may be given by its name."""
        if self.kind != "choice" or not isinstance(value, str):
            return value
        if value not in self.value.labels:
            raise unknown_name(value, list(self.value.labels), f"value of {self.name!r}:")
        return self.value.labels.index(value)


def picked(values: Any, count: int) -> Array:
    """Which of `count` families each value of a choice's coordinate stands for."""
    return np.clip(np.rint(values), 0, count - 1).astype(int)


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
