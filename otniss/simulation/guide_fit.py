"""The scale and the kernel with which a guide follows its first-order indices best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..estimation.stations.guide import FARTHEST_INDEX, Coordinates, Kernel, to_level, to_value
from ..kriging.families import SMOOTHNESSES, Family, plane
from ..kriging.process import EXACT, PLANE, smoothness_of
from ..kriging.scaling import InputScaling, OutputScaling

#: Where bounded inputs end, Pf falls to 0 like a low power of the distance. This undoes that.
_POWER = 0.4
#: The two scales are compared on indices up to this.
_TELLING = 7.0
#: No value is put further out than so many times the range of all.
_FARTHEST = 20
_TILTED = 2


def _start(z: Array) -> Family:
    size = z.shape[1]
    inputs = InputScaling(np.zeros(size), np.ones(size), np.full(size, np.nan))
    basis = PLANE if len(z) > 2 * size + 2 else None
    return replace(plane(inputs, OutputScaling(1.0)), basis=basis, noisy=True)


def _likeliest(z: Array, values: Array) -> Family:
    """Among a smooth kernel and one for kinks, on the axes or along a ridge across them."""
    size, start = z.shape[1], _start(z)
    if start.given(z, values).process.amplitude < 1e4 * EXACT:
        return start
    found = [start.searched(z, values, s) for s in SMOOTHNESSES]

    def best() -> Family:
        return max(found, key=lambda own: own.scores(z, values, [own.output])[0])

    if size > 1 and len(z) > 4 * size:
        # The axes turn by what the plane leaves: a ridge need not run across the slope.
        terms = np.c_[np.ones(len(z)), z]
        rest = values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
        turned = replace(best().turned(z, rest), basis=start.basis)
        found += [turned.searched(z, values, s, _TILTED) for s in SMOOTHNESSES]
    return best()


def _values(z: Array, betas: Array, origins: Array, power: float) -> Array:
    """Beyond reach, a value is what the others make of it if that lies beyond reach too. So the
    edge of such a region is no kink. The margin at the origin, which goes on there, helps."""
    known, values = np.isfinite(betas), to_value(betas.clip(-FARTHEST_INDEX, FARTHEST_INDEX), power)
    if z.shape[1] + 2 < known.sum() < len(known):
        terms = np.c_[np.ones(len(z)), z]
        news = origins - terms @ np.linalg.lstsq(terms[known], origins[known], rcond=None)[0]
        if news[known].std() > 0.01 * origins[known].std():
            z = np.c_[z, news / (origins[known].std() or 1.0)]
        rough = _start(z[known]).searched(z[known], values[known], 1.5)
        expected = rough.given(z[known], values[known]).mean(z)
        expected = np.clip(
            expected, *values.mean() + _FARTHEST * np.ptp(values) * np.array([-1, 1])
        )
        values = np.where(~known & ((expected < values) == (betas > 0)), expected, values)
    return values


def fitted(
    explored: Array, profiles: Array, threshold: float, flat: Array | None
) -> dict[str, Array]:
    """The history that a `Guide` is made from. A kernel that is given, as `flat`, is kept."""
    t, (origins, betas, *_) = explored[:, : profiles.shape[1]], explored.T[profiles.shape[1] :]
    z, found = Coordinates(profiles)(t), []
    if flat is not None:
        values = _values(z, betas, origins, Kernel.of(flat).power)
        return {"explored": explored, "guide": values, "guide_kernel": flat}
    for power in (0.0, _POWER) if np.isinf(betas).any() else (0.0,):
        family = _likeliest(z, values := _values(z, betas, origins, power))
        process = family.given(z, values).process
        pair = (to_level(own, power) for own in (values, process.left_out()[0]))
        error = abs(np.subtract(*(np.clip(own, -_TELLING, 3) for own in pair))).mean()
        axes = (
            np.eye(z.shape[1]) if (turn := family.inputs.axes) is None else turn
        ) / process.scales
        smoothness, planar = smoothness_of(family.covariance) or np.inf, family.basis is PLANE
        found.append(
            (error, values, Kernel(threshold, power, smoothness, process.nugget, planar, axes))
        )
    _, values, kernel = min(found, key=lambda own: own[0])
    return {"explored": explored, "guide": values, "guide_kernel": kernel.flat()}
