"""Free probability boxes. Each level of probability has a *cell*: the values between the least and
the greatest quantile. Levels are given as normal scores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr
from scipy.stats import kstwo

from .._arrays import placed
from .._typing import Array
from ..univariate.base import Family, Tails, log_normal, score_of

_SCORES = np.linspace(-8, 8, 65)


class Cells:
    #: The measurements that it comes from.
    data: tuple[float, ...] = ()

    def ends(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def central(self, z: Array) -> Array:
        """The quantiles of the one law that it is pinned to."""
        return np.mean(self.ends(z), axis=0)

    @cached_property
    def cover(self) -> Polyline:
        """A continuous law with the lower tail of the left edge, and the upper of the right."""
        low, high = self.ends(_SCORES)
        x = np.maximum.accumulate(low * ndtr(-_SCORES) + high * ndtr(_SCORES))
        rising = np.r_[True, np.diff(x) > 1e-9 * (x[48] - x[16])]
        return Polyline(tuple(_SCORES[rising]), tuple(x[rising]))


@dataclass(frozen=True)
class Polyline(Family):
    """A law whose quantile is linear in the score, between knots."""

    scores: tuple[float, ...]
    values: tuple[float, ...]

    def log_pdf(self, x: Array, *p: Array) -> Array:
        slopes = np.r_[np.inf, np.diff(self.values) / np.diff(self.scores), np.inf]
        rows = np.searchsorted(self.values, x) + (x == self.values[0])
        return log_normal(self.score(x)) - np.log(slopes[rows])

    def score(self, x: Array, *p: Array) -> Array:
        return np.interp(x, self.values, self.scores)

    def tails(self, x: Array, *p: Array) -> Tails:
        return ndtr(z := self.score(x)), ndtr(-z)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return np.interp(score_of(below, above), self.scores, self.values)


@dataclass(frozen=True)
class Envelope(Cells):
    """Around all the laws of some `Inputs`, of one input each."""

    members: tuple[Any, ...]

    @cached_property
    def _edges(self) -> list[tuple[Any, Array]]:
        """Each member's law, with those θ at which it lies on an edge at some level."""
        edges = []
        for member in self.members:
            law, space = member.structure.marginal(0), member.space
            corners = space.corners(space.imprecise, 256)
            along = [
                placed(corner, [i], space.parameters[i].grid(17)[:, None])
                for corner in corners[:: len(corners) // 16 + 1]
                for i in space.imprecise
            ]
            thetas = np.vstack([corners, *along])
            table = law.from_score(_SCORES, thetas)
            edges.append((law, thetas[np.union1d(table.argmin(axis=0), table.argmax(axis=0))]))
        return edges

    def ends(self, z: Array) -> tuple[Array, Array]:
        table = [
            law.from_score(z, theta[None])[0] for law, thetas in self._edges for theta in thetas
        ]
        return np.min(table, axis=0), np.max(table, axis=0)

    def central(self, z: Array) -> Array:
        laws = [(member.structure.marginal(0), member.space.center) for member in self.members]
        return np.mean([law.from_score(z, theta[None])[0] for law, theta in laws], axis=0)

    def __reduce__(self) -> tuple:
        return Envelope, (self.members,)

    def __str__(self) -> str:
        laws = []
        for member in self.members:
            ranges = [f"{p.name} in [{p.low:g}, {p.high:g}]" for p in member.space.parameters]
            law = " ".join(str(member.structure.marginal(0).central).split())[:120]
            laws.append(f"{law} with {', '.join(ranges)}" if ranges else law)
        return f"between {' and '.join(laws)}" if len(laws) > 1 else f"the envelope of {laws[0]}"


@dataclass(frozen=True)
class Band(Cells):
    """The Kolmogorov-Smirnov band about sorted data, on the support from `low` to `high`.
    If some are censored, `data` holds the least that each may be, and `ceilings` the most."""

    low: float
    high: float
    level: float
    data: tuple[float, ...] = ()
    ceilings: tuple[float, ...] = ()

    @cached_property
    def _half_width(self) -> float:
        return float(kstwo.ppf(self.level, len(self.data)))

    def _empirical(self, shares: Array) -> tuple[Array, Array]:
        ranks = np.clip(np.ceil(len(self.data) * shares), 0, len(self.data) + 1).astype(int)
        least, most = (
            np.r_[self.low, x, self.high] for x in (self.data, self.ceilings or self.data)
        )
        return least[ranks], most[ranks]

    def ends(self, z: Array) -> tuple[Array, Array]:
        shares = ndtr(z)
        return self._empirical(shares - self._half_width)[0], self._empirical(
            shares + self._half_width
        )[1]

    def central(self, z: Array) -> Array:
        return np.mean(self._empirical(np.maximum(ndtr(z), 1e-300)), axis=0)

    def __reduce__(self) -> tuple:
        return Band, (self.low, self.high, self.level, self.data, self.ceilings)

    def __str__(self) -> str:
        return (
            f"the {100 * self.level:g} % Kolmogorov-Smirnov band of {len(self.data)} points, on "
            f"[{self.low:g}, {self.high:g}]"
        )


@dataclass(frozen=True)
class Moments(Cells):
    """Every law on a range with a mean, and perhaps a deviation.

    The CDF at x is greatest for a law with atoms at x and at one or both ends, or at x and one
    other point: the inequalities of Markov and Cantelli, and the case of three atoms.
    """

    low: float
    high: float
    mean: float
    std: float | None

    def _left(self, z: Array, mean: float) -> Array:
        """On the unit range."""
        below, above = np.maximum(ndtr(z), 1e-200), ndtr(-z)
        if self.std is None:
            return np.maximum(1 - (1 - mean) / below, 0)
        variance = (self.std / (self.high - self.low)) ** 2
        turn = variance / ((1 - mean) ** 2 + variance)
        two = np.maximum(mean - np.sqrt(variance * above / below), 0)
        share = np.minimum(above, turn)
        return np.where(above > turn, two, (mean**2 + variance - share) / (mean - share))

    def ends(self, z: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        mean = (self.mean - self.low) / width
        return self.low + width * self._left(z, mean), self.high - width * self._left(-z, 1 - mean)

    def __reduce__(self) -> tuple:
        return Moments, (self.low, self.high, self.mean, self.std)

    def __str__(self) -> str:
        std = "" if self.std is None else f" and standard deviation {self.std:g}"
        return f"any distribution on [{self.low:g}, {self.high:g}] with mean {self.mean:g}{std}"
