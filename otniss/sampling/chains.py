"""Markov kernels that leave the standard normal law, restricted to one level, invariant."""

from __future__ import annotations

import math
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array, Values, reflect
from .job import Job

#: The share of accepted moves at which a random walk mixes best in one dimension.
_ACCEPTANCE = 0.44
#: Up to this dimension, between these shares of the proposals may jump to another region.
_FEWEST_TURNS = 0.03
_TURNING_DIMENSIONS, _MOST_TURNS = 4, 0.3
_TRIED_ACROSS = 0.2
#: A half-space has a smaller spread than this only beyond 10 deviations.
_THIN = 0.1


class Kernel:
    """One object serves all the levels of a run. The chains that still grow come first."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.threshold = 0.0

    def begin(self, u: Array, margins: Array, sources: Array, threshold: float) -> None:
        self.threshold = threshold

    def propose(self, u: Array) -> Array:
        raise NotImplementedError

    def adapt(self, accepted: Array) -> None:
        pass

    def step(self, u: Array, margins: Array) -> tuple[Array, Array]:
        """The next state of every chain, from one batch of model calls."""
        candidates, values = self.propose(u), margins.copy()
        moved = (candidates != u).any(axis=1)
        values[moved] = self.job.margins(candidates if moved.all() else candidates[moved])
        accepted = values <= self.threshold
        self.adapt(accepted)
        return np.where(accepted[:, None], candidates, u), np.where(accepted, values, margins)


class ConditionalSampling(Kernel):
    """Adaptive conditional sampling: u' = ρ u + σ ξ, with σ² + ρ² = 1, tuned to accept 44 %.

    After Papaioannou, Betz, Zwirglmaier and Straub, *MCMC algorithms for subset simulation*.

    The steps follow the spread of the seeds along their mean direction and across it, so that
    a thin level does not slow the other coordinates. Each half of the ancestors takes these from
    the other half, since a kernel fitted to its own seeds would bias the estimate.

    Where the seeds lie in several regions, in few dimensions, some proposals instead keep the
    radius and take a new direction. Otherwise the early levels would fix the regions' shares.

    A move to behind every seed, along their mean direction, is seldom worth its call. So moves
    across that plane are only tried now and then: both ways, which keeps the chain reversible.
    """

    _scale = 1.0
    _turning = _MOST_TURNS

    def begin(self, u: Array, margins: Array, sources: Array, threshold: float) -> None:
        super().begin(u, margins, sources, threshold)
        self._steps = 0
        self._odd = np.unique(sources, return_inverse=True)[1] % 2 == 1
        # Seeds of one region spread no more than the standard normal law does.
        few = u.shape[1] <= _TURNING_DIMENSIONS and len(u) >= 20
        self._scattered = few and np.linalg.eigvalsh(np.atleast_2d(np.cov(u.T))).max() > 2
        self._shapes = [self._shape(u[self._odd]), self._shape(u[~self._odd])]
        self._slabs = [self._slab(u[self._odd]), self._slab(u[~self._odd])]

    @staticmethod
    def _slab(seeds: Array) -> tuple[Array, Array] | None:
        """If they lie in a thin slab, as a measurement's band does: their principal axes and the
        spreads along those. A slab that bends is thinner than it seems."""
        if len(seeds) < 10 * seeds.shape[1] or seeds.shape[1] < 2:
            return None
        variances, axes = np.linalg.eigh(np.cov(seeds.T))
        spreads = np.sqrt(np.clip(variances, 1e-12, 1))
        return (axes, spreads / np.where(spreads < _THIN, 3, 1)) if spreads[0] < _THIN else None

    @staticmethod
    def _shape(seeds: Array) -> tuple[Array, Array, float]:
        """Their mean direction, their spreads along and across it, and where they begin."""
        size = seeds.shape[1]
        if len(seeds) < 10:
            return np.eye(1, size)[0], np.full(size, 0.6), -np.inf
        mean = seeds.mean(axis=0)
        axis = mean / np.linalg.norm(mean)
        return axis, np.clip(reflect(seeds, axis).std(axis=0), 1e-6, 1), (seeds @ axis).min()

    def propose(self, u: Array) -> Array:
        candidates, odd = np.empty_like(u), self._odd[: len(u)]
        self._skipped = self.job.rng.random(len(u)) > _TRIED_ACROSS
        for rows, (axis, spread, start), slab in zip((~odd, odd), self._shapes, self._slabs):
            sigma = np.minimum(self._scale * (slab[1] if slab else spread), 1)
            turned = u[rows] @ slab[0] if slab else reflect(u[rows], axis)
            turned = np.sqrt(1 - sigma**2) * turned + sigma * self.job.rng.standard_normal(
                turned.shape
            )
            candidates[rows] = turned @ slab[0].T if slab else reflect(turned, axis)
            self._skipped[rows] &= (candidates[rows] @ axis < start) != (u[rows] @ axis < start)
        candidates[self._skipped] = u[self._skipped]
        self._turned = self.job.rng.random(len(u)) < self._turning * self._scattered
        directions = self.job.rng.standard_normal((self._turned.sum(), u.shape[1]))
        stretch = np.linalg.norm(u[self._turned], axis=1) / np.linalg.norm(directions, axis=1)
        candidates[self._turned] = directions * stretch[:, None]
        return candidates

    def adapt(self, accepted: Array) -> None:
        accepted = accepted & (self._turned | ~self._skipped)
        if self._turned.sum() >= 20:
            self._turning = float(
                np.clip(2 * accepted[self._turned].mean(), _FEWEST_TURNS, _MOST_TURNS)
            )
        acceptance = (accepted[~self._turned].sum() + _ACCEPTANCE) / ((~self._turned).sum() + 1)
        self._steps += 1
        self._scale = min(
            self._scale * math.exp(2 * (acceptance - _ACCEPTANCE) / self._steps**0.5), 10
        )


class ModifiedMetropolis(Kernel):
    """Au and Beck's kernel: each coordinate is accepted on its own, from a uniform step of ±1."""

    def propose(self, u: Array) -> Array:
        rng = self.job.rng
        candidates = u + rng.uniform(-1, 1, u.shape)
        return np.where(rng.exponential(size=u.shape) > (candidates**2 - u**2) / 2, candidates, u)


class UserSampler(Kernel):
    """An OpenTURNS sampler for each chain; those call the model one point at a time."""

    def __init__(self, job: Job, factory: Callable[..., Any]) -> None:
        super().__init__(job)
        self._factory = factory
        self._known: dict[bytes, float] = {}
        self._raised: BaseException | None = None

    def _margin(self, u: Array) -> float:
        key = u.tobytes()
        if key not in self._known:
            self._known[key] = self.job.margins(u[None])[0]
        return self._known[key]

    def _guarded(self, action: Callable[[], Any]) -> Any:
        """OpenTURNS keeps only the text of an exception: raise the original one."""
        try:
            return action()
        except Exception:
            if self._raised is not None:
                raise self._raised from None
            raise

    def begin(self, u: Array, margins: Array, sources: Array, threshold: float) -> None:
        super().begin(u, margins, sources, threshold)
        self._known = {point.tobytes(): margin for point, margin in zip(u, margins)}

        def log_density(point: Values) -> list[float]:
            state = np.array(point, dtype=float)
            try:
                return [
                    -0.5 * float(state @ state) if self._margin(state) <= threshold else -math.inf
                ]
            except BaseException as error:
                self._raised = error
                raise

        size = u.shape[1]
        function = ot.PythonFunction(size, 1, log_density)
        support = ot.Interval([-40.0] * size, [40.0] * size, [False] * size, [False] * size)
        self._samplers = self._guarded(
            lambda: [self._factory(function, support, ot.Point(p)) for p in u]
        )
        if not hasattr(self._samplers[0], "getRealization"):
            kind = type(self._samplers[0]).__name__
            raise TypeError(f"the sampler callable must return an OpenTURNS sampler, got {kind}")

    def step(self, u: Array, margins: Array) -> tuple[Array, Array]:
        states = np.array(
            self._guarded(lambda: [list(s.getRealization()) for s in self._samplers[: len(u)]])
        )
        values = np.array([self._margin(state) for state in states])
        if (values > self.threshold).any():
            raise ValueError(
                "the sampler left the level: it must target the logDensity it is given"
            )
        return states, values


KERNELS: dict[str, Callable[[Job], Kernel]] = {
    "conditional": ConditionalSampling,
    "metropolis": ModifiedMetropolis,
}
