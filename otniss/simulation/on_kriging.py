"""An analysis on a surrogate, which is learned first."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Callable

import numpy as np

from .._arrays import Array, placed
from ..densities.density import Density, Local, scrambled_sobol
from ..densities.predictive import Predictive
from ..estimation.records import Record
from ..laws.free_boxes import CellSearch
from ..laws.replaced import covering, pinned, spread
from ..laws.structure import Structure
from ..learning.event_learner import EventLearner
from ..learning.goal import Finding
from ..learning.history import annotated
from ..learning.moments import OutputLearner
from ..learning.settings import Options
from ..learning.surrogate_run import SurrogateRun, lightened, member_parts
from ..model.control import Control
from ..model.events import Tree
from ..model.journal import Ledger
from ..model.lifetime import Schedule
from ..model.limit_state import Evaluator, LimitState, unlimited
from ..sampling.chains import ConditionalSampling
from ..sampling.job import Job, Outcome, Sampler
from ..sampling.levels import SubsetRun
from ..sampling.problem import Analysis, Margin, Problem
from ..sampling.supplement import Supplement
from ..stations.first_order import NODES, sweep
from .model_margin import ModelMargin


class Notes:
    """`study` tells the runs of one journal apart. Without a ledger, nothing is kept."""

    def __init__(
        self, ledger: Ledger | None = None, study: Any = None, variables: Any = None
    ) -> None:
        self._ledger = ledger
        self._study, self._variables = (
            hashlib.sha256(json.dumps(description).encode()).hexdigest()[:16]
            for description in (study, variables)
        )

    def seed(self, drawn: list[int]) -> list[int]:
        """A journal keeps its first seed, so that a run asks for points that are paid for."""
        if self._ledger is None:
            return drawn
        if (first := self._ledger.note("seed")) is None:
            self._ledger.write_note("seed", first := drawn)
        return first

    def learning(self) -> dict[str, Any] | None:
        """Kriging's points, which serve any study of these inputs, and this study's counters."""
        if self._ledger is None:
            return None
        points = self._ledger.note(f"points {self._variables}") or []
        return {**(self._ledger.note(f"learning {self._study}") or {}), "points": points}

    @contextmanager
    def keeping(self, learning: Callable[[], dict[str, Any]] | None) -> Iterator[None]:
        """Notes how far Kriging has got, however the block ends."""
        try:
            yield
        finally:
            if self._ledger is not None and learning is not None:
                state = learning()
                self._ledger.write_note(f"points {self._variables}", state.pop("points"))
                self._ledger.write_note(f"learning {self._study}", state)


_ROUNDS = 2
#: The subset simulation for the other thresholds: a level's size and share, and the last level.
_GRADING = 30_000, 0.1, 1e-30


def _brief(job: Job) -> Job:
    """One of many rough jobs. Unless the user gave its size, it starts small."""
    if (target := job.shortfall) is None:
        return replace(job, brief=True)
    size = max(job.size // 4, min(job.size, 512))
    return replace(job, size=size, shortfall=lambda part: target(part) / 2, brief=True)


@dataclass(frozen=True)
class SurrogateMargin:
    """Before a job under laws that it has not met, it goes on learning until it holds there."""

    model: Evaluator
    learner: EventLearner
    #: For each margin of a range of thresholds, the greatest doubt that learning has left.
    threshold_doubts: dict[float, float]
    #: Whether its jobs are at stations.
    stationed: bool
    #: If set, the margin is that of this part of the event.
    tree: Tree | None = None
    #: If set, this relative error stands for the surrogate's in every job, which then costs little.
    doubt: float | None = None
    #: Whether it may call the model.
    learns: bool = True
    _runs: dict[Structure, SurrogateRun] = field(default_factory=dict, init=False)

    def _run(self, finding: Finding | None) -> SurrogateRun:
        """With the surrogate as it is now, and the shift that a finding asks for."""
        learner, surrogate = self.learner, None
        if len(learner.calls) > 2:
            whole = learner.screened() if self.tree is None else learner.fit.refit()
            surrogate = learner.view(0.0, self.tree, whole)
        if surrogate is not None and finding is not None:
            surrogate = replace(surrogate, shifts=finding.shifted.shifts)
        tree = learner.calls.tree if self.tree is None else self.tree
        return SurrogateRun(surrogate, learner.calls, tree, learner.seed, finding, learner.jumped)

    @cached_property
    def _as_learned(self) -> SurrogateRun:
        return self._run(self.learner.goal.last if self.tree is None else None)

    def __call__(self, x: Array) -> Array:
        surrogate = self._as_learned.surrogate
        return np.zeros(len(x)) if surrogate is None else surrogate.margins(x)

    def _learn_under(self, density: Density) -> Finding | None:
        learner = self.learner
        if len(learner.calls) < 3:
            return None
        if not self.learns:
            return learner.finding(density, self.tree)
        for margin, doubt in self.threshold_doubts.items() if self.tree is None else ():
            self.threshold_doubts[margin] = max(doubt, learner.focus([density], margin)[0].error)
        if self.tree is None and density.structure is learner.calls.density.structure:
            return learner.finding()
        return learner.focus([density], tree=self.tree)[0]

    def _run_under(self, density: Density) -> SurrogateRun:
        if density.structure not in self._runs:
            self._runs[density.structure] = self._run(self._learn_under(density))
        return self._runs[density.structure]

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        if self.doubt is None:
            outcome = (run := self._run_under(job.density)).simulate(sampler, job, self.stationed)
        else:
            outcome = (run := self._as_learned).on_mean(sampler, _brief(job))
            part = lightened(outcome.part, job, run.finding, 1000)
            outcome.part = replace(part, tolerance=part.tolerance + self.doubt)
        if (
            self.threshold_doubts
            and self.tree is None
            and self.learns
            and run.surrogate is not None
        ):
            self._grade(run, job, outcome)
        return outcome

    def _grade(self, run: SurrogateRun, job: Job, outcome: Outcome) -> None:
        """Give the outcome points for the whole range of thresholds."""
        assert run.surrogate is not None
        rarest, (size, share, least) = run.surrogate.at(min(self.threshold_doubts)), _GRADING
        limit = unlimited(rarest.mean, Control())
        job = Job(limit, job.density, job.rng, size, scrambled_sobol, graded=True)
        levels = SubsetRun(job, ConditionalSampling(job), share, least)
        if (graded := (part := Supplement(job, levels).part(levels)).graded) is not None:
            graded = replace(graded, values=rarest.margins(graded.points))
            graded_to = float(rarest.margin_at(np.array([part.graded_to]))[0])
            outcome.part = replace(outcome.part, graded=graded, graded_to=graded_to)

    def of(self, tree: Tree | None) -> Margin:
        return replace(self) if tree is None else replace(self, tree=tree)

    def across_stations(self, problem: Problem, indices: list[int]) -> Margin:
        """It learns at the centre, and where its own profiles are least and greatest."""
        if not self.learns:
            return replace(self, doubt=0.0)
        structure, space, doubts = problem.inputs.structure, problem.inputs.space, {}

        def profiles_at(point: Array) -> Array:
            there = pinned(structure, indices, point)
            finding = self._learn_under(Predictive(there, problem.rng))
            doubts[point.tobytes()] = 0.0 if finding is None else finding.error
            theta = placed(space.center, indices, point[None])[0]
            z = np.zeros(len(there.variables))
            if finding is not None and finding.bounds[1]:
                z = Local(there, theta).standard(finding.design_points[:1])[0]
            return sweep(structure, indices, z, theta, replace(self))[0]

        low, width = space.low[indices], space.width[indices]
        central = profiles_at(low + width / 2)
        for pick in (np.argmin, np.argmax):
            profiles, last = central, np.full(len(indices), np.inf)
            for _ in range(_ROUNDS):
                t = pick(profiles, axis=1) / (NODES - 1)
                if abs(t - last).max() > 0.1:
                    profiles, last = profiles_at(low + t * width), t
        return replace(self, doubt=max(doubts.values()))

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        """It serves until the next call of this. A pinned box gets no call of its own."""
        reach = max(map(abs, self.threshold_doubts), default=0.0)
        self.learner.search_cells(search, problem.inputs.structure, reach)
        return replace(self, learns=search.pinned is None)

    def members(self, record: Record, problem: Problem) -> list[Record]:
        learner = self.learner
        if isinstance(tree := learner.calls.tree, int) or len(learner.calls) < 3:
            return []
        size = min(8_000 * len(tree[1]), 40_000) // (1 if self.doubt is None else 8)
        parts = member_parts(learner.fit.refit(), problem.density, size, self.doubt, problem.rng)
        return [record.bare(parts=[part], caveats=[]) for part in parts]


_THRESHOLDS = 5


@dataclass(frozen=True)
class Learning:
    """The inputs that move with the parameters `stationed` are learned over their whole range."""

    options: Options
    notes: Notes
    stationed: list[int]


def _doubted(record: Record, by_threshold: list[list[float]], by_period: Array) -> Record:
    parts = [
        replace(part, periods=part.periods.doubted(by_period)) if part.periods else part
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
    """A published criterion judges the surrogate on the points of `sampler`."""
    structure, cells = problem.inputs.structure, problem.inputs.cells
    ranges: dict[int, Array] = {}
    if learning.stationed:
        structure, ranges = spread(structure, learning.stationed)
    if cells:
        structure = covering(structure, cells)
    job = problem.job()
    if structure is not job.density.structure:
        job = replace(problem, density=Predictive(structure, problem.rng)).job()
    learner = EventLearner(learning.options, limit, job, sampler, problem.known_calls)
    doubts: dict[float, float] = {}
    if thresholds is not None:
        blank = problem.blank
        ends = np.sort(
            blank.event.sign * (np.r_[thresholds, blank.event.threshold] - blank.event.threshold)
        )
        doubts = dict.fromkeys(np.linspace(ends[0], ends[-1], _THRESHOLDS).tolist(), 0.0)
    with learning.notes.keeping(learner.state):
        with problem.control.phase(0, 0.9):
            learner.learn_event(learning.notes.learning(), ranges, schedule)
        by_period = learner.along_a_life(schedule) if schedule else np.empty(0)
        with problem.control.phase(0.9, 1):
            margin = SurrogateMargin(limit, learner, doubts, bool(learning.stationed))
            record = analysis(replace(problem, margin=margin))
    rows = [list(pair) for pair in doubts.items()]
    record = record.mapped(lambda inner: _doubted(inner, rows, by_period))
    problem.control.halt(learner.unfinished)
    return annotated(record, learner)


@dataclass(frozen=True)
class _WithPaths(ModelMargin):
    """Its `model` gives the outputs, and then their posterior paths, which a sweep does without."""

    outputs: int = 1

    def __call__(self, x: Array) -> Array:
        return self.model(x)[:, : self.outputs]


def on_output_surrogates(analysis: Analysis, learning: Learning, problem: Problem) -> Record:
    options, density, control = learning.options, problem.density, problem.control
    if learning.stationed or not isinstance(density, Predictive):
        density = Predictive(spread(problem.inputs.structure, learning.stationed)[0], problem.rng)
    width = len(problem.blank.subject["outputs"])
    given = [(np.empty((0, density.inputs)), np.empty((0, width)))]
    given += [calls for calls in (options.training, problem.known_calls) if calls is not None]
    if any(y.shape[1] != width or not np.isfinite(y).all() for _, y in given):
        raise ValueError(f"the output sample must hold the model's {width} finite output(s)")
    x, y = map(np.vstack, zip(*given))
    learner = OutputLearner(options, problem.margin.model, density, x, y, problem.rng)
    with control.phase(0, 0.9), learning.notes.keeping(learner.state):
        learner.learn_outputs(learning.notes.learning())
    margin = _WithPaths(unlimited(learner.with_paths(), Control()), outputs=width)
    record = analysis(replace(problem, margin=margin))
    control.halt(learner.unfinished)
    return learner.annotated(record)
