"""A full run at the station of each bound, once a survey has shown where that is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import placed
from ..._caveats import Kind, concerning, located
from ..._typing import Array
from ...estimation.bounds import SIDES, ProbabilityEstimate
from ...estimation.record import Record, combined
from ..problem import Analysis, Problem

#: A bound within this share of the range of where it is known to lie is run there.
_NEAR, _SURVEY_SHARE = 0.02, 0.6
#: A full run corrects the fit, which may then put the bound elsewhere. So many stations are tried
#: for a bound, each if it promises to move log Pf by this much.
_ROUNDS, _WORTH_A_RUN = 3, 0.05


def at_bound_stations(survey: Analysis, analysis: Analysis, problem: Problem) -> Record:
    """The history is that of the last run: the upper bound's, if it is wanted."""
    with problem.control.phase(0, _SURVEY_SHARE):
        estimate = ProbabilityEstimate(survey(problem))
    aimed, span = {}, (1 - _SURVEY_SHARE) / len(problem.sides)
    sides = problem.sides if estimate.quantity.stationed else ()
    if estimate.negligible_lower_bound and len(sides) > 1:
        sides = ("upper",)
    for step, side in enumerate(sides):
        with problem.control.phase(_SURVEY_SHARE + span * step, _SURVEY_SHARE + span * (step + 1)):
            estimate, thetas = _at_bound(analysis, problem, estimate, side)
        if thetas:
            aimed[side] = thetas[
                np.argmin(SIDES[side] * estimate.values(np.array(thetas)))
            ].tolist()
    return replace(estimate.record, aimed=aimed)


def _at_bound(
    analysis: Analysis, problem: Problem, estimate: ProbabilityEstimate, side: str
) -> tuple[ProbabilityEstimate, list[Array]]:
    """The estimate with the further runs; and the θ that each was meant for."""
    space, indices, sign = problem.inputs.space, estimate.record.stationed, SIDES[side]
    slack = _NEAR * space.width[indices]
    thetas: list[Array] = []
    while len(thetas) < _ROUNDS and not problem.control.reason:
        theta = estimate.search(space.low, space.high).extreme(sign)
        if thetas:
            # Only the stations count: each run has found the other parameters for itself.
            tried = placed(theta, indices, np.array(thetas)[:, indices])
            logs = np.log(np.maximum(estimate.values(np.vstack([theta, tried])), 1e-300))
            if (sign * (logs[1:] - logs[0])).min() < _WORTH_A_RUN:
                break
        if estimate.quantity.is_zero(theta[None])[0]:
            break  # A run would only search long for what is not there.
        known = (aim[indices] for aim in problem.aims.values() if not thetas)
        point = next((p for p in known if (abs(p - theta[indices]) < slack).all()), theta[indices])
        run = analysis(replace(problem.at_station(indices, point), sides=(side,)))
        if problem.control.reason and not run.has_sample:
            break
        thetas.append(placed(theta, indices, point[None])[0])
        caveats = located(f"at the {side} bound", concerning([side], run.caveats))
        if side == "lower":  # The upper bound has runs of its own.
            caveats = [caveat._replace(side=side) for caveat in caveats]
            too_deep = {caveat.kind for caveat in caveats} == {Kind.LEVELS_ENDED}
            run = replace(run, converged=run.converged or too_deep)
        run = problem.from_station(replace(run, caveats=caveats), indices, point)
        history = {**estimate.record.bare().history, **run.history}
        estimate = ProbabilityEstimate(replace(combined([estimate.record, run]), history=history))
        if not run.has_sample:
            break
    return estimate, thetas
