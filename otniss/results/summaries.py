"""The summary of a result, which both printing and the HTML report show."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._caveats import texts
from .._names import short_event
from ..drawing.summary import Block, Notation, capitalised, interval
from ..estimation.bounds import ParametricEstimate, ProbabilityEstimate
from ..estimation.confidence_limit import confidence_limit
from ..estimation.derived import in_window, window_of
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.records import Record
from ..inputs.draws import draws_of, reason_for_worst_case
from ..stations.estimates import probability_of
from .design_values import governing_blocks
from .members import member_blocks
from .verdicts import at_best_fit

#: The most parameters that a summary lists in one place.
_MAX_PARAMETERS = 12
#: With more families than this in all, their separate bounds are left out.
_MAX_FAMILIES = 6
#: The most outputs whose leave-one-out check is quoted.
_MAX_CHECKS = 8


@dataclass
class Summary:
    """The parts of a summary. `blocks` orders them for printing, and `report` into sections."""

    record: Record
    bounds: Block
    warnings: list[str]
    #: The condition and the lifetime.
    observed: list[Block] = field(default_factory=list)
    #: Bounds for each family, each member, or each pinned free box.
    breakdown: list[Block] = field(default_factory=list)
    governing: list[Block] = field(default_factory=list)
    indices: list[Block] = field(default_factory=list)
    #: Notes on how the run was made, and notes that close its block.
    method_notes: list[str] = field(default_factory=list)
    closing_notes: list[str] = field(default_factory=list)

    def run_block(self, checks: list[str]) -> Block:
        """`checks` are notes on the run's checks, which a report has in a section of their own."""
        run, converged = self.record.run, self.record.converged
        state = f"{run.calls:,} model calls, {'converged' if converged else 'NOT CONVERGED'}."
        notes = [state, *self.method_notes, *checks, *self.closing_notes]
        return Block(run.method, notes=notes, alarming=not converged)

    def warning_blocks(self, title: str) -> list[Block]:
        notes = [f"- {capitalised(warning)}" for warning in self.warnings]
        return [Block(title, notes=notes, alarming=True)] if notes else []

    def blocks(self) -> list[Block]:
        return [
            self.bounds,
            *self.observed,
            *self.breakdown,
            *self.governing,
            *self.indices,
            self.run_block(check_notes(self.record)),
            *self.warning_blocks("WARNINGS"),
        ]


def summarise(
    estimate: ParametricEstimate, sensitivity: Sensitivity, notation: Notation
) -> Summary:
    """The summary of a scalar function of θ."""
    record = estimate.record
    is_pf = isinstance(estimate, ProbabilityEstimate)
    has_sample = len(estimate.quantity.sample) > 0
    varies = has_sample and bool(estimate.space.imprecise)
    best = at_best_fit(estimate) if varies and not record.inputs.cells else None
    title = short_event(estimate.title)
    bounds = bounds_block(title, record, estimate.bounds, notation, is_pf, has_sample, best)
    add_confidence_limit(bounds, estimate, notation)
    summary = Summary(record, bounds, texts(estimate.caveats), method_notes=station_notes(record))
    if has_sample:
        summary.breakdown += _family_blocks(estimate, notation)
    if isinstance(estimate, ProbabilityEstimate):
        if has_sample:
            summary.observed = _condition_blocks(estimate, notation) + _lifetime_blocks(record)
            summary.breakdown += member_blocks(estimate, notation)
        summary.governing = governing_blocks(estimate)
    if varies:
        summary.indices = [_indices_block(estimate, sensitivity)]
    if earlier := record.run.earlier_calls:
        summary.closing_notes.append(f"{earlier:,} of the calls were made for the previous result.")
    if estimate.space.imprecise:
        where = "Average over the box" if record.expansion is None else "At the expansion point"
        value = notation.estimate(sensitivity.constant, sensitivity.constant_error)
        summary.closing_notes.append(
            f"{where}: {value}. This is not a safe figure: use the bounds."
        )
    return summary


# The bounds


def bounds_block(
    title: str,
    record: Record,
    bounds: Mapping[str, Estimate],
    notation: Notation,
    is_pf: bool,
    has_sample: bool,
    best: Estimate | None = None,
) -> Block:
    """Both bounds and any best fit. For Pf, `has_sample` says that some failure was seen."""
    space = record.space
    listed = {"upper bound": bounds["upper"], "lower bound": bounds["lower"]}
    if best:
        listed["best fit"] = best
    rows = [_bound_row(label, bound, notation) for label, bound in listed.items()]

    notes = [f"Only for {_narrowed_ranges(record)}."] if record.within else []
    if is_pf and has_sample:
        notes.append(notation.clause(_reliability_indices(bounds, best)))
    for label, bound in listed.items():
        shown = [i for i in space.active(bound.theta) if i in space.imprecise or i in space.choices]
        if bound is best and not record.inputs.data and (bound.theta == space.center).all():
            notes.append(notation.clause("best fit at the centre of the box, as no input has data"))
        elif shown and has_sample:
            where = space.describe(bound.theta, shown[:_MAX_PARAMETERS])
            more = ", ..." if len(shown) > _MAX_PARAMETERS else ""
            notes.append(notation.clause(f"{label} at {where}{more}"))
    notes += _remarks(record, bounds["lower"], is_pf)
    return Block(title, ["", "estimate", "95 % interval", "effective samples"], rows, notes)


def add_confidence_limit(block: Block, estimate: ParametricEstimate, notation: Notation) -> None:
    """With data, add that limit to the block of the bounds, and say what stays at its worst."""
    inputs = estimate.record.inputs
    if inputs.level is None or not estimate.bounds["upper"].value:
        return
    if (draws := draws_of(inputs)) is not None:
        limit = confidence_limit(estimate, draws)
        block.rows.insert(1, _bound_row("confidence limit", limit, notation))
        index = ""
        if estimate.quantity.probability and 0 < limit.value < 1:
            index = f" ({notation.beta} = {-ndtri(limit.value):.2f})"
        block.notes.append(
            f"A verdict rests on the confidence limit{index}. Given the data, the true value is "
            f"below it with {100 * draws.level:g} % confidence. The 95 % intervals are the "
            "simulation's own."
        )
    for name in inputs.data:
        if reason := reason_for_worst_case(inputs, name):
            block.notes.append(f"For a verdict, {name} stays at its worst over the box: {reason}.")


def _bound_row(label: str, bound: Estimate, notation: Notation) -> list[str]:
    size = f"{bound.support.effective_size:.0f}"
    if bound.fault:
        size += " (!)"
    return [label, notation.estimate(bound.value, bound.error), interval(*bound.interval()), size]


def _narrowed_ranges(record: Record) -> str:
    space, ranges = record.space, []
    for name, (low, high) in record.within.items():
        start = space.describe(space.low, [space.index(name)])
        ranges.append(f"{start} to {high:.4g}" if low < high else start)
    return ", ".join(ranges)


def _reliability_indices(bounds: Mapping[str, Estimate], best: Estimate | None) -> str:
    least, greatest = (-ndtri(bounds[side].value) for side in ("upper", "lower"))
    text = f"reliability index from {least:.2f} to {greatest:.2f}"
    if best and best.value:
        text += f"; {-ndtri(best.value):.2f} at the best fit"
    return text


def _remarks(record: Record, lower: Estimate, is_pf: bool) -> list[str]:
    """What else a reader of the bounds should know."""
    notes = []
    if lower.floor:
        notes.append(
            "The lower bound is negligible, at under a millionth of the upper one. No call was "
            "spent on it, so only its interval holds."
        )
    if lower.is_zero:
        notes.append(
            "Pf is 0 over a part of the range: a search there met no failure within the inputs' "
            "limits, or 12 standard deviations."
        )
    if is_pf and lower.value > 0.5:
        notes.append(
            "Failure is the likelier outcome all over the box. Is the event's operator reversed? "
            "The event must describe failure."
        )
    if record.inputs.constraint is not None:
        notes.append("The bounds obey the constraint; the indices refer to the whole box.")
    if any(parameter.unbounded for parameter in record.space.parameters):
        notes.append(
            "A parameter is unbounded: these bounds only hold within its 1e-5 quantiles. "
            "getCredibleInterval() says more."
        )
    return notes + [f"{note}." for note in record.inputs.notes()]


def _family_blocks(estimate: ParametricEstimate, notation: Notation) -> list[Block]:
    """The bounds under each rival family."""
    space = estimate.space
    choices = [i for i in space.choices if i in space.imprecise]
    families = [(i, family) for i in choices for family in space.parameters[i].grid(0)]
    if not 0 < len(families) <= _MAX_FAMILIES:
        return []
    rows = []
    for i, family in families:
        ends = space.held([i], np.array([family]))
        found = [estimate.bound_within(*ends, b.sign, 1, b.theta) for b in estimate.bounds.values()]
        cells = [notation.estimate(b.value, b.error, flagged=bool(b.fault)) for b in found]
        rows.append([space.describe(found[0].theta, [i]), *cells])
    return [Block("Under each family", ["", "lower bound", "upper bound"], rows)]


# A condition, and a lifetime


class _Related(NamedTuple):
    """A probability that explains the condition. With `complement`, 1 minus it is meant."""

    label: str
    estimate: ProbabilityEstimate
    complement: bool = False


def _related_probabilities(estimate: ProbabilityEstimate) -> list[_Related]:
    """Pf without what was observed, and the probability of observing that."""
    record = estimate.record
    first, end = window_of(record) or (0, 0)
    # With a condition, the only member of a record is the failure alone.
    failures = list(record.members) if estimate.condition else []
    if first and not estimate.condition:
        failures = [record]
    related = []
    for failure in failures:
        alone = probability_of(in_window(failure, 0, end) if end else failure)
        related.append(_Related("Pf without the condition", alone))
    if estimate.condition:
        label = f"probability of {short_event(record.subject['condition'])}"
        related.append(_Related(label, estimate.condition))
    if first:
        label = f"probability of survival until {record.subject['times'][first - 1]:g}"
        related.append(_Related(label, probability_of(in_window(record, 0, first)), True))
    return related


def _condition_blocks(estimate: ProbabilityEstimate, notation: Notation) -> list[Block]:
    if "related" not in estimate.memory:
        estimate.memory["related"] = _related_probabilities(estimate)
    rows, any_flagged = [], False
    for label, other, complement in estimate.memory["related"]:
        cells = []
        for bound in other.bounds.values():
            flagged = bool(bound.fault) or not other.record.converged
            any_flagged |= flagged
            value = 1 - bound.value if complement else bound.value
            cells.append(notation.estimate(value, bound.error, flagged))
        rows.append([label, *(reversed(cells) if complement else cells)])
    if not rows:
        return []
    notes = ["Each row has its own bounds, which may lie at other parameters than Pf's."]
    if any_flagged:
        notes.append("A value marked (!) has too few samples behind it to be trusted.")
    return [Block("The condition", ["", "lower bound", "upper bound"], rows, notes)]


def _lifetime_blocks(record: Record) -> list[Block]:
    if window_of(record) is None:
        return []
    times = record.subject["times"]
    renewed = ", ".join(record.subject["renewed"]) or "no input"
    note = (
        f"{len(times)} periods, which end at the times {times[0]:g} to {times[-1]:g}. Drawn "
        f"afresh for each: {renewed}."
    )
    hint = "getResultAtTime(t), getPeriodResult(t) and computeServiceLife(target) say more."
    return [Block("The lifetime", notes=[note], hints=[hint])]


# The indices, and the run


def _indices_block(estimate: ParametricEstimate, sensitivity: Sensitivity) -> Block:
    kind = "Sobol' indices" if estimate.record.expansion is None else "Cut-HDMR indices"
    try:
        ranked = sensitivity.ranked()
        first, total = sensitivity.indices("first"), sensitivity.indices("total")
    except ValueError as too_large:
        return Block(kind, notes=[f"Not computed: {too_large}"])
    rows = []
    for i in ranked[:_MAX_PARAMETERS]:
        row = [estimate.space.names[i]]
        for value, low, high in (first, total):
            row += [f"{value[i]:.3f}", f"[{low[i]:.3f}, {high[i]:.3f}]"]
        rows.append(row)
    notes = [f"... and {len(ranked) - len(rows)} more"] if len(ranked) > len(rows) else []
    header = ["parameter", "first order", "95 % interval", "total", "95 % interval"]
    title = f"{kind}: shares of the variance of {estimate.name} over the box"
    return Block(title, header, rows, notes, warnings=sensitivity.warnings())


def station_notes(record: Record) -> list[str]:
    if not record.stations.indices:
        return []
    names = ", ".join(record.inputs.space.names[i] for i in record.stations.indices)
    count = len({np.asarray(part.station).tobytes() for part in record.parts})
    return [f"Interpolated between separate runs (stations) at {count} values of: {names}."]


def check_notes(record: Record) -> list[str]:
    """The outcome of the search for further failure modes, and of any leave-one-out checks."""
    notes = []
    if search := record.scouting:
        # Rounded down, so that it never reads 100 %.
        chance = min(math.floor(1000 * search["directions"]), 999) / 10
        calls = f"{search['calls']} calls"
        if search["unanswered"]:
            calls += f"; {search['unanswered']} got no value"
        notes.append(
            f"The search for further failure modes ({calls}) had a {chance:.1f} % chance of "
            "finding a flat one that adds a tenth to a bound."
        )
    for check in record.kriging.validations[:_MAX_CHECKS]:
        if check["score"] is None:
            continue
        note = (
            f"Leave-one-out check of {check['output']}: Q2 = {check['score']:.4f}, and "
            f"{check['covered']:.0%} of the calls lie in their 95 % intervals."
        )
        if check["noise"] > 0:
            note += f" Its noise, of standard deviation {check['noise']:.2g}, is smoothed out."
        notes.append(note)
    return notes
