"""What is known about one parameter, and Gauss quadrature for the measure on its range."""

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
from .._openturns import as_distribution, as_sample, limits, naming
from .univariate.forms import fast_form

#: Maximum number of nodes in a Gauss rule.
MAXIMUM_NODES = 32
#: Probability that is left out at each infinite end of a parameter's distribution.
_TAIL = 1e-5
#: Number of cells of equal width, and of equal mass, that discretise such a distribution.
_CELLS = 2000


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
        alpha = _checks.share(alpha, "alpha")
        a, b, c, d = self._corners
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
        return as_sample(self._table, ["low", "high", "mass"])

    def __repr__(self) -> str:
        return f"EvidenceStructure({[tuple(row) for row in self._table.tolist()]})"


@dataclass(frozen=True)
class Choice:
    """A coordinate of θ that picks one of several families: 0, 1, 2 and so on."""

    labels: tuple[str, ...]
    #: Number of parameters of each family. They follow this coordinate in θ, in order.
    sizes: tuple[int, ...]

    def __str__(self) -> str:
        return " or ".join(self.labels)


class Parameter:
    """One coordinate of θ: its range, and the measure on it that HDMR averages with.

    The measure is the parameter's distribution where it has one, and uniform otherwise.
    """

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        #: Whether the range is that of a distribution whose infinite tails were cut.
        self.unbounded = False
        self.value = value
        if isinstance(value, Choice):
            self.kind = "choice"
            ends = np.array([0.0, len(value.labels) - 1])
        elif isinstance(value, FuzzyNumber):
            self.kind = "fuzzy"
            ends = np.array(value.getCorners())[[0, 3]]
        elif isinstance(value, EvidenceStructure):
            table = np.array(value.getFocalElements())
            self.kind = "evidence"
            ends = np.array([table[:, 0].min(), table[:, 1].max()])
        elif hasattr(value, "computeCDF") or hasattr(value, "getDistribution"):
            self.value = as_distribution(value, f"the value of {name!r}")
            self.kind = "distribution"
            ends = self._distribution_ends()
        else:
            self.kind = "interval"
            ends = self._interval_ends()
            self.value = tuple(ends.tolist())
        self._set_range(*ends.tolist())

    def _set_range(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        self.width = high - low
        self.center = low if self.kind == "choice" else float(self.quantile(np.array([0.5]))[0])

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
        cut = ends if ends[0] == ends[1] else self._own_quantile(np.array([_TAIL, 1 - _TAIL]))
        return np.where(np.isfinite(ends), ends, cut)

    @cached_property
    def _form(self) -> Any:
        return fast_form(self.value)

    def _own_quantile(self, shares: Array) -> Array:
        """Of the uncut distribution. OpenTURNS' has an absolute tolerance, so depends on units."""
        with naming(repr(self.name)), np.errstate(all="ignore"):
            family, parameters = self._form
            return family.quantile(shares, 1 - shares, *np.array(parameters))

    def quantile(self, probabilities: Array) -> Array:
        """The quantiles of the measure."""
        if self.kind == "choice":
            return self.low + np.minimum(np.floor(probabilities * (self.width + 1)), self.width)
        if self.kind != "distribution" or self.width == 0:
            return np.clip(self.low + self.width * probabilities, self.low, self.high)
        start, end = self.value.computeCDF(self.low), self.value.computeCDF(self.high)
        inside = np.clip(start + (end - start) * probabilities.ravel(), 0, 1)
        values = self._own_quantile(inside).reshape(probabilities.shape)
        return np.clip(values, self.low, self.high)

    def narrowed(self, low: float, high: float) -> Parameter:
        """On a narrower range. A choice or a distribution stays one; the rest become intervals."""
        keeps_kind = self.kind == "choice" or (self.kind == "distribution" and low != high)
        if not keeps_kind:
            return Parameter(self.name, (low, high))
        narrower = copy.copy(self)
        narrower.unbounded = False
        narrower._set_range(low, high)  # noqa: SLF001
        return narrower

    def grid(self, size: int) -> Array:
        """`size` evenly spaced values, with both ends; for a choice, all its values."""
        count = round(self.width) + 1 if self.kind == "choice" else size
        return np.linspace(self.low, self.high, count)

    def numbered(self, value: Any) -> Any:
        """The number of a family that is given by its name; any other value as it is."""
        if self.kind != "choice" or not isinstance(value, str):
            return value
        if value not in self.value.labels:
            raise unknown_name(value, list(self.value.labels), f"value of {self.name!r}:")
        return self.value.labels.index(value)


def picked(values: Any, count: int) -> Array:
    """Which of `count` families each value of a choice's coordinate stands for."""
    return np.clip(np.rint(values), 0, count - 1).astype(int)


class Measure:
    """Orthonormal polynomials and Gauss rules for a parameter's measure (Golub and Welsch, 1969).

    It holds the Jacobi matrix of the measure, mapped to [-1, 1].
    """

    def __init__(self, parameter: Parameter) -> None:
        self._middle = (parameter.low + parameter.high) / 2
        self._half_width = parameter.width / 2
        #: The highest degree of a polynomial that is not zero on the measure.
        self.degree = round(parameter.width) if parameter.kind == "choice" else MAXIMUM_NODES
        #: The values of a choice; empty for any other parameter.
        self._values = parameter.grid(0)
        if parameter.kind == "choice":  # The discrete Chebyshev polynomials.
            count = self.degree + 1
            degrees = np.arange(1.0, count)
            squares = degrees**2 * (count**2 - degrees**2) / (4 * degrees**2 - 1)
            self._diagonal = np.zeros(count)
            self._off_diagonal = np.sqrt(squares) / self.degree
        elif parameter.kind == "distribution":
            self._diagonal, self._off_diagonal = _stieltjes(*self._cells(parameter))
        else:  # The Legendre polynomials.
            degrees = np.arange(1.0, MAXIMUM_NODES + 1)
            self._diagonal = np.zeros(MAXIMUM_NODES)
            self._off_diagonal = degrees / np.sqrt(4 * degrees**2 - 1)

    def _cells(self, parameter: Parameter) -> tuple[Array, Array]:
        """The middles and masses of cells. Unlike density values, they suit a singular density."""
        edges = np.union1d(parameter.grid(_CELLS), parameter.quantile(np.linspace(0, 1, _CELLS)))
        masses = np.diff(np.array(parameter.value.computeCDF(edges[:, None]))[:, 0])
        middles = ((edges[1:] + edges[:-1]) / 2 - self._middle) / self._half_width
        return middles, np.maximum(masses, 0) / np.maximum(masses, 0).sum()

    def rule(self, size: int) -> tuple[Array, Array]:
        """Gauss nodes, and weights that add up to 1; or all the values of a choice."""
        if len(self._values):
            return self._values, np.full(len(self._values), 1 / len(self._values))
        nodes, weights = _gauss(tuple(self._diagonal[:size]), tuple(self._off_diagonal[: size - 1]))
        return self._middle + self._half_width * nodes, weights

    def polynomials(self, values: Array, degree: int) -> Array:
        """Orthonormal polynomials of degrees 0 to `degree`, a row each."""
        t = (values - self._middle) / self._half_width
        table = [np.ones_like(t)]
        for k in range(degree):
            earlier = self._off_diagonal[k - 1] * table[k - 1] if k else 0
            table.append(((t - self._diagonal[k]) * table[k] - earlier) / self._off_diagonal[k])
        return np.array(table)


@lru_cache(maxsize=256)
def _gauss(diagonal: tuple[float, ...], off_diagonal: tuple[float, ...]) -> tuple[Array, Array]:
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
    return nodes, vectors[0] ** 2 / (vectors[0] ** 2).sum()


def _stieltjes(points: Array, masses: Array) -> tuple[Array, Array]:
    """The Jacobi matrix of a discrete measure, by the procedure of Stieltjes."""
    diagonal, off_diagonal = np.zeros(MAXIMUM_NODES), np.zeros(MAXIMUM_NODES)
    earlier, current = np.zeros_like(points), np.ones_like(points)
    for k in range(MAXIMUM_NODES):
        diagonal[k] = masses @ (points * current**2)
        following = (points - diagonal[k]) * current - off_diagonal[k - 1] * earlier
        off_diagonal[k] = np.sqrt(masses @ following**2)
        earlier, current = current, following / off_diagonal[k]
    return diagonal, off_diagonal
