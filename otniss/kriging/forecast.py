"""How well a surrogate would have foretold each call."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, stdtr

from .._typing import Array
from .surrogate import Surrogate

#: The degrees of freedom of the errors, at most: one stray call must not decide a comparison.
_TAILS = 5


def _student(errors: Array, freedom: int) -> tuple[Array, Array]:
    """The logarithms of the density, and of the chance of more."""
    freedom = min(freedom, _TAILS)
    front = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * np.log(freedom * np.pi)
    errors = np.clip(errors, -1e30, 1e30)
    density = front - (freedom + 1) / 2 * np.log1p(errors**2 / freedom)
    return density, np.log(stdtr(freedom, -errors))


class Forecast:
    """What a surrogate expects of each call, without that call.

    `errors` are in deviations. `closeness` and `hazards` are the log-density of the value, given
    that the mode is no lower: in the scaled margin, and in the model's units.
    """

    def __init__(self, surrogate: Surrogate, x: Array, values: Array) -> None:
        self.mean, self.sigma = surrogate.held_out(x)
        self.errors = (surrogate.output(values) - self.mean) / self.sigma
        density, self.above = _student(self.errors, max(surrogate.process.freedom - 1, 1))
        self.closeness = density - np.log(self.sigma) - self.above
        self.hazards = self.closeness + surrogate.output.log_slopes(values)
