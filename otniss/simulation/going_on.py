"""Going on from an earlier result: with its sample, with its calls, or by repeating it.

Going on from a run that was stopped, by making it again with its seed.

It asks for the same points, and the calls that were finished answer them. So it ends as if it had
never been stopped, whatever the algorithm was doing.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._caveats import Caveat, Kind, announce, located
from ..densities.weighted_sample import joined
from ..estimation.pooling import carried_whole, pool, pooled_across, usefulness
from ..estimation.records import Record, StoppedRun, combined
from ..laws.imprecise_inputs import share_a_measure
from ..model.kept_calls import spread_out
from ..model.limit_state import Evaluator
from ..model.series import IF_NOISY, Comparison
from ..sampling.problem import Analysis, Problem
from ..stations.estimates import probability_of
from ..storage.codec import lies_within, same_inputs
from ..storage.comparing import contradict, same_subject

#: Kriging starts from at most this many calls of a run that had none.
_MOST_GIVEN = 100


def rules_out(caveats: list[Caveat]) -> bool:
    """Whether they leave the earlier result out. If so, the user is told before the run is paid."""
    announce(left_out := [caveat for caveat in caveats if caveat.kind == Kind.PREVIOUS_LEFT_OUT])
    return bool(left_out)


class Previous:
    """`blank` describes the new run. `model` gives a row of outputs, or of each condition's
    margin. What cannot go on at all is refused here, before any call."""

    def __init__(
        self, record: Record, blank: Record, model: Evaluator, stationed: list[int]
    ) -> None:
        self.record, self._blank, self._model = record, blank, model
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
        stations = record.edges.get("upper", record).stations.indices
        if (stationed or stations) and not (self.same_box and stationed == stations):
            raise ValueError(
                "with constants or narrow distributions, only Kriging can go on to another box; "
                "ask the previous result for getBounds(within), or start afresh"
            )
        if "failure" in blank.subject and not self.same_box:
            raise ValueError(
                "with a condition or a LifetimeEvent, only Kriging can go on from a previous "
                "result to another box"
            )
        for inputs in () if self.same_box else (old, new):
            inputs.refuse_cells("a previous result of another box", "unless both runs use Kriging")

    @cached_property
    def same_box(self) -> bool:
        return same_inputs(self.record.inputs, self._blank.inputs)

    @cached_property
    def holds_box(self) -> bool:
        """Whether the new box is a part of the earlier one."""
        return lies_within(self.record.inputs, self._blank.inputs)

    def _kept_calls(self) -> tuple[Array, Array] | None:
        """Points, with the outputs, the margins of each condition, or that of a whole system."""
        record, history = self.record, self.record.history
        if (kriging := record.kriging).training is not None:
            x, values = np.split(kriging.training, [len(record.inputs.variables)], axis=1)
            return x, values if kriging.conditions is None else kriging.conditions
        if "outputs" in record.subject and not record.kriging.used:
            sample = joined([part.sample for part in record.parts])
            sample = sample.take(slice(None, None, len(sample) // _MOST_GIVEN + 1))
            return sample.points, sample.factors
        if "inputs" in history and not record.inputs.cells:  # As many from each level of chains.
            rows = np.sort(np.unique(history["inputs"], axis=0, return_index=True)[1])
            rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_GIVEN).astype(int))]
            return history["inputs"][rows], history["margins"][rows, None]
        return None

    def calls(self) -> tuple[Array, Array]:
        """For Kriging to start from."""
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
        """A result that an earlier version made, or that no run made, may have other calls."""
        record = self.record
        if record.run.check_points is not None:
            return record.run.check_points
        calls, graded = self._kept_calls(), record.parts[0].graded if record.parts else None
        if (
            calls is None
            and graded is not None
            and not (record.kriging.used or record.inputs.cells)
        ):
            calls = graded.points, graded.factors[:, None]
        if calls is None or (self._blank.event.union is not None and calls[1].shape[1] == 1):
            return np.empty((0, 0))
        return spread_out(np.hstack(calls), len(record.inputs.variables))

    def check_model(self) -> list[Caveat]:
        """Calls the model again at a few earlier points, unless its formulas are known."""
        if self.record.subject["model"] and self._blank.subject["model"]:
            return []
        variables = self.record.inputs.variables
        points = self._check_points()
        if (more := self.record.run.sampled_calls) is None:
            more = points[:0]
        x, before = np.split(np.vstack([points, more]), [len(variables)], axis=1)
        # Where it has lost its value, it has changed too.
        comparison = Comparison(lambda x: np.nan_to_num(self._model(x, True), nan=np.inf))
        with self._model.control.stoppable():
            if len(x):
                if (row := comparison.changed_at(x, before, [len(points), IF_NOISY])) is None:
                    return []
                where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(variables, x[row]))
                why = f"the model no longer gives the same value at {where}"
                return [Kind.PREVIOUS_LEFT_OUT(cause="contradicts the model", explanation=why)]
        return [Kind.PREVIOUS_UNCHECKED()]


#: A run in another box takes at least this share of its size afresh; and any run so many samples.
_LEAST_SHARE, _LEAST_FRESH = 0.25, 256
#: What an earlier run said of its own size, which going on makes obsolete.
_OUTGROWN = {
    *(Kind.STOPPED, Kind.TARGET_MISSED, Kind.LEVELS_ENDED, Kind.FEW_CHAINS),
    *(Kind.NO_FAILURE, Kind.NO_MEMBER_FAILURE),
}


def from_earlier_calls(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    calls = previous.calls()
    caveats = previous.check_model()
    if rules_out(caveats):
        return _after(previous.record, analysis(problem), caveats)
    record = analysis(replace(problem, known_calls=calls))
    undefined = record.run.undefined_calls + previous.record.run.undefined_calls
    return _after(previous.record, record.with_run(undefined_calls=undefined), caveats)


def from_earlier_sample(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    earlier, caveats = previous.record, previous.check_model()
    if not previous.same_box and not share_a_measure(
        earlier.inputs.structure, problem.inputs.structure
    ):
        why = "an input has atoms in one run that it has not in the other"
        caveats = [Kind.PREVIOUS_LEFT_OUT(cause="cannot be reweighted", explanation=why)]
    if rules_out(caveats) or not _says_anything(earlier):
        return _after(earlier, analysis(problem), caveats)
    size = _fresh_size(previous, problem)
    if not size and not problem.blank.run.refinement:
        record = _carried(previous, problem)
        record = record.with_run(earlier_calls=earlier.run.calls)
        return replace(record, caveats=record.caveats + caveats)
    size, aims = max(size, min(_LEAST_FRESH, problem.size)), _aims(previous, problem)
    record = analysis(replace(problem, size=size, aims=aims))
    if (previous.same_box or previous.holds_box) and contradict(
        record, _carried(previous, problem)
    ):
        why = "it is of another model, or one run has missed a failure region"
        caveats = [Kind.PREVIOUS_LEFT_OUT(cause="contradicts the new calls", explanation=why)]
        return _after(earlier, record, caveats)
    return _after(earlier, _pooled(record, previous), caveats)


def _after(earlier: Record, record: Record, caveats: list[Caveat]) -> Record:
    streams = earlier.run.streams + record.run.streams
    record = record.with_run(earlier_calls=earlier.run.calls, streams=streams)
    return replace(record, caveats=record.caveats + caveats)


def _says_anything(record: Record) -> bool:
    """A run that never reached the event says nothing of it, unless it was plain sampling."""
    if record.edges:
        return _says_anything(record.edges["upper"])
    plain = record.kind in ("ProbabilityResult", "MomentResult")
    said = [bool(len(part.sample)) or (plain and part.resolution < 1) for part in record.parts]
    return any(said) if record.stations.indices else all(said)


def _fresh_size(previous: Previous, problem: Problem) -> int:
    """What is left of the size once the earlier samples of the same algorithm are counted."""
    earlier, size = previous.record, problem.size
    alike = earlier.edges.get("upper", earlier).kind == problem.blank.kind
    done = earlier.run.size if alike and problem.shortfall is None else 0
    if previous.same_box or not done:
        return max(size - done, 0)
    if earlier.covers_box and previous.holds_box and size <= done:
        return 0
    old, moments = earlier.inputs.structure, "outputs" in earlier.subject
    share = usefulness(pool(old, earlier.parts, moments), old, problem.inputs.structure)
    return math.ceil(max(size - share * done, _LEAST_SHARE * size))


def _aims(previous: Previous, problem: Problem) -> dict:
    """Runs at the earlier bounds add to what is known there."""
    earlier = previous.record
    if not previous.same_box or "outputs" in earlier.subject or not earlier.has_sample:
        return {}
    if not earlier.stations.indices and not earlier.edges and not problem.blank.run.refinement:
        return {}
    records = {side: earlier.edges.get(side, earlier) for side in problem.sides}
    return {side: probability_of(r).bounds[side].theta for side, r in records.items()}


def _carried(previous: Previous, problem: Problem) -> Record:
    """The earlier sample alone, in the new box."""
    earlier, moments = previous.record, "outputs" in previous.record.subject
    if previous.same_box:
        return earlier

    def carried(record: Record) -> Record:
        part = carried_whole(
            record.parts, earlier.inputs.structure, problem.inputs.structure, moments
        )
        return replace(record, inputs=problem.inputs, parts=[part], expansion=None, refined={})

    return earlier.mapped(carried)


def _pooled(fresh: Record, previous: Previous) -> Record:
    def standing(record: Record) -> Record:
        kept = [caveat for caveat in record.caveats if caveat.kind not in _OUTGROWN]
        return replace(record, caveats=located("in the previous run", kept), converged=True)

    earlier = previous.record.mapped(standing)
    if not fresh.has_sample and not _says_anything(fresh):  # It was stopped too soon.
        return earlier.with_run(streams=fresh.run.streams) if previous.same_box else fresh
    if previous.same_box:
        return combined([fresh, earlier.mapped(lambda record: replace(record, refined={}))])
    return _across_boxes(fresh, earlier)


def _across_boxes(fresh: Record, earlier: Record) -> Record:
    old, new, moments = earlier.inputs.structure, fresh.inputs.structure, "outputs" in fresh.subject
    part = pooled_across(earlier.parts, old, fresh.parts[0], new, moments)
    return replace(
        fresh.with_run(undefined_calls=fresh.run.undefined_calls + earlier.run.undefined_calls),
        parts=[part, *fresh.parts[1:]],
        caveats=fresh.caveats + earlier.caveats,
        members=tuple(map(_across_boxes, fresh.members, earlier.members)) or fresh.members,
    )


def seed_of(record: Record, method: str, size: int) -> list[int] | None:
    """That of a stopped run, if a run with these settings would repeat it."""
    stopped = record.run.stopped
    if stopped is None or record.run.method != method or stopped.size != size:
        return None
    return stopped.seed


def replayable(analysis: Analysis, seed: list[int], size: int, problem: Problem) -> Record:
    record, control = analysis(problem), problem.control
    if not control.reason:
        return record
    tables = [table for memory in control.memories if (table := memory.table()) is not None]
    if len(tables) < len(control.memories):
        return record
    return record.with_run(stopped=StoppedRun(size, seed, tables))


def replayed(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    earlier, control, caveats = previous.record, problem.control, previous.check_model()
    tables = earlier.run.stopped.calls if earlier.run.stopped else []
    # The members of an event may have been built from their models in another way.
    same_models = [table.shape[1] for table in tables] == [own.width for own in control.memories]
    if not rules_out(caveats) and same_models:
        for memory, table in zip(control.memories, tables):
            memory.resume(table)
        control.offered = sum(map(len, tables))
    record = analysis(problem).with_run(earlier_calls=earlier.run.calls)
    return replace(record, caveats=record.caveats + caveats)
