"""What printing a result says, as blocks for `drawing.summary`."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..drawing import summary
from ..estimation.bounds import ParametricEstimate, ProbabilityEstimate
from ..estimation.estimate import estimate_at
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.record import Record
from . import learned

_LISTED = 12


def _bounds(estimate: ParametricEstimate) -> summary.Block:
    space, rows, notes = estimate.space, [], []
    if isinstance(estimate, ProbabilityEstimate) and len(estimate.quantity.sample):
        best, worst = (-ndtri(bound.value) for bound in estimate.bounds.values())
        notes.append(f"reliability index from {worst:.2f} to {best:.2f}")
    for side in ("upper", "lower"):
        bound = estimate.bounds[side]
        units = f"{bound.support.effective_size:.0f}" + (" (!)" if bound.fault else "")
        figures = summary.figure(bound.value, bound.error), summary.span(*bound.interval())
        rows.append([f"{side} bound", *figures, units])
        if space.free and len(estimate.quantity.sample):
            more = ", ..." if len(space.free) > _LISTED else ""
            notes.append(
                f"{side} bound at {space.describe(bound.theta, space.free[:_LISTED])}{more}"
            )
    if estimate.constraint is not None:
        notes.append("The bounds obey the constraint; the indices refer to the whole box.")
    if any(parameter.unbounded for parameter in space.parameters):
        notes.append(
            "A parameter is unbounded: these bounds only hold within its 1e-5 quantiles. "
            "getCredibleInterval() says more."
        )
    header = ["", "estimate", "95 % interval", "effective units"]
    return summary.Block(estimate.title, header, rows, notes)


def _indices(estimate: ParametricEstimate, sensitivity: Sensitivity) -> summary.Block:
    kind = "Sobol' indices" if estimate.record.expansion is None else "Cut-HDMR indices"
    try:
        ranked, columns = sensitivity.ranked(), [sensitivity.indices(k) for k in ("first", "total")]
    except ValueError as past_a_limit:
        return summary.Block(kind, notes=[f"Not computed: {past_a_limit}"])
    rows = [
        [estimate.space.names[i]]
        + [t for c in columns for t in (f"{c.value[i]:.3f}", f"[{c.low[i]:.3f}, {c.high[i]:.3f}]")]
        for i in ranked[:_LISTED]
    ]
    notes = [f"... and {len(ranked) - _LISTED} more"] if len(ranked) > _LISTED else []
    header = ["parameter", "first order", "95 % interval", "total", "95 % interval"]
    title = f"{kind}: shares of the variance of {estimate.name} over the box"
    return summary.Block(title, header, rows, notes + sensitivity.warnings())


def _members(estimate: ProbabilityEstimate) -> summary.Block:
    theta, union = estimate.bounds["upper"].theta, estimate.record.facts["union"]
    there = [estimate_at(member.quantity, theta) for member in estimate.members]
    order = np.argsort([-own.value if union else own.value for own in there], kind="stable")
    names = [member.record.subject["event"] for member in estimate.members]
    rows = [
        [
            f"{i}: {names[i]}",
            summary.figure(there[i].value, there[i].error) + " (!)" * bool(there[i].fault),
        ]
        for i in order[:_LISTED]
    ]
    first, second = there[order[0]], there[order[min(1, len(order) - 1)]]
    tied = first is not second and abs(first.value - second.value) < 2 * np.hypot(
        first.error, second.error
    )
    note = (
        f"Member {order[0]} governs the upper bound, as the {'likeliest' if union else 'rarest'}"
        + (f"; member {order[1]} is level with it, within the error." if tied else ".")
    )
    header = ["member", "its own Pf at the upper bound"]
    return summary.Block(
        "Failure modes", header, rows, [note, "getMemberResult(i) has their bounds and indices."]
    )


def station_notes(record: Record) -> list[str]:
    if not record.stationed:
        return []
    names = ", ".join(record.inputs.space.names[i] for i in record.stationed)
    count = len({np.asarray(part.station).tobytes() for part in record.parts})
    return [f"Fitted across {count} stations, as reweighting cannot reach them: {names}."]


def _run(estimate: ParametricEstimate, sensitivity: Sensitivity) -> summary.Block:
    record, notes = estimate.record, station_notes(estimate.record)
    if seen := record.facts.get("scouting"):
        notes.append(
            f"{seen['calls']} of them scouted for further failure regions, which matter out "
            f"to {seen['reach']:.1f} deviations. Seen: {seen['axes']:.0%} of the inputs' axes, "
            f"{seen['directions']:.0%} of all directions."
        )
    notes += learned.notes(record)
    if earlier := record.facts.get("earlier_calls"):
        notes.append(f"{earlier:,} of the calls were made for the previous result.")
    if estimate.space.free:
        where = "Average over the box" if record.expansion is None else "At the expansion point"
        value = summary.figure(sensitivity.constant, sensitivity.constant_error)
        notes.append(f"{where}: {value}. This is not a safe figure: use the bounds.")
    return summary.run_block(record.method, record.calls, record.converged, notes)


def blocks(estimate: ParametricEstimate, sensitivity: Sensitivity) -> list[summary.Block]:
    indexed = estimate.space.free and len(estimate.quantity.sample)
    system = estimate.record.members and len(estimate.quantity.sample)
    return [
        _bounds(estimate),
        *([_members(estimate)] if system and isinstance(estimate, ProbabilityEstimate) else []),
        *([_indices(estimate, sensitivity)] if indexed else []),
        _run(estimate, sensitivity),
        *summary.warning_blocks(estimate.record.warnings + estimate.warnings),
    ]
