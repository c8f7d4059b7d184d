"""Whether the true calls bear a surrogate out."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..kriging.scaling import InputScaling
from ..kriging.system import AnySurrogate

#: How far, in deviations of the inputs, a call may lie on the wrong side of the boundary.
_ASTRAY = 0.03
#: Or how many deviations of the noise.
_NOISES = 4.0


def contradicted(surrogate: AnySurrogate, x: Array, margins: Array, spread: Array) -> int:
    """The number of calls that the surrogate puts clearly on the wrong side."""
    mean = surrogate.mean(x)
    wrong = ((mean <= 0) != (margins <= 0)) & (abs(mean) > _NOISES * surrogate.noise_at(x))
    if not wrong.any():
        return 0
    steepness = np.linalg.norm(surrogate.slopes(x[wrong], spread), axis=1)
    return int((abs(mean[wrong]) > _ASTRAY * steepness).sum())


def unconfirmed(surrogate: AnySurrogate, x: Array, failures: Array, scaling: InputScaling) -> Array:
    """Which of the points that the surrogate fails lie where no call has failed.

    A call confirms a point if it lies at least half as far from the centre, along the
    line to the point or along the surrogate's way down there.
    """
    if not len(failures):
        return np.ones(len(x), bool)
    z, calls = scaling(x), scaling(failures)
    confirmed = np.zeros(len(x), bool)
    for way in (z, -surrogate.slopes(x, scaling.spread)):
        along = (way * z).sum(axis=1)
        confirmed |= (way @ calls.T).max(axis=1) >= along - abs(along) / 2
    # Where the centre itself fails, any failure stands for all.
    return ~confirmed & (surrogate.mean(scaling.centre[None])[0] > 0)
