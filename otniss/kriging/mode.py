"""One of the modes behind an output: its own calls give it values, and all others a bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import erfcx, gammaln, stdtr

from .._typing import Array
from .features import Features
from .fit import Fit
from .fitting import Fitter
from .kernels import NUGGET
from .process import Process


class Forecast:
    """What the fit of one output expects of each call, without that call.

    `errors` are in deviations, and `above` is the log-chance of a higher value. `closeness` and
    `hazards` are the log-density of the value, given that the mode is no lower: in the scaled
    margin, and in the model's units.
    """

    def __init__(self, fit: Fit, x: Array, values: Array) -> None:
        self.mean, self.sigma = (table[:, 0] for table in fit.forecast(x))
        self.errors = np.clip((fit.warps(values) - self.mean) / self.sigma, -1e30, 1e30)
        # Student's heavy tails keep one stray call from deciding a comparison.
        freedom = np.clip(fit.process.freedom - 1, 1, 5)
        front = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * np.log(freedom * np.pi)
        density = front - (freedom + 1) / 2 * np.log1p(self.errors**2 / freedom)
        self.above = np.log(stdtr(freedom, -self.errors))
        self.closeness = density - np.log(self.sigma) - self.above
        self.hazards = self.closeness + fit.warps.log_slopes(values)


def steepness(z: Array, values: Array) -> float:
    """Of the plane that fits them best."""
    return float(np.linalg.norm(np.linalg.lstsq(z - z.mean(axis=0), values, rcond=1e-9)[0]))


def _given(prior: Process, z: Array, values: Array, variances: Array) -> Process:
    x, y = np.vstack([prior.x, z]), np.r_[prior.y, values[:, None]]
    noise = np.r_[np.zeros(len(prior.x)), variances / prior.amplitude**2]
    process = Process(x, y, prior.kernel, prior.amplitude, noise)
    process.known = np.arange(len(x)) < len(prior.x)
    return process


def _lifts(covariance: Array, rises: Array) -> Array:
    """The weight of each point's covariance in the likeliest path that rises at least so much."""
    if not len(rises):
        return rises
    variances, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(variances, 0) + 1e-4 * abs(variances).mean() + NUGGET)
    return np.asarray(nnls((axes * roots).T, rises @ axes / roots, maxiter=100 * len(rises))[0])


def _above(prior: Process, z: Array, low: Array) -> Process:
    """Given that it is no less than `low` at `z`. If it has undercut that, it was too sure.

    Its mean is the likeliest path that rises as each bound alone would make it, but not far beyond
    that bound. The mean of all paths would swing widely where the mode is unsure, and fail where
    nothing does.

    A Gaussian keeps a chance of failure at a call that was safe, which swamps a rare event. So
    where the mean lies well on the safe side, it is believed until that chance is gone.
    """
    expected, sigma = (table[:, 0] for table in prior.predict(z))
    excess = max(((low - expected) / sigma).max(initial=0) / 2, 1)
    prior = prior.through(prior.y)
    prior.amplitude = excess * prior.amplitude
    variance, sigma = prior.amplitude[0] ** 2, excess * sigma
    gaps = (low - expected) / sigma
    rows = np.argsort(-gaps)[: min((gaps > -2).sum(), 150)]
    places, variances = z[rows], sigma[rows] ** 2 / 2
    rises = sigma[rows] * np.sqrt(2 / np.pi) / erfcx(gaps[rows] / np.sqrt(2))
    covariance = prior.posterior(places)
    weights = _lifts(covariance, np.minimum(rises, (low - expected)[rows] + 0.2))
    # Such noisy values give that path, and leave about the variance that a bound does.
    values = expected[rows] + (covariance + np.diag(variances / variance)) @ weights
    process = _given(prior, places, values, variances)
    mean, sigma = (table[:, 0] for table in process.predict(z))
    if not (rows := (low > 0) & (mean > 0.15) & (mean < 5 * sigma)).any():
        return process
    z, mean, covariance = z[rows], mean[rows], variance * process.posterior(z[rows])
    while (doubts := np.diag(covariance) / mean**2).max() > 5.0**-2:
        row = np.argmax(doubts)
        column, own = covariance[row], (mean[row] / 5) ** 2
        covariance = covariance - np.outer(column, column) / (column[row] + own)
        places, values = np.vstack([places, z[row]]), np.r_[values, mean[row]]
        variances = np.r_[variances, own]
    return _given(prior, places, values, variances)


class Mode:
    """`rows` are its calls, and `seed` those that it keeps whatever they say. `fit` rests on the
    rows alone, and `forecast` is what that expects of every call."""

    forecast: Forecast

    def __init__(
        self, features: Features, zero: Array, x: Array, values: Array, rows: Array, seed: Array
    ) -> None:
        self.rows, self.seed = rows, seed
        # Its scaled margin changes by 1 over four deviations of the inputs, whatever its units.
        size = 4 * steepness(features.scaled(x[rows]), values[rows])
        self.fitter = Fitter(features, zero, size=size)
        self.fit = self.fitter.fit(x[rows], values[rows, None])

    def adopt(self, x: Array, values: Array, rows: Array) -> None:
        self.rows, self.fit = rows, self.fitter.sketch(x[rows], values[rows, None])

    def of_others(self, table: Array) -> Array:
        return np.delete(table, self.rows, axis=0)

    def bounded(self, x: Array, values: Array) -> Fit:
        """Its fit, given all the calls."""
        z, low = self.fit.features(self.of_others(x)), self.fit.warps(self.of_others(values))
        return replace(self.fit, process=_above(self.fit.process, z, low))
