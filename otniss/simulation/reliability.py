"""The base class of the reliability algorithms: their event, and the stages of their runs."""

from __future__ import annotations

import copy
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
from ..inputs.distribution import ImpreciseDistribution, box_of
from ..inputs.draws import draws_of, predictive_inputs
from ..laws.imprecise_inputs import check_marginal_order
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
from ..stations.design import DesignGoal, checked_design_goal, confirmed_design
from .condition import conditioned
from .free_boxes import at_both_edges, at_the_upper_edge
from .going_on import Previous, with_earlier_counts
from .lifetime import over_a_lifetime, with_random_time
from .model_margin import MemberLog, ModelMargin, with_members, with_undefined_calls
from .on_kriging import on_event_surrogate
from .question import Question
from .refinement import in_each_family, in_two_halves, refined, refined_if_unsupported, topped_up
from .simulation import SetUp, Simulation, accounted
from .variation import bound_variation, constant_variation, estimate_variation

#: Why an algorithm that follows slopes refuses a lifetime.
STEPWISE_TIME = "its time moves in steps. ImpreciseSubsetSimulation and ImpreciseMonteCarlo can"
#: The coefficient of variation that a run on a surrogate aims at, at both bounds.
_SURROGATE_VARIATION = 0.02
#: The relative error above which a bound is refined unasked: it is then too often off by a quarter.
_MAX_ERROR = 0.06


class Reliability(Simulation[ProbabilityResult]):
    """A new algorithm sets the attributes below, and writes `_simulate`."""

    _RESULT: type[ProbabilityResult] = ProbabilityResult
    #: The size on a surrogate, unless the user sets one; the run stops sooner if it can.
    _SURROGATE_SIZE = 0
    #: The published learning functions that suit the algorithm.
    _CRITERIA: tuple[str, ...] = ("U", "EFF")
    #: Whether each point of its sample is one at which the model was called.
    _KEEPS_ITS_CALLS = True
    #: Whether a local run at a bound reaches failures that the first run has not.
    _REACHES_RARE_BOUNDS = True
    _thresholds: tuple[float, float] | None = None
    _condition: Any = None

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(box)
        self._event = event
        self._set_question(None)

    def _set_question(self, condition: Any) -> None:
        question = Question(self._event, condition, self._inputs)
        variables = self._inputs.variables
        self._accept("a LifetimeEvent", question.schedule is not None)
        functions = [leaf.function for leaf in events.conditions(question.node)]
        distinct = {function.getId(): function for function in functions}.values()
        mismatches = [text for model in distinct for text in check_inputs(model, variables)]
        for event in question.events:
            vector = events.input_vector(event)
            names = list(vector.getDescription())
            mismatches += check_order(names, variables, "the event's distribution")
            unnamed = are_unnamed(names) or are_unnamed(variables)
            if unnamed and "class=UsualRandomVector" in repr(vector)[:200]:
                check_marginal_order(vector.getDistribution(), self._inputs)
        self._condition = condition
        self._functions = functions
        self._question = question
        self._announce([text for text in mismatches if text not in self._setup_warnings])

    def setCondition(self, event: Any) -> None:
        """Make every query one of failure given that this event has occurred.

        Parameters
        ----------
        event : event, list of events, or None
            What was observed, on the same inputs: a proof load that was survived, or a measurement
            as a band. It may be a union or an intersection. All the events of a list hold, and
            one may be a :meth:`LifetimeEvent.getSurvival`. None removes the condition.
        """
        self._set_question(event)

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
        if not isinstance(self._question.node, events.Condition):
            raise ValueError("a union or an intersection has no single threshold to move")
        self._thresholds = ends

    def getThresholdRange(self) -> ot.Interval | None:
        """Return the range of thresholds that Kriging learns, or None."""
        return None if self._thresholds is None else ot.Interval(*self._thresholds)

    def _simulate(self, job: Job) -> Outcome:
        raise NotImplementedError

    def _check(self) -> None:
        super()._check()
        if not self._question.is_plain:
            features = self._question.features
            why = "as each cell would need one value for several events"
            self._inputs.refuse_free_boxes(features, why)
            conflicts = {
                f"{self.getSampling()} sampling": self.getSampling() != "predictive",
                "an error policy": self._policy != "raise",
                "setThresholdRange": self._thresholds is not None,
                "a target coefficient of variation": self._variation is not None,
            }
            for setting, is_set in conflicts.items():
                if is_set:
                    raise ValueError(f"{features} cannot be combined with {setting}")
        if self._thresholds is not None and self._kriging is None:
            raise ValueError(
                "setThresholdRange needs setKriging; without it, Monte Carlo and subset simulation "
                "serve the thresholds that their points reach"
            )
        if self._kriging is not None and self._policy != "raise":
            self._inputs.refuse_free_boxes(
                "an error policy on Kriging", "so do without one of them"
            )
        if self._kriging is not None:
            options_of(self._kriging).check(self._inputs.variables, self._CRITERIA, self._NAME)

    def _subject(self) -> Subject:
        subject = self._question.subject()
        subject.update({"model": signature(self._functions), "errors": self._policy})
        return subject

    def _blank(self, stream: str) -> Record:
        blank = super()._blank(stream)
        node = self._question.node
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
        question = self._question
        limit = LimitState(question.node, self._inputs.variables, control, self._policy)
        limit.observers.append(check_points.add)
        if self._kriging is not None and self._previous is not None:
            limit.scales = list(record_of(self._previous).event.scales)
        size, shortfall = self._size_and_target()
        problem = Problem(
            blank,
            ModelMargin(limit, self._member_log(limit)),
            density,
            rng,
            size,
            self._scheme,
            shortfall,
            # An intersection's members fail beyond it, so they need the other points too.
            graded=question.is_plain and not blank.event.union,
            failure_tree=events.tree_of(question.failure) if question.condition else None,
        )
        return problem, limit.by_condition()

    def _member_log(self, limit: LimitState) -> MemberLog | None:
        """Attach a log to a system, if the calls of the run can give its members' results."""
        if not isinstance(limit.tree, list) or not self._question.is_plain:
            return None
        if not self._KEEPS_ITS_CALLS or self._kriging is not None or self._inputs.cells:
            return None
        log = MemberLog(limit.tree[0], limit.tree[1], limit.undefined)
        limit.observers.append(log)
        return log

    def _size_and_target(self) -> tuple[int, Callable[[Structure, Part], float] | None]:
        """The size, and the `shortfall` of the problem."""
        size, shortfall = self._size(), None
        if self._kriging is not None and self._outer is None:
            size = self._SURROGATE_SIZE
            shortfall = partial(_shortfall, bound_variation, _SURROGATE_VARIATION)
        if self._variation is not None:
            predictive = self.getSampling() == "predictive"
            measure = estimate_variation if predictive else constant_variation
            shortfall = partial(_shortfall, measure, self._variation)
        return size, shortfall

    def _analysis(self, setup: SetUp) -> Analysis:
        """From the inside out: one simulation, refinement, stations, free boxes, the model."""
        plain = self._plain()
        halves = partial(in_two_halves, plain)
        analysis = setup.stations.for_probability(
            survey=plain,
            at_a_bound=self._with_refinement(plain, default=halves),
            without_stations=self._with_refinement(plain, default=self._with_repairs(plain)),
        )
        if self._inputs.cells:
            rough = setup.stations.for_probability(plain, halves, without_stations=plain)
            analysis = partial(at_both_edges, analysis, rough)
        return self._on_the_model(analysis, setup)

    def _plain(self) -> Analysis:
        """One simulation of the question, with any lifetime, condition or members."""
        question = self._question
        simulation = analysis = partial(sampled, self._simulate, self._variation is not None)
        if question.schedule:
            analysis = partial(over_a_lifetime, analysis, question.schedule)
        if question.condition:
            failure, condition = cast(list, events.tree_of(question.node))[1]
            monte_carlo = partial(sampled, plain_sampling, False)
            return partial(conditioned, analysis, simulation, monte_carlo, failure, condition)
        node = question.node
        if question.is_plain and isinstance(node, events.System) and not self._inputs.cells:
            return partial(with_members, analysis, node.members)
        return analysis

    def _with_repairs(self, plain: Analysis) -> Analysis:
        """The further runs that a poor bound gets unasked."""
        if self.getSampling() != "predictive":
            return plain
        # A size that the user gave is kept to, and no further run lessens a surrogate's error.
        may_grow = self._outer is None and self._variation is None and self._kriging is None
        if not self._REACHES_RARE_BOUNDS:
            return partial(topped_up, plain, _MAX_ERROR) if may_grow else plain
        size = self._size_and_target()[0]
        if may_grow:
            return partial(refined_if_unsupported, plain, _MAX_ERROR, size)
        # Among rival families, a light tail fails too far from where the heavy ones do.
        if self._inputs.space.choices or (self._kriging is not None and self._outer is None):
            return partial(refined_if_unsupported, plain, np.inf, rough_size(2 * size))
        return plain

    def _with_refinement(self, plain: Analysis, default: Analysis) -> Analysis:
        """The refinement that the user asks for, or else `default`; then that of each family."""
        analysis = partial(refined, plain, self._size()) if self._refinement else default
        inputs = self._inputs
        if not inputs.space.choices or inputs.cells or self._kriging is not None:
            return analysis
        if self._REACHES_RARE_BOUNDS and self.getSampling() == "predictive":
            return partial(in_each_family, analysis, plain)
        return analysis

    def _on_the_model(self, analysis: Analysis, setup: SetUp) -> Analysis:
        """Add the stages that concern the model: any surrogate, its time, its undefined calls."""
        limit = cast(LimitState, setup.problem.margin.model)
        schedule = self._question.schedule
        if setup.learning is not None:
            settings = setup.learning, limit, self._simulate, self._thresholds, schedule
            analysis = partial(on_event_surrogate, analysis, *settings)
        if schedule:
            check = partial(self._question.check_condition_is_constant, limit, self._inputs)
            analysis = partial(with_random_time, analysis, schedule, check)
        return partial(with_undefined_calls, analysis, limit)

    def _plan_design(self, goal: DesignGoal, control: Control) -> tuple[Analysis, Problem]:
        """The stages of `computeDesign`, and their problem."""
        earlier = record_of(self.getResult())
        setup = self._set_up(control, earlier)
        problem = setup.problem
        if setup.learning is not None:
            calls = Previous(earlier, problem.blank, setup.model, setup.stations).calls()
            cast(LimitState, problem.margin.model).scales = list(earlier.event.scales)
            problem = replace(problem, known_calls=calls)
        plain = self._plain()
        upper = earlier.edges.get("upper", earlier)
        analysis = partial(confirmed_design, plain, partial(in_two_halves, plain), upper, goal)
        if earlier.edges:
            analysis = partial(at_the_upper_edge, analysis, earlier)
        on_the_model = self._on_the_model(analysis, setup)
        analysis = partial(accounted, on_the_model, setup.check_points, 0, [])
        return partial(with_earlier_counts, analysis, earlier), problem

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
        goal = checked_design_goal(estimate_of(result), names, target, cost, draws_of(self._inputs))
        self._check()
        record = record_of(result)
        if (
            record.kriging.used != (self._kriging is not None)
            or record.subject != self._subject()
            or not self._stations().matches(record)
        ):
            raise ValueError(
                "Kriging, the sampling, the condition or the error policy has changed: call run() "
                "again"
            )
        self._perform(partial(self._plan_design, goal))
        return design_of(self.getResult(), goal)

    def computePredictiveProbability(self) -> Bound:
        """Return the mean of Pf given the data, as EN 1990 Annex D and the JCSS code take it.

        It is one more run with the same settings, in which each fitted input has its predictive
        distribution: Student's, for a normal one. Whatever has no data stays at its worst. On
        Kriging it starts from the calls of the last run. :meth:`getResult` stays as it was.

        No verdict rests on it: it is an average, and no limit. With few tests and a high index it
        can be above or below :meth:`ProbabilityResult.getConfidenceLimit`.
        """
        twin = copy.copy(self)
        twin._box = box_of(predictive_inputs(self._inputs))  # noqa: SLF001
        twin._expansion = None  # noqa: SLF001
        learned = self._result is not None and record_of(self._result).kriging.used
        twin.setPreviousResult(self._result if learned and self._kriging else None)
        twin.run()
        return twin.getResult().getUpperBound()


def _shortfall(
    measure: Callable[[Structure, Part], float], target: float, structure: Structure, part: Part
) -> float:
    return measure(structure, part) / target
