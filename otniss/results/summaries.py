"""What printing a result says, as blocks for `drawing.summary`."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from .._caveats import texts
from .._names import short_event
from ..drawing import summary
from ..estimation.bounds import ParametricEstimate, ProbabilityEstimate
from ..estimation.derived import in_window, window_of
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.records import Record
from ..stations.estimates import probability_of
from . import base as learned
from .design_values import governing_blocks
from .members import member_blocks
from .verdicts import at_best_fit


def _row(label: str, estimate: ProbabilityEstimate, complement: bool = False) -> list[str]:
    """`complement` gives the bounds of the opposite event."""
    bounds = list(estimate.bounds.values())[:: -1 if complement else 1]
    cells = (
        summary.figure(1 - b.value if complement else b.value, b.error)
        + " (!)" * bool(b.fault or not estimate.record.converged)
        for b in bounds
    )
    return [label, *cells]


def question_blocks(estimate: ProbabilityEstimate) -> list[summary.Block]:
    if "question" not in estimate.memory:
        estimate.memory["question"] = _blocks(estimate)
    return estimate.memory["question"]


def _blocks(estimate: ProbabilityEstimate) -> list[summary.Block]:
    record, rows, blocks = estimate.record, [], []
    subject, (first, end) = record.subject, window_of(record) or (0, 0)
    given = estimate.condition
    for alone in record.members if given else [record] * bool(first):
        without = probability_of(in_window(alone, 0, end) if end else alone)
        rows.append(_row("Pf without the condition", without))
    if given:
        rows.append(_row(f"probability of {short_event(subject['condition'])}", given))
    if first:
        before = probability_of(in_window(record, 0, first))
        rows.append(
            _row(f"probability of survival until {subject['times'][first - 1]:g}", before, True)
        )
    if rows:
        notes = ["Each row has its own bounds, which may lie at other parameters than Pf's."]
        if any("(!)" in cell for row in rows for cell in row):
            notes.append("A value marked (!) has too few samples behind it to be trusted.")
        header = ["", "lower bound", "upper bound"]
        blocks.append(summary.Block("The condition", header, rows, notes, role="question"))
    if end:
        times, renewed = subject["times"], ", ".join(subject["renewed"]) or "no input"
        notes = [
            f"{len(times)} periods, which end at the times {times[0]:g} to {times[-1]:g}. Drawn "
            f"afresh for each: {renewed}.",
        ]
        hints = ["getResultAtTime(t), getPeriodResult(t) and computeServiceLife(target) say more."]
        blocks.append(summary.Block("The lifetime", notes=notes, role="question", hints=hints))
    return blocks


_LISTED, _MOST_FAMILIES = 12, 6


def bounds_block(
    title: str,
    record: Record,
    bounds: Mapping[str, Estimate],
    failure: bool,
    seen: bool,
    best: Estimate | None = None,
) -> summary.Block:
    inputs, space, rows, notes = record.inputs, record.space, [], []
    if record.within:
        ranges = (
            space.describe(space.low, [space.index(name)]) + f" to {high:.4g}" * (low < high)
            for name, (low, high) in record.within.items()
        )
        notes.append(f"Only for {', '.join(ranges)}.")
    if failure and seen:
        kindest, worst = (-ndtri(bounds[side].value) for side in ("lower", "upper"))
        fitted = f"; {-ndtri(best.value):.2f} at the best fit" if best and best.value else ""
        notes.append(f"reliability index from {worst:.2f} to {kindest:.2f}{fitted}")
    listed = {"upper bound": bounds["upper"], "lower bound": bounds["lower"]}
    for label, bound in {**listed, **({"best fit": best} if best else {})}.items():
        units = f"{bound.support.effective_size:.0f}" + (" (!)" if bound.fault else "")
        figures = summary.figure(bound.value, bound.error), summary.span(*bound.interval())
        rows.append([label, *figures, units])
        shown = [i for i in space.active(bound.theta) if i in space.imprecise or i in space.choices]
        if bound is best and not inputs.data and (bound.theta == space.center).all():
            notes.append("best fit at the centre of the box, as no input has data")
        elif shown and seen:
            more = ", ..." if len(shown) > _LISTED else ""
            notes.append(f"{label} at {space.describe(bound.theta, shown[:_LISTED])}{more}")
    if bounds["lower"].floor:
        notes.append(
            "The lower bound is negligible, at under a millionth of the upper one. No call was "
            "spent on it, so only its interval holds."
        )
    if bounds["lower"].is_zero:
        notes.append(
            "Pf is 0 over a part of the range: a search there met no failure within the inputs' "
            "limits, or 12 standard deviations."
        )
    if failure and bounds["lower"].value > 0.5:
        notes.append(
            "Failure is the likelier outcome all over the box. Is the event's operator reversed? "
            "The event must describe failure."
        )
    if inputs.constraint is not None:
        notes.append("The bounds obey the constraint; the indices refer to the whole box.")
    if any(parameter.unbounded for parameter in space.parameters):
        notes.append(
            "A parameter is unbounded: these bounds only hold within its 1e-5 quantiles. "
            "getCredibleInterval() says more."
        )
    header = ["", "estimate", "95 % interval", "effective samples"]
    return summary.Block(title, header, rows, notes + [f"{note}." for note in inputs.notes()])


def _families(estimate: ParametricEstimate) -> list[summary.Block]:
    space, rows = estimate.space, []
    picks = [
        (i, k) for i in space.choices if i in space.imprecise for k in space.parameters[i].grid(0)
    ]
    for i, pick in picks if len(picks) <= _MOST_FAMILIES else []:
        ends = space.held([i], np.array([pick]))
        found = [estimate.bound_within(*ends, b.sign, 1, b.theta) for b in estimate.bounds.values()]
        figures = [summary.figure(b.value, b.error) + " (!)" * bool(b.fault) for b in found]
        rows.append([space.describe(found[0].theta, [i]), *figures])
    return [summary.Block("Under each family", ["", "lower bound", "upper bound"], rows)] * bool(
        rows
    )


def _indices(estimate: ParametricEstimate, sensitivity: Sensitivity) -> summary.Block:
    kind = "Sobol' indices" if estimate.record.expansion is None else "Cut-HDMR indices"
    try:
        ranked, columns = sensitivity.ranked(), [sensitivity.indices(k) for k in ("first", "total")]
    except ValueError as past_a_limit:
        return summary.Block(kind, notes=[f"Not computed: {past_a_limit}"], role="indices")
    rows = [
        [estimate.space.names[i]]
        + [t for c in columns for t in (f"{c.value[i]:.3f}", f"[{c.low[i]:.3f}, {c.high[i]:.3f}]")]
        for i in ranked[:_LISTED]
    ]
    notes = [f"... and {len(ranked) - _LISTED} more"] if len(ranked) > _LISTED else []
    header = ["parameter", "first order", "95 % interval", "total", "95 % interval"]
    title = f"{kind}: shares of the variance of {estimate.name} over the box"
    return summary.Block(title, header, rows, notes + sensitivity.warnings(), role="indices")


def station_notes(record: Record) -> list[str]:
    if not record.stations.indices:
        return []
    names = ", ".join(record.inputs.space.names[i] for i in record.stations.indices)
    count = len({np.asarray(part.station).tobytes() for part in record.parts})
    return [f"Interpolated between separate runs (stations) at {count} values of: {names}."]


def search_notes(record: Record) -> list[str]:
    """Of the search for failure modes, and of any surrogate."""
    notes = []
    if seen := record.scouting:
        chance = min(math.floor(1000 * seen["directions"]), 999) / 10
        unanswered = f"; {seen['unanswered']} got no value" * bool(seen["unanswered"])
        notes.append(
            f"The search for further failure modes ({seen['calls']} calls{unanswered}) had a "
            f"{chance:.1f} % chance of finding a flat one that adds a tenth to a bound."
        )
    return notes + learned.notes(record)


def _run(estimate: ParametricEstimate, sensitivity: Sensitivity) -> summary.Block:
    record = estimate.record
    notes = station_notes(record) + search_notes(record)
    if earlier := record.run.earlier_calls:
        notes.append(f"{earlier:,} of the calls were made for the previous result.")
    if estimate.space.imprecise:
        where = "Average over the box" if record.expansion is None else "At the expansion point"
        value = summary.figure(sensitivity.constant, sensitivity.constant_error)
        notes.append(f"{where}: {value}. This is not a safe figure: use the bounds.")
    return summary.run_block(record.run.method, record.run.calls, record.converged, notes)


def blocks(estimate: ParametricEstimate, sensitivity: Sensitivity) -> list[summary.Block]:
    failure, seen = isinstance(estimate, ProbabilityEstimate), len(estimate.quantity.sample) > 0
    indexed = estimate.space.imprecise and seen
    best = at_best_fit(estimate) if indexed and not estimate.record.inputs.cells else None
    return [
        bounds_block(
            short_event(estimate.title), estimate.record, estimate.bounds, failure, seen, best
        ),
        *(question_blocks(estimate) if isinstance(estimate, ProbabilityEstimate) and seen else []),
        *(_families(estimate) if seen else []),
        *(member_blocks(estimate) if isinstance(estimate, ProbabilityEstimate) and seen else []),
        *(governing_blocks(estimate) if isinstance(estimate, ProbabilityEstimate) else []),
        *([_indices(estimate, sensitivity)] if indexed else []),
        _run(estimate, sensitivity),
        *summary.warning_blocks(texts(estimate.caveats)),
    ]
