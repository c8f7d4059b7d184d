"""The generalised extreme value and Pareto laws, smooth through ξ = 0."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from .base import Family, Tails, minus_log


def _shape(xi: Array) -> Array:
    """So small a shape is zero to every digit, and still divides."""
    return np.where(abs(xi) < 1e-100, 1e-100, xi)


def _reduced(y: Array, xi: Array) -> Array:
    """log(1 + ξ y) / ξ: the Gumbel or the exponential variable. Infinite outside the support."""
    return np.log1p(np.maximum(_shape(xi) * y, -1)) / _shape(xi)


def _expanded(reduced: Array, xi: Array) -> Array:
    y = np.expm1(_shape(xi) * reduced) / _shape(xi)
    return np.where(np.isinf(reduced) & (abs(xi) < 1e-100), reduced, y)


class ExtremeValue(Family):
    """(μ, σ, ξ)."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        t = _reduced((x - p[0]) / p[1], p[2])
        return np.where(np.isfinite(t), -(1 + p[2]) * t - np.exp(-t) - np.log(p[1]), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        hazard = np.exp(-_reduced((x - p[0]) / p[1], p[2]))
        return np.exp(-hazard), -np.expm1(-hazard)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[0] + p[1] * _expanded(-np.log(minus_log(below, above)), p[2])


class GeneralizedPareto(Family):
    """(σ, ξ, u)."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        t = _reduced((x - p[2]) / p[0], p[1])
        return np.where((x >= p[2]) & np.isfinite(t), -(1 + p[1]) * t - np.log(p[0]), -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        t = _reduced(np.maximum(x - p[2], 0) / p[0], p[1])
        return -np.expm1(-t), np.exp(-t)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[2] + p[0] * _expanded(minus_log(above, below), p[1])


class Frechet(Family):
    """(β, α, γ)."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        beta, alpha, gamma = p
        y = np.log(x - gamma) - np.log(beta)
        inside = np.log(alpha / beta) - (alpha + 1) * y - np.exp(-alpha * y)
        return np.where(x > gamma, inside, -np.inf)

    def tails(self, x: Array, *p: Array) -> Tails:
        hazard = (np.maximum(x - p[2], 0) / p[0]) ** -p[1]
        return np.exp(-hazard), -np.expm1(-hazard)

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        return p[2] + p[0] * abs(minus_log(below, above)) ** (-1 / p[1])
