"""Vectorised formulas for common one-dimensional families.

The parameters are OpenTURNS' native ones, in its order, and broadcast against the points.
NumPy is about twenty times as fast here as ``computeLogPDF``, and stays exact beyond the
numerical range at which OpenTURNS cuts a tail.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Optional

import numpy as np
from scipy import special

from .._typing import Array

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
#: The normal score of the smallest probability that a float holds.
LARGEST_SCORE = 37.5

Tails = tuple[Array, Array]


def score_of(below: Array, above: Array) -> Array:
    """The normal score of a probability, from whichever tail holds it precisely."""
    size = np.minimum(-special.ndtri(np.clip(np.minimum(below, above), 0, 0.5)), LARGEST_SCORE)
    return np.where(below < above, -size, size)


def _minus_log(probability: Array, complement: Array) -> Array:
    return -np.where(probability < 0.5, np.log(probability), np.log1p(-complement))


@dataclass(frozen=True)
class Family:
    """Probabilities travel as pairs (below, above), so that both tails keep their digits."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        raise NotImplementedError

    def tails(self, x: Array, *p: Array) -> Tails:
        raise NotImplementedError

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        raise NotImplementedError

    def score(self, x: Array, *p: Array) -> Array:
        return score_of(*self.tails(x, *p))

    def from_score(self, z: Array, *p: Array) -> Array:
        return self.quantile(special.ndtr(z), special.ndtr(-z), *p)


class _Gaussian(Family):
    """A monotone function of a normal variable, given by its two score formulas."""

    def tails(self, x: Array, *p: Array) -> Tails:
        z = self.score(x, *p)
        return special.ndtr(z), special.ndtr(-z)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return self.from_score(score_of(below, above), *p)


class Normal(_Gaussian):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        mu, sigma = p
        z = (x - mu) * (np.sqrt(0.5) / sigma)
        z *= z
        return np.subtract(-np.log(sigma) - LOG_SQRT_2PI, z, out=z)

    def score(self, x: Array, *p: Array) -> Array:
        return (x - p[0]) / p[1]

    def from_score(self, z: Array, *p: Array) -> Array:
        return p[0] + p[1] * z


class LogNormal(_Gaussian):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        y = np.log(x - p[2])
        return np.where(x > p[2], Normal().log_pdf(y, p[0], p[1]) - y, -np.inf)

    def score(self, x: Array, *p: Array) -> Array:
        return np.where(x > p[2], (np.log(x - p[2]) - p[0]) / p[1], -LARGEST_SCORE)

    def from_score(self, z: Array, *p: Array) -> Array:
        return p[2] + np.exp(p[0] + p[1] * z)


class Uniform(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        a, b = p
        return np.where((a <= x) & (x <= b), -np.log(b - a), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        a, b = p
        return np.clip((x - a) / (b - a), 0, 1), np.clip((b - x) / (b - a), 0, 1)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        a, b = p
        return np.where(below < above, a + (b - a) * below, b - (b - a) * above)


class Gumbel(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        beta, gamma = p
        y = (gamma - x) / beta
        return y - np.exp(y) - np.log(beta)

    def tails(self, x: Array, *p: Array) -> Tails:
        hazard = np.exp((p[1] - x) / p[0])
        return np.exp(-hazard), -np.expm1(-hazard)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[1] - p[0] * np.log(_minus_log(below, above))


class WeibullMin(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        beta, alpha, gamma = p
        y = np.log(x - gamma) - np.log(beta)
        inside = np.log(alpha / beta) + (alpha - 1) * y - np.exp(alpha * y)
        return np.where(x > gamma, inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        hazard = (np.maximum(x - p[2], 0) / p[0]) ** p[1]
        return -np.expm1(-hazard), np.exp(-hazard)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[2] + p[0] * _minus_log(above, below) ** (1 / p[1])


class Exponential(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        rate, gamma = p
        return np.where(x >= gamma, np.log(rate) - rate * (x - gamma), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        hazard = p[0] * np.maximum(x - p[1], 0)
        return -np.expm1(-hazard), np.exp(-hazard)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[1] + _minus_log(above, below) / p[0]


class Gamma(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        k, rate, gamma = p
        y = x - gamma
        inside = k * np.log(rate) - special.gammaln(k) + (k - 1) * np.log(y) - rate * y
        return np.where(y > 0, inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        y = p[1] * np.maximum(x - p[2], 0)
        return special.gammainc(p[0], y), special.gammaincc(p[0], y)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        shape, below, above = np.broadcast_arrays(p[0], below, above)
        y, lower = np.empty(shape.shape), below < above
        y[lower] = special.gammaincinv(shape[lower], below[lower])
        y[~lower] = special.gammainccinv(shape[~lower], above[~lower])
        return p[2] + y / p[1]


class Bernoulli(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        return np.log(np.where(x == 1, p[0], (x == 0) * (1 - p[0])))

    def tails(self, x: Array, *p: Array) -> Tails:
        above = np.where(x < 0, 1.0, (x < 1) * p[0])
        return 1 - above, above

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return 1.0 * ((above < p[0]) | (p[0] == 1))


class Poisson(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        inside = special.xlogy(x, p[0]) - p[0] - special.gammaln(x + 1)
        return np.where((x >= 0) & (x == np.floor(x)), inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        count = np.maximum(np.floor(x) + 1, 0)
        return special.gammaincc(count, p[0]), special.gammainc(count, p[0])

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        """By bisection on the integers, from a bracket that holds every score."""
        z = score_of(below, above)
        low, high = 0 * z * p[0] - 1, np.ceil(p[0] + (abs(z) + 1) * np.sqrt(p[0]) + z * z)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            reached = (self.score(middle, *p) >= z) | (middle == high)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


def _mass(start: Tails, end: Tails) -> Array:
    return np.where(start[0] < 0.5, end[0] - start[0], start[1] - end[1])


@dataclass(frozen=True)
class Truncated(Family):
    """Another family between two bounds, which follow its parameters and may be infinite."""

    whole: Family

    def _ends(self, p: tuple[Array, ...]) -> tuple[Tails, Tails, Array]:
        start, end = self.whole.tails(p[-2], *p[:-2]), self.whole.tails(p[-1], *p[:-2])
        return start, end, _mass(start, end)

    def log_pdf(self, x: Array, *p: Array) -> Array:
        inside = self.whole.log_pdf(x, *p[:-2]) - np.log(self._ends(p)[2])
        return np.where((p[-2] <= x) & (x <= p[-1]), inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        start, end, mass = self._ends(p)
        here = self.whole.tails(np.clip(x, p[-2], p[-1]), *p[:-2])
        return _mass(start, here) / mass, _mass(here, end) / mass

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        start, end, mass = self._ends(p)
        x = self.whole.quantile(start[0] + below * mass, end[1] + above * mass, *p[:-2])
        return np.clip(x, p[-2], p[-1])


#: A family with its native parameters, for a law that has one.
Form = Optional[tuple[Family, list[float]]]

#: By OpenTURNS class name.
FAMILIES: dict[str, Family] = {
    "Normal": Normal(),
    "LogNormal": LogNormal(),
    "Uniform": Uniform(),
    "Gumbel": Gumbel(),
    "WeibullMin": WeibullMin(),
    "Exponential": Exponential(),
    "Gamma": Gamma(),
    "Bernoulli": Bernoulli(),
    "Poisson": Poisson(),
    "TruncatedNormal": Truncated(Normal()),
}
