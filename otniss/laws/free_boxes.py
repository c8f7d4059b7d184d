"""Free probability boxes, and the least or the greatest margin over them.

A free box holds every CDF between cantelli bounding ones (Ferson et al., 2003). At each probability
level, its *cell* is the interval from the least to the greatest quantile. Levels are given as
normal scores. Pf is bounded by the extreme margins over the cells, as in interval Monte Carlo.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Callable

import numpy as np
from scipy.special import ndtr
from scipy.stats import kstwo

from .._arrays import Array, placed, tensor
from .univariate.families import Family, Tails, normal_log_pdf, normal_score

Model = Callable[[Array], Array]

#: The levels at which the edges of a box are examined.
_SCORES = np.linspace(-8, 8, 65)
#: Number of grid points with which the search across a cell starts.
_GRID_POINTS = 7
#: Number of steps that close in on the best of them.
_REFINEMENTS = 6
#: A golden-section step, as a fraction of the larger side of the bracket.
_GOLDEN_STEP = 0.382
#: The same for the step that tests whether an end of the cell is the minimum.
_STEP_FROM_END = 0.01
#: Maximum number of searched inputs for which all corners of their cells are tried first.
_MAX_INPUTS_FOR_CORNERS = 4
#: Number of rounds of coordinate descent, if several inputs are searched.
_ROUNDS = 2
#: The levels through which an input is swept to test for monotonicity.
_SWEEP_SCORES = np.linspace(-5, 5, 9)
#: Number of further values in that sweep, evenly spaced between the outer cantelli.
_SWEEP_EVEN_POINTS = 8


class FreeBox:
    """A free probability box."""

    #: The measurements that it comes from.
    data: tuple[float, ...] = ()

    def ends(self, z: Array) -> tuple[Array, Array]:
        """The least and the greatest quantile at each level."""
        raise NotImplementedError

    def central(self, z: Array) -> Array:
        """The quantiles of the one distribution that stands for the box when it is pinned."""
        return np.mean(self.ends(z), axis=0)

    @cached_property
    def cover(self) -> Polyline:
        """A distribution with the lower tail of the left edge, and the upper one of the right."""
        low, high = self.ends(_SCORES)
        x = np.maximum.accumulate(low * ndtr(-_SCORES) + high * ndtr(_SCORES))
        spread = x[48] - x[16]  # Between the scores -4 and 4.
        rising = np.r_[True, np.diff(x) > 1e-9 * spread]
        return Polyline(tuple(_SCORES[rising]), tuple(x[rising]))


@dataclass(frozen=True)
class Polyline(Family):
    """A distribution whose quantile is piecewise linear in the normal score."""

    scores: tuple[float, ...]
    values: tuple[float, ...]

    def log_pdf(self, x: Array, *p: Array) -> Array:
        slopes = np.r_[np.inf, np.diff(self.values) / np.diff(self.scores), np.inf]
        rows = np.searchsorted(self.values, x) + (x == self.values[0])
        return normal_log_pdf(self.score(x)) - np.log(slopes[rows])

    def score(self, x: Array, *p: Array) -> Array:
        return np.interp(x, self.values, self.scores)

    def tails(self, x: Array, *p: Array) -> Tails:
        z = self.score(x)
        return ndtr(z), ndtr(-z)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return np.interp(normal_score(below, above), self.scores, self.values)


@dataclass(frozen=True)
class Envelope(FreeBox):
    """The box around all the distributions of `members`, which are `Inputs` of one input each."""

    members: tuple[Any, ...]

    @cached_property
    def _edges(self) -> list[tuple[Any, Array]]:
        """Each member's marginal, with those θ at which it lies on an edge at some level."""
        edges = []
        for member in self.members:
            law = member.structure.marginal(0)
            space = member.space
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
class Band(FreeBox):
    """The Kolmogorov-Smirnov band about sorted data, on the support from `low` to `high`.

    If some are censored, `data` holds the least that each may be, and `ceilings` the most.
    """

    low: float
    high: float
    level: float
    data: tuple[float, ...] = ()
    ceilings: tuple[float, ...] = ()

    @cached_property
    def _half_width(self) -> float:
        return float(kstwo.ppf(self.level, len(self.data)))

    def _empirical(self, shares: Array) -> tuple[Array, Array]:
        """The least and the greatest that the empirical quantiles may be."""
        ranks = np.clip(np.ceil(len(self.data) * shares), 0, len(self.data) + 1).astype(int)
        least = np.r_[self.low, self.data, self.high]
        most = np.r_[self.low, self.ceilings or self.data, self.high]
        return least[ranks], most[ranks]

    def ends(self, z: Array) -> tuple[Array, Array]:
        least = self._empirical(ndtr(z) - self._half_width)[0]
        most = self._empirical(ndtr(z) + self._half_width)[1]
        return least, most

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
class Moments(FreeBox):
    """Every distribution on a range with a given mean, and perhaps standard deviation.

    The CDF at x is greatest with atoms at x and at one or both ends, or at x and one other point:
    the inequalities of Markov and Cantelli, and the case of three atoms.
    """

    low: float
    high: float
    mean: float
    std: float | None

    def _left(self, z: Array, mean: float) -> Array:
        """The least quantiles, with the range and the `mean` scaled to [0, 1]."""
        below, above = np.maximum(ndtr(z), 1e-200), ndtr(-z)
        if self.std is None:
            return np.maximum(1 - (1 - mean) / below, 0)
        variance = (self.std / (self.high - self.low)) ** 2
        turn = variance / ((1 - mean) ** 2 + variance)
        cantelli = np.maximum(mean - np.sqrt(variance * above / below), 0)
        share = np.minimum(above, turn)
        three_atoms = (mean**2 + variance - share) / (mean - share)
        return np.where(above > turn, cantelli, three_atoms)

    def ends(self, z: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        mean = (self.mean - self.low) / width
        return self.low + width * self._left(z, mean), self.high - width * self._left(-z, 1 - mean)

    def __reduce__(self) -> tuple:
        return Moments, (self.low, self.high, self.mean, self.std)

    def __str__(self) -> str:
        std = "" if self.std is None else f" and standard deviation {self.std:g}"
        return f"any distribution on [{self.low:g}, {self.high:g}] with mean {self.mean:g}{std}"


def _line_search(cost: Callable[[Array, Array], Array], count: int) -> tuple[Array, Array]:
    """For each of `count` rows, the least `cost(rows, t)` over t in [0, 1], and that t.

    A grid brackets the minimum. Parabolic and golden-section steps then take turns.
    """
    rows = np.arange(count)
    grid = np.linspace(0, 1, _GRID_POINTS)
    table = cost(np.repeat(rows, _GRID_POINTS), np.tile(grid, count)).reshape(count, _GRID_POINTS)
    near = np.clip(table.argmin(axis=1)[:, None] + np.arange(-1, 2), 0, _GRID_POINTS - 1)
    # Each row is a bracket a <= b <= c, of which b has the least cost f.
    t, f = grid[near], table[rows[:, None], near]
    for step in range(_REFINEMENTS):
        a, b, c = t[rows].T
        fa, fb, fc = f[rows].T
        at_end = (a == b) | (b == c)
        larger_side = np.where(c - b > b - a, c - b, a - b)
        trial = b + np.where(at_end, _STEP_FROM_END, _GOLDEN_STEP) * larger_side
        if step % 2 == 0:
            with np.errstate(all="ignore"):
                left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
                vertex = b - ((b - a) * left - (b - c) * right) / (2 * (left - right))
                usable = (a < vertex) & (vertex < c) & (abs(vertex - b) > 1e-6)
            trial = np.where(usable, vertex, trial)
        values = cost(rows, trial)
        # A better trial becomes b, and b the end opposite; a worse one becomes the end on its side.
        better = values < fb
        side = np.where(trial > b, 2, 0)
        for kept, new in ((t, trial), (f, values)):
            kept[rows, np.where(better, 2 - side, side)] = np.where(better, kept[rows, 1], new)
            kept[rows[better], 1] = new[better]
        rows = rows[better | ~at_end]
        if not len(rows):
            break
    return f[:, 1], t[:, 1]


@dataclass(frozen=True)
class CellSearch:
    """Finds the extreme margin over the cells at points `z`.

    Those hold a level in place of each input of `cells`, and physical values of the others.
    `sign` is 1 for the least margin, which gives the upper bound of Pf, and -1 for the greatest.
    `rising` and `falling` are the inputs along which the margin has been seen to do so; only those
    in both need a search. The input `pinned` follows its `central` distribution.
    """

    cells: Mapping[int, FreeBox]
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
        count = len(self.searched)
        if count == 0:
            return 1
        per_line = _GRID_POINTS + _REFINEMENTS
        if count == 1:
            return per_line
        corners = 2**count if count <= _MAX_INPUTS_FOR_CORNERS else 0
        return corners + _ROUNDS * count * per_line

    def monotone_extremes(self, z: Array) -> Array:
        """Physical points, at the end of each cell that is extreme if the margin is monotone."""
        x = z.copy()
        for i, box in self.cells.items():
            end = int((i in self.falling) == (self.sign > 0))
            x[:, i] = box.central(z[:, i]) if i == self.pinned else box.ends(z[:, i])[end]
        return x

    def __call__(self, model: Model, z: Array) -> tuple[Array, Array]:
        """The extreme margins, and the physical points that have them."""
        x = self.monotone_extremes(z)
        searched = self.searched
        if not searched or not len(z):
            return model(x), x
        low, high = np.transpose([self.cells[i].ends(z[:, i]) for i in searched], (1, 2, 0))
        width = high - low
        best = np.full(len(z), np.inf)

        def keep_better(values: Array, inputs: list[int], trial: Array) -> None:
            rows = np.flatnonzero((values < best) | np.isnan(values))
            best[rows] = values[rows]
            x[np.ix_(rows, inputs)] = trial[rows]

        def cost_along(k: int, rows: Array, t: Array) -> Array:
            trial = x[rows]
            trial[:, searched[k]] = low[rows, k] + t * width[rows, k]
            return self.sign * model(trial)

        if 1 < len(searched) <= _MAX_INPUTS_FOR_CORNERS:
            for corner in tensor([np.arange(2)] * len(searched)):
                trial = x.copy()
                trial[:, searched] = low + corner * width
                keep_better(self.sign * model(trial), searched, trial[:, searched])
        for _ in range(_ROUNDS if len(searched) > 1 else 1):
            for k, i in enumerate(searched):
                values, t = _line_search(partial(cost_along, k), len(z))
                keep_better(values, [i], (low[:, k] + t * width[:, k])[:, None])
        return self.sign * best, x

    def _sweep_origins(self, z: Array) -> Array:
        """In turn the worst corner, the best, and anywhere: one input may turn another's slope."""
        worst, best = (replace(self, sign=sign).monotone_extremes(z) for sign in (1, -1))
        t = np.clip(2 * np.random.default_rng(0).random(z.shape) - 0.5, 0, 1)
        t[::3], t[1::3] = 0, 1
        return worst + t * (best - worst)

    def verified(self, model: Model, z: Array, slack: float = 0.0) -> CellSearch:
        """A copy whose `rising` and `falling` add what sweeps of each input through `z` show.

        A change of the margin within `slack`, or within rounding, counts as none.
        """
        if not len(z):
            return self
        origins = self._sweep_origins(z)
        rising, falling = set(self.rising), set(self.falling)
        for i, box in self.cells.items():
            if i in self.rising & self.falling:
                continue
            quantiles = box.cover.from_score(_SWEEP_SCORES)
            even = np.linspace(quantiles[0], quantiles[-1], _SWEEP_EVEN_POINTS + 2)[1:-1]
            in_cell = np.linspace(*box.ends(z[:, i]), 4).T
            values = np.sort(np.c_[np.tile(np.r_[quantiles, even], (len(z), 1)), in_cell], axis=1)
            trial = np.repeat(origins[:, None], values.shape[1], axis=1)
            trial[..., i] = values
            table = np.clip(model(trial.reshape(-1, z.shape[1])), -1e300, 1e300).reshape(len(z), -1)
            room = slack + 1e-9 * abs(table)
            if (table > np.fmin.accumulate(table, axis=1) + room).any():
                rising.add(i)
            if (table < np.fmax.accumulate(table, axis=1) - room).any():
                falling.add(i)
        return replace(self, rising=frozenset(rising), falling=frozenset(falling))

    def scores(self, x: Array) -> Array:
        """Points `z` whose cells roughly hold the physical points `x`."""
        z = x.copy()
        for i, box in self.cells.items():
            z[:, i] = box.cover.score(x[:, i])
        return z
