"""The scale and the kernel with which a guide follows its first-order indices best."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..estimation.stations.guide import FARTHEST_INDEX, Coordinates, Kernel, to_level, to_value
from ..kriging.kernels import NUGGET, LearnedKernel
from ..kriging.process import EXACT, Process
from .guide_likelihood import Factored, fit_scales

#: Where bounded inputs end, Pf falls to 0 like a low power of the distance. This undoes that.
_POWER = 0.4
#: The two scales are compared on indices up to this.
_TELLING = 7.0
#: No value is put further out than so many times the range of all.
_FARTHEST = 20
_TILTED = 2
#: What turned axes must gain in log-likelihood, for each coordinate.
_TURN_COST = 3.5


@dataclass(frozen=True)
class _Family:
    """A process but for its values. `cost` is what its choices take from its likelihood."""

    scales: Array
    planar: bool
    roughness: float = 0.0
    nugget: float = NUGGET
    turn: Array | None = None
    cost: float = 0.0

    @property
    def axes(self) -> Array:
        return (np.eye(len(self.scales)) if self.turn is None else self.turn) / self.scales

    @property
    def _kernel(self) -> LearnedKernel:
        precisions = np.zeros(1 + self.planar * len(self.scales))
        return LearnedKernel(self.axes, self.roughness, precisions, self.nugget)

    def _factored(self, z: Array) -> Factored:
        turned = z if self.turn is None else z @ self.turn
        return Factored(self._kernel(z, z), self._kernel.terms(turned), self.nugget)

    def score(self, z: Array, values: Array) -> float:
        factored = self._factored(z)
        evidence = factored.plane_evidence if self.planar else factored.log_likelihood
        return float(evidence(values[:, None])[0]) - self.cost

    def given(self, z: Array, values: Array) -> Process:
        return Process(z, values, self._kernel)

    def searched(self, z: Array, values: Array, roughness: float, tilted: int = 0) -> _Family:
        """With the likeliest scales of a kernel, starting from its own."""
        turned, last = (
            z if self.turn is None else z @ self.turn,
            np.log([*self.scales, self.nugget]),
        )
        terms = self._kernel.terms(turned)
        logs, score, tilt = fit_scales(turned, values, terms, roughness, last, tilted)
        turn = None if self.turn is None else self.turn @ tilt
        found = _Family(np.exp(logs[:-1]), self.planar, roughness, float(np.exp(logs[-1])), turn)
        cost = float(found._factored(z).log_likelihood(values)) - score
        return replace(found, cost=cost + _TURN_COST * z.shape[1] * (turn is not None))

    def turned(self, z: Array, values: Array) -> _Family:
        """A scale for each coordinate cannot follow a ridge that runs across them. So the axes
        become the eigenvectors of its own gradients at the places, the steepest first."""
        process, size = self.given(z, values), z.shape[1]
        ahead, behind = (
            (z[:, None] + step * np.eye(size)).reshape(-1, size) for step in (0.02, -0.02)
        )
        slopes = (process.mean(ahead) - process.mean(behind)).reshape(-1, size)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        turn = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
        return replace(self, scales=np.sort(self.scales), turn=turn)


def _start(z: Array) -> _Family:
    """Its scales are so long that it bends like a quadratic."""
    size = z.shape[1]
    return _Family(np.full(size, 8 * size**0.5), len(z) > 2 * size + 2)


def _likeliest(z: Array, values: Array) -> _Family:
    """Among a smooth kernel and one for kinks, on the axes or along a ridge across them."""
    size, start = z.shape[1], _start(z)
    if start.given(z, values).amplitude < 1e4 * EXACT:
        return start
    found = [start.searched(z, values, roughness) for roughness in (0.0, 1.0)]

    def best() -> _Family:
        return max(found, key=lambda own: own.score(z, values))

    if size > 1 and len(z) > 4 * size:
        # The axes turn by what the plane leaves: a ridge need not run across the slope.
        terms = np.c_[np.ones(len(z)), z]
        rest = values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
        turned = best().turned(z, rest)
        found += [turned.searched(z, values, roughness, _TILTED) for roughness in (0.0, 1.0)]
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
        rough = _start(z[known]).searched(z[known], values[known], 1.0)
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
        process = family.given(z, values)
        pair = (to_level(own, power) for own in (values, process.left_out()[0]))
        error = abs(np.subtract(*(np.clip(own, -_TELLING, 3) for own in pair))).mean()
        smoothness, nugget = 1.5 if family.roughness else np.inf, process.factored.nugget
        kernel = Kernel(threshold, power, smoothness, nugget, family.planar, family.axes)
        found.append((error, values, kernel))
    _, values, kernel = min(found, key=lambda own: own[0])
    return {"explored": explored, "guide": values, "guide_kernel": kernel.flat()}
