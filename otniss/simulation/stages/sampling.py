"""The innermost stage: one simulation."""

from __future__ import annotations

from dataclasses import replace

from ..._caveats import UNCONVERGED, Kind
from ...estimation.record import Record
from ...samplers.job import Sampler
from ..problem import Problem


def sampled(sampler: Sampler, strict: bool, problem: Problem) -> Record:
    """If `strict`, the target error is the user's, who is told when it is missed."""
    outcome = problem.margin.simulate(sampler, job := problem.job())
    converged = not any(caveat.kind in UNCONVERGED for caveat in outcome.caveats)
    if strict and job.shortfall and not job.control.reason and job.shortfall(outcome.part) > 1:
        outcome.caveats.insert(0, Kind.TARGET_MISSED())
    return replace(
        problem.blank,
        parts=[outcome.part],
        converged=converged,
        caveats=outcome.caveats,
        history=outcome.history,
        searched=outcome.searched,
        scouting=outcome.scouting,
    )
