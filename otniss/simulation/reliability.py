"""A reliability algorithm: its event, and the stages that its settings ask for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Callable, cast

import numpy as np
import openturns as ot

from .. import _checks
from .._names import are_unnamed, check_order
from ..densities.density import Density
from ..estimation.parts import Part
from ..estimation.records import Event, Record, Subject
from ..estimation.targets import Target
from ..inputs.distribution import ImpreciseDistribution
from ..laws.imprecise_inputs import check_order_of_laws
from ..laws.structure import Structure
from ..learning.settings import options_of
from ..model import events
from ..model.calls import check_inputs
from ..model.control import Control
from ..model.kept_calls import CheckPoints
from ..model.limit_state import Evaluator, LimitState, signature
from ..results.base import record_of
from ..results.bound_queries import design_of, estimate_of
from ..results.bounds import Bound
from ..results.graphs import Names
from ..results.probability_result import ProbabilityResult
from ..sampling.collector import plain_sampling
from ..sampling.job import Job, Outcome
from ..sampling.problem import Analysis, Problem, rough_size, sampled
from ..stations.design import Wish, checked_wish
from ..stations.estimates import probability_of
from ..stations.survey import after_the_run, at_bound_stations, at_the_design, surveyed
from .condition import conditioned
from .free_boxes import at_both_edges, at_the_upper_edge
from .going_on import Previous
from .lifetime import over_a_lifetime, with_random_time
from .model_margin import MemberLog, ModelMargin, with_members
from .on_kriging import Learning, on_event_surrogate
from .question import Question, bound_variation, constant_variation, estimate_variation
from .refinement import in_each_family, in_two_halves, refined, refined_if_unsupported, topped_up
from .simulation import Simulation, accounted, with_undefined_calls

#: The sampling error that a run on a surrogate aims at, at both bounds.
SURROGATE_VARIATION = 0.02
#: Why an algorithm that follows slopes refuses a lifetime.
STEPWISE_TIME = "its time moves in steps. ImpreciseSubsetSimulation and ImpreciseMonteCarlo can"
#: With a larger relative error, a bound is too often off by a quarter.
_NOISIEST = 0.06


class Reliability(Simulation[ProbabilityResult]):
    """A new algorithm sets the attributes below, and writes `_simulate`."""

    _RESULT: type[ProbabilityResult] = ProbabilityResult
    #: The size on a surrogate, unless the user sets one; the run stops sooner if it can.
    _SURROGATE_SIZE = 0
    #: The published learning functions that suit the algorithm.
    _CRITERIA: tuple[str, ...] = ("U", "EFF")
    #: Whether each point of its sample is one at which the model was called.
    _KEEPS_ITS_CALLS = True
    _REACHES_RARE_BOUNDS = True
    _thresholds: tuple[float, float] | None = None
    _condition: Any = None

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(box)
        self._event = event
        self._ask(None)

    def _ask(self, condition: Any) -> None:
        question, variables = Question(self._event, condition, self._inputs), self._inputs.variables
        self._accept("a LifetimeEvent", question.schedule is not None)
        functions = [leaf.function for leaf in events.conditions(question.node)]
        distinct = {function.getId(): function for function in functions}.values()
        mismatches = [text for model in distinct for text in check_inputs(model, variables)]
        for event in question.events:
            names = list((vector := events.input_vector(event)).getDescription())
            mismatches += check_order(names, variables, "the event's distribution")
            unnamed = are_unnamed(names) or are_unnamed(variables)
            if unnamed and "class=UsualRandomVector" in repr(vector)[:200]:
                check_order_of_laws(vector.getDistribution(), self._inputs)
        self._condition, self._node, self._functions = condition, question.node, functions
        self._question = question
        self._announce([text for text in mismatches if text not in self._misgivings])

    def setCondition(self, event: Any) -> None:
        """Make every query one of failure given that this event has occurred.

        Parameters
        ----------
        event : event, list of events, or None
            What was observed, on the same inputs: a proof load that was survived, or a measurement
            as a band. It may be a union or an intersection. All the events of a list hold, and
            one may be a :meth:`LifetimeEvent.getSurvival`. None removes the condition.
        """
        self._ask(event)

    def getCondition(self) -> Any:
        """Return the condition, or None."""
        return self._condition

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
        if feature := self._question.feature:
            self._inputs.refuse_cells(
                feature, "as each cell would need one value for several events"
            )
            refused = {
                f"{self.getSampling()} sampling": self.getSampling() != "predictive",
                "an error policy": self._policy != "raise",
                "setThresholdRange": self._thresholds is not None,
                "a target coefficient of variation": self._variation is not None,
            }
            for setting in filter(refused.get, refused):
                raise ValueError(f"{feature} cannot be combined with {setting}")
        if self._thresholds is not None and self._kriging is None:
            raise ValueError(
                "setThresholdRange needs setKriging; without it, Monte Carlo and subset simulation "
                "serve the thresholds that their points reach"
            )
        if self._kriging is not None and self._policy != "raise":
            self._inputs.refuse_cells("an error policy on Kriging", "so do without one of them")
        if self._kriging is not None:
            options_of(self._kriging).check(self._inputs.variables, self._CRITERIA, self._NAME)

    def _subject(self) -> Subject:
        subject = self._question.subject()
        subject.update({"model": signature(self._functions), "errors": self._policy})
        return subject

    def _blank(self, stream: str) -> Record:
        blank, node = super()._blank(stream), self._node
        if isinstance(node, events.System):
            return replace(blank, event=Event(union=node.union))
        return replace(blank, event=Event(node.name, node.sign, node.threshold, node.comparison))

    def _problem(
        self,
        blank: Record,
        control: Control,
        density: Density,
        rng: np.random.Generator,
        check_points: CheckPoints,
    ) -> tuple[Problem, Evaluator]:
        limit, log = LimitState(self._node, self._inputs.variables, control, self._policy), None
        limit.observers.append(check_points.add)
        if self._kriging is not None and self._previous is not None:
            limit.scales = list(record_of(self._previous).event.scales)
        logged = self._KEEPS_ITS_CALLS and self._kriging is None and not self._inputs.cells
        plain = not self._question.feature
        if logged and plain and isinstance(limit.tree, list):
            limit.observers.append(log := MemberLog(limit.tree[0], limit.tree[1], limit.undefined))
        # An intersection's members fail beyond it, so they need the other points too.
        problem = Problem(
            blank,
            ModelMargin(limit, log),
            density,
            rng,
            self._size(),
            self._scheme,
            graded=plain and not blank.event.union,
            explored=events.tree_of(self._question.failure) if self._question.condition else None,
        )
        if self._kriging is not None and self._outer is None:
            shortfall = partial(_shortfall, bound_variation, SURROGATE_VARIATION)
            problem = replace(problem, size=self._SURROGATE_SIZE, shortfall=shortfall)
        if self._variation is not None:
            published = self.getSampling() != "predictive"
            measure = constant_variation if published else estimate_variation
            problem = replace(problem, shortfall=partial(_shortfall, measure, self._variation))
        return problem, limit.by_condition()

    def _plain(self) -> Analysis:
        plain = partial(sampled, self._simulate, self._variation is not None)
        question, tree = self._question, events.tree_of(self._node)
        if question.feature:
            whole = (
                partial(over_a_lifetime, plain, question.schedule) if question.schedule else plain
            )
            if question.condition and isinstance(tree, list):
                return partial(
                    conditioned, whole, plain, partial(sampled, plain_sampling, False), *tree[1]
                )
            return whole
        if isinstance(self._node, events.System) and not self._inputs.cells:
            return partial(with_members, plain, list(map(str, self._node.members)))
        return plain

    def _analysis(
        self, problem: Problem, stationed: list[int], learning: Learning | None
    ) -> Analysis:
        inputs = problem.inputs
        plain = self._plain()
        rough = analysis = partial(in_two_halves, plain) if stationed else plain
        predictive = self.getSampling() == "predictive"
        reaches = self._REACHES_RARE_BOUNDS and predictive
        # A size that the user gave is kept to. A surrogate's doubt is no noise that a run lessens.
        may_grow = self._outer is None and self._variation is None and learning is None
        if self._refinement:
            analysis = partial(refined, plain, self._size())
        elif reaches and not stationed:
            if may_grow:
                analysis = partial(refined_if_unsupported, plain, _NOISIEST, problem.size)
            # A light tail fails too far from where its heavy rivals do.
            elif inputs.space.choices or (learning is not None and self._outer is None):
                smaller = rough_size(2 * problem.size)
                analysis = partial(refined_if_unsupported, plain, np.inf, smaller)
        elif predictive and may_grow and not stationed:
            analysis = partial(topped_up, plain, _NOISIEST)
        if inputs.space.choices and reaches and learning is None and not inputs.cells:
            analysis = partial(in_each_family, analysis, plain)
        if stationed:
            survey = partial(surveyed, plain, stationed, probability_of)
            rough, analysis = (partial(at_bound_stations, survey, a) for a in (rough, analysis))
        if inputs.cells:
            analysis = partial(at_both_edges, analysis, rough)
        return self._on_the_model(analysis, problem, learning)

    def _on_the_model(
        self, analysis: Analysis, problem: Problem, learning: Learning | None
    ) -> Analysis:
        limit = cast(LimitState, problem.margin.model)
        if learning is not None:
            analysis = partial(
                on_event_surrogate,
                analysis,
                learning,
                limit,
                self._simulate,
                self._thresholds,
                self._question.schedule,
            )
        if (question := self._question).schedule:
            check = partial(question.check_lasting, limit, problem.inputs)
            analysis = partial(with_random_time, analysis, question.schedule, check)
        return partial(with_undefined_calls, analysis, limit)

    def _planned_design(self, wish: Wish, control: Control) -> tuple[Analysis, Problem]:
        earlier = record_of(self.getResult())
        problem, model, stationed, learning, check_points = self._set_up(
            control, self._seed(earlier)
        )
        if learning is not None:
            calls = Previous(earlier, problem.blank, model, stationed).calls()
            cast(LimitState, problem.margin.model).scales = list(earlier.event.scales)
            problem = replace(problem, known_calls=calls)
        each = partial(in_two_halves, self._plain()) if stationed else self._plain()
        analysis = partial(at_the_design, each, earlier.edges.get("upper", earlier), wish)
        if earlier.edges:
            analysis = partial(at_the_upper_edge, analysis, earlier)
        counted = partial(
            accounted, self._on_the_model(analysis, problem, learning), check_points, 0, []
        )
        return partial(after_the_run, counted, earlier), problem

    def computeDesign(self, names: Names, target: Target, cost: Any = None) -> Bound:
        """Return the cheapest design that meets a target, and confirm it by runs at that design.

        Call it after :meth:`run`. It runs until the design is known to 1 %, or further runs gain
        little: up to six times, at up to four times the size. The limits of calls and of time
        apply afresh. :meth:`getResult` then holds those runs too.

        Parameters
        ----------
        names, target, cost
            As in :meth:`ProbabilityResult.computeDesign`, which makes no call.

        Raises
        ------
        ValueError
            If no value in the range is enough. The message gives the best there is.
        """
        result = self.getResult()
        wish = checked_wish(estimate_of(result), names, target, cost)
        self._check()
        if (record := record_of(result)).kriging.used != (self._kriging is not None) or (
            record.subject != self._subject()
            or estimate_of(result).record.stations.indices != self._stationed()
        ):
            raise ValueError(
                "Kriging, the sampling, the condition or the error policy has changed: call run() "
                "again"
            )
        self._perform(partial(self._planned_design, wish))
        return design_of(self.getResult(), wish)


def _shortfall(
    measure: Callable[[Structure, Part], float], target: float, structure: Structure, part: Part
) -> float:
    return measure(structure, part) / target
