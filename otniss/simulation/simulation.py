"""The frame of a run, which every algorithm shares."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import openturns as ot

from .. import _checks
from .._version import __version__
from ..drawing import summary
from ..estimation.part import Part
from ..estimation.record import Record
from ..laws.stations import MOST_STATIONED, pinned, unreachable
from ..model.control import Control
from ..model.external import ledger_of
from ..model.limit_state import formulas
from ..model.watching import progress_line
from ..parameters.space import ParameterSpace
from ..results.moments import MomentResult
from ..results.probability import ProbabilityResult
from ..results.recorded import record_of
from ..samplers.collector import FEWEST_POINTS
from ..samplers.memory import MOST_VALUES, OVERHEAD, most_kept
from ..sampling.density import Density, Joint, Local
from ..sampling.designs import drawn_seed
from ..sampling.predictive import Predictive
from .continuation import Continuation
from .resuming import Notes
from .settings import Settings

#: A run that goes on takes at least this many samples, if it takes any.
_LEAST_FRESH = 256
_LONGEST_FORMULA = 2000

Result = TypeVar("Result", ProbabilityResult, MomentResult)


@dataclass(frozen=True)
class Attempt:
    """One call of ``run``. `size` is what is left to sample afresh. With `stationed` parameters,
    `density` is that of the central station. A `small` run only serves to rank."""

    density: Density
    rng: np.random.Generator
    control: Control
    stream: str
    size: int
    notes: Notes
    continuation: Continuation | None
    stationed: list[int]
    small: bool = False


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

    def _subject(self) -> dict[str, Any]:
        raise NotImplementedError

    def _execute(self, attempt: Attempt) -> Result:
        raise NotImplementedError

    def _notes(self) -> Notes:
        space: ParameterSpace = self._inputs.space
        kriging = self._kriging is not None
        ranges = [f"{end:.6g}" for end in (*space.low, *space.high)]
        study = [
            self._method(),
            self._subject(),
            space.names,
            ranges,
            None if kriging else self._size(),
        ]
        return Notes(ledger_of(self._functions), study, self._inputs.variables)

    def _record(self, attempt: Attempt, part: Part, **others: Any) -> Record:
        # A run that was cut short has no known size to count towards a later one.
        whole = not attempt.control.reason and self._variation is None
        facts = {**others.pop("facts", {}), **({"size": self._size()} if whole else {})}
        facts["formulas"] = [own[:_LONGEST_FORMULA] for own in formulas(self._functions)]
        facts["versions"] = f"otniss {__version__}, OpenTURNS {ot.__version__}"
        facts.update({"stationed": attempt.stationed} if attempt.stationed else {})
        return Record(
            self._RESULT.__name__,
            self._inputs,
            [part],
            self._expansion,
            self._subject(),
            self._method(),
            attempt.control.calls,
            [attempt.stream],
            facts=facts,
            **others,
        )

    def _method(self) -> str:
        kriging = "" if self._kriging is None else ", on adaptive Kriging"
        return f"{self._NAME} with {self.getSampling()} sampling{kriging}"

    def _blocks(self) -> list[summary.Block]:
        """Every setting that has a setter and a value."""
        subject, space = self._subject(), self._inputs.space
        about = subject.get("event") or ", ".join(subject["outputs"])
        names = sorted(own[3:] for own in dir(type(self)) if own.startswith("set"))
        values = {name: getattr(self, f"get{name}", lambda: None)() for name in names}
        rows = [[name, text] for name, value in values.items() if (text := _worded(value))]
        notes = [
            f"{len(self._inputs.variables)} input(s), {len(space.free)} imprecise parameter(s).",
            "Not run yet." if self._result is None else "getResult() has the last run.",
        ]
        return [
            summary.Block(f"{type(self).__name__} of {about}", ["setting", "value"], rows, notes)
        ]

    def run(self) -> None:
        """Run the simulation. Whatever the result warns of is raised as a :class:`TrustWarning`."""
        self._check()
        size, continuation, notes, stationed = self._size(), None, self._notes(), self._stationed()
        if self._previous is not None:
            earlier, kriging = record_of(self._previous), self._kriging is not None
            continuation = Continuation(earlier, self._inputs, self._subject(), kriging, stationed)
            if not kriging and self._variation is None:
                size = continuation.fresh_size(size, self._RESULT.__name__)
        self._result = None
        if continuation is not None and not size and not self._refinement:
            self._result = self._RESULT(continuation.alone())
        else:
            self._result = self._attempted(
                max(size, min(_LEAST_FRESH, self._size())), notes, continuation, stationed
            )
            record_of(self._result).warnings.extend(self._misgivings)
        for message in self._result.getWarnings():
            _checks.warn(message)

    def _attempted(
        self, size: int, notes: Notes, continuation: Continuation | None, stationed: list[int]
    ) -> Result:
        # A script that goes on may well set the same seed again, and must get other points.
        earlier = [] if continuation is None else continuation.earlier.streams
        rng = np.random.default_rng(notes.seed(drawn_seed()) + [int(own, 16) for own in earlier])
        stream, density = f"{rng.integers(2**63):x}", self._density(rng, stationed)
        with progress_line(self._bar) as line:
            limits = self._calls or math.inf, self._duration, self._block, self._stop
            listeners: list[Any] = [] if self._progress is None else [self._progress]
            whole = self._kriging is not None or ledger_of(self._functions) is not None
            control = Control(*limits, listeners, line, whole)
            result = self._execute(
                Attempt(density, rng, control, stream, size, notes, continuation, stationed)
            )
            control.phase(0, 1)
            control.report(1, "finished")
            control.tick(last=True)
        return result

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


def shortcomings(control: Control, shortfall: float) -> list[str]:
    """Why a run has not converged, whatever the algorithm."""
    if control.reason:
        return [f"the run has not converged: it stopped early, as {control.reason}."]
    if shortfall > 1:
        return ["the run has not converged: the target coefficient of variation was not reached."]
    return []
