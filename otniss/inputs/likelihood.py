"""Profile-likelihood intervals, for extreme-value distributions and for censored measurements.

A parameter's interval is its range over the region where the likelihood is near its maximum
(Coles, *An Introduction to Statistical Modeling of Extreme Values*, section 2.6). That region hugs
the end of the support, beyond which the likelihood is 0. So its extremes are found without
gradients, by shrinking clouds of trial points, as in the cross-entropy method.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any, Callable, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri, softmax

from .._arrays import Array
from ..densities.density import fixed_points
from ..laws.univariate.forms import family_of
from .measurements import Measurements

#: Smallest tail shape: below it, the likelihood has no maximum.
_MIN_SHAPE = -1.0
#: Largest tail shape: an interval that reaches it puts no useful limit on the tail.
_MAX_SHAPE = 5.0
#: Distance from the estimate, in a parameter's own scale, at which an interval counts as unbounded.
_MAX_STEP = 25.0
#: Number of groups into which a larger sample is binned.
_BINS = 300
#: Number of trial points in each round of a search.
_TRIALS = 160
#: Number of best points that shape the next round.
_ELITE = 16
#: Number of rounds of a search.
_ROUNDS = 12
#: Numbers of points in the rounds of importance sampling of the posterior.
_POSTERIOR_SIZES = (512, 512, 1024, 8192)


class _Family(NamedTuple):
    """How to search the parameters of a family, other than its shift.

    `roles` has a letter for each: "+" for a positive one, "x" for a tail shape, and for a location
    the position of its scale. `guess` estimates them from the data less the shift. In a small
    sample, a tail shape inflates the likelihood ratio as much as `excess` more parameters would.
    """

    roles: str
    guess: Callable[[Array], tuple]
    excess: int = 0


FAMILIES = {
    "Normal": _Family("1+", lambda y: (y.mean(), y.std())),
    "Logistic": _Family("1+", lambda y: (y.mean(), 0.55 * y.std())),
    "Gumbel": _Family("+0", lambda y: (0.78 * y.std(), y.mean() - 0.45 * y.std())),
    "LogNormal": _Family("1+", lambda y: (np.log(y).mean(), np.log(y).std())),
    "WeibullMin": _Family("++", lambda y: (y.mean(), 1.2 / np.log(y).std())),
    "Frechet": _Family("++", lambda y: (np.median(y), 1.2 / np.log(y).std())),
    "Gamma": _Family("++", lambda y: (y.mean() ** 2 / y.var(), y.mean() / y.var())),
    "Exponential": _Family("+", lambda y: (1 / y.mean(),)),
    "Rayleigh": _Family("+", lambda y: (0.8 * y.mean(),)),
    "GeneralizedExtremeValue": _Family("1+x", lambda y: (np.median(y), 0.78 * y.std(), 0.0), 2),
    "GeneralizedPareto": _Family("+x", lambda y: (y.mean(), 0.0), 4),
}


class Unbounded(ValueError):
    """The data put no limit on a parameter."""


def _binned(values: Array) -> tuple[Array, Array]:
    """Return the means and the counts of bins of sorted values. The extreme values stay single."""
    values = np.sort(values)
    size = len(values)
    if size <= _BINS:
        return values, np.ones(size)
    reach = -ndtri(1 / size)
    starts = np.unique(np.r_[0, np.round(size * ndtr(np.linspace(-reach, reach, _BINS)))])
    counts = np.diff(np.r_[starts, size])
    return np.add.reduceat(values, starts.astype(int)) / counts, counts


class Likelihood:
    """The likelihood of one family's parameters, of which `known` fixes some by position.

    `known` must hold any shift. `best` is the best estimate so far, and the searches work on steps
    away from it: one for each `free` parameter, in that parameter's own scale.
    """

    def __init__(self, family: str, data: Measurements, known: Mapping[int, float]) -> None:
        self._formulas, self._native = family_of(family)
        self._roles, guess, self._excess = FAMILIES[family]
        self.free = [i for i in range(len(self._roles)) if i not in known]
        self._bins = {side: _binned(data.values[data.sides == side]) for side in (0, -1, 1)}
        self._size = len(data.values)
        self._exact_size = len(data.exact)
        shift = [known[i] for i in known if i >= len(self._roles)]
        start = [*guess(data.values - sum(shift)), *shift]
        self.best = np.array([known.get(i, value) for i, value in enumerate(start)])

    def _parameters(self, steps: Array) -> Array:
        """Return a row of all the parameters for each row of steps."""
        rows = np.repeat(self.best[None], len(steps), axis=0)
        for i, step in zip(self.free, steps.T):
            role = self._roles[i]
            if role == "+":
                with np.errstate(over="ignore"):
                    rows[:, i] *= np.exp(step)
            elif role == "x":
                rows[:, i] += step
            else:
                rows[:, i] += step * self.best[int(role)]
        return rows

    def _log_likelihood(self, rows: Array) -> Array:
        total = np.zeros(len(rows))
        with np.errstate(all="ignore"):
            native = self._native(*rows.T[:, :, None])
            for side, (x, counts) in self._bins.items():
                if side and len(x):
                    below, above = self._formulas.tails(x, *native)
                    total += np.log(above if side > 0 else below) @ counts
                elif len(x):
                    total += self._formulas.log_pdf(x, *native) @ counts
        if "x" in self._roles:
            shapes = rows[:, self._roles.index("x")]
            total[(shapes < _MIN_SHAPE) | (shapes > _MAX_SHAPE)] = -np.inf
        return np.where(total < np.inf, total, -np.inf)

    def maximise(self, searches: int) -> None:
        """Move `best` to the maximum. Each Nelder-Mead search gains two digits."""

        def cost(step: Array) -> float:
            return min(-self._log_likelihood(self._parameters(step[None]))[0], 1e300)

        if self.free:
            tolerance = 1e-2**searches
            simplex = np.vstack([np.zeros(len(self.free)), 0.3 * np.eye(len(self.free))])
            options: Any = {"initial_simplex": simplex, "xatol": tolerance, "fatol": tolerance}
            for _ in range(searches):
                found = minimize(cost, simplex[0], method="Nelder-Mead", options=options)
                self.best = self._parameters(found.x[None])[0]
        if not np.isfinite(self._log_likelihood(self.best[None])[0]):
            raise ValueError(
                "no such distribution was found under which all the values are possible"
            )

    def posterior(self, size: int) -> tuple[Array, Array]:
        """Return rows of all the parameters and their weights, given `size` measurements like
        these. The prior is flat in the steps.

        It is importance sampling from Student's distribution with 2 degrees of freedom, which each
        round centres and scales anew.
        """
        dimension = len(self.free)
        centre, root = np.zeros(dimension), np.eye(dimension) / np.sqrt(size)
        for count in _POSTERIOR_SIZES:
            u = fixed_points(count, dimension).clip(1e-9, 1 - 1e-9)
            t = (2 * u - 1) / np.sqrt(2 * u * (1 - u))
            steps = centre + t @ root.T
            rows = self._parameters(steps.clip(-_MAX_STEP, _MAX_STEP))
            log_weights = size / self._size * self._log_likelihood(rows)
            weights = softmax(log_weights + 1.5 * np.log(2 + t**2).sum(axis=1))
            centre = weights @ steps
            covariance = (steps - centre).T * weights @ (steps - centre)
            # A round in which one point holds all the weight must not shrink the next to nothing.
            root = np.linalg.cholesky(covariance + 1e-3 * root @ root.T)
        kept = weights > 0
        return rows[kept], weights[kept]

    def intervals(self, level: float, size: int, transform: Callable[[Array], Array]) -> Array:
        """Return a row (low, high) for each column that `transform` makes of the free parameters.

        They hold the true values together at `level`, given `size` measurements like these.
        """
        rng = np.random.default_rng(0)
        dimension = len(self.free)
        maximum = self._log_likelihood(self.best[None])[0]
        weight = size / self._size
        # A Bartlett correction: in a small sample the likelihood ratio exceeds its limit.
        weight /= 1 + (dimension + self._excess) / (self._exact_size * weight)

        def root_deviance(steps: Array) -> Array:
            with np.errstate(over="ignore"):
                drops = maximum - self._log_likelihood(self._parameters(steps))
            return np.sqrt(2 * weight * np.maximum(drops, 0))

        def transformed(steps: Array) -> Array:
            return transform(self._parameters(steps)[:, self.free])

        region = _sample_region(root_deviance, dimension, size**-0.5, rng)
        radius = _critical_value(transformed(region), level, rng)
        ends = _extremes(lambda steps: root_deviance(steps) <= radius, transformed, region, rng)
        shapes = [self._parameters(ends)[:, i] for i in self.free if self._roles[i] == "x"]
        if abs(ends).max() > _MAX_STEP or np.max(shapes, initial=0) > _MAX_SHAPE - 0.1:
            raise Unbounded
        return np.column_stack([transformed(ends).min(axis=0), transformed(ends).max(axis=0)])


def _normal_like(points: Array, count: int, rng: np.random.Generator, widening: float) -> Array:
    """Return centred normal draws with the covariance of these points, times `widening` squared."""
    centred = (points - points.mean(axis=0)) / np.sqrt(len(points))
    return widening * rng.standard_normal((count, points.shape[1])) @ np.linalg.qr(centred, "r")


def _sample_region(
    root_deviance: Callable, dimension: int, scale: float, rng: np.random.Generator
) -> Array:
    """Return steps that fill the region where the root of the deviance is below 2."""
    points = scale * rng.standard_normal((_TRIALS, dimension))
    for _ in range(_ROUNDS):
        trials = _normal_like(points, 2 * _TRIALS, rng, 1.5)
        distances = root_deviance(trials)
        points = trials[np.argsort(distances)[: max((distances < 2).sum(), 2 * _ELITE)]]
    return points


def _critical_value(points: Array, level: float, rng: np.random.Generator) -> float:
    """Return the quantile of max |Z| for normal scores Z that are correlated as these columns."""
    ranks = points.argsort(axis=0).argsort(axis=0)
    normal = _normal_like(ndtri((ranks + 0.5) / len(ranks)), 20_000, rng, 1.0)
    dimension = points.shape[1]
    # Bonferroni's value is exact for one column, and safe where too few draws lie beyond.
    if dimension == 1 or level > 0.998:
        return -ndtri((1 - level) / (2 * dimension))
    return np.quantile(abs(normal / normal.std(axis=0)).max(axis=1), level)


def _extremes(
    inside: Callable, transformed: Callable, region: Array, rng: np.random.Generator
) -> Array:
    """Return the steps `inside` at which each transformed column is smallest, and largest."""
    dimension = region.shape[1]
    ends = []
    for column, sign in product(range(dimension), (1, -1)):
        elite = np.vstack([np.zeros(dimension), region[inside(region)]])
        spread = region
        for _ in range(_ROUNDS):
            trials = elite[0] + _normal_like(spread, _TRIALS, rng, 1.7)
            elite = np.vstack([elite, trials[inside(trials)]])
            elite = elite[np.argsort(sign * transformed(elite)[:, column])[:_ELITE]]
            spread = elite if len(elite) == _ELITE else spread / 2
        ends.append(elite[0])
    return np.array(ends)
