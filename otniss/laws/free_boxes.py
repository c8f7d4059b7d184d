"""Free probability boxes, and the least or the greatest margin over them.

Free probability boxes. Each level of probability has a *cell*: the values between the least and
the greatest quantile. Levels are given as normal scores.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Callable

import numpy as np
from scipy.special import ndtr
from scipy.stats import kstwo

from .._arrays import Array, placed, tensor
from .univariate.families import Family, Tails, log_normal, score_of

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


Model = Callable[[Array], Array]

#: Across a cell: the points of a grid, and the steps that close in on the best of them.
_GRID, _STEPS = 7, 6
#: So many inputs start from their best corner; several take turns, so many times.
_MOST_FOR_CORNERS, _TURNS = 4, 2
_GOLDEN, _JUST_INSIDE = 0.382, 0.01
#: A sweep of an input goes through these quantiles of its cover, and evenly between the outer two.
_SWEPT, _EVENLY = np.linspace(-5, 5, 9), 8


def _along(cost: Callable[[Array, Array], Array], count: int) -> tuple[Array, Array]:
    """The least of `cost(rows, t)` over t in [0, 1], for each row; and that t."""
    rows, grid = np.arange(count), np.linspace(0, 1, _GRID)
    table = cost(np.repeat(rows, _GRID), np.tile(grid, count)).reshape(count, _GRID)
    near = np.clip(table.argmin(axis=1)[:, None] + np.arange(-1, 2), 0, _GRID - 1)
    t, f = grid[near], table[rows[:, None], near]
    for step in range(_STEPS):
        (a, b, c), (fa, fb, fc) = t[rows].T, f[rows].T
        at_end = (a == b) | (b == c)
        trial = b + np.where(at_end, _JUST_INSIDE, _GOLDEN) * np.where(c - b > b - a, c - b, a - b)
        with np.errstate(all="ignore"):
            left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
            vertex = b - ((b - a) * left - (b - c) * right) / (2 * (left - right))
            sound = (a < vertex) & (vertex < c) & (abs(vertex - b) > 1e-6) & (step % 2 == 0)
        trial = np.where(sound, vertex, trial)
        values = cost(rows, trial)
        better, above = values < fb, 2 * (trial > b)
        for kept, new in ((t, trial), (f, values)):
            kept[rows, np.where(better, 2 - above, above)] = np.where(better, kept[rows, 1], new)
            kept[rows[better], 1] = new[better]
        if not len(rows := rows[better | ~at_end]):
            break
    return f[:, 1], t[:, 1]


@dataclass(frozen=True)
class CellSearch:
    """Its points hold a score in place of each input of `cells`.

    `sign` is 1 for the least margin, which gives the upper bound of Pf, and -1 for the greatest.
    `rising` and `falling` are the inputs along which the margin has been seen to do so; those in
    both are searched. The input `pinned` follows its central law.
    """

    cells: Mapping[int, Cells]
    sign: int = 1
    rising: frozenset[int] = frozenset()
    falling: frozenset[int] = frozenset()
    pinned: int | None = None

    @property
    def searched(self) -> list[int]:
        return sorted((self.rising & self.falling) - {self.pinned})

    @property
    def cost(self) -> int:
        """The most evaluations for one point."""
        if (count := len(self.searched)) < 2:
            return count * (_GRID + _STEPS) or 1
        return 2**count * (count <= _MOST_FOR_CORNERS) + _TURNS * count * (_GRID + _STEPS)

    def cornered(self, z: Array) -> Array:
        """Physical points, at the end of each cell that monotony points to."""
        x = z.copy()
        for i, box in self.cells.items():
            end = int((i in self.falling) == (self.sign > 0))
            x[:, i] = box.central(z[:, i]) if i == self.pinned else box.ends(z[:, i])[end]
        return x

    def __call__(self, model: Model, z: Array) -> tuple[Array, Array]:
        """The extreme margins, and the physical points that have them."""
        x, searched = self.cornered(z), self.searched
        if not searched or not len(z):
            return model(x), x
        ends = np.array([self.cells[i].ends(z[:, i]) for i in searched])
        low, width, best = ends[:, 0].T, (ends[:, 1] - ends[:, 0]).T, np.full(len(z), np.inf)

        def keep(values: Array, columns: list[int], t: Array) -> None:
            rows = np.flatnonzero((values < best) | np.isnan(values))
            best[rows] = values[rows]
            x[np.ix_(rows, np.take(searched, columns))] = (low[:, columns] + t * width[:, columns])[
                rows
            ]

        everything = list(range(len(searched)))
        if 1 < len(searched) <= _MOST_FOR_CORNERS:
            for corner in tensor([np.arange(2)] * len(searched)):
                trial = x.copy()
                trial[:, searched] = low + corner * width
                keep(self.sign * model(trial), everything, corner)
        for k in everything * (_TURNS if len(searched) > 1 else 1):

            def cost(rows: Array, t: Array, k: int = k) -> Array:
                trial = x[rows]
                trial[:, searched[k]] = low[rows, k] + t * width[rows, k]
                return self.sign * model(trial)

            values, t = _along(cost, len(z))
            keep(values, [k], t[:, None])
        return self.sign * best, x

    def _scattered(self, z: Array) -> Array:
        """In turn the worst corner, the best, and anywhere: one input may turn another's slope."""
        worst, best = (replace(self, sign=sign).cornered(z) for sign in (1, -1))
        t = np.clip(2 * np.random.default_rng(0).random(z.shape) - 0.5, 0, 1)
        t[::3], t[1::3] = 0, 1
        return worst + t * (best - worst)

    def verified(self, model: Model, z: Array, slack: float = 0.0) -> CellSearch:
        """With what sweeps of each input through these points show. A change within `slack`, or
        within rounding, is none."""
        anchors, rising, falling = self._scattered(z), set(self.rising), set(self.falling)
        for i, box in self.cells.items() if len(z) else ():
            if i in self.rising & self.falling:
                continue
            spread = box.cover.from_score(_SWEPT)
            values = np.r_[spread, np.linspace(spread[0], spread[-1], _EVENLY + 2)[1:-1]]
            within = np.linspace(*box.ends(z[:, i]), 4).T
            trial = np.repeat(anchors[:, None], len(values) + within.shape[1], axis=1)
            trial[..., i] = np.sort(np.c_[np.tile(values, (len(z), 1)), within], axis=1)
            table = np.clip(model(trial.reshape(-1, z.shape[1])), -1e300, 1e300).reshape(len(z), -1)
            room = slack + 1e-9 * abs(table)
            if (table > np.fmin.accumulate(table, axis=1) + room).any():
                rising.add(i)
            if (table < np.fmax.accumulate(table, axis=1) - room).any():
                falling.add(i)
        return replace(self, rising=frozenset(rising), falling=frozenset(falling))

    def scores(self, x: Array) -> Array:
        """About the points whose cells hold these physical ones."""
        z = x.copy()
        for i, box in self.cells.items():
            z[:, i] = box.cover.score(x[:, i])
        return z
