"""Vectorised copulas in normal scores, and their parameter at a given Kendall's τ.

Vectorised copulas, in normal scores so that both tails keep their digits; and Student's law.

Points come as a list of arrays, one for each input, against which the parameters broadcast.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, log_ndtr, ndtr, spence

from .._arrays import Array
from .._openturns import class_name
from .univariate.families import LARGEST_SCORE, Student, score_of

Columns = Sequence[Array]
#: Student's quantile is slow: this many points of one ν take it from a spline of the score.
_SPLINED, _SCORES = 200, np.linspace(-16, 16, 321)
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Multivariate:
    def log_density(self, x: Columns, *p: Array) -> Array:
        raise NotImplementedError

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        """The inverse of Rosenblatt's transform."""
        raise NotImplementedError


def _hazard(scores: Array) -> Array:
    """-log u."""
    return np.maximum(-log_ndtr(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)), 1e-300)


def _score(hazard: Array) -> Array:
    return score_of(np.exp(-hazard), -np.expm1(-hazard))


def _nonzero(theta: Array) -> Array:
    return np.where(abs(theta) < 1e-9, 1e-9, theta)


class Clayton(Multivariate):
    def log_density(self, x: Columns, *p: Array) -> Array:
        theta, a, b = _nonzero(p[0]), _hazard(x[0]), _hazard(x[1])
        high, low = theta * np.maximum(a, b), theta * np.minimum(a, b)
        rest = np.exp(low - high) * -np.expm1(-low)
        inside = np.log1p(theta) + (1 + theta) * (a + b) - (2 + 1 / theta) * (high + np.log1p(rest))
        return np.where(rest > -1, inside, -np.inf)

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        theta, a = _nonzero(p[0]), _hazard(u[0])
        rise = np.expm1(theta / (1 + theta) * _hazard(u[1]))
        logs = np.where(
            theta > 0, np.logaddexp(0, theta * a + np.log(rise)), np.log1p(np.exp(theta * a) * rise)
        )
        return u[0], _score(logs / theta)


class Gumbel(Multivariate):
    def log_density(self, x: Columns, *p: Array) -> Array:
        theta, a, b = p[0], _hazard(x[0]), _hazard(x[1])
        log_a, log_b = np.log(a), np.log(b)
        log_both = np.logaddexp(theta * log_a, theta * log_b) / theta
        powers = (theta - 1) * (log_a + log_b) + (1 - 2 * theta) * log_both
        return a + b - np.exp(log_both) + powers + np.log(np.exp(log_both) + (theta - 1))

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        """Newton's steps fall from above to the root of a expm1(d) + (θ - 1) d = w."""
        theta, a, w = p[0], _hazard(u[0]), _hazard(u[1])
        d = np.minimum(np.log1p(w / a), w / (theta - 1))
        for _ in range(_NEWTON_STEPS):
            d = d - (a * np.expm1(d) + (theta - 1) * d - w) / (a * np.exp(d) + (theta - 1))
        return u[0], _score(a * np.exp(d) * (-np.expm1(-theta * d)) ** (1 / theta))


class Frank(Multivariate):
    def log_density(self, x: Columns, *p: Array) -> Array:
        theta, u, v = _nonzero(p[0]), ndtr(x[0]), ndtr(x[1])
        tilt = np.exp(theta * (v - u) / 2)
        root = tilt * np.expm1(-theta * v) + np.expm1(-theta * (1 - v)) / tilt
        return np.log(-theta * np.expm1(-theta)) - 2 * np.log(abs(root))

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        theta = _nonzero(p[0])

        def below(side: int) -> Array:
            w, rest = ndtr(side * u[1]), ndtr(-side * u[1]) * np.exp(-theta * ndtr(side * u[0]))
            change = w * np.expm1(-theta) / (w + rest)
            exact = np.log((w * np.exp(-theta) + rest) / (w + rest))
            return -np.where(change > -0.5, np.log1p(change), exact) / theta

        return u[0], score_of(below(1), below(-1))


class Plackett(Multivariate):
    """It is symmetric about the centre, so each tail is worked as the lower one."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        # Reflecting one input inverts θ; above 1, no term below is negative.
        theta, other = np.maximum(p[0], 1 / p[0]), np.where(p[0] < 1, -x[1], x[1])
        one, two = ndtr(x[0]) * ndtr(-other), ndtr(-x[0]) * ndtr(other)
        apart, gap = (theta - 1) * (one + two), (theta - 1) * (one - two)
        return np.log(theta) + np.log1p(apart) - 1.5 * np.log1p(2 * apart + gap**2)

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        """The root of a quadratic, in whichever of its two forms has no cancellation."""
        theta, spread = p[0], ndtr(u[1]) * ndtr(-u[1])

        def below(side: int) -> Array:
            given, rest, tilt = ndtr(side * u[0]), ndtr(-side * u[0]), 1 - 2 * ndtr(side * u[1])
            c = 2 * spread * (given * theta**2 + rest) + theta * (1 - 2 * spread)
            d = abs(tilt) * np.sqrt(theta * (theta + 4 * spread * given * rest * (1 - theta) ** 2))
            small = 2 * spread * (rest + theta * given) ** 2 / (c + d)
            return np.where(tilt > 0, small, (c + d) / (2 * theta + 2 * spread * (theta - 1) ** 2))

        return u[0], score_of(below(1), below(-1))


@lru_cache(maxsize=256)
def _student_spline(nu: float) -> CubicSpline:
    return CubicSpline(_SCORES, np.arcsinh(Student().from_score(_SCORES, *np.array([nu, 0, 1]))))


def _student_values(scores: Array, nu: Array) -> Array:
    several = np.ptp(nu) > 0
    if (scores.shape[-1] if several else scores.size) < _SPLINED or (several and nu.shape[-1] > 1):
        return Student().from_score(scores, nu, 0 * nu, 1 + 0 * nu)
    scores = np.clip(scores, _SCORES[0], _SCORES[-1])
    if not several:
        return np.sinh(_student_spline(float(nu.flat[0]))(scores))
    rows = np.broadcast_to(scores, (len(nu), scores.shape[-1]))
    return np.sinh([_student_spline(degrees)(row) for degrees, row in zip(nu[:, 0].tolist(), rows)])


def _cholesky(correlations: Columns, size: int) -> Array:
    """Its entry [i, j] is shaped like a parameter."""
    lower = np.stack(np.broadcast_arrays(*correlations), axis=-1)
    matrices = np.zeros((*lower.shape[:-1], size, size)) + np.eye(size)
    matrices[(..., *np.tril_indices(size, -1))] = lower
    return np.moveaxis(np.linalg.cholesky(matrices), (-2, -1), (0, 1))


def _whitened(x: Columns, correlations: Columns) -> tuple[Array, Array]:
    """The sum of the squares without the correlations; and half the log-determinant of those."""
    factor = _cholesky(correlations, len(x))
    whitened: list[Array] = []
    for i, column in enumerate(x):
        whitened.append(
            (column - sum(factor[i, j] * w for j, w in enumerate(whitened))) / factor[i, i]
        )
    squares = reduce(np.add, (w * w for w in whitened))
    return squares, reduce(np.add, (np.log(factor[i, i]) for i in range(len(x))))


def _correlated(whitened: Columns, correlations: Columns) -> Columns:
    factor, size = _cholesky(correlations, len(whitened)), len(whitened)
    return [reduce(np.add, map(np.multiply, factor[i], whitened[: i + 1])) for i in range(size)]


class Gaussian(Multivariate):
    """The lower triangle of the correlations by rows. It serves among rival copulas."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        squares, log_root = _whitened(x, p)
        return (sum(z * z for z in x) - squares) / 2 - log_root

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        return _correlated(u, p)


def _log_student(t: Columns, nu: Array, correlations: Columns) -> Array:
    size, (squares, log_root) = len(t), _whitened(t, correlations)
    scale = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * nu)
    return scale - log_root - (nu + size) / 2 * np.log1p(squares / nu)


def _student_draws(u: Columns, nu: Array, correlations: Columns) -> Columns:
    """Given the earlier ones, each whitened value is Student's, with one more degree of freedom."""
    squares = nu
    whitened: list[Array] = []
    for i, normal_score in enumerate(u):
        whitened.append(_student_values(normal_score, nu + i) * np.sqrt(squares / (nu + i)))
        squares = squares + whitened[-1] ** 2
    return _correlated(whitened, correlations)


class StudentCopula(Multivariate):
    """ν, and the lower triangle of the correlations by rows."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        t, zero = [_student_values(scores, p[0]) for scores in x], np.zeros(1)
        return _log_student(t, p[0], p[1:]) - sum(
            Student().log_pdf(student_score, p[0], zero, zero + 1) for student_score in t
        )

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        draws, zero = _student_draws(u, p[0], p[1:]), np.zeros(1)
        return [u[0], *(Student().score(t, p[0], zero, zero + 1) for t in draws[1:])]


class StudentLaw(Multivariate):
    """ν, a location and a scale for each input, and the correlations. It acts on the inputs."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        end = 1 + 2 * len(x)
        t = [(column - mu) / sigma for column, mu, sigma in zip(x, p[1:end:2], p[2:end:2])]
        return _log_student(t, p[0], p[end:]) - sum(np.log(sigma) for sigma in p[2:end:2])

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        end = 1 + 2 * len(u)
        draws = _student_draws(u, p[0], p[end:])
        return [mu + sigma * t for t, mu, sigma in zip(draws, p[1:end:2], p[2:end:2])]


COPULAS = {
    "ClaytonCopula": Clayton(),
    "GumbelCopula": Gumbel(),
    "FrankCopula": Frank(),
    "PlackettCopula": Plackett(),
    "StudentCopula": StudentCopula(),
}


def copula_form(law: ot.Distribution) -> tuple[Multivariate, list[float]] | None:
    family = COPULAS.get(class_name(law))
    return None if family is None else (family, list(law.getParameter()))


def joint_form(law: ot.Distribution) -> tuple[Multivariate, list[float]] | None:
    return (StudentLaw(), list(law.getParameter())) if class_name(law) == "Student" else None


@lru_cache(maxsize=1)
def _frank() -> CubicSpline:
    """τ = 1 - 4 (1 - D(θ)) / θ, with Debye's function D by the dilogarithm."""
    theta = np.geomspace(0.02, 500, 300)
    rest = -np.expm1(-theta)
    debye = (np.pi**2 / 6 + theta * np.log(rest) - spence(rest)) / theta
    tau = 1 - 4 * (1 - debye) / theta
    return CubicSpline(np.arctanh(np.r_[-tau[::-1], 0, tau]), np.r_[-theta[::-1], 0, theta])


@lru_cache(maxsize=1)
def _plackett() -> CubicSpline:
    """τ is four times the mean of the copula's CDF under its own law, less 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    logs = np.linspace(0.2, 11, 55)
    theta, first, second = np.exp(logs)[:, None, None], nodes[:, None], nodes[None]
    with np.errstate(all="ignore"):
        u, v = map(ndtr, Plackett().from_normal([first, second], theta))
    linear = 1 + (theta - 1) * (u + v)
    root = np.sqrt(np.maximum(linear**2 - 4 * theta * (theta - 1) * u * v, 0))
    tau = 4 * (2 * theta * u * v / (linear + root)) @ weights @ weights / weights.sum() ** 2 - 1
    return CubicSpline(np.arctanh(np.r_[-tau[::-1], 0, tau]), np.r_[-logs[::-1], 0, logs])


def _elliptical(tau: Array) -> Array:
    return np.sin(np.pi / 2 * tau)


#: For each class, the least τ, and the parameter. That is its last, or a correlation.
FROM_TAU: dict[str, tuple[float, Callable[[Any], Any]]] = {
    "NormalCopula": (-1, _elliptical),
    "StudentCopula": (-1, _elliptical),
    "ClaytonCopula": (-1, lambda tau: 2 * tau / (1 - tau)),
    "GumbelCopula": (0, lambda tau: 1 / (1 - tau)),
    "FrankCopula": (-1, lambda tau: _frank()(np.arctanh(tau))),
    "PlackettCopula": (-1, lambda tau: np.exp(_plackett()(np.arctanh(tau)))),
}
_STRONGEST = 0.99


def from_tau(kind: str, tau: Any) -> Any:
    least, formula = FROM_TAU[kind]
    if np.min(tau) < (low := max(least, -_STRONGEST)) or np.max(tau) > _STRONGEST:
        raise ValueError(f"the tau of a {kind} must lie between {low:g} and {_STRONGEST:g}")
    return formula(tau)
