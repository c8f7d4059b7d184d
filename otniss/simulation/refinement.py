"""Fresh local simulations at the bounds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._caveats import OF_OTHER_POINTS, Caveat, Kind
from ..densities.density import Local
from ..estimation.bounds import SIDES, ProbabilityEstimate
from ..estimation.records import Record, combined
from ..sampling.problem import Analysis, Problem, rough_size

_ROUNDS, _LEADS = 3, 32
#: Plain sampling goes on to so many times its size at most.
_MOST_GROWTH = 10
#: A move of log Pf that is not worth a run, and the most of a move that noise may excuse.
_SLIGHT, _NOISIEST = 0.02, 0.5
#: A run that is low for want of its heaviest points understates its error too. So a bound that was
#: too noisy must come down to this share of the limit.
_CALMER = 0.75
#: Up to so many rival families are looked at alone, and each may have this relative error.
_MOST_FAMILIES, _NOISIEST_OF_A_FAMILY = 8, 0.15


def refined(analysis: Analysis, least_size: int, problem: Problem) -> Record:
    """Runs at each bound, and again for as long as that moves."""
    with problem.control.phase(0, 1 / 3):
        record = analysis(problem)
    with problem.control.phase(1 / 3, 1):
        whole = replace(problem, size=max(problem.size, least_size))
        return _refine(analysis, whole, record, problem.sides, _ROUNDS)


def in_two_halves(analysis: Analysis, problem: Problem) -> Record:
    """Half the size finds the θ of a bound, and half is run at just that."""
    if not problem.inputs.space.imprecise:
        return analysis(problem)
    half = replace(problem, size=max(problem.size // 2, rough_size(problem.size)))
    with problem.control.phase(0, 0.5):
        # On a surrogate, the second half alone meets the target error.
        aiming = problem.blank.kriging.used and problem.shortfall is not None
        record = analysis(half.eased(rough_size(problem.size), 4.0) if aiming else half)
    with problem.control.phase(0.5, 1):
        return _refine(analysis, half, record, problem.sides, 1)


def refined_if_unsupported(
    analysis: Analysis, noisiest: float, size: int, problem: Problem
) -> Record:
    """A bound that the sample does not support, or whose relative error passes `noisiest`, gets a
    run of its own unasked, of this size."""
    record = analysis(problem)
    bounds = ProbabilityEstimate(record).bounds if record.has_sample and record.converged else {}
    sides = [s for s, bound in bounds.items() if bound.fault or bound.noise > noisiest]
    sides = [side for side in sides if side in problem.sides]
    return _refine(analysis, replace(problem, size=size), record, sides, _ROUNDS, noisiest)


def topped_up(analysis: Analysis, noisiest: float, problem: Problem) -> Record:
    """For plain sampling, which a run at a bound serves no better: further samples, if the bounds
    have enough failures to go without a warning, but a relative error that passes `noisiest`."""
    record = analysis(problem)
    if not record.has_sample or problem.control.reason:
        return record
    bounds = ProbabilityEstimate(record).bounds.values()
    noise = max((bound.noise for bound in bounds if not bound.fault), default=0.0)
    if noise <= noisiest:
        return record
    growth = min((noise / noisiest) ** 2, _MOST_GROWTH)
    further = analysis(replace(problem, size=math.ceil(growth - 1) * problem.size))
    return combined([record, further]) if further.has_sample else record


def in_each_family(analysis: Analysis, plain: Analysis, problem: Problem) -> Record:
    """A light tail fails far from where its heavy rivals do. So the bounds under each family get
    a small run of their own, if the sample does not support them."""
    record, space = analysis(problem), problem.inputs.space
    small = replace(problem, size=rough_size(2 * problem.size))
    families = [(i, pick) for i in space.choices for pick in space.parameters[i].grid(0)]
    if len(families) > _MOST_FAMILIES:
        return record
    estimate: ProbabilityEstimate | None = None
    for (index, pick), side in itertools.product(families, problem.sides):
        if not record.has_sample or problem.control.reason:
            break
        if estimate is None or estimate.record is not record:
            estimate = ProbabilityEstimate(record)
        ends = space.held([index], np.array([pick]))
        constraint = estimate.constraint
        if constraint is not None and constraint.inner_point(*ends) is None:
            continue
        bound = estimate.bound_within(*ends, SIDES[side], 1, estimate.bounds[side].theta)
        if bound.fault or bound.noise > _NOISIEST_OF_A_FAMILY:
            density = Local(problem.density.structure, bound.theta)
            local = plain(replace(small, density=density, expected=bound.value))
            if local.has_sample and local.converged:
                kept = [caveat for caveat in local.caveats if caveat.kind not in OF_OTHER_POINTS]
                record = combined([record, replace(local, caveats=kept)])
    return record


def _has_moved(estimate: ProbabilityEstimate, side: str, before: Array) -> bool:
    """Whether a bound lies further from its value at the last run than noise explains."""
    bound = estimate.bounds[side]
    values = estimate.values(np.array([before, bound.theta]))
    gain = abs(np.diff(np.log(np.maximum(values, 1e-300))))[0]
    return bool(gain > _SLIGHT + bound.bias + min(bound.noise, _NOISIEST))


def _typical(estimate: ProbabilityEstimate, theta: Array, rng: np.random.Generator) -> Array:
    """Failures that are likely at this θ, from which its run finds their modes again."""
    quantity = next(iter(estimate.quantity.terms), estimate.quantity)
    logs = quantity.weights.at(theta[None])[0]
    drawn = np.argsort(logs + rng.gumbel(size=len(logs)))[::-1][: 0 if quantity.offset else _LEADS]
    return quantity.sample.points[drawn, : estimate.part.sample.points.shape[1]]


def _refine(
    analysis: Analysis,
    problem: Problem,
    record: Record,
    sides: Sequence[str],
    rounds: int,
    noisiest: float = np.inf,
) -> Record:
    if not record.has_sample or not problem.inputs.space.imprecise or problem.control.reason:
        return record
    last: dict[str, Array] = {}
    caveats: list[Caveat] = []
    sides = sorted(sides, reverse=True)  # If the calls run out, the upper bound matters more.
    for round_ in range(rounds + 1 if sides else 0):
        estimate = ProbabilityEstimate(replace(record, refined={}))
        noisy = [side for side in sides if estimate.bounds[side].noise > _CALMER * noisiest]
        sides = [
            s for s in sides if s not in last or s in noisy or _has_moved(estimate, s, last[s])
        ]
        if not sides or round_ == rounds:
            break
        for side in list(sides):
            bound, runs = estimate.bounds[side], len(record.parts)
            last[side] = bound.theta if side in last else problem.aims.get(side, bound.theta)
            density = Local(problem.density.structure, last[side])
            with problem.control.phase((runs - 1) / (runs + 1), runs / (runs + 2)):
                known = _typical(estimate, last[side], problem.rng)
                local = analysis(
                    replace(problem, density=density, expected=bound.value, failures=known)
                )
            if local.has_sample and local.converged:
                kept = [caveat for caveat in local.caveats if caveat.kind not in OF_OTHER_POINTS]
                record = combined([record, replace(local, caveats=kept, refined={side: 0})])
            else:
                sides.remove(side)
                caveats.append(Kind.NOT_REFINED(side))
        if rounds == 1:
            break
    for side in sides if rounds > 1 else ():
        caveats.append(
            (Kind.STILL_NOISY if side in noisy else Kind.STILL_MOVING)(side, rounds=rounds)
        )
    standing = [
        c for c in record.caveats if c.kind != Kind.MODE_LOST or c.side not in record.refined
    ]
    return replace(record, caveats=standing + caveats)
