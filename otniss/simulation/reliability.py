"""The run of a reliability algorithm: on the model or a surrogate, then at the bounds."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot

from .. import _checks
from .._names import check_order
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.part import Part
from ..estimation.record import Record
from ..inputs.box import ImpreciseDistribution
from ..laws.stations import covering, pinned, spread
from ..learning.adaptive_kriging import options_of
from ..learning.learner import Learner
from ..learning.options import Options
from ..learning.spanning import Spanning
from ..model import events
from ..model.calls import check_inputs
from ..model.control import INTERRUPTED, Control
from ..model.limit_state import LimitState, signature
from ..results.probability import ProbabilityResult
from ..results.probability_box import ProbabilityBoxResult
from ..samplers.collector import empty_part
from ..samplers.job import Job, Outcome
from ..sampling.density import Density
from ..sampling.predictive import Predictive
from .free_boxes import FreeBoxRun
from .members import Witness, member_record
from .refinement import refine
from .simulation import Attempt, Simulation, shortcomings
from .stationed import StationedRun
from .survey import station_size
from .variation import bound_variation, constant_variation

#: The sampling error that a run on a surrogate aims at, at both bounds.
SURROGATE_VARIATION = 0.02
#: That of a member of a system, or of a small run, may be this many times larger.
_MEMBER_LAXER = 2.0


class Reliability(Simulation[ProbabilityResult]):
    """A new algorithm sets the attributes below, and writes `_simulate`."""

    _RESULT: type[ProbabilityResult] = ProbabilityResult
    #: The size on a surrogate, unless the user sets one; the run stops sooner if it can.
    _SURROGATE_SIZE = 0
    #: The published learning functions that suit the algorithm.
    _CRITERIA: tuple[str, ...] = ("U", "EFF")
    _IF_NO_FAILURE = "Use more samples, or ImpreciseSubsetSimulation for a rare event."
    #: Whether each point of its sample is one at which the model was called.
    _KEEPS_ITS_CALLS = True
    _REACHES_RARE_BOUNDS = True
    _thresholds: tuple[float, float] | None = None

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(box)
        self._event, self._node = event, events.parse(event)
        self._functions = [leaf.function for leaf in events.conditions(self._node)]
        variables = self._inputs.variables
        doubts = [text for own in self._functions for text in check_inputs(own, variables)]
        doubts += check_order(events.input_names(event), variables, "the event's distribution")
        self._announce(doubts)

    def getEvent(self) -> Any:
        """Return the event."""
        return self._event

    def setThresholdRange(self, low: float, high: float) -> None:
        """Make Kriging learn every threshold in a range, for ``getResultAtThreshold``.

        The event's own threshold is always included. Without Kriging it is not needed, and refused.
        """
        ends = _checks.number(low, "low"), _checks.number(high, "high")
        if not ends[0] < ends[1]:
            raise ValueError(f"the range of thresholds needs low < high, got {ends}")
        if not isinstance(self._node, events.Condition):
            raise ValueError("a union or an intersection has no single threshold to move")
        self._thresholds = ends

    def getThresholdRange(self) -> ot.Interval | None:
        """Return the range of thresholds that Kriging learns, or None."""
        return None if self._thresholds is None else ot.Interval(*self._thresholds)

    def _simulate(self, job: Job) -> Outcome:
        raise NotImplementedError

    def _check(self) -> None:
        super()._check()
        if self._thresholds is not None and self._kriging is None:
            raise ValueError(
                "setThresholdRange needs setKriging; without it, Monte Carlo and subset simulation "
                "serve the thresholds that their points reach"
            )
        if self._thresholds is not None:
            self._inputs.refuse_cells("setThresholdRange", "so run each threshold that you need")
        if self._kriging is not None and self._policy != "raise":
            self._inputs.refuse_cells("an error policy on Kriging", "so do without one of them")
        if self._kriging is not None:
            options_of(self._kriging).check(self._inputs.variables, self._CRITERIA, self._NAME)

    def _job(self, limit: LimitState, attempt: Attempt, density: Density) -> Job:
        free_size = self._kriging is not None and self._outer is None
        measure = bound_variation if self._variation is None else constant_variation
        target = self._variation or (SURROGATE_VARIATION if free_size else None)
        size = self._SURROGATE_SIZE if free_size else attempt.size
        if attempt.small:
            size, target = station_size(size), target and _MEMBER_LAXER * target
        # An intersection's members fail beyond it, so they need the other points too.
        graded = self._kriging is None and not getattr(self._node, "union", False)
        job = Job(limit, density, attempt.rng, size, self._scheme, graded=graded)
        if target is None:
            return job
        return replace(job, shortfall=lambda part: measure(density.structure, part) / target)

    def _subject(self) -> dict[str, Any]:
        return {
            "event": str(self._node),
            "model": signature(self._functions),
            "errors": self._policy,
        }

    def _learn(self, options: Options, limit: LimitState, attempt: Attempt) -> Spanning:
        going_on, structure, cells = (
            attempt.continuation,
            self._inputs.structure,
            self._inputs.cells,
        )
        if going_on is not None and not isinstance(self._node, events.Condition):
            if not (scales := going_on.earlier.facts.get("scales")):
                raise ValueError(
                    "the previous result does not say how its members' margins were scaled; give "
                    "the model's own outputs to setTrainingSample"
                )
            limit.scales = scales
        everywhere, ranges, density = structure, None, attempt.density
        if attempt.stationed:
            everywhere, ranges = spread(structure, attempt.stationed)
        if attempt.stationed or cells:
            density = Predictive(covering(everywhere, cells) if cells else everywhere, attempt.rng)
        earlier = None if going_on is None else going_on.training()
        learner = Learner(
            options, limit, self._job(limit, attempt, density), self._simulate, earlier
        )
        if (state := attempt.notes.learning()) is not None:
            learner.resume(state)
        with attempt.notes.keeping(learner.state):
            learner.learn(ranges)
            ends = None
            if self._thresholds is not None:
                sign, threshold = limit.orientation
                ends = np.sort(sign * (np.r_[self._thresholds, threshold] - threshold))[[0, -1]]
            spanning = Spanning(learner, self._simulate, ends)
            if attempt.stationed and not cells:
                spanning.learn_stations(structure, attempt.stationed, attempt.rng)
            else:
                spanning.learn_range(density)
        return spanning

    def _blank(self, attempt: Attempt, limit: LimitState, part: Part) -> Record:
        facts: dict[str, Any] = {
            "orientation": limit.orientation,
            "output": "margin",
            "scales": limit.scales,
        }
        facts["conditions"] = [[c.name, c.sign, c.threshold] for c in events.conditions(self._node)]
        if isinstance(self._node, events.System):
            facts["union"] = self._node.union
        if isinstance(node := self._node, events.Condition):
            facts.update(output=node.function.getOutputDescription()[0], comparison=node.comparison)
        return self._record(attempt, part, facts=facts)

    def _at_stations(
        self, attempt: Attempt, limit: LimitState, spanning: Spanning | None
    ) -> tuple[Record, Outcome]:
        run = StationedRun(
            self._blank(attempt, limit, empty_part(attempt.density)),
            partial(self._job, limit, attempt),
            attempt.rng,
            self._simulate if spanning is None else spanning.small,
            (lambda job: self._simulate) if spanning is None else spanning.focused,
        )
        model = partial(limit, tolerant=True) if spanning is None else spanning.margins
        aims = [] if attempt.continuation is None else attempt.continuation.aims()
        record, outcome = run.run(
            limit.control, model, self._refinement and not attempt.small, aims
        )
        facts = {**record.facts, **self._blank(attempt, limit, outcome.part).facts}
        if limit.control.reason:
            facts.pop("size", None)
        return replace(record, facts=facts), outcome

    def _execute(self, attempt: Attempt) -> Any:
        limit = LimitState(self._node, self._inputs.variables, attempt.control, self._policy)
        spanning = None
        if self._kriging is not None:
            spanning = self._learn(options_of(self._kriging), limit, attempt)
        if not self._inputs.cells:
            estimate = self._analyse(attempt, limit, spanning)
            return self._RESULT(estimate.record, estimate)
        blank = self._blank(attempt, limit, empty_part(attempt.density))
        with attempt.notes.keeping(None if spanning is None else spanning.state):
            record = FreeBoxRun(blank, attempt, limit, spanning, self._analyse).record()
        return ProbabilityBoxResult(record)

    def _analyse(
        self, attempt: Attempt, limit: LimitState, spanning: Spanning | None
    ) -> ProbabilityEstimate:
        control, going_on, free = attempt.control, attempt.continuation, bool(self._inputs.cells)
        job, refined = (
            self._job(limit, attempt, attempt.density),
            self._refinement and not attempt.small,
        )
        simulate: Callable[[Job], Outcome] = self._simulate
        witness, system = None, isinstance(limit.tree, list) and not free
        if system and spanning is None and self._KEEPS_ITS_CALLS:
            limit.witness = witness = Witness(limit.tree)
        if spanning is not None and not attempt.stationed:
            simulate = spanning.focused(job) if free else spanning.simulator()
        elif refined and not attempt.stationed:
            control.phase(0, 1 / 3)
        if attempt.stationed:
            with attempt.notes.keeping(None if spanning is None else spanning.state):
                record, outcome = self._at_stations(attempt, limit, spanning)
        else:
            outcome = simulate(job)
            record = replace(self._blank(attempt, limit, outcome.part), history=outcome.history)
        failures, fresh = any(len(part.sample) for part in record.parts), record
        blank = record.parts[0].resolution == 1 and not failures and spanning is None
        if blank and control.reason == INTERRUPTED and not free:
            raise KeyboardInterrupt  # Nothing is known yet, so there is no result to leave.
        if spanning is not None and not free:
            record = spanning.story().annotated(record)
            record.facts.update({"doubts": spanning.doubts} if spanning.doubts else {})
        elif going_on is not None:
            record = going_on.joined(record)
        if failures and not attempt.stationed and not attempt.small:
            count = len(record.parts)
            record, warnings = self._refined(record, job, simulate)
            outcome.warnings += warnings
            fresh = replace(
                fresh, parts=fresh.parts + record.parts[count:] * bool(record.facts.get("union"))
            )
        record = replace(record, calls=control.calls)
        estimate = ProbabilityEstimate(record if going_on is None else going_on.counted(record))
        record = self._judged(estimate, limit, outcome)
        if system and isinstance(self._node, events.System) and isinstance(limit.tree, list):
            if spanning is not None and spanning.trained.surrogate is not None:
                found = [
                    self._member(attempt, limit, spanning.member(own)) for own in limit.tree[1]
                ]
            else:
                found = [] if witness is None else [(own, []) for own in witness.records(fresh)]
            members = (member_record(record, n, *own) for n, own in zip(self._node.members, found))
            record = replace(record, members=tuple(members))
        estimate.record = record
        return estimate

    def _refined(
        self, record: Record, job: Job, simulate: Callable[[Job], Outcome]
    ) -> tuple[Record, list[str]]:
        """A light tail fails far from where its heavy rivals do. So among families, a bound that
        the sample does not support gets a smaller run of its own unasked."""
        if self._refinement:
            record.facts["refinement"] = True
            return refine(record, replace(job, size=max(job.size, self._size())), simulate)
        rivals = record.inputs.space.choices and record.covers_box and self._REACHES_RARE_BOUNDS
        if not rivals or job.control.reason:
            return record, []
        sides = [side for side, own in ProbabilityEstimate(record).bounds.items() if own.fault]
        return refine(record, replace(job, size=station_size(2 * job.size)), simulate, sides)

    def _member(
        self, attempt: Attempt, limit: LimitState, spanning: Spanning
    ) -> tuple[Record, list[str]]:
        """A smaller run on one member's surrogate, with its warnings. It makes no call."""
        idle = copy.copy(limit)
        idle.control = Control()
        if attempt.stationed:
            record, outcome = self._at_stations(attempt, idle, spanning)
            return record, outcome.warnings
        job = self._job(idle, attempt, attempt.density).eased(_MEMBER_LAXER)
        outcome = spanning.focused(job)(job)
        return self._blank(attempt, limit, outcome.part), outcome.warnings

    def _judged(self, estimate: ProbabilityEstimate, limit: LimitState, outcome: Outcome) -> Record:
        """Record whether the run converged, and its warnings; some need the bounds."""
        shortfall, failures = 0.0, len(estimate.part.sample) > 0
        if self._variation is not None:
            structure, part = estimate.structure, outcome.part
            if part.station is not None:
                structure = pinned(structure, estimate.record.stationed, part.station)
            shortfall = constant_variation(structure, part) / self._variation
        unmet = shortcomings(limit.control, shortfall)
        warnings = unmet + self._remarks(estimate, limit) + outcome.warnings + estimate.cut_tails()
        warnings += estimate.record.warnings
        if failures and "lower" not in estimate.record.refined:
            warnings += outcome.audit({side: b.theta for side, b in estimate.bounds.items()})
        converged = outcome.converged and failures and not unmet
        return replace(estimate.record, converged=converged, warnings=warnings)

    def _remarks(self, estimate: ProbabilityEstimate, limit: LimitState) -> list[str]:
        remarks = []
        if not len(estimate.part.sample):
            most = estimate.bounds["upper"].interval()[1]
            remedy = self._IF_NO_FAILURE
            if self._kriging is not None:
                remedy = (
                    "A surrogate can miss a region: try a larger setInitialSize, or do without."
                )
            remarks.append(
                f"no failure was seen, which does not make Pf zero: its upper 95 % confidence "
                f"limit is {most:.2g}. {remedy}"
            )
        if limit.undefined_calls and self._policy == "raise":
            remarks.append(
                f"the model gave no value at {limit.undefined_calls} point(s) that are left out, "
                "so a failure region there may have been missed. Give them values, or say what "
                "they count as with setErrorPolicy."
            )
        elif limit.undefined_calls:
            low, high = estimate.undefined()
            carried = f"{low:.2g} to {high:.2g} over the box"
            if not high:
                counted = self._kriging is None and self._KEEPS_ITS_CALLS
                carried = (
                    f"under about {3 / self._size():.1g}" if counted else "too little to measure"
                )
            elif self._kriging is not None:
                carried = f"about {carried}"
            remarks.append(
                f"the model gave no value at {limit.undefined_calls} point(s), which count as "
                f"{self._policy}. Such inputs carry a probability of {carried}."
            )
        return remarks
