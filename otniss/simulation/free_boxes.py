"""Free probability boxes: two precise events, on the least and on the greatest margin over a cell;
and rough runs with each box pinned."""

from __future__ import annotations

from dataclasses import replace

from .._caveats import concerning
from ..estimation.records import Record, together
from ..laws.free_boxes import CellSearch
from ..sampling.problem import Analysis, Problem, rough_size
from ..stations.estimates import probability_of

#: The sign of the search, and how the event reads, for each edge.
_EDGES = {"lower": (-1, "a cell in all of which"), "upper": (1, "a cell in which somewhere")}
#: A pinned box may have so many times the error; and the share of the progress for the edges.
_LAXER, _EDGE_SHARE = 2.0, 0.7


def at_both_edges(analysis: Analysis, rough: Analysis, problem: Problem) -> Record:
    edges, control = {}, problem.control
    for step, side in enumerate(["upper", "lower"]):
        with control.phase(_EDGE_SHARE * step / 2, _EDGE_SHARE * (step + 1) / 2):
            edges[side] = _edge(analysis, replace(problem, sides=(side,)), side)
    searched = edges["lower"].free_boxes.searched
    if set(searched or ()) - set(edges["upper"].free_boxes.searched or ()) and not control.reason:
        edges["upper"] = _edge(analysis, replace(problem, sides=("upper",)), "upper")
    with control.phase(_EDGE_SHARE, 1):
        pins = _pins(rough, problem) if edges["upper"].has_sample else []
    # It is common, and no fault, that no cell fails throughout.
    converged = all(e.converged for side, e in edges.items() if side == "upper" or e.has_sample)
    return replace(
        problem.blank.with_free_boxes(pins=pins, searched=edges["upper"].free_boxes.searched),
        kind="ProbabilityBoxResult",
        edges={side: edges[side] for side in _EDGES},
        converged=converged,
        scouting=together([edge.scouting for edge in edges.values()]),
    )


def at_the_upper_edge(analysis: Analysis, earlier: Record, problem: Problem) -> Record:
    """In the place of that of an earlier record."""
    upper = _edge(analysis, replace(problem, sides=("upper",)), "upper")
    converged = earlier.converged and upper.converged
    return replace(earlier, edges={**earlier.edges, "upper": upper}, converged=converged)


def _edge(analysis: Analysis, problem: Problem, side: str, pinned: int | None = None) -> Record:
    (sign, words), subject = _EDGES[side], problem.blank.subject
    margin = problem.margin.over_cells(
        problem, CellSearch(problem.inputs.cells, sign, pinned=pinned)
    )
    blank = replace(problem.blank, subject={**subject, "event": f"{words} {subject['event']}"})
    record = analysis(replace(problem, blank=blank, margin=margin))
    return replace(record, caveats=concerning(problem.sides, record.caveats))


def _pins(rough: Analysis, problem: Problem) -> list[list[float]]:
    """For each box: its input, and the lower and the upper bound, each with its error."""
    rows, count, control = [], len(problem.inputs.cells), problem.control
    problem, stopped_before = problem.eased(rough_size(problem.size), _LAXER), control.reason
    for step, variable in enumerate(problem.inputs.cells):
        with control.phase(step / count, (step + 1) / count):
            upper = probability_of(_edge(rough, problem, "upper", variable))
            # With its only box pinned, an event has one edge.
            lower = upper
            if count > 1:
                lower = probability_of(_edge(rough, problem, "lower", variable))
        if control.reason != stopped_before or (stopped_before and not len(upper.part.sample)):
            break
        ends = lower.bounds["lower"], upper.bounds["upper"]
        rows.append([variable, *(number for end in ends for number in (end.value, end.error))])
    return rows
