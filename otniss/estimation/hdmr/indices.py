"""Sensitivity indices from variances, with jackknife intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..quantity import student
from .total_variances import Totals


class Indices(NamedTuple):
    value: Array
    low: Array
    high: Array


def _jackknife(estimates: Array) -> Array:
    return estimates[..., 1:].std(axis=-1) * np.sqrt(estimates.shape[-1] - 2)


def _lean(estimates: Array, quantile: float) -> Array:
    """Johnson's shift of a Student interval, for pools of which a few pull far one way."""
    pulls = estimates[..., 1:].mean(axis=-1, keepdims=True) - estimates[..., 1:]
    skewness = ((pulls / (pulls.std(axis=-1, keepdims=True) + 1e-300)) ** 3).mean(axis=-1)
    return _jackknife(estimates) * skewness * (2 * quantile**2 + 1) / (6 * pulls.shape[-1] ** 0.5)


def is_resolved(totals: Totals) -> bool:
    """Whether Q varies over θ by more than its noise; if not, shares of that mean nothing."""
    whole = totals.whole
    return bool(whole.min() > 0 and np.hypot(_jackknife(whole), totals.whole_error) < whole[0])


def shares(variances: Array, totals: Totals, level: float, error: Array | float = 0.0) -> Indices:
    """`variances` over the full variance; `error` is their own error of integration."""
    whole = totals.whole
    if not is_resolved(totals):
        value = variances[..., 0] / whole[0] if whole[0] > 0 else np.zeros(variances.shape[:-1])
        return Indices(np.clip(value, 0, 1), np.zeros_like(value), np.ones_like(value))
    ratios = variances / whole
    value = ratios[..., 0]
    integration = np.hypot(error, value * totals.whole_error) / whole[0]
    quantile = student(level, len(whole) - 2)
    margin = quantile * np.hypot(_jackknife(ratios), integration)
    # An estimate free of bias can fall below zero; the interval then keeps its width above it.
    inside = np.clip(value, 0, 1)
    # A small share is the square of a noisy effect, so its error is skewed away from 0; and so is
    # the error of a share near 1, away from 1.
    skew = (1 - 2 * inside) * margin**2 / np.maximum(4 * inside * (1 - inside), margin + 1e-300)
    lean = _lean(ratios, quantile)
    down, up = np.maximum([-skew, skew], 0) + np.maximum([-lean, lean], 0)
    return Indices(inside, *np.clip([inside - margin - down, inside + margin + up], 0, 1))
