"""Families built from other families: truncated, scaled, maxima and mixtures.

The parameters `p` are those of the inner families, followed by the compound's own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._arrays import Array
from .families import Family, Tails, exp_minus, minus_log


def _mass(start: Tails, end: Tails) -> Array:
    """The probability between two points, from the tail that holds it precisely."""
    return np.where(start[0] < 0.5, end[0] - start[0], start[1] - end[1])


@dataclass(frozen=True)
class _Transformed(Family):
    inner: Family
    #: Number of parameters that follow those of `inner`.
    extra = 0

    @property
    def direct(self) -> bool:
        return self.inner.direct

    def cuts(self, *p: Array) -> tuple[float, float]:
        return self.inner.cuts(*p[: -self.extra])


class Truncated(_Transformed):
    """The inner family between the bounds p[-2] and p[-1], which may be infinite."""

    extra = 2

    def _ends(self, p: tuple[Array, ...]) -> tuple[Tails, Tails, Array]:
        start, end = self.inner.tails(p[-2], *p[:-2]), self.inner.tails(p[-1], *p[:-2])
        return start, end, _mass(start, end)

    def log_pdf(self, x: Array, *p: Array) -> Array:
        inside = self.inner.log_pdf(x, *p[:-2]) - np.log(self._ends(p)[2])
        return np.where((p[-2] <= x) & (x <= p[-1]), inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        start, end, mass = self._ends(p)
        here = self.inner.tails(np.clip(x, p[-2], p[-1]), *p[:-2])
        return _mass(start, here) / mass, _mass(here, end) / mass

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        start, end, mass = self._ends(p)
        x = self.inner.quantile(start[0] + below * mass, end[1] + above * mass, *p[:-2])
        return np.clip(x, p[-2], p[-1])

    def support(self, *p: Array) -> Tails:
        low, high = self.inner.support(*p[:-2])
        return np.maximum(low, p[-2]), np.minimum(high, p[-1])

    def cuts(self, *p: Array) -> tuple[float, float]:
        start, end, mass = self._ends(p)
        low, high = super().cuts(*p)
        return np.max((low - start[0]) / mass, initial=0), np.max((high - end[1]) / mass, initial=0)


def _swapped_if_negative(pair: Tails, factor: Array) -> Tails:
    return np.where(factor > 0, pair[0], pair[1]), np.where(factor > 0, pair[1], pair[0])


class Affine(_Transformed):
    """p[-2] times the inner variable, plus p[-1]."""

    extra = 2

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return self.inner.log_pdf((x - p[-1]) / p[-2], *p[:-2]) - np.log(abs(p[-2]))

    def tails(self, x: Array, *p: Array) -> Tails:
        return _swapped_if_negative(self.inner.tails((x - p[-1]) / p[-2], *p[:-2]), p[-2])

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        below, above = _swapped_if_negative((below, above), p[-2])
        return p[-1] + p[-2] * self.inner.quantile(below, above, *p[:-2])

    def support(self, *p: Array) -> Tails:
        low, high = _swapped_if_negative(self.inner.support(*p[:-2]), p[-2])
        return p[-1] + p[-2] * low, p[-1] + p[-2] * high

    def cuts(self, *p: Array) -> tuple[float, float]:
        low, high = super().cuts(*p)
        return (low, high) if np.all(p[-2] > 0) else (high, low)


class Largest(_Transformed):
    """The maximum of p[-1] independent copies of the inner variable."""

    extra = 1

    def log_pdf(self, x: Array, *p: Array) -> Array:
        hazard = np.minimum(minus_log(*self.inner.tails(x, *p[:-1])), 1e280)
        return self.inner.log_pdf(x, *p[:-1]) + np.log(p[-1]) - (p[-1] - 1) * hazard

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus(p[-1] * minus_log(*self.inner.tails(x, *p[:-1])))

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return self.inner.quantile(*exp_minus(minus_log(below, above) / p[-1]), *p[:-1])

    def support(self, *p: Array) -> Tails:
        return self.inner.support(*p[:-1])

    def cuts(self, *p: Array) -> tuple[float, float]:
        low, high = super().cuts(*p)
        return low ** np.min(p[-1]), high * np.max(p[-1])


@dataclass(frozen=True)
class _Combined(Family):
    members: tuple[Family, ...]
    #: Number of parameters of each member.
    sizes: tuple[int, ...]

    def _each(self, p: Sequence[Array]) -> Iterator[tuple[Family, Sequence[Array]]]:
        """Each member with its parameters."""
        ends = np.cumsum([0, *self.sizes])
        return ((member, p[a:b]) for member, a, b in zip(self.members, ends, ends[1:]))

    def _supports(self, p: Sequence[Array]) -> list[tuple[Array, ...]]:
        return list(zip(*(member.support(*values) for member, values in self._each(p))))

    def cuts(self, *p: Array) -> tuple[float, float]:
        low, high = np.max([member.cuts(*values) for member, values in self._each(p)], axis=0)
        return low, high


class Maximum(_Combined):
    """The maximum of independent variables."""

    def _hazards(self, x: Array, p: Sequence[Array]) -> list[Array]:
        """-log F of each member."""
        return [np.minimum(minus_log(*m.tails(x, *values)), 1e3) for m, values in self._each(p)]

    def log_pdf(self, x: Array, *p: Array) -> Array:
        hazards = self._hazards(x, p)
        terms = (
            m.log_pdf(x, *values) + hazard for (m, values), hazard in zip(self._each(p), hazards)
        )
        return reduce(np.logaddexp, terms) - reduce(np.add, hazards)

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus(reduce(np.add, self._hazards(x, p)))

    def support(self, *p: Array) -> Tails:
        lows, highs = self._supports(p)
        return reduce(np.maximum, lows), reduce(np.maximum, highs)


class Atom(Family):
    """One value, as a member of a mixture."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        return np.where(x == p[0], 0.0, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        return 1.0 * (x >= p[0]), 1.0 * (x < p[0])

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[0] + 0 * below

    def atoms(self, *p: Array) -> list[Array]:
        return [p[0]]


class Mixture(_Combined):
    """A mixture, whose weights are the last parameters."""

    def _weights(self, p: Sequence[Array]) -> Sequence[Array]:
        return p[-len(self.members) :]

    def log_pdf(self, x: Array, *p: Array) -> Array:
        on_atom = reduce(np.logical_or, (x == atom for atom in self.atoms(*p)), np.array(False))
        terms = []
        for (member, values), weight in zip(self._each(p), self._weights(p)):
            # On an atom only the atoms count, and elsewhere only the densities.
            counts = on_atom == isinstance(member, Atom)
            terms.append(np.where(counts, member.log_pdf(x, *values) + np.log(weight), -np.inf))
        return reduce(np.logaddexp, terms)

    def tails(self, x: Array, *p: Array) -> Tails:
        pairs = zip(*(member.tails(x, *values) for member, values in self._each(p)))
        below, above = (reduce(np.add, map(np.multiply, pair, self._weights(p))) for pair in pairs)
        return below, above

    def support(self, *p: Array) -> Tails:
        lows, highs = self._supports(p)
        return reduce(np.minimum, lows), reduce(np.maximum, highs)

    def atoms(self, *p: Array) -> list[Array]:
        return [atom for member, values in self._each(p) for atom in member.atoms(*values)]
