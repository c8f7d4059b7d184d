"""The frame of a run, which every algorithm shares."""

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
from ..densities.density import Density, Joint, Local, drawn_seed
from ..densities.predictive import Predictive
from ..drawing import summary
from ..estimation.records import Kriging, Record, Run, Subject
from ..laws.replaced import pinned
from ..laws.space import ParameterSpace
from ..learning.settings import options_of
from ..model.control import INTERRUPTED, Control, progress_line
from ..model.external import ledger_of
from ..model.interrupts import guarded
from ..model.kept_calls import CheckPoints
from ..model.limit_state import Evaluator, LimitState, formulas
from ..model.series import one_run
from ..results.base import record_of
from ..results.loading import result_of
from ..results.moment_result import MomentResult
from ..results.probability_result import ProbabilityResult
from ..sampling.collector import FEWEST_POINTS
from ..sampling.job import MOST_VALUES, OVERHEAD, most_kept
from ..sampling.problem import Analysis, Problem
from ..stations.selection import MOST_STATIONED, unreachable
from ..storage.codec import same_inputs
from .going_on import (
    Previous,
    from_earlier_calls,
    from_earlier_sample,
    replayable,
    replayed,
    seed_of,
)
from .on_kriging import Learning, Notes
from .settings import Settings


def with_undefined_calls(analysis: Analysis, limit: LimitState, problem: Problem) -> Record:
    record, tree = analysis(problem), limit.tree
    members = (
        member.with_run(undefined_calls=limit.undefined_calls(subtree))
        for member, subtree in zip(record.members, [] if isinstance(tree, int) else tree[1])
    )
    count = limit.undefined_calls(tree)
    record = record.mapped(lambda inner: inner.with_run(undefined_calls=count))
    return replace(record, members=tuple(members)).with_event(scales=list(limit.scales))


def accounted(
    analysis: Analysis,
    check_points: CheckPoints,
    size: int,
    caveats: list[Caveat],
    problem: Problem,
) -> Record:
    """`size` is what a whole run counts for; `caveats` were known before it."""
    record, control = analysis(problem), problem.control
    nothing = not record.has_sample and all(part.resolution == 1 for part in record.parts)
    paid = any(control.memories) or record.run.earlier_calls
    if nothing and control.reason == INTERRUPTED and not paid:
        raise KeyboardInterrupt  # No call has finished, so there is no result to leave.
    if nothing and "outputs" in record.subject:
        raise RuntimeError(f"the run stopped before it had a result, as {control.reason}")
    stopped = [Kind.STOPPED(reason=control.reason)] if control.reason else []
    said = [*record.caveats, *(record.edges["upper"].caveats if record.edges else ())]
    missed = any(caveat.kind == Kind.TARGET_MISSED for caveat in said)
    if len(sampled_calls := check_points.sample()):
        chosen = check_points.chosen(len(record.inputs.variables))
        record = record.with_run(check_points=chosen, sampled_calls=sampled_calls)
    record = record.with_run(
        calls=control.calls - control.recalled + record.run.earlier_calls,
        size=0 if stopped else max(size, record.run.size),
    )
    converged = record.converged and record.has_sample and not (stopped or missed)
    return replace(record, converged=converged, caveats=stopped + record.caveats + caveats)


_LONGEST_FORMULA = 2000

Result = TypeVar("Result", ProbabilityResult, MomentResult)


class SetUp(NamedTuple):
    """`model` has a column for each output or condition."""

    problem: Problem
    model: Evaluator
    stationed: list[int]
    learning: Learning | None
    check_points: CheckPoints


class Simulation(Settings, summary.Summarised, Generic[Result]):
    _RESULT: type[Result]
    _KEEPS_EVERY_POINT = True
    _functions: list[ot.Function]
    _result: Result | None = None
    _misgivings: Sequence[str] = ()

    def _announce(self, warnings: list[str]) -> None:
        """Warn now, before any call is paid for; the result will warn again."""
        self._misgivings = [*self._misgivings, *(new := list(dict.fromkeys(warnings)))]
        for message in new:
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
        if size < FEWEST_POINTS:
            raise ValueError(
                f"a run needs at least {FEWEST_POINTS} samples, but the maximum outer sampling "
                f"times the block size is {size}"
            )
        most = MOST_VALUES // width
        if self._KEEPS_EVERY_POINT:
            most = min(most, most_kept() // (width + OVERHEAD))
        if self._must_reach_size() and size > most:
            raise ValueError(
                f"{size:,} samples of {width} inputs pass the limit of {most:,} on this machine; "
                "use fewer samples, and otniss.merge to pool several runs"
            )

    def _must_reach_size(self) -> bool:
        limits = (self._variation, self._calls, self._stop)
        return all(limit is None for limit in limits) and math.isinf(self._duration)

    def _stationed(self) -> list[int]:
        """Local and joint sampling stay as published, so narrow laws are then reweighted."""
        structure = self._inputs.structure
        found = unreachable(structure) if self.getSampling() == "predictive" else []
        names = [structure.space.names[i] for i in sorted(structure.moving)]
        if names and not found:
            raise ValueError(
                f"{self.getSampling()} sampling cannot reweight the constant {names[0]!r}: use the "
                "default predictive sampling"
            )
        if len(names) > MOST_STATIONED:
            raise ValueError(f"{len(names)} constants pass the limit of {MOST_STATIONED}")
        return found if len(found) <= MOST_STATIONED else sorted(structure.moving)

    def _density(self, rng: np.random.Generator, stationed: list[int]) -> Density:
        structure, space = self._inputs.structure, self._inputs.space
        if stationed:
            structure = pinned(structure, stationed, (space.low + space.width / 2)[stationed])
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

    def _analysis(
        self, problem: Problem, stationed: list[int], learning: Learning | None
    ) -> Analysis:
        """The stages that the settings ask for."""
        raise NotImplementedError

    def _notes(self) -> Notes:
        space: ParameterSpace = self._inputs.space
        size = None if self._kriging else self._size()
        ranges = [f"{end:.6g}" for end in (*space.low, *space.high)]
        study = [self._method(), self._subject(), space.names, ranges, size]
        return Notes(ledger_of(self._functions), study, self._inputs.variables)

    def _blank(self, stream: str) -> Record:
        run = Run(
            method=self._method(),
            streams=[stream],
            refinement=self._refinement,
            formulas=[text[:_LONGEST_FORMULA] for text in dict.fromkeys(formulas(self._functions))],
            versions=f"otniss {__version__}, OpenTURNS {ot.__version__}",
        )
        kind, kriging = self._RESULT.__name__, Kriging(used=self._kriging is not None)
        return Record(
            kind, self._inputs, self._subject(), [], self._expansion, run, kriging=kriging
        )

    def _method(self) -> str:
        kriging = "" if self._kriging is None else ", on adaptive Kriging"
        return f"{self._NAME} with {self.getSampling()} sampling{kriging}"

    def _blocks(self) -> list[summary.Block]:
        """Every setting that has a setter and a value."""
        subject, imprecise = self._subject(), self._inputs.space.imprecise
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
        self._perform(self._planned)

    def _perform(self, plan: Callable[[Control], tuple[Analysis, Problem]]) -> None:
        with guarded(), one_run(), _clock.limited(self._duration), progress_line(self._bar) as line:
            limits = self._calls or math.inf, self._duration, self._block, self._stop
            listeners: list[Any] = [] if self._progress is None else [self._progress]
            whole = self._kriging is not None or ledger_of(self._functions) is not None
            control = Control(*limits, listeners, line, whole)
            analysis, problem = plan(control)
            self._result = result = cast(Result, result_of(analysis(problem)))
            messages = result.getWarnings()
            control.report(1, "finished")
            control.tick(last=True)
        for message in messages:
            _checks.warn(message)

    def _seed(self, earlier: Record | None) -> list[int]:
        """A script that goes on may well set the same seed again, and must get other points."""
        streams = [int(stream, 16) for stream in (earlier.run.streams if earlier else ())]
        return self._notes().seed(drawn_seed()) + streams

    def _set_up(self, control: Control, seed: list[int]) -> SetUp:
        notes, stationed, check_points = self._notes(), self._stationed(), CheckPoints()
        rng = np.random.default_rng(seed)
        blank, density = self._blank(f"{rng.integers(2**63):x}"), self._density(rng, stationed)
        problem, model = self._problem(blank, control, density, rng, check_points)
        learning = Learning(options_of(self._kriging), notes, stationed) if self._kriging else None
        return SetUp(problem, model, stationed, learning, check_points)

    def _planned(self, control: Control) -> tuple[Analysis, Problem]:
        """It makes no model call."""
        earlier = None if self._previous is None else record_of(self._previous)
        repeated = None
        if earlier is not None and same_inputs(earlier.inputs, self._inputs):
            repeated = seed_of(earlier, self._method(), self._size())
        seed = repeated or self._seed(earlier)
        problem, model, stationed, learning, check_points = self._set_up(control, seed)
        analysis = self._analysis(problem, stationed, learning)
        if earlier is not None:
            going_on = from_earlier_calls if learning else from_earlier_sample
            previous = Previous(earlier, problem.blank, model, stationed)
            analysis = partial(replayed if repeated else going_on, analysis, previous)
        if learning is None and (earlier is None or repeated):
            analysis = partial(replayable, analysis, seed, self._size())
        # A run with a target has no known size to count towards a later one.
        size = self._size() if self._variation is None else 0
        misgivings = [Kind.OTHER(text=text) for text in self._misgivings]
        self._result = None
        return partial(accounted, analysis, check_points, size, misgivings), problem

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
