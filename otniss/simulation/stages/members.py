"""Each member of a union or an intersection as a record of its own."""

from __future__ import annotations

from dataclasses import replace

from ..._caveats import Kind
from ...estimation.record import Record
from ..problem import Analysis, Problem

#: A member that needs a run may have so many times the error, but no fewer samples than this.
_LAXER, _FEWEST = 2.0, 512


def with_members(analysis: Analysis, names: list[str], problem: Problem) -> Record:
    record = analysis(problem)
    smaller = problem.eased(max(int(problem.size / _LAXER**2), min(problem.size, _FEWEST)), _LAXER)
    found = problem.margin.members(record, lambda margin: analysis(replace(smaller, margin=margin)))
    members = (
        replace(
            member,
            kind="ProbabilityResult",
            subject={**record.subject, "event": name},
            caveats=[caveat for caveat in member.caveats if caveat.kind != Kind.TARGET_MISSED],
            union=None,
            formulas=(),  # `Record.member` gives it those of the whole event.
            is_member=True,
        )
        for name, member in zip(names, found)
    )
    return replace(record, members=tuple(members))
