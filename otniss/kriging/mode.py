"""One of the modes behind an output: its own calls give it values, and all others a bound."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from .._typing import Array
from .censoring import sites
from .fitting import Fitter
from .forecast import Forecast
from .process import NUGGET, Process
from .scaling import InputScaling
from .signs import BLUR
from .surrogate import Surrogate

#: A mode's scaled margin changes by 1 over so many deviations of the inputs, whatever its units.
_UNIT = 4.0
#: So many deviations of a prediction part the mode from a bound; and from failure, at a safe call.
_CLEAR, _SURE = 2.0, 6.0


def _given(prior: Process, z: Array, values: Array, variances: Array) -> Process:
    x, y = np.vstack([prior.x, z]), np.r_[prior.y, values]
    noise = np.r_[np.zeros(len(prior.x)), variances / prior.amplitude**2]
    process = Process(x, y, prior.covariance, prior.basis, prior.amplitude, noise)
    process.known = np.arange(len(x)) < len(prior.x)
    return process


def _above(process: Process, z: Array, low: Array) -> Process:
    """Given that it is no less than `low` at `z`. If it has undercut that, it was too sure.

    A Gaussian keeps a chance of failure at a call that was safe, which swamps a rare event. So
    where the mean lies well on the safe side, it is believed until that chance is gone.
    """
    (mean, sigma), prior = process.predict(z), copy.copy(process)
    prior.amplitude *= (excess := max(((low - mean) / sigma).max(initial=0) / _CLEAR, 1))
    process, places, values, variances = prior, z[:0], low[:0], low[:0]
    if (rows := mean - _CLEAR * excess * sigma < low).any():
        blur, high = NUGGET * prior.amplitude**2 + BLUR, np.full(rows.sum(), np.inf)
        found = sites(mean[rows], prior.posterior_covariance(z[rows]), low[rows], high, blur)
        places, values, variances = z[rows][found.rows], found.values, found.variances
        mean, sigma = (process := _given(prior, places, values, variances)).predict(z)
    if not (rows := (low > 0) & (mean > 1 / _UNIT) & (mean < _SURE * sigma)).any():
        return process
    z, mean, covariance = z[rows], mean[rows], process.posterior_covariance(z[rows])
    while (doubts := np.diag(covariance) / mean**2).max() > _SURE**-2:
        row = np.argmax(doubts)
        column, variance = covariance[row], (mean[row] / _SURE) ** 2
        covariance = covariance - np.outer(column, column) / (column[row] + variance)
        places, values = np.vstack([places, z[row]]), np.r_[values, mean[row]]
        variances = np.r_[variances, variance]
    return _given(prior, places, values, variances)


class Mode:
    """`rows` are its calls, and `seed` those that it keeps whatever they say. `fits` are its
    candidates given those alone, and `forecast` what the first expects of every call."""

    forecast: Forecast

    def __init__(
        self, scalings: list[InputScaling], x: Array, values: Array, rows: Array, seed: Array
    ) -> None:
        self.rows, self.seed, z = rows, seed, scalings[0](x[rows])
        slopes = np.linalg.lstsq(z - z.mean(axis=0), values[rows], rcond=1e-9)[0]
        self.fitter = Fitter(scalings, size=_UNIT * float(np.linalg.norm(slopes)))
        self.fits: list[Surrogate] = []

    def of_others(self, table: Array) -> Array:
        return np.delete(table, self.rows, axis=0)

    def bounded(self, x: Array, values: Array) -> list[Surrogate]:
        """Its candidates, given all the calls."""
        x, values = self.of_others(x), self.of_others(values)
        return [
            replace(fit, process=_above(fit.process, fit.inputs(x), fit.output(values)))
            for fit in self.fits
        ]
