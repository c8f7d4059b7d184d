"""The error that a surrogate leaves in a failure probability."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .._arrays import resample
from .._typing import Array
from ..densities.doubt import REALISATIONS
from ..kriging.surrogate import Surrogate

#: Only points within so many deviations of the boundary count as uncertain. Far from it, small
#: chances of a wrong sign at likely inputs could add up to more than Pf, and no process is that
#: well calibrated.
BAND = 2.5
#: Learning stops when the error happens to be small, and a surrogate's errors have heavy tails. On
#: generated problems, intervals cover if they take the error so many times.
_AT_THE_STOP = 1.3


def normal_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return rng.standard_normal((count, len(root))) @ root


def failure_chances(scores: Array) -> Array:
    """Of points whose predictions lie so many deviations on the safe side."""
    return np.where(abs(scores) < BAND, ndtr(-scores), scores <= 0)


class SurrogateError:
    """For weighted points `x`, with a row of `weights` for each probability.

    A point whose prediction lies z deviations from the threshold fails with the chance Φ(-z). To
    first order, an error of ε deviations changes its indicator by φ(z) ε.

    Attributes
    ----------
    probabilities, errors
        Each probability, and its relative standard error.
    deviations
        The part of that error which `paths` have, as a probability. The rest is a share of what
        `shifted` adds.
    """

    def __init__(
        self, surrogate: Surrogate, x: Array, weights: Array, predictions: tuple[Array, ...]
    ) -> None:
        self.surrogate = surrogate
        self._owners, self._means, self._sigmas = predictions
        self.scores = scores = self._means / self._sigmas
        self.probabilities = weights @ failure_chances(scores)
        self.shares = weights / np.maximum(self.probabilities, 1e-300)[:, None]
        self._densities = np.exp(-0.5 * scores.clip(-9, 9) ** 2) / 2.4 * (abs(scores) < BAND)
        self.errors = self.deviations = self._gains = np.zeros(len(weights))
        pulls = self.shares * self._densities
        if not (total := pulls.sum(axis=0)).any():
            return
        self._rows, counts = resample(total, np.random.default_rng(0))
        self._factors = counts * total.sum() / total[self._rows]
        pulls = pulls[:, self._rows] * self._factors
        self._correlations = surrogate.correlations(x[self._rows], self._owners[self._rows])
        spreads = np.sqrt(np.maximum(((pulls @ self._correlations) * pulls).sum(axis=1), 0))
        self.deviations = spreads * self.probabilities
        # An error that all points share raises the mean of Pf, but not its median.
        medians = (1 + spreads**2) ** -0.5
        plain = self.shares @ (scores <= 0)
        gains = (medians - plain) * (self.probabilities > 0)
        # A blurred boundary gains less than twice what is uncertain on its failed side. Any more
        # comes from where no call has been, and only counts as error.
        uncertain = self.shares @ ((scores <= 0) * ndtr(scores))
        self._gains = np.where(plain > 0.01, np.minimum(gains, 2 * uncertain), gains)
        kept = plain + self._gains
        withheld = np.log1p((gains - self._gains) / np.maximum(kept, 1e-300))
        self.errors = _AT_THE_STOP * np.hypot(spreads, abs(self._gains) / 3 + withheld / 2)
        self.probabilities = self.probabilities * kept

    def shifted(self, stress: Array) -> Surrogate:
        """The true boundary is rougher than that of the mean, which mostly adds to Pf. This moves
        each column in step with its deviation, until it gives the `probabilities` on average."""
        weights, gain = stress @ self.shares, stress @ self._gains
        if abs(gain) <= 0.005 * stress.sum():
            return self.surrogate
        likely = weights * failure_chances(self.scores) + 1e-300
        totals = np.bincount(self._owners, likely) + 1e-300
        sigmas = np.exp(np.bincount(self._owners, likely * np.log(self._sigmas)) / totals)
        order = np.argsort(levels := self._means / sigmas[self._owners])
        wanted = weights @ (self.scores <= 0) + gain
        level = np.clip(np.interp(wanted, np.cumsum(weights[order]), levels[order]), -1, BAND)
        columns = np.flatnonzero(totals > 1e-6)
        shifts = zip(self.surrogate.columns[columns].tolist(), level * sigmas[columns])
        return replace(self.surrogate, shifts=dict(shifts))

    def risks(self, stress: Array) -> Array:
        """What a call at each point might remove, if each probability counts with its `stress`."""
        # A surrogate that is sure of every point is still tried at those it is least sure of.
        width = max(float(np.quantile(abs(self.scores), 0.03)), 1.0)
        near = ndtr(-abs(self.scores) / width) * (abs(self.scores) < BAND * width)
        return stress @ self.shares * near

    def paths(self, rng: np.random.Generator) -> tuple[Array, Array, Array] | None:
        """Rows of uncertain points, a factor on the weight of each, and how each of some random
        errors of the surrogate changes their indicators."""
        if not self.deviations.any():
            return None
        changes = normal_draws(self._correlations, REALISATIONS, rng) * self._densities[self._rows]
        return self._rows, self._factors, changes
