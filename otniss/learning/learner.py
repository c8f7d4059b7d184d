"""The learning loop: fit the model, measure its doubt, and pick calls until the rule stops it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Callable

import numpy as np

from .._typing import Array
from ..densities.density import Density, Joint
from ..densities.predictive import Predictive
from ..kriging.cell_surrogate import over_cells
from ..kriging.surrogate import PLAUSIBLE
from ..kriging.system import AnySurrogate, SystemSurrogate
from ..laws.cell_search import CellSearch
from ..laws.structure import Structure
from ..model.events import Tree
from ..model.limit_state import LimitState
from ..samplers.job import Job, Sampler
from . import pockets, spot_checks
from .history import LearningHistory
from .misclassification import Misclassification
from .model import Model
from .options import CRITERIA, MOST_TRAINING_POINTS, Options, default_budget
from .picks import Picks
from .population import NEARLY_LEARNED, Population
from .scouting import SurrogateScouts
from .surrogate_run import SurrogateRun
from .training import TrainingSet

#: Beyond this doubt, two steps in three go to the boundary itself. That halves the calls at a jump.
_SWAMPED = 3.0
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
        self._cost, self._own_budget = limit.cost, bool(np.isinf(self.control.maximum_calls))
        if self._own_budget:
            self.control.maximum_calls = default_budget(density.inputs) * limit.cost
        self._published = options.criterion != "mass"
        asked = CRITERIA["mass"] if self._published else options.threshold
        self._tolerance = min(asked, NEARLY_LEARNED)
        whole = earlier is not None and earlier[1].shape[1] == 1
        training = self._training = TrainingSet(limit, density, whole)
        if options.training is not None:
            training.give(options.training[0], limit.from_outputs(*options.training))
        if earlier is not None:
            training.give(*earlier)
        self._model = Model(training, options)
        self._picks = Picks(options, training, self._model, job.rng)
        self._population = Population(training, job.rng, density)
        self._scouts = SurrogateScouts(training, options.scouts, job.rng)
        # A policy needs every call, to measure where each model has no value.
        self._separable = limit.cost > 1 and bool(np.isnan(limit.undefined))
        self._risk: Misclassification | None = None
        self._cells: tuple[CellSearch, Array, float] | None = None
        self._confirmed, self._resumed, self._tried_beside = 0, np.empty(0), False
        self._progress: list[list[float]] = []
        self._seed = int(job.rng.integers(2**63))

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
        counters = [self._confirmed, self._scouts.sent]
        points, paths = self._training.asked.tolist(), self._scouts.paths.tolist()
        return {"points": points, "counters": counters, "scouts": paths}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on with an external model. Its answers are looked up: none depends on asking for the
        same points again, which another machine would not. Those that failed are left out."""
        self._resumed, self._training.lenient = np.array(state["points"]), True
        self._separable = False  # The notes hold points, and not which model each went to.
        self._confirmed, *_, self._scouts.sent = state.get("counters", [0, 0])
        self._scouts.resume(np.array(state.get("scouts", [])))

    def learn(self, ranges: dict[int, Array] | None = None) -> None:
        """`ranges` are those of inputs that move between stations: the calls must span them."""
        control, training, batch = self.control, self._training, self._options.batch
        size = -(-(self._options.initial or training.density.inputs + 3) // batch) * batch
        with control.phase(0, 0.9), control.stoppable():
            if len(self._resumed):
                training.add(self._resumed)
                self._scouts.recall()
            if not len(self._resumed) or len(training) < 3:
                training.start(size, self._rng)
            elif len(training) >= size + batch:
                self._model.refit(without=batch)  # Its errors on that batch calibrate the variance.
            while self._step():
                pass
            if ranges and len(gaps := spot_checks.across(self._risk, training, ranges, self._rng)):
                self._call(self._filled(gaps))
                while self._step():
                    pass
        if len(training) > 2 and (not self._progress or self._progress[-1][0] < control.calls):
            self._assess()

    def _step(self) -> bool:
        """Whether it called the model. It stops once every check has passed, and the doubt has
        stayed below the tolerance over a picked call. No choice of a call looks at the tolerance,
        so a stricter one makes the same calls, and then perhaps more."""
        doubt = self._assess()
        if len(self._training) >= MOST_TRAINING_POINTS:
            self.control.halt(f"the limit of {MOST_TRAINING_POINTS} training points was reached")
        if self._own_budget:
            budget = default_budget(self._training.density.inputs, self._model.kinked) * self._cost
            self.control.maximum_calls = max(budget, self.control.calls)
        self._confirmed *= doubt < self._tolerance
        if (points := self._model.test(doubt < NEARLY_LEARNED, self._rng)) is not None:
            self._population.forget()
            self._call(self._filled(points), tolerant=True)
            return True
        if doubt < NEARLY_LEARNED and self._check():
            return True
        if self._published:
            job = replace(self._job, rng=np.random.default_rng(self._seed))
            points = self._picks.as_published(self._sampler, job)
        if points is None and not self._confirmed:
            points = self._pick()
        if points is None:
            return doubt >= NEARLY_LEARNED and self._check()
        self._confirmed += len(points) * (doubt < self._tolerance)
        self._call(points, picked=True)
        return True

    def _assess(self) -> float:
        """The doubt: the standard error that the surrogate leaves in Pf, as a share of it."""
        risk = self._risk = self._population.assess(self._model.refit())
        bounds, doubt = ([0.0, 0.0], 0.0) if risk is None else (risk.bounds.tolist(), risk.ratio)
        if risk is not None:
            self._model.follow(*risk.doubtful())
        self._progress.append(
            [self.control.calls, *bounds, *([0, 0] if risk is None else risk.bands())]
        )
        self.control.report(
            min(np.sqrt(self._tolerance / max(doubt, 1e-9)), 1) * (risk is not None),
            f"Kriging puts Pf in [{bounds[0]:.3g}, {bounds[1]:.3g}], to about {doubt:.1%}",
        )
        return doubt

    def _pick(self) -> Array | None:
        """With no failure in sight, where it comes nearest."""
        if (risk := self._risk) is not None:
            # Faint doubts about likely inputs may dwarf Pf. A sharper boundary often ends them.
            if risk.ratio > _SWAMPED and len(self._training.failures) and len(self._progress) % 3:
                risk = self._population.judge(self._model.candidates[:1], 0.5) or risk
            return self._picks.in_doubt(risk)
        level = self._population.levels[-1]
        return self._picks.most_urgent(self._training.density.physical(level.u), -level.margins)

    def _filled(self, points: Array) -> Array:
        """A whole batch: workers that would be idle get picked calls."""
        if not (spare := -len(points) % self._options.batch) or (more := self._pick()) is None:
            return points
        self._confirmed += spare * (self._risk is None or self._risk.ratio < self._tolerance)
        return np.vstack([points, more[:spare]])

    def _call(self, points: Array, tolerant: bool = False, picked: bool = False) -> None:
        """Of separate models, a picked point only goes to the one that is in doubt there."""
        best, training = self._model.candidates[0], self._training
        if picked and self._separable and isinstance(best, SystemSurrogate):
            training.add_where_needed(points, best.governed(points)[0])
        elif (best.lower_limit(points, PLAUSIBLE) > 0)[training.add(points, tolerant)].any():
            self._population.forget()

    def _check(self) -> bool:
        """Try what the surrogate is sure of: that its failure regions fail, and that nothing else
        does. Whether any call went."""
        if (risk := self._risk) is not None:
            points = spot_checks.in_failure(risk, self._training, self._rng)
            if points is None:
                points = spot_checks.before_jump(risk, self._training)
            if points is None:
                points = pockets.inwards(risk, self._training, self._options.batch)
            if points is None and not self._tried_beside:
                points = spot_checks.beside_undefined(risk, self._training)
                self._tried_beside = points is not None
            if points is not None:
                self._call(self._filled(points))
                return True
        before, best = self._scouts.sent, self._model.candidates[0]
        while len(z := self._scouts.plan(best, risk, self._options.batch)):
            if self._scouts.send(z, self._filled(self._training.physical(z))):
                self._confirmed = 0
                self._population.forget()
                break
        return self._scouts.sent > before

    def _at(self, margin: float) -> list[AnySurrogate]:
        return [candidate.at(margin) for candidate in self._seen(self._model.candidates)]

    def _seen(self, candidates: list[AnySurrogate]) -> list[AnySurrogate]:
        return candidates if self._cells is None else over_cells(candidates, *self._cells)

    def search_cells(self, search: CellSearch, structure: Structure, reach: float) -> None:
        """After `learn`: from now on, points hold the scores of free boxes, as `structure`'s do.
        `reach` is the farthest margin from zero that a threshold may have."""
        density = Joint(structure)
        u = _ANCHOR_SPREAD * self._rng.standard_normal((_ANCHORS, density.dimension))
        anchors = np.vstack([density.physical(u), search.scores(self._training.x)])
        self._cells = search, anchors, reach

    def focus(
        self,
        density: Density,
        margin: float = 0.0,
        tree: Tree | None = None,
        time: int | None = None,
    ) -> Misclassification | None:
        """After `learn`: go on until it also holds under other laws, at another threshold, or for
        a part of the event. `time` is an input that these laws confine to a span of a life."""
        pool = Population(self._training, self._rng, density, margin)
        tried = spot_checks.unvisited if time is None else partial(spot_checks.untried_times, time)
        checks: list[Callable] = [tried] + [spot_checks.in_failure] * (not margin)
        risk = None
        checks *= tree is None  # They look among the failures of the whole event.
        with self.control.stoppable():
            while self._model.candidates:
                candidates = self._at(margin) if tree is None else self._model.of(tree)
                if (risk := pool.assess(candidates)) is None:
                    break
                points, located = None, risk.located()
                self._model.follow(*located.doubtful())
                if risk.ratio >= self._tolerance:
                    points = self._picks.in_doubt(located, margin)
                while points is None and checks:
                    points = checks.pop(0)(located, self._training, self._rng)
                if points is None or len(self._training) >= MOST_TRAINING_POINTS:
                    break
                self._training.add(points)
                self._model.refit()
        return risk

    def _finished(
        self, candidates: list[AnySurrogate], risk: Misclassification | None
    ) -> SurrogateRun:
        run = SurrogateRun(next(iter(candidates), None), self._training, self.tree, self._seed)
        if risk is None:
            return run
        judged = risk.thetas[1], float(risk.bounds[1] * (1 + risk.ratio))
        return replace(run, paths=risk.realisations(self._rng), judged=judged)

    def trained(self, focused: Misclassification | None = None) -> SurrogateRun:
        """With the doubt of a `focus`, if one is given."""
        return self._finished(self._at(0), focused or (None if self._cells else self._risk))

    def member(self, tree: Tree, density: Density | None) -> SurrogateRun:
        """One member of a system as it has been learned, with its doubt under `density`."""
        candidates, risk = self._seen(self._model.candidates and self._model.of(tree)), None
        if density is not None and candidates:
            risk = Population(self._training, self._rng, density).judge(candidates)
        return replace(self._finished(candidates, risk), tree=tree)

    def history(self) -> LearningHistory:
        best, progress = next(iter(self._model.candidates), None), np.array(self._progress)
        scouting = None if best is None else self._scouts.report(best, self._risk)
        unlearned = bool(self.control.reason) and self._model.kinked
        return LearningHistory(best, self._training, progress.reshape(-1, 5), scouting, unlearned)
