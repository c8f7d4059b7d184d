"""Seeded problems with exact answers, from every mixture of shapes, laws, units and sizes.

The inputs act through two *features*, s and t, whose laws are known at every θ. A shape says
which s fail at each t, so Pf(θ) is one integral over t. SciPy's laws give it, not those of otniss.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Callable

import numpy as np
import openturns as ot
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri

from otniss import ImpreciseDistribution
from tests.oracles import event_of, joint
from tests.shapes import SHAPES
from tests.structures import Structure

SIZES = (2, 2, 2, 3, 3, 4, 5, 6, 8, 12, 20)
#: The edges of the cells of the integral over t, as normal scores.
_SCORES = np.linspace(-10, 10, 4001)


@dataclass
class Feature:
    """Inputs, the number that the model takes from them, and its law.

    `law` takes the value of the one imprecise parameter, and so does `marginals`.
    """

    marginals: Callable
    value: Callable
    law: Callable
    interval: tuple
    correlation: float = 0.0


def _gaussian(rng, count, width, logarithmic, correlation=0.0):
    """A weighted sum of normal inputs, or of the logarithms of lognormal ones."""
    weights = rng.choice([-1, 1], count) / np.arange(1, count + 1) ** rng.uniform(0, 1.5)
    matrix = np.where(np.eye(count), 1, correlation)
    weights = abs(weights) if correlation else weights
    weights /= np.sqrt(weights @ matrix @ weights)
    spreads, moves_mean = rng.uniform(0.05, 0.4, count), rng.random() < 0.5

    def moments(p):
        means, deviations = np.zeros(count), np.ones(count)
        (means if moves_mean else deviations)[0] += p
        return means, deviations

    def marginals(p, units):
        return [
            ot.LogNormal(np.log(unit) + spread * mean, spread * deviation)
            if logarithmic
            else ot.Normal(unit * (1 + spread * mean), unit * spread * deviation)
            for mean, deviation, spread, unit in zip(*moments(p), spreads, units)
        ]

    def law(p):
        means, deviations = moments(p) * weights
        return stats.norm(means.sum(), np.sqrt(deviations @ matrix @ deviations))

    def value(x):
        return (np.log(x) if logarithmic else x - 1) / spreads @ weights

    half = width * (1 if moves_mean else 0.35)
    return Feature(marginals, value, law, (-half, half), correlation)


def _gamma(rng, count, width):
    """The sum of gamma inputs of one rate, the first of which has an imprecise shape."""
    shape = rng.uniform(2, 6)
    half = min(width * np.sqrt(count * shape), 0.6 * shape)
    return Feature(
        lambda p, units: [ot.Gamma(shape + p * (i == 0), 1 / u) for i, u in enumerate(units)],
        lambda x: x.sum(axis=1),
        lambda p: stats.gamma(count * shape + p),
        (-half, half),
    )


def _single(marginal, law, half):
    """One input that counts; any others are idle."""
    return lambda rng, count, width: Feature(
        lambda p, units: [marginal(p, units[0]), *(ot.Normal(u, u) for u in units[1:])],
        lambda x: x[:, 0],
        law,
        (-half * width, half * width),
    )


UNBOUNDED = {
    "normal": lambda *a: _gaussian(*a, False),
    "lognormal": lambda *a: _gaussian(*a, True),
    "correlated": lambda *a: _gaussian(*a, True, 0.4),
    "gamma": _gamma,
    "Gumbel": _single(
        lambda p, u: ot.Gumbel((1 + p) * u, 5 * u), lambda p: stats.gumbel_r(5, 1 + p), 0.4
    ),
    "Weibull": _single(
        lambda p, u: ot.WeibullMin((1 + p) * u, 1.5),
        lambda p: stats.weibull_min(1.5, 0, 1 + p),
        0.3,
    ),
    "skewed": _single(
        lambda p, u: ot.LogNormal(np.log(u) + p, 0.3),
        lambda p: stats.lognorm(0.3, 0, np.exp(p)),
        0.3,
    ),
}
BOUNDED = {
    "uniform": _single(
        lambda p, u: ot.Uniform(u, (3 + p) * u), lambda p: stats.uniform(1, 2 + p), 0.5
    ),
    "truncated": _single(
        lambda p, u: ot.TruncatedNormal((3 + p) * u, u, u, 6 * u),
        lambda p: stats.truncnorm(-2 - p, 3 - p, 3 + p),
        1.0,
    ),
}


def _quantile(law, z):
    x = np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z)))
    # Older versions of SciPy lose the upper tail beyond 1e-16.
    return np.where(np.isfinite(x), x, law.isf(1e-15))


def _score(law, x):
    with np.errstate(over="ignore"):
        below, above = law.cdf(x), law.sf(x)
    return np.clip(np.where(below < above, ndtri(below), -ndtri(above)), -38, 38)


class Generated:
    """Problem number `seed`. The shapes take turns; all else is drawn.

    `order`, `units` and `transform` restate the same problem: the inputs in another order, in
    other units, and the output through a rising function that keeps its sign.
    """

    def __init__(self, seed, order=None, units=None, transform=None):
        rng = np.random.default_rng([2026, seed])
        self.seed, self.shape = seed, SHAPES[seed % len(SHAPES)]
        self.size, self.target = int(rng.choice(SIZES)), 10 ** rng.uniform(-10, -1)
        self.wide = bool(rng.random() < 0.4)
        first = int(rng.integers((self.size + 1) // 2, self.size))
        self._counts, laws = (first, self.size - first), {**UNBOUNDED, **BOUNDED}
        self.laws = str(rng.choice(list(UNBOUNDED))), str(rng.choice(list(laws)))
        self._features = [
            laws[name](rng, count, 0.7 if self.wide else 0.15)
            for name, count in zip(self.laws, self._counts)
        ]
        self.parameters = {name: f.interval for name, f in zip("st", self._features)}
        if self.size == 2 and rng.random() < 0.4:
            self.parameters["rho"] = (-0.2, 0.5) if self.wide else (0.2, 0.35)
        drawn = 10 ** (rng.uniform(-15, 15, self.size + 1) * (rng.random() < 0.7))
        *self._units, self._output_unit = drawn if units is None else units
        self._order = list(range(self.size)) if order is None else list(order)
        self._transform = transform or (lambda margins: margins)
        self._gauges = [self._gauge(f, name) for f, name in zip(self._features, self.laws)]
        self._centre = np.mean(list(self.parameters.values()), axis=1)

    def _gauge(self, feature, name):
        """The origin and the unit that put a feature's quantile at the target near β."""
        law, beta = feature.law(0), max(-ndtri(self.target), 2.0)
        reach = beta * law.std() if name in BOUNDED else law.isf(ndtr(-beta)) - law.median()
        return law.median(), reach / beta

    def probability(self, theta, level=None):
        level = self.level if level is None else level
        (s, t), rho = (f.law(p) for f, p in zip(self._features, theta)), [*theta, 0.0][2]
        (s0, s1), (t0, t1) = self._gauges
        steps = _score(t, t0 + t1 * np.array(self.shape.steps(level), float))
        edges = np.union1d(_SCORES, np.clip(steps, -10, 10))
        low, high = edges[:-1], edges[1:]
        z, masses = (
            (low + high) / 2,
            np.where(low < 0, ndtr(high) - ndtr(low), ndtr(-low) - ndtr(-high)),
        )
        # A quantile of a gamma law is slow, and its logarithm is smooth in the score.
        values = _quantile(t, z) if self.laws[1] != "gamma" else _smooth_quantile(t, z)
        total = 0.0
        for ends in self.shape.failing((values - t0) / t1, level):
            a, b = ((_score(s, s0 + s1 * end) - rho * z) / np.sqrt(1 - rho**2) for end in ends)
            total += masses @ np.maximum(np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a)), 0)
        return total

    @cached_property
    def level(self):
        """The constant of the shape at which Pf meets the target, as far as the shape allows."""

        def excess(level):
            return np.log(max(self.probability(self._centre, level), 1e-300) / self.target)

        return 1.5 if excess(1.5) < 0 else brentq(excess, 1.5, 20, xtol=1e-2)

    @cached_property
    def exact(self):
        low, high = np.array(list(self.parameters.values())).T
        grid = np.array(list(itertools.product([0, 0.5, 1], repeat=len(low))))

        def log_pf(unit):
            return np.log(max(self.probability(low + unit * (high - low)), 1e-300))

        values, bounds = np.array([log_pf(unit) for unit in grid]), {}
        for side, sign in (("lower", 1), ("upper", -1)):
            found = minimize(
                lambda unit, sign=sign: sign * log_pf(unit),
                grid[np.argmin(sign * values)],
                method="L-BFGS-B",
                bounds=[(0, 1)] * len(low),
                options={"eps": 1e-3, "maxfun": 40},
            )
            bounds[side] = float(np.exp(sign * min(found.fun, (sign * values).min())))
        return bounds

    def distribution(self, theta):
        units = np.split(np.array(self._units), [self._counts[0]])
        pieces = zip(self._features, theta, units)
        marginals = [m for f, p, own in pieces for m in f.marginals(p, own.tolist())]
        matrix, groups = np.eye(self.size), np.repeat([0, 1], self._counts)
        for index, feature in enumerate(self._features):
            matrix[np.outer(groups == index, groups == index)] = feature.correlation
        if len(theta) > 2:
            matrix[:] = theta[2] * np.prod([self._direction(i) for i in range(2)])
        np.fill_diagonal(matrix, 1)
        matrix, copula = matrix[np.ix_(self._order, self._order)], None
        if len(theta) > 2 or (matrix != np.eye(self.size)).any():
            copula = ot.NormalCopula(ot.CorrelationMatrix(self.size, matrix.ravel().tolist()))
        return joint(copula, **{f"x{i + 1}": marginals[i] for i in self._order})

    def _direction(self, index):
        """Whether a feature of one input rises or falls with it."""
        return np.sign(np.diff(self._features[index].value(np.array([[1.0], [2.0]])))[0])

    def margins(self, x):
        x = np.asarray(x)[:, np.argsort(self._order)] / self._units
        s, t = (
            (feature.value(own) - origin) / unit
            for feature, own, (origin, unit) in zip(
                self._features, np.split(x, [self._counts[0]], axis=1), self._gauges
            )
        )
        with np.errstate(all="ignore"):
            return self._output_unit * self._transform(self.shape.margin(s, t, self.level))

    @cached_property
    def box(self):
        return ImpreciseDistribution.FromFunction(self.distribution, self.parameters)

    @cached_property
    def event(self):
        model = ot.PythonFunction(self.size, 1, func_sample=lambda x: self.margins(x)[:, None])
        return event_of(model, self.distribution(self._centre))

    def __repr__(self):
        box = ("wide" if self.wide else "narrow") + (", rho" if "rho" in self.parameters else "")
        laws = " and ".join(self.laws)
        return (
            f"{self.seed}: {self.shape.name}, {self.size} inputs, {laws}, {box}, {self.target:.0e}"
        )


def _smooth_quantile(law, z):
    knots = np.linspace(-10, 10, 81)
    return np.exp(CubicSpline(knots, np.log(_quantile(law, knots)))(z))


def fresh(seed):
    """Problems with analytic shapes and with those of structures take turns."""
    return Structure(seed // 2) if seed % 2 else Generated(seed // 2)


def verdict(result, exact):
    """Whether the run warned; for each bound, whether its interval holds the truth; and whether
    a bound is wrong: outside its interval, and off by more than a factor of 1.25."""
    covered, wrong = [], False
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        interval, truth = bound.getConfidenceInterval(), exact[side]
        covered.append(interval.getLowerBound()[0] <= truth <= interval.getUpperBound()[0])
        wrong |= not covered[-1] and not truth / 1.25 <= bound.getValue() <= truth * 1.25
    return bool(result.getWarnings()), covered, wrong
