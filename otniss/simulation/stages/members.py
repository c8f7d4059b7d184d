"""Each member of a union or an intersection as a record of its own."""

from __future__ import annotations

from dataclasses import replace

from ..._caveats import Kind
from ...estimation.record import Record
from ..problem import Analysis, Problem


def with_members(analysis: Analysis, names: list[str], problem: Problem) -> Record:
    record = analysis(problem)
    found = problem.margin.members(record, problem)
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
