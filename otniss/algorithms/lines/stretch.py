"""Drawing lines wider in the directions across them in which the probability spreads.

Where the boundary bends towards the origin, a few outer lines hold much of Pf. The error is then
too skewed for its error bar: a run that misses those lines is low, and looks precise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._arrays import effective_size
from ..._typing import Array
from ...samplers.design_points.bend import Tilt

_MOST_AXES, _WIDEST = 2, 1.8
#: A second moment must pass what noise alone would give by this factor.
_SIGNIFICANT = 1.3


class Stretch(NamedTuple):
    """A normal law about `mean`, with the deviations `spreads` along the rows of `axes`, and 1
    across them."""

    axes: Array
    spreads: Array
    mean: Array

    def apply(self, u: Array) -> Array:
        return self.mean + u + (u @ self.axes.T) * (self.spreads - 1) @ self.axes

    def log_ratio(self, u: Array) -> Array:
        """Its density over the standard one."""
        widening = 0.5 * ((u - self.mean) @ self.axes.T) ** 2 @ (1 - self.spreads**-2)
        return widening - np.log(self.spreads).sum() + (u - self.mean / 2) @ self.mean


def stretch_across(tilt: Tilt, direction: Array) -> Stretch:
    """The law of the lines through points of that law."""
    plane = np.eye(len(direction)) - np.outer(direction, direction)
    variances, axes = np.linalg.eigh(plane * tilt.spreads**2 @ plane)
    return Stretch(axes.T[1:], variances[1:] ** 0.5, plane @ tilt.mean)


def fitted_stretch(origins: Array, log_masses: Array) -> Stretch | None:
    """From standard normal lines and what each holds, a row for each θ; None if none is due."""
    shares = softmax(log_masses, axis=1)
    # The variance comes from the squares. A θ that few lines serve has a noisy vote.
    votes = np.array([min(effective_size(row), 50) for row in shares])
    weights = votes @ (shares**2 / (shares**2).sum(axis=1, keepdims=True)) / votes.sum()
    moments, axes = np.linalg.eigh((origins.T * weights) @ origins)
    noise = (1 + np.sqrt(origins.shape[1] / max(effective_size(weights), 50))) ** 2
    wide = np.flatnonzero(moments > _SIGNIFICANT * noise)[-_MOST_AXES:]
    if not len(wide):
        return None
    spreads = np.minimum(np.sqrt((1 + moments[wide]) / 2), _WIDEST)
    return Stretch(axes.T[wide], spreads, np.zeros(len(axes)))
