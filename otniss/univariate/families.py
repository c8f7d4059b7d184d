"""Vectorised formulas for common one-dimensional families.

The parameters are OpenTURNS' native ones, in its order, and broadcast against the points.
NumPy is about twenty times as fast here as ``computeLogPDF``, and stays exact beyond the
numerical range at which OpenTURNS cuts a tail.
"""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from scipy import special

from .._typing import Array
from .base import LARGEST_SCORE, LOG_SQRT_2PI, Family, Tails, minus_log, score_of


def _by_side(lower: Callable, upper: Callable, below: Array, above: Array, *p: Array) -> Array:
    """Each slow inverse, only where its tail is the smaller."""
    below, above, *shapes = np.broadcast_arrays(below, above, *p)
    y, rows = np.empty(below.shape), below < above
    y[rows] = lower(*(shape[rows] for shape in shapes), below[rows])
    y[~rows] = upper(*(shape[~rows] for shape in shapes), above[~rows])
    return y


def beta_quantile(alpha: Any, beta: Any, share: Array) -> Array:
    """Near 0, where SciPy's root finder may give up, the leading term of the CDF is exact."""
    leading = np.exp((np.log(share * alpha) + special.betaln(alpha, beta)) / alpha)
    tiny = leading * np.maximum(beta, 1) < 1e-14
    return np.where(tiny, leading, special.betaincinv(alpha, beta, np.where(tiny, 0.5, share)))


class _Gaussian(Family):
    """A monotone function of a normal variable, given by its two score formulas."""

    def tails(self, x: Array, *p: Array) -> Tails:
        z = self.score(x, *p)
        return special.ndtr(z), special.ndtr(-z)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return self.from_score(score_of(below, above), *p)

    def support(self, *p: Array) -> Tails:
        return self.from_score(np.array(-np.inf), *p), self.from_score(np.array(np.inf), *p)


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
        return p[1] - p[0] * np.log(minus_log(below, above))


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
        return p[2] + p[0] * minus_log(above, below) ** (1 / p[1])


class Exponential(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        rate, gamma = p
        return np.where(x >= gamma, np.log(rate) - rate * (x - gamma), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        hazard = p[0] * np.maximum(x - p[1], 0)
        return -np.expm1(-hazard), np.exp(-hazard)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[1] + minus_log(above, below) / p[0]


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
        y = _by_side(special.gammaincinv, special.gammainccinv, below, above, p[0])
        return p[2] + y / p[1]


class Logistic(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        y = abs(x - p[0]) / p[1]
        return -y - 2 * np.log1p(np.exp(-y)) - np.log(p[1])

    def tails(self, x: Array, *p: Array) -> Tails:
        return special.expit((x - p[0]) / p[1]), special.expit((p[0] - x) / p[1])

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[0] + p[1] * (np.log(below) - np.log(above))


class Beta(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        alpha, beta, a, b = p
        inside = special.xlogy(alpha - 1, (x - a) / (b - a)) + special.xlogy(
            beta - 1, (b - x) / (b - a)
        )
        return np.where(
            (a < x) & (x < b), inside - special.betaln(alpha, beta) - np.log(b - a), -np.inf
        )

    def tails(self, x: Array, *p: Array) -> Tails:
        below, above = Uniform().tails(x, *p[2:])
        return special.betainc(p[0], p[1], below), special.betainc(p[1], p[0], above)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        def from_the_end(alpha: Array, beta: Array, share: Array) -> Array:
            return beta_quantile(beta, alpha, share)

        y = _by_side(beta_quantile, from_the_end, below, above, *p[:2]) * (p[3] - p[2])
        x = np.where(below < above, p[2] + y, p[3] - y)
        # The density may be infinite at an end, so no point of the law rounds to one.
        return np.clip(x, np.nextafter(p[2], p[3]), np.nextafter(p[3], p[2]))

    def support(self, *p: Array) -> Tails:
        return p[2], p[3]


class Student(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        nu, mu, sigma = p
        scale = special.betaln(nu / 2, 0.5) + np.log(np.sqrt(nu) * sigma)
        return -(nu + 1) * np.log(np.hypot(1, (x - mu) / (sigma * np.sqrt(nu)))) - scale

    def tails(self, x: Array, *p: Array) -> Tails:
        t = (x - p[1]) / p[2]
        beyond = special.stdtr(p[0], -abs(t))
        return np.where(t < 0, beyond, 1 - beyond), np.where(t < 0, 1 - beyond, beyond)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        share = beta_quantile(p[0] / 2, 0.5, 2 * np.minimum(np.minimum(below, above), 0.5))
        return p[1] + p[2] * np.sign(below - above) * np.sqrt(p[0] * (1 - share) / share)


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
