"""What the summary says of a condition and of a lifetime."""

from __future__ import annotations

from .._names import short_event
from ..drawing import summary
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.windows import in_window, window_of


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
        without = ProbabilityEstimate(in_window(alone, 0, end) if end else alone)
        rows.append(_row("Pf without the condition", without))
    if given:
        rows.append(_row(f"probability of {short_event(subject['condition'])}", given))
    if first:
        before = ProbabilityEstimate(in_window(record, 0, first))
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
