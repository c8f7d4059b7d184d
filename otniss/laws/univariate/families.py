"""Vectorised formulas for the common families of one-dimensional distributions.

The parameters `p` are those of the OpenTURNS class, in its order, and broadcast against the points.
NumPy is about twenty times as fast here as ``computeLogPDF``, and stays exact beyond the
numerical range at which OpenTURNS cuts a tail.

A probability is passed as a pair (below, above) = (F, 1 - F), so that both tails keep their digits.
The *score* of a value is the standard normal value with the same CDF.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, Optional

import numpy as np
from scipy import special

from ..._arrays import Array

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
#: The normal score of the smallest probability that a float holds.
LARGEST_SCORE = 37.5

Tails = tuple[Array, Array]


def normal_score(below: Array, above: Array) -> Array:
    """The normal score of a probability, from whichever tail holds it precisely."""
    size = np.minimum(-special.ndtri(np.clip(np.minimum(below, above), 0, 0.5)), LARGEST_SCORE)
    return np.where(below < above, -size, size)


def minus_log(probability: Array, complement: Array) -> Array:
    """-log(probability), which stays precise near 1."""
    return -np.where(probability < 0.5, np.log(probability), np.log1p(-complement))


def exp_minus(y: Array) -> Tails:
    """exp(-y) and its complement: the inverse of `minus_log`."""
    return np.exp(-y), -np.expm1(-y)


def normal_log_pdf(u: Array) -> Array:
    """The logarithm of the standard normal density."""
    return -0.5 * u * u - LOG_SQRT_2PI


def step_edges(probabilities: Array) -> Array:
    """The scores at which a discrete distribution steps from one value to the next."""
    return normal_score(np.cumsum(probabilities)[:-1], np.cumsum(probabilities[::-1])[::-1][1:])


def invert_cdf(tails: Callable[[Array], Tails], below: Array, above: Array) -> Array:
    """The least x whose CDF reaches `below`.

    It bisects the bit patterns of the floats, so 64 steps are exact in any units.
    """

    def as_float(bits: Array) -> Array:
        return np.sign(bits) * abs(bits).view(float)

    high = np.full(np.shape(below) or 1, np.array(1e300).view(np.int64))
    low = -high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)  # The sum could overflow.
        at_middle = tails(as_float(middle))
        reached = np.where(below < above, at_middle[0] >= below, at_middle[1] <= above)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return as_float(high)


@dataclass(frozen=True)
class Family:
    """A subclass gives `log_pdf` and `tails`, and a `quantile` if that has a formula."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        raise NotImplementedError

    def tails(self, x: Array, *p: Array) -> Tails:
        raise NotImplementedError

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        below, above, *values = np.broadcast_arrays(below, above, *p)
        return invert_cdf(lambda x: self.tails(x, *values), below, above)

    @property
    def direct(self) -> bool:
        """Whether the quantile has a formula, rather than a search."""
        return type(self).quantile is not Family.quantile

    def support(self, *p: Array) -> Tails:
        never, always = np.array(0.0), np.array(1.0)
        return self.quantile(never, always, *p), self.quantile(always, never, *p)

    def atoms(self, *p: Array) -> list[Array]:
        """The values that have a probability of their own, which `log_pdf` gives there."""
        return []

    def cuts(self, *p: Array) -> tuple[float, float]:
        """The probabilities beyond which the lower and the upper tail are only extrapolated."""
        return 0.0, 0.0

    def score(self, x: Array, *p: Array) -> Array:
        return normal_score(*self.tails(x, *p))

    def from_score(self, z: Array, *p: Array) -> Array:
        return self.quantile(special.ndtr(z), special.ndtr(-z), *p)


#: A family with the values of its parameters; None for a distribution that has no family.
Form = Optional[tuple[Family, list[float]]]


def _by_side(lower: Callable, upper: Callable, below: Array, above: Array, *p: Array) -> Array:
    """A quantile from the inverses of both tails. They are slow, so each only gets its own half."""
    below, above, *shapes = np.broadcast_arrays(below, above, *p)
    y = np.empty(below.shape)
    rows = below < above
    y[rows] = lower(*(shape[rows] for shape in shapes), below[rows])
    y[~rows] = upper(*(shape[~rows] for shape in shapes), above[~rows])
    return y


def _beta_quantile(alpha: Any, beta: Any, below: Array) -> Array:
    # Near 0, where SciPy's root finder may give up, the leading term of the CDF is exact.
    leading = np.exp((np.log(below * alpha) + special.betaln(alpha, beta)) / alpha)
    tiny = leading * np.maximum(beta, 1) < 1e-14
    return np.where(tiny, leading, special.betaincinv(alpha, beta, np.where(tiny, 0.5, below)))


class _Gaussian(Family):
    """A monotone function of a normal variable, given by `score` and `from_score`."""

    def tails(self, x: Array, *p: Array) -> Tails:
        z = self.score(x, *p)
        return special.ndtr(z), special.ndtr(-z)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return self.from_score(normal_score(below, above), *p)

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
        return exp_minus(np.exp((p[1] - x) / p[0]))

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[1] - p[0] * np.log(minus_log(below, above))


class WeibullMin(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        beta, alpha, gamma = p
        y = np.log(x - gamma) - np.log(beta)
        inside = np.log(alpha / beta) + (alpha - 1) * y - np.exp(alpha * y)
        return np.where(x > gamma, inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus((np.maximum(x - p[2], 0) / p[0]) ** p[1])[::-1]

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[2] + p[0] * minus_log(above, below) ** (1 / p[1])


class Exponential(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        rate, gamma = p
        return np.where(x >= gamma, np.log(rate) - rate * (x - gamma), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus(p[0] * np.maximum(x - p[1], 0))[::-1]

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
        below, above = (x - a) / (b - a), (b - x) / (b - a)
        powers = special.xlogy(alpha - 1, below) + special.xlogy(beta - 1, above)
        inside = powers - special.betaln(alpha, beta) - np.log(b - a)
        return np.where((a < x) & (x < b), inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        below, above = Uniform().tails(x, *p[2:])
        return special.betainc(p[0], p[1], below), special.betainc(p[1], p[0], above)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        def from_the_end(alpha: Array, beta: Array, share: Array) -> Array:
            return _beta_quantile(beta, alpha, share)

        y = _by_side(_beta_quantile, from_the_end, below, above, *p[:2]) * (p[3] - p[2])
        x = np.where(below < above, p[2] + y, p[3] - y)
        # The density may be infinite at an end, so no quantile may round to an end.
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
        share = _beta_quantile(p[0] / 2, 0.5, 2 * np.minimum(np.minimum(below, above), 0.5))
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
        z = normal_score(below, above)
        high = np.ceil(p[0] + (abs(z) + 1) * np.sqrt(p[0]) + z * z)
        low = np.full_like(high, -1)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            reached = (self.score(middle, *p) >= z) | (middle == high)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


def _shape(xi: Array) -> Array:
    """ξ, with zero replaced by a number that changes no digit but can be divided by."""
    return np.where(abs(xi) < 1e-100, 1e-100, xi)


def _reduced(y: Array, xi: Array) -> Array:
    """log(1 + ξ y) / ξ: the Gumbel or the exponential variable. Infinite outside the support."""
    return np.log1p(np.maximum(_shape(xi) * y, -1)) / _shape(xi)


def _expanded(reduced: Array, xi: Array) -> Array:
    """The inverse of `_reduced`."""
    y = np.expm1(_shape(xi) * reduced) / _shape(xi)
    return np.where(np.isinf(reduced) & (abs(xi) < 1e-100), reduced, y)


class ExtremeValue(Family):
    """The generalised extreme value family; p = (μ, σ, ξ)."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        t = _reduced((x - p[0]) / p[1], p[2])
        return np.where(np.isfinite(t), -(1 + p[2]) * t - np.exp(-t) - np.log(p[1]), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus(np.exp(-_reduced((x - p[0]) / p[1], p[2])))

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[0] + p[1] * _expanded(-np.log(minus_log(below, above)), p[2])


class GeneralizedPareto(Family):
    """p = (σ, ξ, u)."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        t = _reduced((x - p[2]) / p[0], p[1])
        return np.where((x >= p[2]) & np.isfinite(t), -(1 + p[1]) * t - np.log(p[0]), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus(_reduced(np.maximum(x - p[2], 0) / p[0], p[1]))[::-1]

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[2] + p[0] * _expanded(minus_log(above, below), p[1])


class Frechet(Family):
    def log_pdf(self, x: Array, *p: Array) -> Array:
        beta, alpha, gamma = p
        y = np.log(x - gamma) - np.log(beta)
        inside = np.log(alpha / beta) - (alpha + 1) * y - np.exp(-alpha * y)
        return np.where(x > gamma, inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        return exp_minus((np.maximum(x - p[2], 0) / p[0]) ** -p[1])

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[2] + p[0] * abs(minus_log(below, above)) ** (-1 / p[1])
