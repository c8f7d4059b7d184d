"""The stage for a condition: P(failure | condition) is the ratio of the results of two runs."""

from __future__ import annotations

from dataclasses import replace

from .._caveats import Kind, located, of_auxiliary_run
from ..estimation.records import Record
from ..model.events import Tree
from ..sampling.problem import Analysis, Problem

#: The number of trial points that tell whether a condition is likely.
_TRIALS = 32
#: The share of them that a likely condition meets.
_LIKELY_SHARE = 0.3
#: The size up to which the Monte Carlo run of a likely condition is enlarged, fourfold at most.
_MONTE_CARLO_SIZE = 1024
#: The factor on any target error for the run without the condition, which only serves the summary.
_ERROR_FACTOR = 2.0


def _of_condition(rare: Analysis, likely: Analysis, problem: Problem) -> Record:
    density = problem.density
    share = 0.0
    with problem.control.stoppable():
        u = problem.rng.standard_normal((_TRIALS, density.dimension))
        share = (problem.margin(density.physical(u)) <= 0).mean()
    if share < _LIKELY_SHARE:
        return rare(problem)
    size = max(problem.size, min(4 * problem.size, _MONTE_CARLO_SIZE))
    return likely(replace(problem, size=size))


def conditioned(
    analysis: Analysis,
    rare: Analysis,
    likely: Analysis,
    failure: Tree,
    condition: Tree,
    problem: Problem,
) -> Record:
    """Run the condition, by `rare` or by `likely`, and then failure together with it.

    The problem's margin is that of both together. A rough run of failure alone becomes the
    record's member.
    """
    control = problem.control
    at_a_bound = problem.density.expansion is not None
    with control.phase(0, 0.3):
        margin = problem.margin.of(condition)
        expected = 0.5 if at_a_bound else 1.0
        given = _of_condition(rare, likely, replace(problem, margin=margin, expected=expected))
    with control.phase(0.3, 0.9):
        record = analysis(problem)
    caveats = record.caveats + located("for the condition", of_auxiliary_run(given.caveats))
    if not given.has_sample and not control.reason:
        caveats.insert(0, Kind.CONDITION_UNSEEN())
    part = replace(record.parts[0], given=given.parts[0])
    record = replace(record, parts=[part]).with_caveats(caveats)
    if at_a_bound or control.reason:
        return record
    with control.phase(0.9, 1):
        alone = analysis(replace(problem.rough(_ERROR_FACTOR), margin=problem.margin.of(failure)))
    subject = record.subject.copy()
    del subject["condition"]
    alone = alone.bare(subject=subject, kind="ProbabilityResult").with_event(is_member=True)
    return replace(record, members=(alone,))
