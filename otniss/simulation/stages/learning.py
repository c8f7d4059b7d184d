"""An analysis on a surrogate, which is learned first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...densities.predictive import Predictive
from ...estimation.record import Record
from ...laws.stations import covering, spread
from ...learning.event_learner import EventLearner
from ...learning.history import annotated
from ...learning.moments import OutputLearner
from ...learning.options import Options
from ...model.control import Control
from ...model.lifetime import Schedule
from ...model.limit_state import LimitState, unlimited
from ...samplers.job import Sampler
from ..model_margin import ModelMargin
from ..problem import Analysis, Problem
from ..resuming import Notes
from ..surrogate_margin import SurrogateMargin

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
    return replace(record, parts=parts, threshold_doubts=by_threshold)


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
        ends = np.sort(blank.sign * (np.r_[thresholds, blank.threshold] - blank.threshold))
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
