"""Vectorised copulas, the multivariate Student distribution, and parameters from Kendall's τ.

The formulas are those of Nelsen (2006), *An Introduction to Copulas*. They work on normal scores in
place of uniform values, so that both tails keep their digits. Points come as a list of arrays, one
for each input, against which the parameters `p` broadcast.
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
from .univariate.families import LARGEST_SCORE, Student, exp_minus, normal_score

Columns = Sequence[Array]

#: Number of points with the same ν from which Student's slow quantile is taken from a spline.
_MIN_POINTS_FOR_SPLINE = 200
#: The normal scores at the knots of that spline.
_SPLINE_SCORES = np.linspace(-16, 16, 321)
#: Number of Newton steps that invert the conditional CDF of the Gumbel copula.
_NEWTON_STEPS = 12
#: Largest absolute value of Kendall's τ.
_MAX_TAU = 0.99


@dataclass(frozen=True)
class Multivariate:
    """A family of copulas or of multivariate distributions."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        raise NotImplementedError

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        """The inverse of Rosenblatt's transform."""
        raise NotImplementedError


def _minus_log_cdf(scores: Array) -> Array:
    return np.maximum(-log_ndtr(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)), 1e-300)


def _score(minus_log_cdf: Array) -> Array:
    return normal_score(*exp_minus(minus_log_cdf))


def _nonzero(theta: Array) -> Array:
    """The formulas divide by θ, and tend to independence as it goes to 0."""
    return np.where(abs(theta) < 1e-9, 1e-9, theta)


class Clayton(Multivariate):
    def log_density(self, x: Columns, *p: Array) -> Array:
        theta = _nonzero(p[0])
        a, b = _minus_log_cdf(x[0]), _minus_log_cdf(x[1])
        high, low = theta * np.maximum(a, b), theta * np.minimum(a, b)
        rest = np.exp(low - high) * -np.expm1(-low)
        inside = np.log1p(theta) + (1 + theta) * (a + b) - (2 + 1 / theta) * (high + np.log1p(rest))
        return np.where(rest > -1, inside, -np.inf)

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        theta = _nonzero(p[0])
        a = _minus_log_cdf(u[0])
        rise = np.expm1(theta / (1 + theta) * _minus_log_cdf(u[1]))
        logs = np.where(
            theta > 0, np.logaddexp(0, theta * a + np.log(rise)), np.log1p(np.exp(theta * a) * rise)
        )
        return u[0], _score(logs / theta)


class Gumbel(Multivariate):
    def log_density(self, x: Columns, *p: Array) -> Array:
        theta = p[0]
        a, b = _minus_log_cdf(x[0]), _minus_log_cdf(x[1])
        log_a, log_b = np.log(a), np.log(b)
        log_both = np.logaddexp(theta * log_a, theta * log_b) / theta
        powers = (theta - 1) * (log_a + log_b) + (1 - 2 * theta) * log_both
        return a + b - np.exp(log_both) + powers + np.log(np.exp(log_both) + (theta - 1))

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        """Newton's steps fall from above to the root of a expm1(d) + (θ - 1) d = w."""
        theta = p[0]
        a, w = _minus_log_cdf(u[0]), _minus_log_cdf(u[1])
        d = np.minimum(np.log1p(w / a), w / (theta - 1))
        for _ in range(_NEWTON_STEPS):
            d = d - (a * np.expm1(d) + (theta - 1) * d - w) / (a * np.exp(d) + (theta - 1))
        return u[0], _score(a * np.exp(d) * (-np.expm1(-theta * d)) ** (1 / theta))


class Frank(Multivariate):
    def log_density(self, x: Columns, *p: Array) -> Array:
        theta = _nonzero(p[0])
        u, v = ndtr(x[0]), ndtr(x[1])
        tilt = np.exp(theta * (v - u) / 2)
        root = tilt * np.expm1(-theta * v) + np.expm1(-theta * (1 - v)) / tilt
        return np.log(-theta * np.expm1(-theta)) - 2 * np.log(abs(root))

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        theta = _nonzero(p[0])

        def below(side: int) -> Array:
            w = ndtr(side * u[1])
            rest = ndtr(-side * u[1]) * np.exp(-theta * ndtr(side * u[0]))
            change = w * np.expm1(-theta) / (w + rest)
            exact = np.log((w * np.exp(-theta) + rest) / (w + rest))
            return -np.where(change > -0.5, np.log1p(change), exact) / theta

        return u[0], normal_score(below(1), below(-1))


class Plackett(Multivariate):
    """It is symmetric about the centre, so each tail is worked as the lower one."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        # Reflecting one input inverts θ; above 1, no term below is negative.
        theta = np.maximum(p[0], 1 / p[0])
        other = np.where(p[0] < 1, -x[1], x[1])
        one, two = ndtr(x[0]) * ndtr(-other), ndtr(-x[0]) * ndtr(other)
        apart, gap = (theta - 1) * (one + two), (theta - 1) * (one - two)
        return np.log(theta) + np.log1p(apart) - 1.5 * np.log1p(2 * apart + gap**2)

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        """The root of a quadratic, in whichever of its two forms has no cancellation."""
        theta = p[0]
        spread = ndtr(u[1]) * ndtr(-u[1])

        def below(side: int) -> Array:
            given, rest = ndtr(side * u[0]), ndtr(-side * u[0])
            tilt = 1 - 2 * ndtr(side * u[1])
            c = 2 * spread * (given * theta**2 + rest) + theta * (1 - 2 * spread)
            d = abs(tilt) * np.sqrt(theta * (theta + 4 * spread * given * rest * (1 - theta) ** 2))
            small = 2 * spread * (rest + theta * given) ** 2 / (c + d)
            return np.where(tilt > 0, small, (c + d) / (2 * theta + 2 * spread * (theta - 1) ** 2))

        return u[0], normal_score(below(1), below(-1))


@lru_cache(maxsize=256)
def _student_spline(nu: float) -> CubicSpline:
    quantiles = Student().from_score(_SPLINE_SCORES, *np.array([nu, 0, 1]))
    return CubicSpline(_SPLINE_SCORES, np.arcsinh(quantiles))


def _student_quantile(scores: Array, nu: Array) -> Array:
    one_nu = not np.ptp(nu) > 0
    if one_nu:
        points_per_nu = scores.size
    elif nu.shape[-1] == 1:  # Each row has its own ν.
        points_per_nu = scores.shape[-1]
    else:
        points_per_nu = 1
    if points_per_nu < _MIN_POINTS_FOR_SPLINE:
        return Student().from_score(scores, nu, np.zeros_like(nu), np.ones_like(nu))
    scores = np.clip(scores, _SPLINE_SCORES[0], _SPLINE_SCORES[-1])
    if one_nu:
        return np.sinh(_student_spline(float(nu.flat[0]))(scores))
    rows = np.broadcast_to(scores, (len(nu), scores.shape[-1]))
    return np.sinh([_student_spline(degrees)(row) for degrees, row in zip(nu[:, 0].tolist(), rows)])


def _cholesky(correlations: Columns, size: int) -> Array:
    """The Cholesky factor of a correlation matrix. Each entry [i, j] is shaped like a parameter."""
    lower = np.stack(np.broadcast_arrays(*correlations), axis=-1)
    matrices = np.zeros((*lower.shape[:-1], size, size)) + np.eye(size)
    matrices[(..., *np.tril_indices(size, -1))] = lower
    return np.moveaxis(np.linalg.cholesky(matrices), (-2, -1), (0, 1))


def _mahalanobis(x: Columns, correlations: Columns) -> tuple[Array, Array]:
    """The squared Mahalanobis distance, and half the log-determinant of the correlations."""
    factor = _cholesky(correlations, len(x))
    whitened: list[Array] = []
    for i, column in enumerate(x):
        explained = sum(factor[i, j] * w for j, w in enumerate(whitened))
        whitened.append((column - explained) / factor[i, i])
    squares = reduce(np.add, (w * w for w in whitened))
    return squares, reduce(np.add, (np.log(factor[i, i]) for i in range(len(x))))


def _correlated(whitened: Columns, correlations: Columns) -> Columns:
    size = len(whitened)
    factor = _cholesky(correlations, size)
    return [reduce(np.add, map(np.multiply, factor[i], whitened[: i + 1])) for i in range(size)]


class Gaussian(Multivariate):
    """The normal copula, for use among rival copulas; p = the lower triangle, by rows."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        squares, half_log_det = _mahalanobis(x, p)
        return (sum(z * z for z in x) - squares) / 2 - half_log_det

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        return _correlated(u, p)


def _log_student(t: Columns, nu: Array, correlations: Columns) -> Array:
    size = len(t)
    squares, half_log_det = _mahalanobis(t, correlations)
    scale = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * nu)
    return scale - half_log_det - (nu + size) / 2 * np.log1p(squares / nu)


def _student_draws(u: Columns, nu: Array, correlations: Columns) -> Columns:
    """Given the earlier ones, each whitened value is Student's, with one more degree of freedom."""
    squares = nu
    whitened: list[Array] = []
    for i, z in enumerate(u):
        whitened.append(_student_quantile(z, nu + i) * np.sqrt(squares / (nu + i)))
        squares = squares + whitened[-1] ** 2
    return _correlated(whitened, correlations)


class StudentCopula(Multivariate):
    """p = ν, and the lower triangle of the correlations by rows."""

    def log_density(self, x: Columns, *p: Array) -> Array:
        t = [_student_quantile(scores, p[0]) for scores in x]
        marginals = sum(Student().log_pdf(column, p[0], np.zeros(1), np.ones(1)) for column in t)
        return _log_student(t, p[0], p[1:]) - marginals

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        draws = _student_draws(u, p[0], p[1:])
        return [u[0], *(Student().score(t, p[0], np.zeros(1), np.ones(1)) for t in draws[1:])]


class MultivariateStudent(Multivariate):
    """p = ν, a location and a scale for each input, and the correlations.

    It is no copula, so its points are inputs and not scores.
    """

    def log_density(self, x: Columns, *p: Array) -> Array:
        end = 1 + 2 * len(x)
        t = [(column - mu) / sigma for column, mu, sigma in zip(x, p[1:end:2], p[2:end:2])]
        return _log_student(t, p[0], p[end:]) - sum(np.log(sigma) for sigma in p[2:end:2])

    def from_normal(self, u: Columns, *p: Array) -> Columns:
        end = 1 + 2 * len(u)
        draws = _student_draws(u, p[0], p[end:])
        return [mu + sigma * t for t, mu, sigma in zip(draws, p[1:end:2], p[2:end:2])]


#: The family of each OpenTURNS class. The normal copula has a group of its own, `NormalCoupled`.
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
    return (
        (MultivariateStudent(), list(law.getParameter())) if class_name(law) == "Student" else None
    )


@lru_cache(maxsize=1)
def _frank_from_tau() -> CubicSpline:
    """τ = 1 - 4 (1 - D(θ)) / θ, with Debye's function D by the dilogarithm."""
    theta = np.geomspace(0.02, 500, 300)
    rest = -np.expm1(-theta)
    debye = (np.pi**2 / 6 + theta * np.log(rest) - spence(rest)) / theta
    tau = 1 - 4 * (1 - debye) / theta
    return CubicSpline(np.arctanh(np.r_[-tau[::-1], 0, tau]), np.r_[-theta[::-1], 0, theta])


@lru_cache(maxsize=1)
def _log_plackett_from_tau() -> CubicSpline:
    """τ is four times the mean of the copula's CDF under the copula itself, less 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    logs = np.linspace(0.2, 11, 55)
    theta = np.exp(logs)[:, None, None]
    with np.errstate(all="ignore"):
        u, v = map(ndtr, Plackett().from_normal([nodes[:, None], nodes[None]], theta))
    linear = 1 + (theta - 1) * (u + v)
    root = np.sqrt(np.maximum(linear**2 - 4 * theta * (theta - 1) * u * v, 0))
    tau = 4 * (2 * theta * u * v / (linear + root)) @ weights @ weights / weights.sum() ** 2 - 1
    return CubicSpline(np.arctanh(np.r_[-tau[::-1], 0, tau]), np.r_[-logs[::-1], 0, logs])


def _elliptical(tau: Array) -> Array:
    return np.sin(np.pi / 2 * tau)


#: For each class, the least τ, and what gives its last parameter, or a correlation, from τ.
FROM_TAU: dict[str, tuple[float, Callable[[Any], Any]]] = {
    "NormalCopula": (-_MAX_TAU, _elliptical),
    "StudentCopula": (-_MAX_TAU, _elliptical),
    "ClaytonCopula": (-_MAX_TAU, lambda tau: 2 * tau / (1 - tau)),
    "GumbelCopula": (0, lambda tau: 1 / (1 - tau)),
    "FrankCopula": (-_MAX_TAU, lambda tau: _frank_from_tau()(np.arctanh(tau))),
    "PlackettCopula": (-_MAX_TAU, lambda tau: np.exp(_log_plackett_from_tau()(np.arctanh(tau)))),
}


def from_tau(kind: str, tau: Any) -> Any:
    """The parameter at which a copula of the class `kind` has this Kendall's τ."""
    low, formula = FROM_TAU[kind]
    if np.min(tau) < low or np.max(tau) > _MAX_TAU:
        raise ValueError(f"the tau of a {kind} must lie between {low:g} and {_MAX_TAU:g}")
    return formula(tau)
