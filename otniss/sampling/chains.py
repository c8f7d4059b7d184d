"""The Markov kernels of subset simulation.

Each leaves invariant the standard normal distribution, restricted to one level.
"""

from __future__ import annotations

import math
from typing import Any, Callable, NamedTuple

import numpy as np
import openturns as ot

from .._arrays import Array, Values, reflect
from .job import Job

#: The share of accepted moves at which a random walk mixes best in one dimension.
_ACCEPTANCE = 0.44
#: The largest dimension in which a proposal may jump to a new direction.
_MAX_JUMP_DIMENSION = 4
#: The range of the share of the proposals that jump.
_JUMP_SHARES = (0.03, 0.3)
#: The chance that a move across the plane behind the seeds is tried.
_CROSSING_CHANCE = 0.2
#: Seeds with a smaller standard deviation lie in a slab. A half-space is so thin only past β = 10.
_THIN = 0.1


class Kernel:
    """Advances all the chains of a level. One object serves all the levels of a run.

    Chains end from the last row on, so a step may get fewer rows than `begin` did.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.threshold = 0.0

    def begin(self, u: Array, margins: Array, sources: Array, threshold: float) -> None:
        """Start a level from the seeds `u`, whose first-level ancestors are `sources`."""
        self.threshold = threshold

    def propose(self, u: Array) -> Array:
        raise NotImplementedError

    def adapt(self, accepted: Array) -> None:
        pass

    def step(self, u: Array, margins: Array) -> tuple[Array, Array]:
        """The next state of every chain and its margin, from one batch of model calls."""
        candidates = self.propose(u)
        moved = (candidates != u).any(axis=1)
        values = margins.copy()
        values[moved] = self.job.margins(candidates if moved.all() else candidates[moved])
        accepted = values <= self.threshold
        self.adapt(accepted)
        return np.where(accepted[:, None], candidates, u), np.where(accepted, values, margins)


class _Shape(NamedTuple):
    """How some seeds lie, and so along which axes their chains step."""

    #: Their mean direction.
    direction: Array
    #: Their least distance along that direction.
    start: float
    #: Their standard deviation along each axis.
    spreads: Array
    #: The principal axes of a slab, as columns. If None, the first axis is `direction`.
    axes: Array | None = None

    @classmethod
    def of(cls, seeds: Array) -> _Shape:
        count, size = seeds.shape
        if count < 10:
            return cls(np.eye(1, size)[0], -np.inf, np.full(size, 0.6))
        mean = seeds.mean(axis=0)
        direction = mean / np.linalg.norm(mean)
        start = (seeds @ direction).min()
        if count >= 10 * size and size > 1:
            # They may lie in a thin slab, such as the band about a measurement.
            variances, axes = np.linalg.eigh(np.cov(seeds.T))
            spreads = np.sqrt(np.clip(variances, 1e-12, 1))
            if spreads[0] < _THIN:
                # A slab that bends is thinner than it seems.
                return cls(direction, start, spreads / np.where(spreads < _THIN, 3, 1), axes)
        return cls(direction, start, np.clip(reflect(seeds, direction).std(axis=0), 1e-6, 1))

    def move(self, u: Array, scale: float, rng: np.random.Generator) -> Array:
        sigma = np.minimum(scale * self.spreads, 1)
        v = reflect(u, self.direction) if self.axes is None else u @ self.axes
        v = np.sqrt(1 - sigma**2) * v + sigma * rng.standard_normal(v.shape)
        return reflect(v, self.direction) if self.axes is None else v @ self.axes.T

    def behind(self, u: Array) -> Array:
        return u @ self.direction < self.start


class ConditionalSampling(Kernel):
    """Adaptive conditional sampling: u' = ρ u + σ ξ, with σ² + ρ² = 1, tuned to accept 44 %.

    After Papaioannou, Betz, Zwirglmaier and Straub, *MCMC algorithms for subset simulation*.

    The steps follow the spread of the seeds along their mean direction and across it, so that
    a thin level does not slow the other coordinates. Each half of the ancestors takes these from
    the other half, since a kernel fitted to its own seeds would bias the estimate.

    Where the seeds lie in several regions, in few dimensions, some proposals instead keep the
    radius and jump to a new direction. Otherwise the early levels would fix the regions' shares.

    A move to behind every seed, along their mean direction, is seldom worth its call. So moves
    across that plane are only tried now and then: both ways, which keeps the chain reversible.
    """

    _scale = 1.0
    _jump_share = _JUMP_SHARES[1]

    def begin(self, u: Array, margins: Array, sources: Array, threshold: float) -> None:
        super().begin(u, margins, sources, threshold)
        self._steps = 0
        self._odd = np.unique(sources, return_inverse=True)[1] % 2 == 1
        self._shapes = [_Shape.of(u[self._odd]), _Shape.of(u[~self._odd])]
        # Seeds of one region spread no more than the standard normal distribution does.
        self._several_regions = (
            u.shape[1] <= _MAX_JUMP_DIMENSION
            and len(u) >= 20
            and np.linalg.eigvalsh(np.atleast_2d(np.cov(u.T))).max() > 2
        )

    def propose(self, u: Array) -> Array:
        rng = self.job.rng
        odd = self._odd[: len(u)]
        candidates = np.empty_like(u)
        self._skipped = rng.random(len(u)) > _CROSSING_CHANCE
        for rows, shape in zip((~odd, odd), self._shapes):
            candidates[rows] = shape.move(u[rows], self._scale, rng)
            self._skipped[rows] &= shape.behind(candidates[rows]) != shape.behind(u[rows])
        candidates[self._skipped] = u[self._skipped]
        self._jumped = rng.random(len(u)) < (self._jump_share if self._several_regions else 0)
        directions = rng.standard_normal((self._jumped.sum(), u.shape[1]))
        stretch = np.linalg.norm(u[self._jumped], axis=1) / np.linalg.norm(directions, axis=1)
        candidates[self._jumped] = directions * stretch[:, None]
        return candidates

    def adapt(self, accepted: Array) -> None:
        if self._jumped.sum() >= 20:
            self._jump_share = float(np.clip(2 * accepted[self._jumped].mean(), *_JUMP_SHARES))
        moved = (accepted & ~self._skipped)[~self._jumped]
        acceptance = (moved.sum() + _ACCEPTANCE) / (len(moved) + 1)
        self._steps += 1
        factor = math.exp(2 * (acceptance - _ACCEPTANCE) / self._steps**0.5)
        self._scale = min(self._scale * factor, 10)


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
        """Run an action, and raise the model's own exception: OpenTURNS keeps only its text."""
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
                inside = self._margin(state) <= threshold
            except BaseException as error:
                self._raised = error
                raise
            return [-0.5 * float(state @ state) if inside else -math.inf]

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
