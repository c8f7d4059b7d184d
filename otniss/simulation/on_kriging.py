"""The stages that train a Kriging surrogate, and run an analysis on it in place of the model."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Callable

import numpy as np

from .._arrays import Array
from ..densities.density import Density, scrambled_sobol
from ..densities.predictive import Predictive
from ..estimation.parts import Part
from ..estimation.records import Event, Record
from ..inputs.draws import draws_of
from ..laws.free_boxes import CellSearch
from ..laws.replaced import covering
from ..laws.structure import Structure
from ..learning.event_learner import EventLearner
from ..learning.goal import Assessment
from ..learning.history import annotated
from ..learning.moments import OutputLearner
from ..learning.settings import Options
from ..learning.surrogate_run import SurrogateRun, member_parts, thinned_part
from ..model.control import Control
from ..model.events import Tree
from ..model.journal import ExternalJournal
from ..model.lifetime import Schedule
from ..model.limit_state import Evaluator, LimitState, unlimited
from ..sampling.chains import ConditionalSampling
from ..sampling.job import Job, Outcome, Sampler
from ..sampling.levels import SubsetRun
from ..sampling.problem import Analysis, Learn, Margin, Problem
from ..sampling.supplement import Supplement
from ..stations.plan import StationPlan
from .model_margin import ModelMargin

#: The number of thresholds across a range at which the surrogate is trained.
_THRESHOLDS = 5
#: The subset simulation that samples those thresholds: the size of a level, its conditional
#: probability, and the least probability.
_LEVEL_SIZE = 30_000
_LEVEL_PROBABILITY = 0.1
_MIN_PROBABILITY = 1e-30


def _digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:16]


class JournalNotes:
    """What a run notes in the journal of an external model, so that it can be resumed.

    `study` tells the runs of one journal apart. Without a ledger, nothing is kept.
    """

    def __init__(self, ledger: ExternalJournal | None, study: Any, variables: Any) -> None:
        self._ledger = ledger
        self._points_key = f"points {_digest(variables)}"
        self._learning_key = f"learning {_digest(study)}"

    def seed(self, drawn: list[int]) -> list[int]:
        """The journal's first seed, so that a run asks for points that are already paid for."""
        if self._ledger is None:
            return drawn
        if (first := self._ledger.note("seed")) is not None:
            return first
        self._ledger.write_note("seed", drawn)
        return drawn

    def learning(self) -> dict[str, Any] | None:
        """Kriging's points, which serve any study of these inputs, and this study's counters."""
        if self._ledger is None:
            return None
        points = self._ledger.note(self._points_key) or []
        return {**(self._ledger.note(self._learning_key) or {}), "points": points}

    @contextmanager
    def keeping(self, get_state: Callable[[], dict[str, Any]]) -> Iterator[None]:
        """Note how far Kriging has got, however the block ends."""
        try:
            yield
        finally:
            if self._ledger is not None:
                state = get_state()
                self._ledger.write_note(self._points_key, state.pop("points"))
                self._ledger.write_note(self._learning_key, state)


@dataclass(frozen=True)
class Learning:
    """How a run trains its surrogate. One surrogate serves all its stations."""

    options: Options
    notes: JournalNotes
    stations: StationPlan


def _rough_job(job: Job) -> Job:
    """One of many rough jobs. Unless the user gave its size, it is smaller and less precise."""
    if (shortfall := job.shortfall) is None:
        return replace(job, skip_scouts=True)
    size = max(job.size // 4, min(job.size, 512))
    return replace(job, size=size, shortfall=lambda part: shortfall(part) / 2, skip_scouts=True)


@dataclass(frozen=True)
class SurrogateMargin:
    """A surrogate as a `Margin`. Before a job under new distributions, it learns there too.

    A copy forgets its cached predictions, and so sees the surrogate as it is by then.
    """

    model: Evaluator
    learner: EventLearner
    #: For each margin of a range of thresholds, the greatest relative error that learning has left.
    threshold_errors: dict[float, float]
    #: Whether a job's sample is thinned, and has the surrogate's error as one relative tolerance.
    #: That suits the fit across stations, which reweights many samples at once.
    thins_samples: bool
    #: If set, the margin is that of this part of the event.
    tree: Tree | None = None
    #: If set, this relative error stands for the surrogate's in every job, which then costs little.
    fixed_error: float | None = None
    #: Whether it may call the model.
    learns: bool = True
    _runs: dict[Structure, SurrogateRun] = field(default_factory=dict, init=False)

    def _run(self, assessment: Assessment | None) -> SurrogateRun:
        """A run on the surrogate as it is now, with the shift that an assessment asks for."""
        learner = self.learner
        surrogate = None
        if len(learner.calls) > 2:
            whole = learner.screened() if self.tree is None else learner.fit.refit()
            surrogate = learner.view(0.0, self.tree, whole)
        if surrogate is not None and assessment is not None:
            surrogate = replace(surrogate, shifts=assessment.shifted.shifts)
        tree = learner.calls.tree if self.tree is None else self.tree
        return SurrogateRun(
            surrogate, learner.calls, tree, learner.seed, assessment, learner.jumped
        )

    @cached_property
    def _as_learned(self) -> SurrogateRun:
        return self._run(self.learner.goal.last if self.tree is None else None)

    def __call__(self, x: Array) -> Array:
        surrogate = self._as_learned.surrogate
        return np.zeros(len(x)) if surrogate is None else surrogate.margins(x)

    def _learn_under(self, density: Density) -> Assessment | None:
        """Train the surrogate until it holds under this density, and return its assessment."""
        learner = self.learner
        if len(learner.calls) < 3:
            return None
        if not self.learns:
            return learner.assessment(density, self.tree)
        if self.tree is None:
            for margin, error in self.threshold_errors.items():
                assessment = learner.focus([density], margin)[0]
                self.threshold_errors[margin] = max(error, assessment.error)
        if self.tree is None and density.structure is learner.calls.density.structure:
            return learner.assessment()
        return learner.focus([density], tree=self.tree)[0]

    def _run_under(self, density: Density) -> SurrogateRun:
        if density.structure not in self._runs:
            self._runs[density.structure] = self._run(self._learn_under(density))
        return self._runs[density.structure]

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        if self.fixed_error is None:
            run = self._run_under(job.density)
            outcome = run.simulate(sampler, job, self.thins_samples)
        else:
            run = self._as_learned
            outcome = run.on_mean(sampler, _rough_job(job))
            part = thinned_part(outcome.part, job, run.assessment, 1000)
            outcome.part = replace(part, tolerance=part.tolerance + self.fixed_error)
        if self.threshold_errors and self.tree is None and self.learns:
            outcome.part = self._with_thresholds(outcome.part, run, job)
        return outcome

    def _with_thresholds(self, part: Part, run: SurrogateRun, job: Job) -> Part:
        """The part with points for the whole range of thresholds, from a subset simulation."""
        if run.surrogate is None:
            return part
        rarest = run.surrogate.at(min(self.threshold_errors))
        limit = unlimited(rarest.mean, Control())
        job = Job(limit, job.density, job.rng, _LEVEL_SIZE, scrambled_sobol, graded=True)
        levels = SubsetRun(job, ConditionalSampling(job), _LEVEL_PROBABILITY, _MIN_PROBABILITY)
        found = Supplement(job, levels).part(levels)
        if found.graded is None:
            return part
        graded = replace(found.graded, values=rarest.margins(found.graded.points))
        graded_to = float(rarest.margin_at(np.array([found.graded_to]))[0])
        return replace(part, graded=graded, graded_to=graded_to)

    def of(self, tree: Tree | None) -> Margin:
        return replace(self) if tree is None else replace(self, tree=tree)

    def for_rough_runs(self, train: Callable[[Learn], None]) -> Margin:
        """Its fixed error is the greatest that is left wherever it was trained."""
        if not self.learns:
            return replace(self, fixed_error=0.0)
        errors: dict[Structure, float] = {}

        def learn(density: Density) -> tuple[Margin, Array]:
            assessment = self._learn_under(density)
            errors[density.structure] = 0.0 if assessment is None else assessment.error
            if assessment is None or not assessment.bounds[1]:
                return replace(self), np.empty((0, 0))
            return replace(self), assessment.design_points

        train(learn)
        return replace(self, fixed_error=max(errors.values()))

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        """It is valid until the next call of this method. A pinned box gets no model calls."""
        reach = max(map(abs, self.threshold_errors), default=0.0)
        self.learner.search_cells(search, problem.inputs.structure, reach)
        return replace(self, learns=search.pinned is None)

    def members(self, record: Record, problem: Problem) -> list[Record]:
        learner = self.learner
        if isinstance(tree := learner.calls.tree, int) or len(learner.calls) < 3:
            return []
        size = min(8_000 * len(tree[1]), 40_000)
        if self.fixed_error is not None:
            size //= 8
        surrogate = learner.fit.refit()
        parts = member_parts(surrogate, problem.density, size, self.fixed_error, problem.rng)
        return [record.bare(parts=[part], caveats=[]) for part in parts]


def _threshold_margins(event: Event, thresholds: tuple[float, float] | None) -> list[float]:
    """Margins across the range of thresholds, widened to hold the event's own."""
    if thresholds is None:
        return []
    ends = event.sign * (np.r_[thresholds, event.threshold] - event.threshold)
    return np.linspace(ends.min(), ends.max(), _THRESHOLDS).tolist()


def _with_errors(record: Record, by_threshold: list[list[float]], by_period: Array) -> Record:
    """With the surrogate's relative errors at other thresholds, and along a lifetime."""
    parts = [
        replace(part, periods=part.periods.with_surrogate_errors(by_period))
        if part.periods
        else part
        for part in record.parts
    ]
    return replace(record, parts=parts).with_kriging(threshold_errors=by_threshold)


def on_event_surrogate(
    analysis: Analysis,
    learning: Learning,
    limit: LimitState,
    sampler: Sampler,
    thresholds: tuple[float, float] | None,
    schedule: Schedule | None,
    problem: Problem,
) -> Record:
    """Learn the event, and run the analysis on its surrogate.

    A published learning function judges the surrogate on the points of `sampler`.
    """
    structure, ranges = learning.stations.spanning(problem.inputs.structure)
    if problem.inputs.cells:
        structure = covering(structure, problem.inputs.cells)
    job = problem.job()
    if structure is not job.density.structure:
        job = replace(problem, density=Predictive(structure, problem.rng)).job()
    learner = EventLearner(
        learning.options, limit, job, sampler, problem.known_calls, draws_of(problem.inputs)
    )
    errors = dict.fromkeys(_threshold_margins(problem.blank.event, thresholds), 0.0)
    with learning.notes.keeping(learner.state):
        with problem.control.phase(0, 0.9):
            learner.learn_event(learning.notes.learning(), ranges, schedule)
        by_period = learner.learn_lifetime(schedule) if schedule else np.empty(0)
        with problem.control.phase(0.9, 1):
            margin = SurrogateMargin(limit, learner, errors, bool(learning.stations))
            record = analysis(replace(problem, margin=margin))
    rows = [list(pair) for pair in errors.items()]
    record = record.mapped(lambda inner: _with_errors(inner, rows, by_period))
    # Only now, as a spent budget of calls must not stop the analysis on the surrogate.
    problem.control.halt(learner.unfinished)
    return annotated(record, learner)


@dataclass(frozen=True)
class _WithPaths(ModelMargin):
    """Its `model` gives the outputs, and then their posterior paths, which a sweep does without."""

    outputs: int = 1

    def __call__(self, x: Array) -> Array:
        return self.model(x)[:, : self.outputs]


def on_output_surrogates(analysis: Analysis, learning: Learning, problem: Problem) -> Record:
    """Learn each output of the model, and run the analysis on their surrogates."""
    options = learning.options
    control = problem.control
    density = problem.density
    structure = learning.stations.spanning(problem.inputs.structure)[0]
    if structure is not density.structure or not isinstance(density, Predictive):
        density = Predictive(structure, problem.rng)
    width = len(problem.blank.subject["outputs"])
    given = [(np.empty((0, density.inputs)), np.empty((0, width)))]
    given += [calls for calls in (options.training, problem.known_calls) if calls is not None]
    if any(y.shape[1] != width or not np.isfinite(y).all() for _, y in given):
        raise ValueError(f"the output sample must hold the model's {width} finite output(s)")
    x, y = map(np.vstack, zip(*given))
    learner = OutputLearner(options, problem.margin.model, density, x, y, problem.rng)
    with control.phase(0, 0.9), learning.notes.keeping(learner.state):
        learner.learn_outputs(learning.notes.learning())
    margin = _WithPaths(unlimited(learner.with_posterior_draws(), Control()), outputs=width)
    record = analysis(replace(problem, margin=margin))
    control.halt(learner.unfinished)
    return learner.annotated(record)
