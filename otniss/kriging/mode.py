"""One of the modes behind an output: its own calls give it values, and all others a bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, stdtr

from .._typing import Array
from .censoring import BLUR, sites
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


def _above(prior: Process, z: Array, low: Array) -> Process:
    """Given that it is no less than `low` at `z`. If it has undercut that, it was too sure."""
    mean, sigma = (table[:, 0] for table in prior.predict(z))
    excess = max(((low - mean) / sigma).max(initial=0) / 2, 1)
    amplitude, gaps = excess * float(prior.amplitude[0]), (mean - low) / (excess * sigma)
    rows = np.argsort(gaps)[: min((gaps < 2).sum(), 40)]
    if not len(rows):
        return prior
    covariance, blur = amplitude**2 * prior.posterior(z[rows]), NUGGET * amplitude**2 + BLUR
    found = sites(mean[rows], covariance, low[rows], np.full(len(rows), np.inf), blur)
    x, y = np.vstack([prior.x, z[rows][found.rows]]), np.r_[prior.y, found.values[:, None]]
    noise = np.r_[np.zeros(len(prior.x)), found.variances / amplitude**2]
    process = Process(x, y, prior.kernel, np.array([amplitude]), noise)
    process.known = np.arange(len(x)) < len(prior.x)
    return process


class Mode:
    """`rows` are its calls, and `seed` those that it keeps whatever they say. `fit` rests on the
    rows alone, and `forecast` is what that expects of every call."""

    forecast: Forecast

    def __init__(
        self, features: Features, zero: Array, x: Array, values: Array, rows: Array, seed: Array
    ) -> None:
        self.rows, self.seed, z = rows, seed, features.scaled(x[rows])
        slopes = np.linalg.lstsq(z - z.mean(axis=0), values[rows], rcond=1e-9)[0]
        # Its scaled margin changes by 1 over four deviations of the inputs, whatever its units.
        self.fitter = Fitter(features, zero, size=4 * float(np.linalg.norm(slopes)))
        self.fit = self.fitter.fit(x[rows], values[rows, None])

    def adopt(self, x: Array, values: Array, rows: Array) -> None:
        self.rows, self.fit = rows, self.fitter.sketch(x[rows], values[rows, None])

    def of_others(self, table: Array) -> Array:
        return np.delete(table, self.rows, axis=0)

    def bounded(self, x: Array, values: Array) -> Fit:
        """Its fit, given all the calls."""
        z, low = self.fit.features(self.of_others(x)), self.fit.warps(self.of_others(values))
        return replace(self.fit, process=_above(self.fit.process, z, low))
