"""Going on from an earlier result: with its sample, or on Kriging with its calls."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._caveats import Caveat, Kind, located
from ...estimation.bounds import ProbabilityEstimate
from ...estimation.carrying import carried_whole, pooled_across, usefulness
from ...estimation.comparing import contradict
from ...estimation.pooling import pool
from ...estimation.record import Record, combined
from ...laws.fingerprints import share_a_measure
from ..previous import Previous, rules_out
from ..problem import Analysis, Problem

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
    undefined = record.undefined_calls + previous.record.undefined_calls
    return _after(previous.record, replace(record, undefined_calls=undefined), caveats)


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
    if not size and not problem.blank.refinement:
        record = _carried(previous, problem)
        return replace(record, caveats=record.caveats + caveats, earlier_calls=earlier.calls)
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
    streams, caveats = earlier.streams + record.streams, record.caveats + caveats
    return replace(record, earlier_calls=earlier.calls, streams=streams, caveats=caveats)


def _says_anything(record: Record) -> bool:
    """A run that never reached the event says nothing of it, unless it was plain sampling."""
    if record.edges:
        return _says_anything(record.edges["upper"])
    plain = record.kind in ("ProbabilityResult", "MomentResult")
    said = [bool(len(part.sample)) or (plain and part.resolution < 1) for part in record.parts]
    return any(said) if record.stationed else all(said)


def _fresh_size(previous: Previous, problem: Problem) -> int:
    """What is left of the size once the earlier samples of the same algorithm are counted."""
    earlier, size = previous.record, problem.size
    alike = earlier.edges.get("upper", earlier).kind == problem.blank.kind
    done = earlier.size if alike and problem.shortfall is None else 0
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
    if not earlier.stationed and not earlier.edges and not problem.blank.refinement:
        return {}
    records = {side: earlier.edges.get(side, earlier) for side in problem.sides}
    return {side: ProbabilityEstimate(r).bounds[side].theta for side, r in records.items()}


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
        return replace(earlier, streams=fresh.streams) if previous.same_box else fresh
    if previous.same_box:
        return combined([fresh, earlier.mapped(lambda record: replace(record, refined={}))])
    return _across_boxes(fresh, earlier)


def _across_boxes(fresh: Record, earlier: Record) -> Record:
    old, new, moments = earlier.inputs.structure, fresh.inputs.structure, "outputs" in fresh.subject
    part = pooled_across(earlier.parts, old, fresh.parts[0], new, moments)
    return replace(
        fresh,
        parts=[part, *fresh.parts[1:]],
        caveats=fresh.caveats + earlier.caveats,
        undefined_calls=fresh.undefined_calls + earlier.undefined_calls,
        members=tuple(map(_across_boxes, fresh.members, earlier.members)) or fresh.members,
    )
