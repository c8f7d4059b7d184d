"""Adaptive Kriging: learn the boundary first, then run any algorithm on the surrogate."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.criteria import PUBLISHED, most_informative
from ..kriging.doubt import Doubt, resample
from ..kriging.evidence import unwitnessed
from ..kriging.fitting import Fitter, distinct_rows
from ..kriging.scaling import input_scalings
from ..kriging.settings import CRITERIA, MOST_TRAINING_POINTS, AdaptiveKriging
from ..kriging.surrogate import Surrogate
from ..model.control import Control, Stop
from ..model.limit_state import LimitState
from ..results.pooling import pool
from ..results.record import Part
from ..sampling.density import Density, Local
from ..sampling.designs import scrambled_sobol
from ..sampling.predictive import Predictive
from .design_point import FARTHEST, DesignPoint
from .job import Job, Outcome
from .kernels import ConditionalSampling
from .learned import Learned, free
from .levels import Climb
from .scouting import Compass, default_scouts
from .thin_regions import Mending

#: A point may fail if its prediction is within this many deviations of failing.
_PLAUSIBLE = 3.0
#: The steps that must confirm a surrogate. The first tries its boundary; the other is
#: chosen by the roughest model, made this many times less sure.
_CONFIRMATIONS, _SCEPTICISM = 2, 3.0
#: A spot check must bring the boundary this many deviations nearer to a call, on average.
_SPOT_GAIN, _MOST_SPOT_CHECKS = 0.25, 3
#: Only a call within this share of its radius from the boundary has tried it.
_ON_BOUNDARY = 0.015
_POOL_SIZE, _POOL_SHARE, _MOST_REUSES = 2000, 0.2, 3
_SMALLEST_POOL_PROBABILITY, _SMALLEST_LOCAL_PROBABILITY = 1e-16, 1e-40
_FRUITLESS_STEPS = 4
#: No process knows the error of its own form. Where rival forms disagree, up to this share of the
#: doubt at which learning stops joins every error bar.
_UNVOUCHED = 0.3
#: With no failure in sight, calls go to the pool's level of about 1e-6, and then deeper each time.
_FIRST_DEPTH, _DEEPER = 9, 3
#: Below this share of Pf in doubt, the surrogate knows how far scouts must go, and where the
#: lower bound lies.
_NEARLY_LEARNED = 0.2
#: The share of Pf that may lie where no call has failed.
_UNWITNESSED = 0.1
#: One more call changes little among many, so a step takes one more for each so many.
_CALLS_A_STEP = 20
#: The surrogate's failure regions are searched again when the calls have grown by this factor.
_REGIONS_GROWTH = 1.25


def initial_design(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, and points spread over two shells out where failure usually begins."""
    directions = rng.standard_normal((size - 1, dimension))
    for _ in range(50):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        gaps = directions[:, None] - directions
        push = (gaps / ((gaps**2).sum(axis=2, keepdims=True) + 0.05) ** 2).sum(axis=1)
        directions += 0.1 * push / max(abs(push).max(), 1e-9)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linspace(3.0, 4.5, size - 1) * max(1, np.sqrt(dimension) / 4)
    return np.vstack([np.zeros(dimension), directions * radii[:, None]])


class _Inner(Control):
    """For a simulation within a learning step: Ctrl-C must end the step, not just shorten it."""

    def stoppable(self) -> AbstractContextManager[None]:
        return nullcontext()


class Learner:
    def __init__(
        self,
        kriging: AdaptiveKriging,
        limit: LimitState,
        job: Job,
        simulate: Callable[[Job], Outcome],
    ) -> None:
        self._kriging, self._limit, self._job, self._simulate = kriging, limit, job, simulate
        self._control, self._rng, self._structure = limit.control, job.rng, job.density.structure
        # Whatever the sampling, the surrogate must hold over the whole box.
        covering = isinstance(job.density, Predictive)
        self._density = job.density if covering else Predictive(self._structure, job.rng)
        self._scalings = input_scalings(self._density)
        self._fitter = Fitter(self._scalings, kriging._covariance, kriging._basis)
        self._x, self._margins = np.empty((0, job.density.inputs)), np.empty(0)
        if kriging._training is not None:
            self._x, self._margins = kriging._training[0], limit.from_outputs(kriging._training[1])
        if np.isinf(self._control.maximum_calls):
            self._control.maximum_calls = max(200, 30 * job.density.inputs) * limit.cost
        self._candidates: list[Surrogate] = []
        self._doubt: Doubt | None = None
        self._lowest: Array | None = None
        self._settling, self._reuses = False, 0
        self._enough = kriging._threshold if kriging._criterion == "mass" else CRITERIA["mass"]
        self._regions: dict[bool, tuple[int, list[DesignPoint] | None]] = {}
        self._calm = self._fruitless = self._scouts = self._spot_checks = 0
        #: The scouts that were safe or had no value, in the standard space.
        self._scouted = np.empty((0, job.density.inputs))
        self._progress: list[list[float]] = []
        self._seed = job.rng.integers(2**63)

    def learn(self) -> Learned:
        self._control.phase(0, 0.9)
        with self._control.stoppable():
            self._start()
            choose = self._by_mass if self._kriging._criterion == "mass" else self._as_published
            while True:
                self._assess()
                if len(self._x) >= MOST_TRAINING_POINTS:
                    self._control.halt(
                        f"the limit of {MOST_TRAINING_POINTS} training points was reached"
                    )
                if self._settling and self._scout():
                    continue
                if (points := choose()) is not None or (points := self._witness()) is not None:
                    self._add(points)
                elif not self._scout():
                    break
        if len(self._x) > 2 and (not self._progress or self._progress[-1][0] < self._control.calls):
            self._assess()
        return self._learned()

    def _learned(self) -> Learned:
        doubt = self._doubt and Doubt(
            self._structure, self._doubt.pool, self._candidates, cautious=True
        )
        scouting = {"calls": self._scouts, "axes": 0.0, "directions": 0.0, "reach": 0.0}
        if self._candidates:
            compass, unseen = self._survey()
            scouting["axes"], scouting["directions"] = compass.shares_seen(unseen)
            scouting["reach"] = float(compass.reach.max())
        return Learned(
            self._candidates[0] if self._candidates else None,
            self._scalings[0],
            self._x,
            self._margins,
            None if doubt is None else doubt.realisations(self._rng),
            0.0
            if doubt is None
            else min(doubt.disagreement(self._candidates), _UNVOUCHED * self._enough),
            np.array(self._progress).reshape(-1, 3),
            scouting,
            int(self._seed),
        )

    def _add(self, points: Array, tolerant: bool = False) -> Array:
        margins = self._limit.some(points, tolerant)
        known = np.flatnonzero(~np.isnan(margins))
        self._x = np.vstack([self._x, points[known]])
        self._margins = np.r_[self._margins, margins[known]]
        if len(margins) < len(points):
            raise Stop
        return margins

    def _physical(self, z: Array) -> Array:
        return self._density.physical(self._density.padded(z))

    def _fails(self, z: Array) -> Array:
        return self._candidates[0].mean(self._physical(z)) <= 0

    def _survey(self) -> tuple[Compass, Array]:
        """The directions that matter for the bounds as they stand, and which are unseen."""
        thetas = self._structure.space.center[None]
        probabilities = np.array([_SMALLEST_POOL_PROBABILITY])
        if self._doubt is not None and self._doubt.bounds[1] > 0:
            rows = np.flatnonzero(self._doubt.probabilities > 0)[:8]
            thetas, probabilities = self._doubt.thetas[rows], self._doubt.probabilities[rows]
        compass = Compass(self._density, thetas, probabilities)
        safe = np.vstack([self._density.standard(self._x[self._margins > 0]), self._scouted])
        return compass, compass.unseen(safe, self._fails)

    def _scout(self) -> bool:
        """Send scouts until one fails; whether any went."""
        most, size = self._kriging._scouts, self._kriging._batch
        most = (default_scouts(self._density.inputs) if most is None else most) - self._scouts
        if most < 1:
            return False
        compass, unseen = self._survey()
        planned = compass.plan(unseen, self._fails, most, self._rng)
        planned = planned[self._is_new(self._physical(planned))] if len(planned) else planned
        for start in range(0, len(planned), size):
            z = planned[start : start + size]
            self._scouts += len(z)
            margins = self._add(self._filled(self._physical(z)), tolerant=True)[: len(z)]
            self._scouted = np.vstack([self._scouted, z[~(margins <= 0)]])
            if (margins <= 0).any():
                self._calm, self._regions, self._reuses = 0, {}, _MOST_REUSES
                break
        return len(planned) > 0

    def _filled(self, points: Array) -> Array:
        """A whole batch: workers that would be idle try the boundary."""
        spare = -len(points) % self._kriging._batch
        more = self._pick(self._doubt) if spare and self._doubt is not None else None
        return points if more is None else np.vstack([points, more[:spare]])

    def _witness(self) -> Array | None:
        """A typical point of a predicted failure region in which no call has failed."""
        if self._doubt is None or not self._doubt.failed.any():
            return None
        best, stakes = self._candidates[0], self._doubt.shares[:2].sum(axis=0) * self._doubt.failed
        if not stakes.any():
            return None
        rows, shares = resample(stakes, self._rng)
        x, failures = self._doubt.pool.points[rows], self._x[self._margins <= 0]
        alone = unwitnessed(best, x, failures, self._scalings[0]) & self._is_new(x)
        if shares @ alone < _UNWITNESSED:
            return None
        z = self._scalings[0](x[alone])
        central = np.argsort(cdist(z, z) @ shares[alone])[: max(len(z) // 5, 1)]
        return self._filled(x[alone][[central[np.argmin(best.mean(x[alone][central]))]]])

    def _start(self) -> None:
        """Given runs replace the points of the first design that they lie near, or nearest."""
        density, batch = self._density, self._kriging._batch
        published = self._kriging._criterion != "mass"  # No call confirms where these stop.
        size = self._kriging._initial or (
            2 * density.inputs + 4 if published else density.inputs + 3
        )
        size = -(-size // batch) * batch
        points = density.physical(density.padded(initial_design(size, density.inputs, self._rng)))
        scaled = self._scalings[0]
        points = points[distinct_rows(scaled(points))]
        if len(self._x):
            gaps = cdist(scaled(points), scaled(self._x)).min(axis=1)
            # Runs that crowd together, as those of a FORM search do, stand for few points.
            apart = ~np.triu(cdist(scaled(self._x), scaled(self._x)) < 0.5, 1).any(axis=0)
            points = points[np.argsort(gaps)[apart.sum() :]]
        self._add(points)

    def _pool(self, surrogate: Surrogate, widening: float, density: Density) -> Part:
        """A subset simulation of the inputs that may fail."""
        limit = free(lambda x: surrogate.lower_limit(x, _PLAUSIBLE * widening), _Inner())
        job = Job(limit, density, self._rng, _POOL_SIZE, scrambled_sobol)
        common = density is self._density
        least = _SMALLEST_POOL_PROBABILITY if common else _SMALLEST_LOCAL_PROBABILITY
        climb = Climb(job, ConditionalSampling(job), _POOL_SHARE, least)
        if common:
            depth = min(len(climb.levels) - 1, _FIRST_DEPTH + _DEEPER * self._fruitless)
            self._deepest = climb.levels[depth]
        if not self._settling:
            return Part(climb.weighed(climb.levels[-1], climb.levels[-1].passed), density.expansion)
        job = replace(job, failures=self._x[self._margins <= 0])
        size, known = self._regions.get(common, (0, None))
        stale = len(self._x) > _REGIONS_GROWTH * size and widening == 1
        mending = Mending(job, climb, None if stale else known)
        self._regions[common] = len(self._x) if stale else size, mending.found
        return Part(mending.part(climb).sample, density.expansion)

    def _judge(self, candidates: list[Surrogate], widening: float = 1.0) -> Doubt | None:
        """None if no input may fail."""
        densities: list[Density] = [self._density]
        if self._lowest is not None:
            densities.append(Local(self._structure, self._lowest))
        parts = [self._pool(candidates[0], widening, density) for density in densities]
        if not (parts := [part for part in parts if len(part.sample)]):
            return None
        return Doubt(self._structure, pool(self._structure, parts).sample, candidates, widening)

    def _on_last_pool(self) -> Doubt | None:
        """A pool is slow to draw. It serves again while Pf holds still, but never to stop."""
        last, self._reuses = self._doubt, self._reuses + 1
        if last is not None and self._reuses <= _MOST_REUSES and last.ratio < 1:
            doubt = Doubt(self._structure, last.pool, self._candidates)
            steady = np.allclose(doubt.bounds, last.bounds, rtol=0.25, atol=0)
            if steady and self._enough < doubt.ratio < 1:
                return doubt
        self._reuses = 0
        return None

    def _assess(self) -> None:
        self._candidates = self._fitter.fit(self._x, self._margins)
        doubt, before = self._on_last_pool() or self._judge(self._candidates), self._settling
        self._settling = doubt is not None and doubt.ratio < _NEARLY_LEARNED
        # A mode that only matters at the lower bound is too rare to enter the common pool. Once
        # the rest is nearly learned, a local pool at that bound joins it.
        if doubt is not None and self._structure.space.free:
            self._lowest = doubt.thetas[0] if self._settling or self._lowest is not None else None
        if not before and (self._settling or doubt is None):
            self._settling = True
            doubt = self._judge(self._candidates)
            self._settling = doubt is not None and doubt.ratio < 2 * _NEARLY_LEARNED
        self._doubt = doubt
        bounds, ratio = (
            ([0.0, 0.0], np.inf) if doubt is None else (doubt.bounds.tolist(), doubt.ratio)
        )
        self._progress.append([self._control.calls, *bounds])
        self._control.report(
            min(np.sqrt(CRITERIA["mass"] / max(ratio, 1e-9)), 1),
            f"Kriging puts Pf in [{bounds[0]:.3g}, {bounds[1]:.3g}], with {ratio:.1%} in doubt",
        )

    def _by_mass(self) -> Array | None:
        """The default criterion: the next points, or None to stop."""
        doubt, tolerance = self._doubt, self._enough
        if doubt is not None and doubt.ratio >= tolerance:
            self._calm = 0
            return self._pick(doubt)
        if doubt is not None and self._spot_checks < _MOST_SPOT_CHECKS:
            self._spot_checks += 1
            if (points := self._spot_check(doubt, _SPOT_GAIN)) is not None:
                self._calm = max(self._calm, 1)
                return points
            self._spot_checks = _MOST_SPOT_CHECKS
        if doubt is None:
            self._calm, self._fruitless = 0, self._fruitless + 1
        else:
            self._calm += 1
        if self._fruitless > _FRUITLESS_STEPS and doubt is None:
            return None
        if self._calm > _CONFIRMATIONS and doubt is not None:
            cautious = Doubt(self._structure, doubt.pool, self._candidates, cautious=True)
            return self._pick(cautious) if cautious.ratio > 2 * tolerance else None
        if self._calm == 1 and doubt is not None and (points := self._pick(doubt)) is not None:
            return points
        roughest = min(self._candidates, key=lambda c: (c.process.smoothness or 0, -c.score))
        sceptic = self._judge([roughest], _SCEPTICISM)
        if sceptic is not None and sceptic.stakes.any():
            return self._pick(sceptic)
        # Nothing is in doubt: try the model where the surrogate comes nearest to failing.
        return self._unseen(self._density.physical(self._deepest.u), -self._deepest.margins)

    def _spot_check(self, doubt: Doubt, least_gain: float) -> Array | None:
        """The point of the boundary that brings a bound's Pf nearest to a call, if that gains.

        A process can be sure of a stretch that it has only extrapolated to, as beside a pole.
        """
        drawn = [resample(row, self._rng) for row in doubt.shares[:2] * doubt.failed if row.any()]
        if not drawn or self._fails(np.zeros((1, self._density.inputs)))[0]:
            return None
        x = doubt.pool.points[np.concatenate([rows for rows, _ in drawn])]
        z, calls = np.split(self._density.standard(np.vstack([x, self._x])), [len(x)])
        steps = np.full(len(z), 0.5)
        for step in 0.5 ** np.arange(2, 12):
            steps += np.where(self._fails(steps[:, None] * z), -step, step)
        z = steps[:, None] * z
        on_it = self._fails(calls * (1 - _ON_BOUNDARY)) != self._fails(calls * (1 + _ON_BOUNDARY))
        gaps = cdist(z, calls[on_it]).min(axis=1, initial=FARTHEST)
        nearer = np.maximum(gaps - cdist(z, z), 0)
        gains = (nearer @ block_diag(*(shares for _, shares in drawn)).T).max(axis=1)
        if gains.max() <= least_gain:
            return None
        return self._filled(self._physical(z[[np.argmax(gains)]]))

    def _pick(self, doubt: Doubt) -> Array | None:
        surrogate, x = doubt.surrogate, doubt.pool.points
        stakes = doubt.stakes * self._is_new(x)
        if not stakes.any():
            return None
        rows, shares = resample(stakes, self._rng)
        return self._batch(surrogate, x[rows], shares, lead=False)

    def _batch(self, surrogate: Surrogate, x: Array, stakes: Array, lead: bool) -> Array:
        size = self._kriging._batch
        size *= 1 if self._calm else max(len(self._x) // (_CALLS_A_STEP * size), 1)
        points = x[most_informative(surrogate.covariance(x), stakes, size, lead)]
        return points[distinct_rows(self._scalings[0](points))]

    def _is_new(self, x: Array) -> Array:
        return cdist(self._scalings[0](x), self._scalings[0](self._x)).min(axis=1) > 1e-3

    def _unseen(self, x: Array, urgency: Array) -> Array | None:
        """The most urgent point that is new, and others that add most to it."""
        rows = np.argsort(-urgency)[:3000]
        rows = rows[self._is_new(x[rows])][:300]
        if not len(rows):
            return None
        return self._batch(self._candidates[0], x[rows], np.ones(len(rows)), lead=True)

    def _as_published(self) -> Array | None:
        """U, EFF or η on the algorithm's own points, level by level, from one random stream."""
        kriging, best = self._kriging, self._candidates[0]
        learning_function = PUBLISHED[kriging._criterion]
        stages: list[tuple[Array, float]] = []
        job = replace(
            self._job,
            limit=free(best.margins, _Inner()),
            rng=np.random.default_rng(self._seed),
            witness=lambda u, level: stages.append((u, level)),
        )
        failing = len(self._simulate(job).part.sample) > 0
        for u, threshold in stages:
            x = job.density.physical(u) if len(u) else np.empty((0, job.density.inputs))
            mean, sigma = best.predict(x)
            gap = mean - best.output(np.array(threshold))
            urgency = learning_function(gap, sigma, kriging._threshold, kriging._tolerance)
            urgent = urgency > 0
            if urgent.any() and (points := self._unseen(x[urgent], urgency[urgent])) is not None:
                return points
        # With no failure in sight the published rules stop at once, having learned nothing.
        return None if failing else self._by_mass()
