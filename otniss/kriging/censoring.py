"""Conditions a Gaussian vector on lying in intervals, for calls that only give a sign.

Expectation propagation (Rasmussen and Williams, *Gaussian processes for machine learning*, section
3.6) replaces each interval by a noisy value, its *site*, that gives the right mean and variance.
But a Gaussian keeps some probability of the wrong sign at the very points whose sign is known,
which swamps a rare event. So the sites only guide a Gibbs sampler of the truncated distribution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import log_ndtr, ndtr, ndtri

from .._arrays import Array

#: Passes of expectation propagation over all intervals.
_PROPAGATION_SWEEPS = 3
#: Passes of the Gibbs sampler over all axes.
_GIBBS_SWEEPS = 4
#: Number of Gibbs chains, each of which gives one draw.
_DRAWS = 32


class Sites(NamedTuple):
    """`rows` are the intervals that say something; `evidence` is the log-probability of all."""

    rows: Array
    values: Array
    variances: Array
    evidence: float


def _truncated_moments(low: float, high: float) -> tuple[float, float, float]:
    """The log-mass, the mean and the variance of a standard normal variable between two ends."""
    if low > -high:
        log_mass, mean, variance = _truncated_moments(-high, -low)
        return log_mass, -mean, variance
    if high < -30:  # So far out, the distribution is an exponential one at the near end.
        return -0.5 * high * high, high + 1 / high, 1 / (high * high)
    near, far = float(log_ndtr(high)), float(log_ndtr(low))
    log_mass = near + math.log(max(-math.expm1(far - near), 1e-300))
    mean, square = 0.0, 1.0
    for sign, end in ((1, low), (-1, high)):
        if math.isfinite(end):
            density = sign * math.exp(-0.5 * end * end - log_mass) / math.sqrt(2 * math.pi)
            mean += density
            square += end * density
    return log_mass, mean, min(max(square - mean * mean, 1e-9), 1.0)


class TruncatedNormal(NamedTuple):
    """A normal vector, given that it lies between `low` and `high`.

    `jitter` is the variance of a slight noise, without which near points could clash.
    """

    mean: Array
    covariance: Array
    low: Array
    high: Array
    jitter: float

    def sites(self) -> Sites:
        """The approximation by expectation propagation."""
        mean = self.mean.copy()
        covariance = np.array(self.covariance, order="F")
        # The natural parameters of each site: its precision, and that times its value.
        precisions, naturals = np.zeros((2, len(mean)))
        evidence = 0.0
        for sweep in range(_PROPAGATION_SWEEPS):
            for i in range(len(mean)):
                variance = covariance[i, i]
                if variance <= 0 or variance * precisions[i] >= 1:
                    continue  # Rounding has left nothing to learn here.
                # The cavity distribution is that given all other sites.
                cavity_variance = 1 / (1 / variance - precisions[i])
                cavity_mean = cavity_variance * (mean[i] / variance - naturals[i])
                std = math.sqrt(cavity_variance + self.jitter)
                log_mass, shift, kept = _truncated_moments(
                    (self.low[i] - cavity_mean) / std, (self.high[i] - cavity_mean) / std
                )
                if sweep == 0:
                    evidence += log_mass
                removed = (1 - kept) / std**2
                precision = removed / (1 - cavity_variance * removed)
                natural = cavity_mean * precision + shift / std * (1 + cavity_variance * precision)
                change = precision - precisions[i]
                gain = 1 / (1 + change * variance)
                column = covariance[:, i].copy()
                mean += column * (gain * (natural - naturals[i] - change * mean[i]))
                covariance = dger(-change * gain, column, column, a=covariance, overwrite_a=True)
                precisions[i], naturals[i] = precision, natural
        # A site that takes next to nothing from the variance says nothing.
        rows = np.flatnonzero(precisions * np.maximum(np.diag(covariance), self.jitter) > 1e-6)
        return Sites(rows, naturals[rows] / precisions[rows], 1 / precisions[rows], evidence)

    def draws(self, sites: Sites) -> Array:
        """Vectors within the intervals, a column each, by Gibbs sampling from the sites' mean.

        The sampler moves along the axes that are independent both before and under the sites.
        """
        mean, covariance, low, high, jitter = self
        variances, axes = np.linalg.eigh(covariance)
        axes = axes * np.sqrt(np.maximum(variances, 0) + jitter)
        observed = axes[sites.rows] / np.sqrt(sites.variances[:, None])
        gains, rotation = np.linalg.eigh(observed.T @ observed)
        residual = (sites.values - mean[sites.rows]) / np.sqrt(sites.variances)
        axes = axes @ rotation
        start = (residual @ observed @ rotation) / (1 + np.maximum(gains, 0))
        values = np.repeat((mean + axes @ start)[:, None], _DRAWS, 1)
        scores = np.repeat(start[:, None], _DRAWS, 1)
        rng = np.random.default_rng(0)
        for j in np.concatenate([rng.permutation(len(mean)) for _ in range(_GIBBS_SWEEPS)]):
            axis = np.where(axes[:, j] == 0, 1e-300, axes[:, j])
            behind = (np.where(axis > 0, low, high)[:, None] - values) * (1 / axis)[:, None]
            ahead = (np.where(axis > 0, high, low)[:, None] - values) * (1 / axis)[:, None]
            # A start that is slightly outside may stay, but not go further.
            least = scores[j] + np.minimum(behind.max(axis=0), 0)
            most = scores[j] + np.maximum(ahead.min(axis=0), 0)
            # The inverse CDF is only precise in the lower tail.
            side = np.where(least > -most, -1.0, 1.0)
            near, far = ndtr(side * least), ndtr(side * most)
            levels = np.clip(near + rng.random(_DRAWS) * (far - near), 1e-300, 1 - 1e-16)
            moved = np.clip(side * ndtri(levels), least, most)
            values += np.outer(axes[:, j], moved - scores[j])
            scores[j] = moved
        return np.clip(values, low[:, None], high[:, None])
