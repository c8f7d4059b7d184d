"""Conditioning a Gaussian vector on lying in intervals.

Expectation propagation replaces each interval by a noisy value, its *site*, that gives the right
mean and variance. But a Gaussian keeps some chance of the wrong sign at the very points whose
sign is known, which swamps a rare event. So where signs are all that is known, the sites only
guide a Gibbs sampler of the true law.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import log_ndtr, ndtr, ndtri

from .._typing import Array

#: The variance, in the scaled output, within which an interval may be missed.
BLUR = 1e-8
_SWEEPS, _DRAWS = 3, 32


class Sites(NamedTuple):
    """`rows` are the intervals that say something; `evidence` is the log-probability of all."""

    rows: Array
    values: Array
    variances: Array
    evidence: float


def _truncated(low: float, high: float) -> tuple[float, float, float]:
    """The log-mass, the mean and the variance of a standard normal law between two ends."""
    if low > -high:
        log_mass, mean, variance = _truncated(-high, -low)
        return log_mass, -mean, variance
    if high < -30:  # So far out, the law is an exponential one at the near end.
        return -0.5 * high * high, high + 1 / high, 1 / (high * high)
    near, far = float(log_ndtr(high)), float(log_ndtr(low))
    log_mass = near + math.log(max(-math.expm1(far - near), 1e-300))
    mean, square = 0.0, 1.0
    for sign, end in ((1, low), (-1, high)):
        if math.isfinite(end):
            density = sign * math.exp(-0.5 * end * end - log_mass) / math.sqrt(2 * math.pi)
            mean, square = mean + density, square + end * density
    return log_mass, mean, min(max(square - mean * mean, 1e-9), 1.0)


def sites(mean: Array, covariance: Array, low: Array, high: Array, blur: float) -> Sites:
    """`blur` is the variance of a slight noise, without which near points could clash."""
    mean, covariance = mean.copy(), np.array(covariance, order="F")
    precisions, pulls, evidence = np.zeros(len(mean)), np.zeros(len(mean)), 0.0
    for sweep in range(_SWEEPS):
        for i in range(len(mean)):
            variance = covariance[i, i]
            if variance <= 0 or variance * precisions[i] >= 1:
                continue  # Rounding has left nothing to learn here.
            others = 1 / (1 / variance - precisions[i])
            centre, spread = others * (mean[i] / variance - pulls[i]), math.sqrt(others + blur)
            log_mass, shift, kept = _truncated(
                (low[i] - centre) / spread, (high[i] - centre) / spread
            )
            evidence += 0 if sweep else log_mass
            taken = (1 - kept) / spread**2
            precision = taken / (1 - others * taken)
            pull = centre * precision + shift / spread * (1 + others * precision)
            change, column = precision - precisions[i], covariance[:, i].copy()
            gain = 1 / (1 + change * variance)
            mean += column * (gain * (pull - pulls[i] - change * mean[i]))
            covariance = dger(-change * gain, column, column, a=covariance, overwrite_a=True)
            precisions[i], pulls[i] = precision, pull
    # A site that takes next to nothing from the variance says nothing.
    rows = np.flatnonzero(precisions * np.maximum(np.diag(covariance), blur) > 1e-6)
    return Sites(rows, pulls[rows] / precisions[rows], 1 / precisions[rows], evidence)


def draws(
    mean: Array, covariance: Array, low: Array, high: Array, blur: float, found: Sites
) -> Array:
    """Vectors within the intervals, a column each.

    The sampler moves along the axes that are independent both before and under the sites.
    """
    variances, axes = np.linalg.eigh(covariance)
    axes = axes * np.sqrt(np.maximum(variances, 0) + blur)
    seen = axes[found.rows] / np.sqrt(found.variances[:, None])
    gains, turn = np.linalg.eigh(seen.T @ seen)
    residual = (found.values - mean[found.rows]) / np.sqrt(found.variances)
    axes, start = axes @ turn, (residual @ seen @ turn) / (1 + np.maximum(gains, 0))
    values, rng = np.repeat((mean + axes @ start)[:, None], _DRAWS, 1), np.random.default_rng(0)
    scores = np.repeat(start[:, None], _DRAWS, 1)
    for j in np.concatenate([rng.permutation(len(mean)) for _ in range(_SWEEPS + 1)]):
        axis = np.where(axes[:, j] == 0, 1e-300, axes[:, j])
        behind, ahead = (
            (ends[:, None] - values) * (1 / axis)[:, None]
            for ends in (np.where(axis > 0, low, high), np.where(axis > 0, high, low))
        )
        # A start that is slightly outside may stay, but not go further.
        a, b = (
            scores[j] + np.minimum(behind.max(axis=0), 0),
            scores[j] + np.maximum(ahead.min(axis=0), 0),
        )
        side = np.where(a > -b, -1.0, 1.0)
        near, far = ndtr(side * a), ndtr(side * b)
        moved = np.clip(
            side * ndtri(np.clip(near + rng.random(_DRAWS) * (far - near), 1e-300, 1 - 1e-16)), a, b
        )
        values += np.outer(axes[:, j], moved - scores[j])
        scores[j] = moved
    return np.clip(values, low[:, None], high[:, None])
