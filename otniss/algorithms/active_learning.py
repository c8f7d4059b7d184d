"""Adaptive Kriging: learn the boundary first, then run any algorithm on the surrogate."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..inputs.measure import tensor
from ..kriging import metamodel
from ..kriging.criteria import PUBLISHED, most_informative
from ..kriging.doubt import Doubt, resample, with_doubt
from ..kriging.fitting import Fitter, Surrogate, distinct_rows, repeats
from ..kriging.scaling import input_scalings
from ..kriging.settings import CRITERIA, MOST_TRAINING_POINTS, AdaptiveKriging
from ..model.control import Control, Stop
from ..model.limit_state import Evaluator, LimitState
from ..results.pooling import pool
from ..results.record import Part, Record
from ..sampling.density import Density, Local
from ..sampling.designs import scrambled_sobol
from ..sampling.predictive import Predictive
from .job import Job, Outcome
from .kernels import ConditionalSampling
from .levels import Climb

#: A point may fail if its prediction is within this many deviations of failing.
_PLAUSIBLE = 3.0
#: The steps that must confirm a surrogate. The first tries its boundary; the others are chosen by
#: the roughest model, made this many times less sure, which looks for regions still unseen.
_CONFIRMATIONS, _SCEPTICISM = 3, 3.0
_POOL_SIZE = 3000
_SMALLEST_POOL_PROBABILITY = 1e-16
_FRUITLESS_STEPS = 4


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


def _free(function: Callable[[Array], Array], control: Control) -> Evaluator:
    """A surrogate's evaluations cost nothing, so no limit of the run applies to them."""
    return Evaluator(lambda x, tolerant: function(x), control)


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
        self._calm = self._fruitless = 0
        self._paths: tuple | None = None
        self._progress: list[list[float]] = []
        self._seed = job.rng.integers(2**63)

    def learn(self) -> None:
        self._control.phase(0, 0.9)
        with self._control.stoppable():
            self._start()
            choose = self._by_mass if self._kriging._criterion == "mass" else self._as_published
            while True:
                self._assess()
                if (points := choose()) is None:
                    break
                if len(self._x) >= MOST_TRAINING_POINTS:
                    self._control.halt(
                        f"the limit of {MOST_TRAINING_POINTS} training points was reached"
                    )
                self._add(points)
        if len(self._x) > 2 and (not self._progress or self._progress[-1][0] < self._control.calls):
            self._assess()
        self._paths = None if self._doubt is None else self._doubt.realisations(self._rng)

    def _add(self, points: Array) -> None:
        margins = self._limit.some(points)
        self._x, self._margins = (
            np.vstack([self._x, points[: len(margins)]]),
            np.r_[self._margins, margins],
        )
        if len(margins) < len(points):
            raise Stop

    def _start(self) -> None:
        """Given runs replace the points of the first design that they lie near, or nearest."""
        density, batch = self._density, self._kriging._batch
        size = self._kriging._initial or 2 * density.inputs + 4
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

    def _pool(self, surrogate: Surrogate, widening: float, density: Density) -> Climb:
        """A subset simulation of the inputs that may fail."""

        def lowest_plausible(x: Array) -> Array:
            mean, sigma = surrogate.predict(x)
            return mean - _PLAUSIBLE * widening * sigma

        job = Job(
            _free(lowest_plausible, _Inner()), density, self._rng, _POOL_SIZE, scrambled_sobol
        )
        least = _SMALLEST_POOL_PROBABILITY if density is self._density else 1e-40
        return Climb(job, ConditionalSampling(job), 0.2, least)

    def _judge(self, candidates: list[Surrogate], widening: float = 1.0) -> Doubt | None:
        """None if no input may fail."""
        densities: list[Density] = [self._density]
        if self._lowest is not None:
            densities.append(Local(self._structure, self._lowest))
        climbs = [self._pool(candidates[0], widening, density) for density in densities]
        levels = climbs[0].levels
        self._deepest = levels[min(len(levels) - 1, 9 + 3 * self._fruitless)]
        samples = [climb.weighed(climb.levels[-1], climb.levels[-1].passed) for climb in climbs]
        parts = [Part(s, density.expansion) for s, density in zip(samples, densities) if len(s)]
        if not parts:
            return None
        return Doubt(self._structure, pool(self._structure, parts).sample, candidates, widening)

    def _assess(self) -> None:
        self._candidates = self._fitter.fit(self._x, self._margins)
        doubt = self._judge(self._candidates)
        # A mode that only matters at the lower bound is too rare to enter the common pool. Once
        # the rest is nearly learned, a local pool at that bound joins it.
        if (
            doubt is not None
            and self._structure.space.free
            and (self._lowest is not None or doubt.ratio < 0.1)
        ):
            first, self._lowest = self._lowest is None, doubt.thetas[0]
            doubt = self._judge(self._candidates) if first else doubt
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
        doubt, tolerance = self._doubt, self._kriging._threshold
        if doubt is not None and doubt.ratio >= tolerance:
            self._calm = 0
            return self._pick(doubt)
        if doubt is None:
            self._calm, self._fruitless = 0, self._fruitless + 1
        else:
            self._calm += 1
        if self._calm > _CONFIRMATIONS or self._fruitless > _FRUITLESS_STEPS:
            return None
        if self._calm == 1 and doubt is not None and (points := self._pick(doubt)) is not None:
            return points
        roughest = min(self._candidates, key=lambda c: (c.process.smoothness or 0, -c.score))
        sceptic = self._judge([roughest], _SCEPTICISM)
        if sceptic is not None and sceptic.stakes.any():
            return self._pick(sceptic)
        # Nothing is in doubt: try the model where the surrogate comes nearest to failing.
        return self._unseen(self._density.physical(self._deepest.u), -self._deepest.margins)

    def _pick(self, doubt: Doubt) -> Array | None:
        surrogate, x = doubt.surrogate, doubt.pool.points
        stakes = doubt.stakes * self._is_new(x)
        if not stakes.any():
            return None
        rows, shares = resample(stakes, self._rng)
        return self._batch(surrogate, x[rows], shares, lead=False)

    def _batch(self, surrogate: Surrogate, x: Array, stakes: Array, lead: bool) -> Array:
        size = self._kriging._batch
        points = x[most_informative(surrogate.process, surrogate.inputs(x), stakes, size, lead)]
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

    def _on_surrogate(self, job: Job, control: Control) -> Job:
        limit = _free(self._candidates[0].margins, control)
        return replace(job, limit=limit, rng=np.random.default_rng(self._seed))

    def _as_published(self) -> Array | None:
        """U, EFF or η on the algorithm's own points, level by level, from one random stream."""
        kriging, best = self._kriging, self._candidates[0]
        learning_function = PUBLISHED[kriging._criterion]
        stages: list[tuple[Array, float]] = []
        job = self._on_surrogate(self._job, _Inner())
        job = replace(job, witness=lambda u, level: stages.append((u, level)))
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

    def simulate(self, job: Job) -> Outcome:
        """Run the algorithm on the surrogate, and add the surrogate's doubt to its sample."""
        if not self._candidates:
            return self._simulate(job)  # The run has stopped, so this is an empty outcome.
        job, self._seed = self._on_surrogate(job, Control()), self._rng.integers(2**63)
        outcome = self._simulate(job)
        self._control.halt(job.control.reason)
        outcome.part = self._doubted(outcome.part)
        margins = self._margins[distinct_rows(self._scalings[0](self._x))]
        if repeats(margins).max() > 2 and 0 < np.mean(margins <= 0) < 1:
            outcome.warnings.append(
                "the surrogate and its error bars cannot be trusted: the output is flat in places, "
                "and Kriging assumes a smooth one. Give it a continuous margin, or do without."
            )
        return outcome

    def _doubted(self, part: Part) -> Part:
        if not len(part.sample):
            # A few safe calls put no limit on what lies between them.
            return replace(part, resolution=1.0)
        if self._paths is None:
            return part
        safe = None if part.complement is None else with_doubt(part.complement, *self._paths)
        failed = with_doubt(part.sample, *self._paths)
        return replace(part, sample=failed, complement=safe, segments=None)

    def annotated(self, record: Record) -> Record:
        history = {
            **record.history,
            "training": np.column_stack([self._x, self._margins]),
            "learning": np.array(self._progress).reshape(-1, 3),
        }
        if not self._candidates:
            return replace(record, history=history)
        best = self._candidates[0]
        facts, arrays = metamodel.describe(best)
        if self._x.shape[1] == 2:
            low, high = self._x.min(axis=0), self._x.max(axis=0)
            axes = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 101).T
            arrays.update(
                boundary_axes=axes, boundary=best.margins(tensor(list(axes))).reshape(101, 101)
            )
        return replace(
            record,
            facts={**record.facts, "kriging": facts},
            history={**history, **arrays},
            surrogate=best,
        )
