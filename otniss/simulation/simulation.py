"""The base class of every algorithm: it checks the settings, and sets up and performs a run.

A subclass gives the `Problem` on its model, and the stages of its `Analysis`. This adds the outer
stages: going on from an earlier result, and accounting for the calls.
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Callable, Generic, NamedTuple, TypeVar, cast

import numpy as np
import openturns as ot

from .. import _checks, _clock
from .._caveats import Caveat, Kind
from .._names import short_event
from .._version import __version__
from ..densities.density import Density, Joint, Local, draw_seed
from ..densities.predictive import Predictive
from ..drawing import summary
from ..estimation.records import Record, Run, Subject
from ..laws.space import ParameterSpace
from ..laws.structure import Structure
from ..learning.settings import options_of
from ..model.control import INTERRUPTED, Control, progress_bar
from ..model.external import external_journal_of
from ..model.interrupts import ctrl_c_guarded
from ..model.kept_calls import CheckPoints
from ..model.limit_state import Evaluator, formulas
from ..model.series import one_run
from ..results.base import record_of
from ..results.loading import result_of
from ..results.moment_result import MomentResult
from ..results.probability_result import ProbabilityResult
from ..sampling.collector import MIN_SAMPLE_SIZE
from ..sampling.job import MAX_DRAWN_VALUES, POINT_OVERHEAD, max_kept_values
from ..sampling.problem import Analysis, Problem
from ..stations.plan import StationPlan
from ..storage.codec import same_inputs
from .going_on import (
    Previous,
    from_earlier_calls,
    from_earlier_sample,
    replayable,
    replayed,
    seed_to_replay,
)
from .on_kriging import JournalNotes, Learning
from .settings import Settings

#: The most characters of a formula that a result keeps.
_MAX_FORMULA_LENGTH = 2000

Result = TypeVar("Result", ProbabilityResult, MomentResult)


class SetUp(NamedTuple):
    """What the stages of one run are built from."""

    problem: Problem
    #: The true model, with a column for each output or condition.
    model: Evaluator
    stations: StationPlan
    #: None without Kriging.
    learning: Learning | None
    check_points: CheckPoints
    seed: list[int]


def accounted(
    analysis: Analysis,
    check_points: CheckPoints,
    size: int,
    caveats: list[Caveat],
    problem: Problem,
) -> Record:
    """The outermost stage: it counts the calls, and says whether and why the run ended early.

    `size` is what a finished run counts for in a later one. `caveats` were known beforehand.
    """
    record = analysis(problem)
    control = problem.control
    if not record.has_sample and all(part.resolution == 1 for part in record.parts):
        any_call = any(control.call_caches) or record.run.earlier_calls
        if control.reason == INTERRUPTED and not any_call:
            raise KeyboardInterrupt  # No call has finished, so there is no result to leave.
        if "outputs" in record.subject:
            raise RuntimeError(f"the run stopped before it had a result, as {control.reason}")
    if len(sampled_calls := check_points.sample()):
        chosen = check_points.chosen(len(record.inputs.variables))
        record = record.with_run(check_points=chosen, sampled_calls=sampled_calls)
    record = record.with_run(
        calls=control.calls - control.recalled + record.run.earlier_calls,
        size=0 if control.reason else max(size, record.run.size),
    )
    stopped = [Kind.STOPPED(reason=control.reason)] if control.reason else []
    upper_caveats = record.edges["upper"].caveats if record.edges else []
    missed = any(caveat.kind == Kind.TARGET_MISSED for caveat in record.caveats + upper_caveats)
    converged = record.converged and record.has_sample and not stopped and not missed
    return replace(record, converged=converged, caveats=stopped + record.caveats + caveats)


class Simulation(Settings, summary.Summarised, Generic[Result]):
    """A subclass sets `_RESULT` and `_functions`, and writes `_subject`, `_problem` and
    `_analysis`."""

    _RESULT: type[Result]
    #: Whether the sample may hold every point, so that the memory limits its size.
    _KEEPS_EVERY_POINT = True
    _functions: list[ot.Function]
    _result: Result | None = None
    _setup_warnings: Sequence[str] = ()

    def _announce(self, warnings: list[str]) -> None:
        """Warn now, before any call is paid for; the result will warn again."""
        warnings = list(dict.fromkeys(warnings))
        self._setup_warnings = [*self._setup_warnings, *warnings]
        for message in warnings:
            _checks.warn(message)

    def _size(self) -> int:
        return self.getMaximumOuterSampling() * self.getBlockSize()

    def _check(self) -> None:
        """Refuse settings that contradict each other or the box."""
        if self._expansion is not None and self._sampling == "joint":
            raise ValueError("an expansion point selects local sampling: it cannot also be joint")
        if self._relaxation and self.getSampling() != "joint":
            raise ValueError('the support relaxation needs setSampling("joint")')
        size, width = self._size(), self._box.getDimension()
        if size < MIN_SAMPLE_SIZE:
            raise ValueError(
                f"a run needs at least {MIN_SAMPLE_SIZE} samples, but the maximum outer sampling "
                f"times the block size is {size}"
            )
        most = MAX_DRAWN_VALUES // width
        if self._KEEPS_EVERY_POINT:
            most = min(most, max_kept_values() // (width + POINT_OVERHEAD))
        if self._must_reach_size() and size > most:
            raise ValueError(
                f"{size:,} samples of {width} inputs pass the limit of {most:,} on this machine; "
                "use fewer samples, and otniss.merge to pool several runs"
            )

    def _must_reach_size(self) -> bool:
        """Whether nothing can end the run before it has its full size."""
        limits = (self._variation, self._calls, self._stop)
        return all(limit is None for limit in limits) and math.isinf(self._duration)

    def _stations(self) -> StationPlan:
        return StationPlan.of(self._inputs.structure, self.getSampling())

    def _density(self, structure: Structure, rng: np.random.Generator) -> Density:
        if self.getSampling() == "predictive":
            return Predictive(structure, rng)
        point = self._expansion
        density = Joint(structure, self._relaxation) if point is None else Local(structure, point)
        density.check()
        return density

    def _subject(self) -> Subject:
        raise NotImplementedError

    def _problem(
        self,
        blank: Record,
        control: Control,
        density: Density,
        rng: np.random.Generator,
        check_points: CheckPoints,
    ) -> tuple[Problem, Evaluator]:
        """The problem on the true model, whose calls `check_points` sees; and that model, with a
        column for each output or condition."""
        raise NotImplementedError

    def _analysis(self, setup: SetUp) -> Analysis:
        """The stages that the settings ask for."""
        raise NotImplementedError

    def _journal_notes(self) -> JournalNotes:
        space: ParameterSpace = self._inputs.space
        size = None if self._kriging else self._size()
        ranges = [f"{end:.6g}" for end in (*space.low, *space.high)]
        study = [self._method(), self._subject(), space.names, ranges, size]
        return JournalNotes(external_journal_of(self._functions), study, self._inputs.variables)

    def _blank(self, stream: str) -> Record:
        """The record of a run, as far as it is known before any call."""
        texts = dict.fromkeys(formulas(self._functions))
        run = Run(
            method=self._method(),
            streams=[stream],
            refinement=self._refinement,
            formulas=[text[:_MAX_FORMULA_LENGTH] for text in texts],
            versions=f"otniss {__version__}, OpenTURNS {ot.__version__}",
        )
        kind = self._RESULT.__name__
        record = Record(kind, self._inputs, self._subject(), [], self._expansion, run)
        return record.with_kriging(used=self._kriging is not None)

    def _method(self) -> str:
        kriging = "" if self._kriging is None else ", on adaptive Kriging"
        return f"{self._NAME} with {self.getSampling()} sampling{kriging}"

    def _blocks(self) -> list[summary.Block]:
        """The summary: every setting that has a setter and a value."""
        subject = self._subject()
        imprecise = self._inputs.space.imprecise
        about = short_event(subject.get("event", "")) or ", ".join(subject["outputs"])
        names = sorted(method[3:] for method in dir(type(self)) if method.startswith("set"))
        values = {name: getattr(self, f"get{name}", lambda: None)() for name in names}
        rows = [[name, text] for name, value in values.items() if (text := _worded(value))]
        notes = [
            f"{len(self._inputs.variables)} input(s), {len(imprecise)} imprecise parameter(s).",
            "Not run yet." if self._result is None else "getResult() has the last run.",
        ]
        return [
            summary.Block(f"{type(self).__name__} of {about}", ["setting", "value"], rows, notes)
        ]

    def run(self) -> None:
        """Run the simulation. Whatever the result warns of is raised as a :class:`TrustWarning`."""
        self._check()
        self._perform(self._plan_run)

    def _perform(self, plan: Callable[[Control], tuple[Analysis, Problem]]) -> None:
        """Run what `plan` returns under the limits of the settings, and keep the result."""
        with (
            ctrl_c_guarded(),
            one_run(),
            _clock.limited(self._duration),
            progress_bar(self._bar) as line,
        ):
            control = Control(
                maximum_calls=self._calls or math.inf,
                maximum_time=self._duration,
                block_size=self._block,
                stop_callback=self._stop,
                listeners=[] if self._progress is None else [self._progress],
                line=line,
                whole_batches=self._kriging is not None
                or external_journal_of(self._functions) is not None,
            )
            analysis, problem = plan(control)
            self._result = result = cast(Result, result_of(analysis(problem)))
            messages = result.getWarnings()
            control.report(1, "finished")
            control.tick(last=True)
        for message in messages:
            _checks.warn(message)

    def _set_up(
        self, control: Control, earlier: Record | None, seed: list[int] | None = None
    ) -> SetUp:
        """Without a `seed`, it draws one that differs from those of the earlier record."""
        notes = self._journal_notes()
        if seed is None:
            # A script that goes on may well set the same seed again, and must get other points.
            streams = earlier.run.streams if earlier else []
            seed = notes.seed(draw_seed()) + [int(stream, 16) for stream in streams]
        stations = self._stations()
        rng = np.random.default_rng(seed)
        blank = self._blank(f"{rng.integers(2**63):x}")
        density = self._density(stations.central(self._inputs.structure), rng)
        check_points = CheckPoints()
        problem, model = self._problem(blank, control, density, rng, check_points)
        learning = Learning(options_of(self._kriging), notes, stations) if self._kriging else None
        return SetUp(problem, model, stations, learning, check_points, seed)

    def _plan_run(self, control: Control) -> tuple[Analysis, Problem]:
        """The stages of `run`, and their problem. It makes no model call."""
        earlier = None if self._previous is None else record_of(self._previous)
        replay_seed = None
        if (
            earlier is not None
            and earlier.run.stopped
            and same_inputs(earlier.inputs, self._inputs)
        ):
            replay_seed = seed_to_replay(earlier, self._method(), self._size())
        setup = self._set_up(control, earlier, replay_seed)
        analysis = self._analysis(setup)
        if earlier is not None:
            previous = Previous(earlier, setup.problem.blank, setup.model, setup.stations)
            if replay_seed:
                analysis = partial(replayed, analysis, previous)
            elif setup.learning:
                analysis = partial(from_earlier_calls, analysis, previous)
            else:
                analysis = partial(from_earlier_sample, analysis, previous)
        if setup.learning is None and (earlier is None or replay_seed):
            analysis = partial(replayable, analysis, setup.seed, self._size())
        # A run with a target has no known size to count towards a later one.
        size = self._size() if self._variation is None else 0
        caveats = [Kind.OTHER(text=text) for text in self._setup_warnings]
        self._result = None
        return partial(accounted, analysis, setup.check_points, size, caveats), setup.problem

    def getResult(self) -> Result:
        """Return the result of the last run."""
        if self._result is None:
            raise RuntimeError("there is no result yet: call run() first")
        return self._result


def _worded(value: Any) -> str:
    """A setting's value on one line; nothing if it is not set."""
    if value is None or (isinstance(value, float) and math.isinf(value)):
        return ""
    if isinstance(value, ot.WeightedExperiment):
        return re.findall(r"class=(\w+Experiment)", repr(value))[-1]
    if isinstance(value, summary.Summarised):
        return type(value).__name__
    return textwrap.shorten(getattr(value, "__name__", None) or str(value), 120)
