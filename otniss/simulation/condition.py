"""A condition: one run for its own probability, and one for failure together with it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._caveats import OF_OTHER_POINTS, Kind, located
from ..estimation.records import Record
from ..model.events import Tree
from ..sampling.problem import Analysis, Problem, rough_size

#: A run without the condition only serves the summary, and may have so many times the error.
_LAXER = 2.0
#: A condition is likely if this share of so many points meets it. It then gets up to this size.
_LIKELY, _TRIALS, _PLAIN_SIZE = 0.3, 32, 1024


def _of_condition(analysis: Analysis, by_plain_sampling: Analysis, problem: Problem) -> Record:
    """A likely condition needs no search."""
    density, met = problem.density, np.zeros(1, bool)
    with problem.control.stoppable():
        u = problem.rng.standard_normal((_TRIALS, density.dimension))
        met = problem.margin(density.physical(u)) <= 0
    if met.mean() < _LIKELY:
        return analysis(problem)
    size = max(problem.size, min(4 * problem.size, _PLAIN_SIZE))
    return by_plain_sampling(replace(problem, size=size))


def conditioned(
    analysis: Analysis,
    rare: Analysis,
    likely: Analysis,
    failure: Tree,
    condition: Tree,
    problem: Problem,
) -> Record:
    """The problem's margin is that of both together. A rough run of failure alone is its member.
    The condition gets the analysis `rare` or `likely`."""
    control, at_a_bound = problem.control, problem.density.expansion is not None
    with control.phase(0, 0.3):
        margin, expected = problem.margin.of(condition), 0.5 if at_a_bound else 1.0
        given = _of_condition(rare, likely, replace(problem, margin=margin, expected=expected))
    with control.phase(0.3, 0.9):
        record = analysis(problem)
    said = located("for the condition", (c for c in given.caveats if c.kind not in OF_OTHER_POINTS))
    unseen = [Kind.CONDITION_UNSEEN()] * (not given.has_sample and not control.reason)
    record = replace(
        record,
        parts=[replace(record.parts[0], given=given.parts[0])],
        caveats=unseen + record.caveats + said,
        converged=record.converged and given.converged and given.has_sample,
    )
    if at_a_bound or control.reason:
        return record
    with control.phase(0.9, 1):
        rough = problem.eased(rough_size(problem.size), _LAXER)
        alone = analysis(replace(rough, margin=problem.margin.of(failure))).bare()
    subject = record.subject.copy()
    del subject["condition"]
    alone = replace(alone, subject=subject, kind="ProbabilityResult").with_event(is_member=True)
    return replace(record, members=(alone,))
