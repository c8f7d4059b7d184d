"""The stage for free probability boxes.

Each sample is a *cell* of inputs. The upper *edge* is the precise event that the cell fails
somewhere, and the lower edge that it fails throughout. Rough runs with each box *pinned* to one
distribution then show what knowing it would gain.
"""

from __future__ import annotations

from dataclasses import replace

from .._caveats import concerning
from ..estimation.records import Record, together
from ..laws.free_boxes import CellSearch
from ..sampling.problem import Analysis, Problem
from ..stations.estimates import probability_of

#: For each edge: the sign of the search over a cell, and the words that go before its event.
_EDGES = {"lower": (-1, "a cell in all of which"), "upper": (1, "a cell in which somewhere")}
#: The factor on any target error for a run with a pinned box.
_ERROR_FACTOR = 2.0
#: The two edges' share of the progress bar.
_EDGE_SHARE = 0.7


def at_both_edges(analysis: Analysis, rough: Analysis, problem: Problem) -> Record:
    """Run `analysis` on each edge, and `rough` with each box pinned."""
    control = problem.control
    with control.phase(0, _EDGE_SHARE / 2):
        upper = _edge(analysis, problem, "upper")
    with control.phase(_EDGE_SHARE / 2, _EDGE_SHARE):
        lower = _edge(analysis, problem, "lower")
    # The lower edge may have shown that an input is not monotonic, as the upper one had assumed.
    newly_searched = set(lower.free_boxes.searched or ()) - set(upper.free_boxes.searched or ())
    if newly_searched and not control.reason:
        upper = _edge(analysis, problem, "upper")
    with control.phase(_EDGE_SHARE, 1):
        pins = _pins(rough, problem.rough(_ERROR_FACTOR)) if upper.has_sample else []
    return replace(
        problem.blank.with_free_boxes(pins=pins, searched=upper.free_boxes.searched),
        kind="ProbabilityBoxResult",
        edges={"lower": lower, "upper": upper},
        # It is common, and no fault, that no cell fails throughout.
        converged=upper.converged and (lower.converged or not lower.has_sample),
        scouting=together([upper.scouting, lower.scouting]),
    )


def at_the_upper_edge(analysis: Analysis, earlier: Record, problem: Problem) -> Record:
    """The earlier record, with the analysis of the upper edge in place of its own."""
    upper = _edge(analysis, problem, "upper")
    converged = earlier.converged and upper.converged
    return replace(earlier, edges={**earlier.edges, "upper": upper}, converged=converged)


def _edge(analysis: Analysis, problem: Problem, side: str, pinned: int | None = None) -> Record:
    """The record of one edge. With the box of an input pinned, both its bounds are wanted."""
    if pinned is None:
        problem = replace(problem, sides=(side,))
    sign, words = _EDGES[side]
    search = CellSearch(problem.inputs.cells, sign, pinned=pinned)
    subject = problem.blank.subject
    blank = replace(problem.blank, subject={**subject, "event": f"{words} {subject['event']}"})
    margin = problem.margin.over_cells(problem, search)
    record = analysis(replace(problem, blank=blank, margin=margin))
    return replace(record, caveats=concerning(problem.sides, record.caveats))


def _pins(rough: Analysis, problem: Problem) -> list[list[float]]:
    """For each box: its input, and the lower and the upper bound with their errors once pinned."""
    control = problem.control
    stopped_before = control.reason
    count = len(problem.inputs.cells)
    rows = []
    for step, variable in enumerate(problem.inputs.cells):
        with control.phase(step / count, (step + 1) / count):
            upper = probability_of(_edge(rough, problem, "upper", variable))
            lower = upper  # With its only box pinned, an event has one edge.
            if count > 1:
                lower = probability_of(_edge(rough, problem, "lower", variable))
        if control.reason != stopped_before or (stopped_before and not len(upper.part.sample)):
            break
        low, high = lower.bounds["lower"], upper.bounds["upper"]
        rows.append([variable, low.value, low.error, high.value, high.error])
    return rows
