"""The learning loop: fit, judge, and call the model where that helps most, until it may stop."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import resample
from .._typing import Array
from ..densities.density import Density, Joint
from ..densities.predictive import Predictive
from ..kriging.cell_surrogate import over_cells
from ..kriging.system import AnySurrogate, SystemSurrogate, members_of
from ..laws.cell_search import CellSearch
from ..laws.structure import Structure
from ..model.events import Tree
from ..model.limit_state import LimitState, unlimited
from ..samplers.job import Job, Sampler
from . import spot_checks
from .candidates import Candidates
from .criteria import PUBLISHED, most_informative
from .history import LearningHistory
from .misclassification import Misclassification
from .options import CRITERIA, MOST_TRAINING_POINTS, Options, default_budget, step_size
from .population import InnerControl, Population
from .scouting import SurrogateScouts
from .surrogate_run import SurrogateRun
from .training import TrainingSet

#: The steps that must confirm a surrogate. The first tries its boundary; the other is chosen by
#: the roughest model, with its deviations widened by this factor.
_CONFIRMATIONS, _WIDENING = 2, 3.0
_MOST_BOUNDARY_CHECKS = 3
#: With no failure in sight, so many steps try the pool's level of about 1e-6, and deeper ones.
_FRUITLESS_STEPS, _FIRST_DEPTH, _DEEPER = 4, 9, 3
#: No process knows the error of its own kernel. Where candidates disagree, up to this share of the
#: doubt at which learning stops joins every error bar.
_KERNEL_ERROR = 0.3
#: Where halving the doubt costs many calls, learning stops at so many times as much: under noise;
#: and by default, as the calls beyond the number of inputs pass through this range.
_UNDER_NOISE, _LAXEST, _DEAR = 1.4, 1.7, (40, 140)
#: Likewise where errors mostly cancel in Pf: where their coherence is below this.
_COHERENT = 0.5
#: The doubt is judged on a small pool. Once calm, it must pass the threshold by this factor.
_RELAPSE = 1.3
#: Of the most urgent points, so many are tested for being new, and so many compete for a batch.
_SCREENED, _COMPETING = 3000, 300
#: The surrogate's monotony is checked through its calls, and so many points of this spread.
_ANCHORS, _ANCHOR_SPREAD = 64, 1.7


class Learner:
    def __init__(
        self,
        options: Options,
        limit: LimitState,
        job: Job,
        sampler: Sampler,
        earlier: tuple[Array, Array] | None = None,
    ) -> None:
        """`earlier` are the calls of an earlier run, as in `TrainingSet`."""
        self._options, self._job, self._sampler = options, job, sampler
        self.control, self._rng, structure = limit.control, job.rng, job.density.structure
        # Whatever the sampling, the surrogate must hold over the whole box.
        covering = isinstance(job.density, Predictive)
        density = job.density if covering else Predictive(structure, job.rng)
        if np.isinf(self.control.maximum_calls):
            self.control.maximum_calls = default_budget(density.inputs) * limit.cost
        self._published = options.criterion != "mass"
        self._by_default = options.threshold == CRITERIA["mass"] and not options.strict
        self._asked_for = CRITERIA["mass"] if self._published else options.threshold
        self._training = TrainingSet(
            limit, density, earlier is not None and earlier[1].shape[1] == 1
        )
        if options.training is not None:
            self._training.give(options.training[0], limit.from_outputs(*options.training))
        if earlier is not None:
            self._training.give(*earlier)
        self._fits = Candidates(self._training, options)
        # A policy needs every call, to measure where each model has no value.
        self._separable = limit.cost > 1 and bool(np.isnan(limit.undefined))
        self._population = Population(self._training, job.rng, self._asked_for, density)
        self._scouts = SurrogateScouts(self._training, options.scouts, job.rng)
        self._candidates: list[AnySurrogate] = []
        self._risk: Misclassification | None = None
        self._cells: tuple[CellSearch, Array, float] | None = None
        self._calm_steps = self._fruitless_steps = self._boundary_checks = 0
        self._resumed, self._tried_beside = np.empty(0), False
        self._progress: list[list[float]] = []
        self._seed = int(job.rng.integers(2**63))

    @property
    def _enough(self) -> float:
        """The share of Pf in doubt at which learning stops."""
        if not self._by_default:
            return self._asked_for
        best = members_of(self._candidates[0], self._training.tree) if self._candidates else {}
        if any(fit.noise for fit in best.values()):
            return self._asked_for * _UNDER_NOISE
        spare = len(self._training) - self._training.density.inputs
        laxer = [np.interp(spare, _DEAR, [1, _LAXEST])]
        if self._risk is not None and self._risk.ratio < _LAXEST * _RELAPSE * self._asked_for:
            laxer.append(np.clip(_COHERENT / self._risk.coherence, 1, _LAXEST))
        return self._asked_for * max(laxer)

    @property
    def tree(self) -> Tree:
        """What is learned: a system's conditions, or one margin."""
        return self._training.tree

    @property
    def structure(self) -> Structure:
        """The laws under which `learn` works."""
        return self._training.density.structure

    def state(self) -> dict[str, Any]:
        """What `resume` needs, as JSON values."""
        counters = [
            self._calm_steps,
            self._fruitless_steps,
            self._boundary_checks,
            self._scouts.sent,
        ]
        return {"points": self._training.asked.tolist(), "counters": counters}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on with an external model. Its answers are looked up: none depends on asking for the
        same points again, which another machine would not. Those that failed are left out."""
        self._resumed, self._training.lenient = np.array(state["points"]), True
        self._separable = False  # The notes hold points, and not which model each went to.
        self._calm_steps, self._fruitless_steps, self._boundary_checks, self._scouts.sent = (
            state.get("counters", [0] * 4)
        )

    def learn(self, ranges: dict[int, Array] | None = None) -> None:
        """`ranges` are those of inputs that move between stations: the calls must span them."""
        control, training, batch = self.control, self._training, self._options.batch
        inputs = training.density.inputs
        # No call confirms where a published criterion stops, so it starts from more.
        size = self._options.initial or (2 * inputs + 4 if self._published else inputs + 3)
        with control.phase(0, 0.9), control.stoppable():
            if len(self._resumed):
                training.add(self._resumed)
            if not len(self._resumed) or len(training) < 3:
                training.start(-(-size // batch) * batch, self._rng)
            while self._step():
                pass
            if ranges and len(
                points := spot_checks.across(self._risk, training, ranges, self._rng)
            ):
                training.add(self._filled(points))
                while self._step():
                    pass
        if len(training) > 2 and (not self._progress or self._progress[-1][0] < control.calls):
            self._assess()

    def _step(self) -> bool:
        """Whether it called the model."""
        self._assess()
        if len(self._training) >= MOST_TRAINING_POINTS:
            self.control.halt(f"the limit of {MOST_TRAINING_POINTS} training points was reached")
        if (points := self._fits.twin(self._rng)) is not None:
            self._training.add(self._filled(points), tolerant=True)
            return True
        if self._population.nearly_learned and self._scout():
            return True
        if (points := self._as_published() if self._published else self._by_mass()) is not None:
            self._call(points)
            return True
        if self._risk is not None:
            points = spot_checks.in_failure(self._risk, self._training, self._rng)
            if points is None and not self._tried_beside:
                points = spot_checks.beside_undefined(self._risk, self._training)
                self._tried_beside = points is not None
        if points is None:
            return self._scout()
        self._training.add(self._filled(points))
        return True

    def _call(self, points: Array) -> None:
        """Of separate models, only the one that is in doubt at each point."""
        if self._separable and isinstance(best := self._candidates[0], SystemSurrogate):
            self._training.add_where_needed(points, best.governed(points)[0])
        else:
            self._training.add(points)

    def _assess(self) -> None:
        self._candidates = self._fits.refit()
        risk = self._risk = self._population.assess(self._candidates)
        bounds, ratio = ([0.0, 0.0], np.inf) if risk is None else (risk.bounds.tolist(), risk.ratio)
        self._progress.append(
            [self.control.calls, *bounds, *([0, 0] if risk is None else risk.bands())]
        )
        self.control.report(
            min(np.sqrt(CRITERIA["mass"] / max(ratio, 1e-9)), 1),
            f"Kriging puts Pf in [{bounds[0]:.3g}, {bounds[1]:.3g}], with {ratio:.1%} in doubt",
        )

    def _cautious(self, risk: Misclassification, margin: float = 0.0) -> Misclassification:
        return Misclassification(risk.structure, risk.pool, self._at(margin), cautious=True)

    def _at(self, margin: float) -> list[AnySurrogate]:
        return [candidate.at(margin) for candidate in self._seen(self._candidates)]

    def _seen(self, candidates: list[AnySurrogate]) -> list[AnySurrogate]:
        return candidates if self._cells is None else over_cells(candidates, *self._cells)

    def search_cells(self, search: CellSearch, structure: Structure, reach: float) -> None:
        """After `learn`: from now on, points hold the scores of free boxes, as `structure`'s do.
        `reach` is the farthest margin from zero that a threshold may have."""
        density = Joint(structure)
        u = _ANCHOR_SPREAD * self._rng.standard_normal((_ANCHORS, density.dimension))
        self._cells = (
            search,
            np.vstack([density.physical(u), search.scores(self._training.x)]),
            reach,
        )

    def focus(self, density: Density, margin: float = 0.0) -> Misclassification | None:
        """After `learn`: go on until it also holds under other laws, or at another threshold."""
        pool = Population(self._training, self._rng, self._enough, density, margin)
        risk, checks = None, [spot_checks.unvisited] + [spot_checks.in_failure] * (not margin)
        with self.control.stoppable():
            while self._candidates and (risk := pool.assess(self._at(margin))) is not None:
                risk = self._cautious(risk, margin)
                self._calm_steps = int(risk.ratio < self._enough)
                points = None if self._calm_steps else self._pick(risk.located())
                while points is None and checks:
                    points = checks.pop(0)(risk.located(), self._training, self._rng)
                if points is None or len(self._training) >= MOST_TRAINING_POINTS:
                    break
                self._training.add(points)
                self._candidates = self._fits.refit()
        return risk

    def _finished(
        self, candidates: list[AnySurrogate], risk: Misclassification | None
    ) -> SurrogateRun:
        paths, tolerance, judged = None, 0.0, None
        if risk is not None:
            judged = risk.thetas[1], float(risk.bounds[1] * (1 + risk.ratio))
            paths = risk.realisations(self._rng)
            tolerance = min(risk.disagreement(candidates), _KERNEL_ERROR * self._enough)
        best, training = next(iter(candidates), None), self._training
        return SurrogateRun(
            best,
            training,
            training.tree,
            paths,
            tolerance,
            np.random.default_rng(self._seed),
            judged,
        )

    def trained(self, focused: Misclassification | None = None) -> SurrogateRun:
        """With the doubt of a `focus`, if one is given."""
        return self._finished(self._at(0), focused or (None if self._cells else self._risk))

    def member(self, tree: Tree, density: Density | None) -> SurrogateRun:
        """One member of a system as it has been learned, with its doubt under `density`."""
        candidates, risk = self._seen(self._fits.of(tree) if self._candidates else []), None
        if density is not None and candidates:
            risk = Population(self._training, self._rng, self._enough, density).assess(candidates)
        return replace(self._finished(candidates, risk), tree=tree)

    def history(self) -> LearningHistory:
        best = next(iter(self._candidates), None)
        scouting = None if best is None else self._scouts.report(best, self._risk)
        return LearningHistory(
            best, self._training, np.array(self._progress).reshape(-1, 5), scouting
        )

    def _scout(self) -> bool:
        """Send scouts until one fails, or enough is seen; whether any went."""
        before, size = self._scouts.sent, self._options.batch
        while len(z := self._scouts.plan(self._candidates[0], self._risk, size)):
            if self._scouts.send(z, self._filled(self._training.physical(z))):
                self._calm_steps = 0
                self._population.forget()
                break
        return self._scouts.sent > before

    def _by_mass(self) -> Array | None:
        """The default criterion: the next points, or None to stop."""
        if (risk := self._risk) is None:
            self._calm_steps, self._fruitless_steps = 0, self._fruitless_steps + 1
            return None if self._fruitless_steps > _FRUITLESS_STEPS else self._explore()
        if risk.ratio >= self._enough * (_RELAPSE if self._calm_steps else 1):
            self._calm_steps = 0
            return self._pick(risk)
        if self._options.batch > _CONFIRMATIONS and self._calm_steps < _CONFIRMATIONS:
            return self._all_checks(risk)
        if self._boundary_checks < _MOST_BOUNDARY_CHECKS:
            self._boundary_checks += 1
            if (points := spot_checks.on_boundary(risk, self._training, self._rng)) is not None:
                points, self._calm_steps = self._filled(points), max(self._calm_steps, 1)
                return points
            self._boundary_checks = _MOST_BOUNDARY_CHECKS
        self._calm_steps += 1
        if self._calm_steps > _CONFIRMATIONS:
            cautious = self._cautious(risk)
            # Rare paths that flip much add little to the mean doubt, and much to the error bar.
            unsure = cautious.ratio > 2 * self._enough or risk.spread() > 2 * self._asked_for
            return self._pick(cautious) if unsure else None
        points = self._pick(risk) if self._calm_steps == 1 else None
        return self._explore() if points is None else points

    def _all_checks(self, risk: Misclassification) -> Array | None:
        """A batch has room for every kind of check at once, which saves rounds."""
        self._calm_steps, self._boundary_checks = _CONFIRMATIONS, _MOST_BOUNDARY_CHECKS
        found = [
            check(risk, self._training, self._rng)
            for check in (spot_checks.in_failure, spot_checks.on_boundary)
        ]
        found.append(
            None if (far := self._explore()) is None else far[: max(self._options.batch // 4, 1)]
        )
        points = [point for point in found if point is not None]
        return (
            self._filled(self._training.distinct(np.vstack(points))) if points else self._pick(risk)
        )

    def _explore(self) -> Array | None:
        """Where a rough, unsure model is in doubt; or else where failure comes nearest."""
        roughest = max(self._candidates, key=lambda c: (c.roughness, c.score))
        widened = self._population.judge([roughest], _WIDENING)
        if widened is not None and widened.risks.any():
            return self._pick(widened)
        levels = self._population.levels
        level = levels[min(len(levels) - 1, _FIRST_DEPTH + _DEEPER * self._fruitless_steps)]
        return self._most_urgent(self._training.density.physical(level.u), -level.margins)

    def _as_published(self) -> Array | None:
        """U, EFF or η on the algorithm's own points, level by level, from one random stream."""
        options, best = self._options, self._candidates[0]
        stages: list[tuple[Array, float]] = []
        job = replace(
            self._job,
            limit=unlimited(best.mean, InnerControl()),
            rng=np.random.default_rng(self._seed),
            observer=lambda u, level: stages.append((u, level)),
        )
        failing = len(self._sampler(job).part.sample) > 0
        for u, threshold in stages:
            x = job.density.physical(u) if len(u) else np.empty((0, job.density.inputs))
            mean, sigma = best.predict(x)
            gap = mean - threshold
            urgency = PUBLISHED[options.criterion](gap, sigma, options.threshold, options.tolerance)
            urgent = urgency > 0
            if (
                urgent.any()
                and (points := self._most_urgent(x[urgent], urgency[urgent])) is not None
            ):
                return points
        # With no failure in sight the published rules stop at once, having learned nothing.
        if not failing or (risk := self._risk) is None:
            return None if failing else self._by_mass()
        # They only judge the algorithm's own points, and the error bar covers all.
        return self._pick(self._cautious(risk)) if risk.spread() > 2 * self._asked_for else None

    def _pick(self, risk: Misclassification) -> Array | None:
        x = risk.pool.points
        if not (risks := risk.risks * self._training.is_new(x)).any():
            return None
        rows, shares = resample(risks, self._rng)
        return self._batch(risk.surrogate, x[rows], shares, lead=False)

    def _most_urgent(self, x: Array, urgency: Array) -> Array | None:
        """The most urgent point that is new, and others that add most to it."""
        rows = np.argsort(-urgency)[:_SCREENED]
        rows = rows[self._training.is_new(x[rows])][:_COMPETING]
        if not len(rows):
            return None
        return self._batch(self._candidates[0], x[rows], np.ones(len(rows)), lead=True)

    def _batch(self, surrogate: AnySurrogate, x: Array, risks: Array, lead: bool) -> Array:
        size = self._options.batch
        spare = len(self._training) - self._training.density.inputs
        size = size if self._calm_steps else step_size(spare, size)
        return self._training.distinct(
            x[most_informative(surrogate.covariance(x), risks, size, lead, surrogate.noise_at(x))]
        )

    def _filled(self, points: Array) -> Array:
        """A whole batch: workers that would be idle try the boundary."""
        if self._risk is None or not (spare := -len(points) % self._options.batch):
            return points
        more = self._pick(self._risk)
        return points if more is None else np.vstack([points, more[:spare]])
