"""What only the end of a run knows: its calls, and whether it was cut short."""

from __future__ import annotations

from dataclasses import replace

from ..._caveats import Caveat, Kind
from ...estimation.record import Record
from ...model.check_points import CheckPoints
from ...model.control import INTERRUPTED
from ...model.limit_state import LimitState
from ..problem import Analysis, Problem


def with_undefined_calls(analysis: Analysis, limit: LimitState, problem: Problem) -> Record:
    record, tree = analysis(problem), limit.tree
    members = (
        replace(member, undefined_calls=limit.undefined_calls(subtree))
        for member, subtree in zip(record.members, [] if isinstance(tree, int) else tree[1])
    )
    count = limit.undefined_calls(tree)
    record = record.mapped(lambda inner: replace(inner, undefined_calls=count))
    return replace(record, members=tuple(members), scales=list(limit.scales))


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
    paid = any(control.memories) or record.earlier_calls
    if nothing and control.reason == INTERRUPTED and not paid:
        raise KeyboardInterrupt  # No call has finished, so there is no result to leave.
    if nothing and "outputs" in record.subject:
        raise RuntimeError(f"the run stopped before it had a result, as {control.reason}")
    stopped = [Kind.STOPPED(reason=control.reason)] if control.reason else []
    said = [*record.caveats, *(record.edges["upper"].caveats if record.edges else ())]
    missed = any(caveat.kind == Kind.TARGET_MISSED for caveat in said)
    checks = {
        "check_points": check_points.chosen(len(record.inputs.variables)),
        "sampled_calls": check_points.sample(),
    }
    return replace(
        record,
        calls=control.calls - control.recalled + record.earlier_calls,
        converged=record.converged and record.has_sample and not (stopped or missed),
        caveats=stopped + record.caveats + caveats,
        history={**record.history, **{name: rows for name, rows in checks.items() if len(rows)}},
        size=0 if stopped else max(size, record.size),
    )
