"""The stages that go on from an earlier result, after checking that the model is the same.

- `from_earlier_calls` trains Kriging on its calls.
- `from_earlier_sample` pools its sample with a new one.
- `replayed` repeats a stopped run with its seed. That asks for the same points, and the finished
  calls answer them, so it ends as if it had never been stopped, whatever the algorithm.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._caveats import Caveat, Kind, announce, located
from ..densities.weighted_sample import joined
from ..estimation.pooling import carried_over, kept_effective_share, pool, pooled_across
from ..estimation.records import Record, StoppedRun, combined
from ..laws.imprecise_inputs import have_same_atoms
from ..model.kept_calls import farthest_points
from ..model.limit_state import Evaluator
from ..model.series import CHECKS_IF_NOISY, Comparison
from ..sampling.problem import Analysis, Problem
from ..stations.estimates import probability_of
from ..stations.plan import StationPlan
from ..storage.codec import lies_within, same_inputs
from ..storage.comparing import contradict, same_subject

#: The most calls that Kriging takes from a run without Kriging.
_MAX_TRAINING_CALLS = 100
#: The least share of its size that a run in another box samples afresh.
_MIN_FRESH_SHARE = 0.25
#: The least size of a fresh sample.
_MIN_FRESH_SIZE = 256
#: The caveats about the size of an earlier run, which going on makes obsolete.
_OBSOLETE = {
    Kind.STOPPED,
    Kind.TARGET_MISSED,
    Kind.LEVELS_ENDED,
    Kind.FEW_CHAINS,
    Kind.NO_FAILURE,
    Kind.NO_MEMBER_FAILURE,
}


class Previous:
    """An earlier record. One that the new run cannot go on from is refused here, before any call.

    `blank` describes the new run. `model` has a column for each output or condition.
    """

    def __init__(
        self, record: Record, blank: Record, model: Evaluator, stations: StationPlan
    ) -> None:
        self.record = record
        self._blank = blank
        self._model = model
        old, new = record.inputs, blank.inputs
        if record.within:
            raise ValueError("go on from the whole result, not from that of getResultWithin")
        if old.variables != new.variables:
            raise ValueError(
                f"the previous result has the inputs ({', '.join(old.variables)}), "
                f"not ({', '.join(new.variables)})"
            )
        if not same_subject(record.subject, blank.subject):
            raise ValueError(
                f"the previous result is of another event or model, {record.subject}, "
                f"not {blank.subject}"
            )
        if blank.kriging.used:
            return
        if record.kriging.used:
            raise ValueError(
                "the previous result comes from Kriging, so its sample holds no true calls: go on "
                "with setKriging, or start afresh"
            )
        stations.check_pooling(record, self.same_box)
        if self.same_box:
            return
        if "failure" in blank.subject:
            raise ValueError(
                "with a condition or a LifetimeEvent, only Kriging can go on from a previous "
                "result to another box"
            )
        for inputs in (old, new):
            inputs.refuse_free_boxes(
                "a previous result of another box", "unless both runs use Kriging"
            )

    @cached_property
    def same_box(self) -> bool:
        return same_inputs(self.record.inputs, self._blank.inputs)

    @cached_property
    def holds_box(self) -> bool:
        """Whether the new box is a part of the earlier one."""
        return lies_within(self.record.inputs, self._blank.inputs)

    def _kept_calls(self) -> tuple[Array, Array] | None:
        """The calls that the record has kept: points, and their outputs or margins."""
        record = self.record
        history, kriging = record.history, record.kriging
        if kriging.training is not None:
            x, values = np.split(kriging.training, [len(record.inputs.variables)], axis=1)
            return x, values if kriging.conditions is None else kriging.conditions
        if "outputs" in record.subject and not record.kriging.used:
            sample = joined([part.sample for part in record.parts])
            sample = sample.take(slice(None, None, len(sample) // _MAX_TRAINING_CALLS + 1))
            return sample.points, sample.factors
        if "inputs" in history and not record.inputs.cells:  # As many from each level of chains.
            rows = np.sort(np.unique(history["inputs"], axis=0, return_index=True)[1])
            rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MAX_TRAINING_CALLS).astype(int))]
            return history["inputs"][rows], history["margins"][rows, None]
        return None

    def calls(self) -> tuple[Array, Array]:
        """The calls for Kriging to start from. Raises a ValueError if none can serve."""
        if (calls := self._kept_calls()) is None:
            raise ValueError(
                "Kriging needs the outputs of the previous calls, which only a run on Kriging or a "
                "subset simulation without a ProbabilityBox keeps; give those of a journal to "
                "setTrainingSample"
            )
        if self._blank.event.union is not None and not self.record.event.scales:
            raise ValueError(
                "the previous result does not say how its members' margins were scaled; give the "
                "model's own outputs to setTrainingSample"
            )
        return calls

    def _check_points(self) -> Array:
        """Rows of inputs and outputs to call again. An old or a derived result has no check
        points, but may have other calls."""
        record = self.record
        if record.run.check_points is not None:
            return record.run.check_points
        calls = self._kept_calls()
        if calls is None and record.parts and not record.kriging.used and not record.inputs.cells:
            graded = record.parts[0].graded
            calls = None if graded is None else (graded.points, graded.factors[:, None])
        # One margin for a whole system cannot be compared with those of its conditions.
        if calls is None or (self._blank.event.union is not None and calls[1].shape[1] == 1):
            return np.empty((0, 0))
        return farthest_points(np.hstack(calls), len(record.inputs.variables))

    def check_model(self) -> list[Caveat]:
        """Call the model again at a few earlier points, unless both are formulas. Returns a caveat
        if it has changed, or could not be checked."""
        if self.record.subject["model"] and self._blank.subject["model"]:
            return []
        variables = self.record.inputs.variables
        points = self._check_points()
        if (more := self.record.run.sampled_calls) is None:
            more = points[:0]
        x, before = np.split(np.vstack([points, more]), [len(variables)], axis=1)
        if not len(x):
            return [Kind.PREVIOUS_UNCHECKED()]
        # A model that has lost its value at a point has changed too.
        comparison = Comparison(lambda x: np.nan_to_num(self._model(x, True), nan=np.inf))
        with self._model.control.stoppable():
            row = comparison.changed_at(x, before, [len(points), CHECKS_IF_NOISY])
            if row is None:
                return []
            where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(variables, x[row]))
            why = f"the model no longer gives the same value at {where}"
            return [Kind.PREVIOUS_LEFT_OUT(cause="contradicts the model", explanation=why)]
        return [Kind.PREVIOUS_UNCHECKED()]  # The run was stopped during the check.


def _warn_if_left_out(caveats: list[Caveat]) -> bool:
    """Whether they leave the earlier result out. If so, the user is told before the run is paid."""
    left_out = [caveat for caveat in caveats if caveat.kind == Kind.PREVIOUS_LEFT_OUT]
    announce(left_out)
    return bool(left_out)


def from_earlier_calls(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    """Run an analysis on Kriging, which starts from the earlier calls."""
    calls = previous.calls()
    caveats = previous.check_model()
    if _warn_if_left_out(caveats):
        return _after(previous.record, analysis(problem), caveats)
    record = analysis(replace(problem, known_calls=calls))
    return _after(previous.record, _with_undefined_of(previous.record, record), caveats)


def from_earlier_sample(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    """Run the analysis for what is left of the size, and pool the earlier sample with it."""
    earlier = previous.record
    caveats = previous.check_model()
    old, new = earlier.inputs.structure, problem.inputs.structure
    if not previous.same_box and not have_same_atoms(old, new):
        why = "an input has atoms in one run that it has not in the other"
        caveats = [Kind.PREVIOUS_LEFT_OUT(cause="cannot be reweighted", explanation=why)]
    if _warn_if_left_out(caveats) or not _is_informative(earlier):
        return _after(earlier, analysis(problem), caveats)
    size = _fresh_size(previous, problem)
    if not size and not problem.blank.run.refinement:
        record = _in_new_box(previous, problem).with_run(earlier_calls=earlier.run.calls)
        return replace(record, caveats=record.caveats + caveats)
    size = max(size, min(_MIN_FRESH_SIZE, problem.size))
    record = analysis(replace(problem, size=size, bound_thetas=_bound_thetas(previous, problem)))
    comparable = previous.same_box or previous.holds_box
    if comparable and contradict(record, _in_new_box(previous, problem)):
        why = "it is of another model, or one run has missed a failure region"
        caveats = [Kind.PREVIOUS_LEFT_OUT(cause="contradicts the new calls", explanation=why)]
        return _after(earlier, record, caveats)
    return _after(earlier, _pooled(record, previous), caveats)


def _after(earlier: Record, record: Record, caveats: list[Caveat]) -> Record:
    """The record with the earlier one's calls and streams, and with further caveats."""
    streams = earlier.run.streams + record.run.streams
    record = record.with_run(earlier_calls=earlier.run.calls, streams=streams)
    return replace(record, caveats=record.caveats + caveats)


def _with_undefined_of(earlier: Record, record: Record) -> Record:
    return record.with_run(undefined_calls=record.run.undefined_calls + earlier.run.undefined_calls)


def _is_informative(record: Record) -> bool:
    """A run that never reached the event says nothing of it, unless it was Monte Carlo sampling."""
    if record.edges:
        return _is_informative(record.edges["upper"])
    monte_carlo = record.kind in ("ProbabilityResult", "MomentResult")
    parts = [len(part.sample) > 0 or (monte_carlo and part.resolution < 1) for part in record.parts]
    # Some stations may well see no failure.
    return any(parts) if record.stations.indices else all(parts)


def _fresh_size(previous: Previous, problem: Problem) -> int:
    """What is left of the size once the earlier samples of the same algorithm are counted."""
    earlier = previous.record
    size = problem.size
    alike = earlier.edges.get("upper", earlier).kind == problem.blank.kind
    done = earlier.run.size if alike and problem.shortfall is None else 0
    if previous.same_box or not done:
        return max(size - done, 0)
    if earlier.covers_box and previous.holds_box and size <= done:
        return 0
    old = earlier.inputs.structure
    pooled = pool(old, earlier.parts, "outputs" in earlier.subject)
    share = kept_effective_share(pooled, old, problem.inputs.structure)
    return math.ceil(max(size - share * done, _MIN_FRESH_SHARE * size))


def _bound_thetas(previous: Previous, problem: Problem) -> dict[str, Array]:
    """Where the earlier bounds lie, if the new run has runs at its bounds to add to them."""
    earlier = previous.record
    if not previous.same_box or "outputs" in earlier.subject or not earlier.has_sample:
        return {}
    if not earlier.stations.indices and not earlier.edges and not problem.blank.run.refinement:
        return {}
    records = {side: earlier.edges.get(side, earlier) for side in problem.sides}
    return {side: probability_of(r).bounds[side].theta for side, r in records.items()}


def _in_new_box(previous: Previous, problem: Problem) -> Record:
    """The earlier sample alone, reweighted to the new box."""
    earlier = previous.record
    if previous.same_box:
        return earlier

    def carried(record: Record) -> Record:
        old, new = earlier.inputs.structure, problem.inputs.structure
        part = carried_over(record.parts, old, new, "outputs" in earlier.subject)
        return replace(record, inputs=problem.inputs, parts=[part], expansion=None, refined={})

    return earlier.mapped(carried)


def _pooled(fresh: Record, previous: Previous) -> Record:
    def as_previous(record: Record) -> Record:
        kept = [caveat for caveat in record.caveats if caveat.kind not in _OBSOLETE]
        return record.with_remarks(located("in the previous run", kept))

    earlier = previous.record.mapped(as_previous)
    if not fresh.has_sample and not _is_informative(fresh):  # It was stopped too soon.
        return earlier.with_run(streams=fresh.run.streams) if previous.same_box else fresh
    if previous.same_box:
        return combined([fresh, earlier.mapped(lambda record: replace(record, refined={}))])
    return _across_boxes(fresh, earlier)


def _across_boxes(fresh: Record, earlier: Record) -> Record:
    old, new = earlier.inputs.structure, fresh.inputs.structure
    part = pooled_across(earlier.parts, old, fresh.parts[0], new, "outputs" in fresh.subject)
    return replace(
        _with_undefined_of(earlier, fresh),
        parts=[part, *fresh.parts[1:]],
        caveats=fresh.caveats + earlier.caveats,
        members=tuple(map(_across_boxes, fresh.members, earlier.members)) or fresh.members,
    )


def with_earlier_counts(analysis: Analysis, earlier: Record, problem: Problem) -> Record:
    """For an analysis that extends the earlier record itself: add that one's calls and streams."""

    def added(new: Record, old: Record) -> Record:
        return replace(
            _with_undefined_of(old, new),
            members=tuple(map(added, new.members, old.members)),
            edges={side: added(edge, old.edges[side]) for side, edge in new.edges.items()},
        )

    record = added(analysis(problem), earlier)
    calls = record.run.calls - record.run.earlier_calls + earlier.run.calls
    return record.with_run(calls=calls, streams=earlier.run.streams + problem.blank.run.streams)


def seed_to_replay(record: Record, method: str, size: int) -> list[int] | None:
    """The seed of a stopped run, if a run with these settings would repeat it."""
    stopped = record.run.stopped
    if stopped is None or record.run.method != method or stopped.size != size:
        return None
    return stopped.seed


def replayable(analysis: Analysis, seed: list[int], size: int, problem: Problem) -> Record:
    """If the run is stopped, keep its seed and its calls, unless they were too many to keep."""
    record = analysis(problem)
    control = problem.control
    if not control.reason:
        return record
    tables = [table for memory in control.call_caches if (table := memory.table()) is not None]
    if len(tables) < len(control.call_caches):
        return record
    return record.with_run(stopped=StoppedRun(size, seed, tables))


def replayed(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    """Run the analysis again, with the calls of the stopped run as known answers."""
    earlier = previous.record
    control = problem.control
    caveats = previous.check_model()
    tables = earlier.run.stopped.calls if earlier.run.stopped else []
    # The members of an event may have been built from their models in another way.
    same_models = [table.shape[1] for table in tables] == [m.width for m in control.call_caches]
    if not _warn_if_left_out(caveats) and same_models:
        for memory, table in zip(control.call_caches, tables):
            memory.resume(table)
        control.offered = sum(map(len, tables))
    record = analysis(problem).with_run(earlier_calls=earlier.run.calls)
    return replace(record, caveats=record.caveats + caveats)
