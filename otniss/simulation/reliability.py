"""The run of a reliability algorithm: on the model or a surrogate, then at the bounds."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Callable

import numpy as np

from .._names import check_order
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.diagnostics import FEWEST_UNITS, support_at
from ..estimation.hdmr.decomposition import decompose
from ..estimation.part import Part
from ..estimation.search import Search
from ..inputs.box import ImpreciseDistribution
from ..laws.structure import Structure
from ..learning.adaptive_kriging import options_of
from ..learning.learner import Learner
from ..learning.options import Options
from ..learning.trained import Trained
from ..model import events
from ..model.calls import check_inputs
from ..model.control import INTERRUPTED
from ..model.limit_state import LimitState, signature
from ..results.probability import ProbabilityResult
from ..samplers.job import Job, Outcome
from .refinement import refine
from .simulation import Attempt, Simulation, shortcomings

#: The sampling error that a run on a surrogate aims at, at both bounds.
SURROGATE_VARIATION = 0.02


def constant_variation(structure: Structure, part: Part) -> float:
    """Infinite while too few points have failed for the error itself to be known."""
    quantity, space = part.probability(structure), structure.space
    theta = space.center if part.expansion is None else part.expansion
    if not quantity.offset and support_at(quantity, theta).effective_size < FEWEST_UNITS:
        return math.inf
    hdmr = decompose(quantity, space, structure.rough, part.expansion, part.relaxation)
    error = quantity.error(hdmr.constant, hdmr.unit_count)[0]
    return float(error / quantity.complete(hdmr.constant.sum()))


def bound_variation(structure: Structure, part: Part) -> float:
    quantity, space = part.probability(structure), structure.space
    thinned = replace(
        part, sample=part.sample.take(slice(None, None, len(part.sample) // 5000 + 1))
    )
    coarse = thinned.probability(structure)
    search = Search(coarse.weights, coarse.objective, space.low, space.high, None, structure.rough)
    log_weights = quantity.weights.at(search.rough_extremes())
    errors = quantity.standard_error(log_weights)
    return float((errors / np.maximum(quantity.value(log_weights), 1e-300)).max())


class Reliability(Simulation[ProbabilityResult]):
    """A new algorithm sets the attributes below, and writes `_simulate`."""

    _RESULT: type[ProbabilityResult] = ProbabilityResult
    #: The size on a surrogate, unless the user sets one; the run stops sooner if it can.
    _SURROGATE_SIZE = 0
    #: The published learning functions that suit the algorithm.
    _CRITERIA: tuple[str, ...] = ("U", "EFF")
    _IF_NO_FAILURE = "Use more samples, or ImpreciseSubsetSimulation for a rare event."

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

    def _simulate(self, job: Job) -> Outcome:
        raise NotImplementedError

    def _check(self) -> None:
        super()._check()
        if self._kriging is not None:
            if self._policy != "raise":
                raise ValueError(
                    "Kriging cannot learn from a point without a value, so it needs the error "
                    'policy "raise"; let the model return a number there'
                )
            options_of(self._kriging).check(self._inputs.variables, self._CRITERIA, self._NAME)

    def _job(self, limit: LimitState, attempt: Attempt) -> Job:
        density, rng = attempt.density, attempt.rng
        free_size = self._kriging is not None and self._outer is None
        measure = bound_variation if self._variation is None else constant_variation
        target = self._variation or (SURROGATE_VARIATION if free_size else None)
        size = self._SURROGATE_SIZE if free_size else attempt.size
        if target is None:
            return Job(limit, density, rng, size, self._scheme)

        def shortfall(part: Part) -> float:
            return measure(density.structure, part) / target

        return Job(limit, density, rng, size, self._scheme, shortfall)

    def _subject(self) -> dict[str, Any]:
        return {
            "event": str(self._node),
            "model": signature(self._functions),
            "errors": self._policy,
        }

    def _learn(self, options: Options, limit: LimitState, job: Job, attempt: Attempt) -> Trained:
        going_on = attempt.continuation
        if going_on is not None and not isinstance(self._node, events.Condition):
            if not (scales := going_on.earlier.facts.get("scales")):
                raise ValueError(
                    "the previous result does not say how its members' margins were scaled; give "
                    "the model's own outputs to setTrainingSample"
                )
            limit.scales = scales
        learner = Learner(options, limit, job, self._simulate)
        if going_on is not None:
            learner.give(*going_on.training())
        if (state := attempt.notes.learning()) is not None:
            learner.resume(state)
        try:
            return learner.learn()
        finally:
            attempt.notes.write_learning(learner.state())

    def _execute(self, attempt: Attempt) -> ProbabilityResult:
        control, node, going_on = attempt.control, self._node, attempt.continuation
        limit = LimitState(node, self._inputs.variables, control, self._policy)
        job, trained = self._job(limit, attempt), None
        simulate: Callable[[Job], Outcome] = self._simulate
        if self._kriging is not None:
            trained = self._learn(options_of(self._kriging), limit, job, attempt)
            simulate = trained.simulator(simulate)
        elif self._refinement:
            control.phase(0, 1 / 3)
        outcome = simulate(job)
        part = outcome.part
        blank = part.resolution == 1 and not len(part.sample) and trained is None
        if blank and control.reason == INTERRUPTED:
            raise KeyboardInterrupt  # Nothing is known yet, so there is no result to leave.
        output = (
            node.function.getOutputDescription()[0]
            if isinstance(node, events.Condition)
            else "margin"
        )
        facts = {"orientation": limit.orientation, "output": output, "scales": limit.scales}
        record = self._record(attempt, part, facts=facts, history=outcome.history)
        if trained is not None:
            record = trained.annotated(record)
        elif going_on is not None:
            record = going_on.joined(record)
        if self._refinement and len(part.sample):
            record.facts["refinement"] = True
            record, warnings = refine(
                record, replace(job, size=max(job.size, self._size())), simulate
            )
            outcome.warnings += warnings
        record = replace(record, calls=control.calls)
        record = record if going_on is None else going_on.counted(record)
        return self._judged(ProbabilityEstimate(record), limit, outcome)

    def _judged(
        self, estimate: ProbabilityEstimate, limit: LimitState, outcome: Outcome
    ) -> ProbabilityResult:
        """Record whether the run converged, and its warnings; some need the bounds."""
        shortfall, failures = 0.0, len(estimate.part.sample) > 0
        if self._variation is not None:
            shortfall = constant_variation(estimate.structure, outcome.part) / self._variation
        unmet = shortcomings(limit.control, shortfall)
        warnings = unmet + self._remarks(estimate, limit) + outcome.warnings + estimate.cut_tails()
        warnings += estimate.record.warnings
        if failures and "lower" not in estimate.record.refined:
            warnings += outcome.audit({side: b.theta for side, b in estimate.bounds.items()})
        converged = outcome.converged and failures and not unmet
        return self._RESULT(
            replace(estimate.record, converged=converged, warnings=warnings), estimate
        )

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
                "so a failure region there may have been missed."
            )
        elif limit.undefined_calls:
            low, high = estimate.undefined()
            carried = (
                f"{low:.2g} to {high:.2g} over the box"
                if high
                else f"under about {3 / self._size():.1g}"
            )
            remarks.append(
                f"the model gave no value at {limit.undefined_calls} point(s), which count as "
                f"{self._policy}. Such inputs carry a probability of {carried}."
            )
        return remarks
