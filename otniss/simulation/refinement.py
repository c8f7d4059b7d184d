"""The stages that make bounds more precise, mostly by fresh local simulations at their θ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._caveats import Caveat, Kind, of_auxiliary_run
from ..densities.density import Local
from ..estimation.bounds import SIDES, ProbabilityEstimate
from ..estimation.records import Record, combined
from ..sampling.problem import Analysis, Problem, rough_size

#: The most local runs at one bound.
_ROUNDS = 3
#: The number of known failures that a local run starts from.
_KNOWN_FAILURES = 32
#: The greatest factor by which Monte Carlo sampling enlarges its sample unasked.
_MAX_GROWTH = 10
#: A move of a bound, in log Pf, that is too small for another run.
_SMALL_MOVE = 0.02
#: The greatest move of a bound, in log Pf, that is put down to noise.
_MAX_NOISE_MOVE = 0.5
#: A run that is low for want of its heaviest points understates its error too. So a bound that was
#: too noisy must come down to this share of the limit.
_ERROR_MARGIN = 0.75
#: The most rival families whose bounds are checked one by one.
_MAX_FAMILIES = 8
#: The greatest relative error of a bound under one family.
_MAX_FAMILY_ERROR = 0.15


def refined(analysis: Analysis, min_size: int, problem: Problem) -> Record:
    """Run the analysis; then run it at each bound, and again for as long as that bound moves."""
    with problem.control.phase(0, 1 / 3):
        record = analysis(problem)
    with problem.control.phase(1 / 3, 1):
        whole = replace(problem, size=max(problem.size, min_size))
        return _refine(analysis, whole, record, problem.sides, _ROUNDS)


def in_two_halves(analysis: Analysis, problem: Problem) -> Record:
    """Half the size finds the θ of a bound, and the other half is run at that θ."""
    if not problem.inputs.space.imprecise:
        return analysis(problem)
    half = replace(problem, size=max(problem.size // 2, rough_size(problem.size)))
    first = half
    if problem.blank.kriging.used and problem.shortfall is not None:
        first = problem.rough(4.0)  # On a surrogate, the second half alone meets the target error.
    with problem.control.phase(0, 0.5):
        record = analysis(first)
    with problem.control.phase(0.5, 1):
        return _refine(analysis, half, record, problem.sides, 1)


def refined_if_unsupported(
    analysis: Analysis, max_error: float, size: int, problem: Problem
) -> Record:
    """Refine, by runs of this size, each bound that the sample does not support, or whose relative
    error exceeds `max_error`."""
    record = analysis(problem)
    sides = []
    if record.has_sample and record.converged:
        bounds = ProbabilityEstimate(record).bounds
        sides = [s for s in problem.sides if bounds[s].fault or bounds[s].noise > max_error]
    return _refine(analysis, replace(problem, size=size), record, sides, _ROUNDS, max_error)


def topped_up(analysis: Analysis, max_error: float, problem: Problem) -> Record:
    """Add samples if a bound has no warning, but a relative error above `max_error`.

    This is for Monte Carlo sampling, which a run at the bound would serve no better.
    """
    record = analysis(problem)
    if not record.has_sample or problem.control.reason:
        return record
    bounds = ProbabilityEstimate(record).bounds.values()
    error = max((bound.noise for bound in bounds if not bound.fault), default=0.0)
    if error <= max_error:
        return record
    growth = min((error / max_error) ** 2, _MAX_GROWTH)
    further = analysis(replace(problem, size=math.ceil(growth - 1) * problem.size))
    return combined([record, further]) if further.has_sample else record


def in_each_family(analysis: Analysis, plain: Analysis, problem: Problem) -> Record:
    """Give the bounds under each rival family a small run, if the sample does not support them.

    A light tail fails far from where its heavy rivals do.
    """
    record = analysis(problem)
    space = problem.inputs.space
    families = [(i, pick) for i in space.choices for pick in space.parameters[i].grid(0)]
    if len(families) > _MAX_FAMILIES:
        return record
    small = replace(problem, size=rough_size(2 * problem.size))
    estimate: ProbabilityEstimate | None = None
    for (index, pick), side in itertools.product(families, problem.sides):
        if not record.has_sample or problem.control.reason:
            break
        if estimate is None or estimate.record is not record:
            estimate = ProbabilityEstimate(record)
        ends = space.held([index], np.array([pick]))
        if estimate.constraint is not None and estimate.constraint.inner_point(*ends) is None:
            continue
        bound = estimate.bound_within(*ends, SIDES[side], 1, estimate.bounds[side].theta)
        if bound.fault or bound.noise > _MAX_FAMILY_ERROR:
            local = _local_run(plain, replace(small, expected=bound.value), bound.theta)
            if local is not None:
                record = combined([record, local])
    return record


def _local_run(analysis: Analysis, problem: Problem, theta: Array) -> Record | None:
    """A run under the distributions at θ; None if it saw no failure, or did not converge."""
    run = analysis(replace(problem, density=Local(problem.density.structure, theta)))
    if not run.has_sample or not run.converged:
        return None
    return run.with_caveats(of_auxiliary_run(run.caveats))


def _has_moved(estimate: ProbabilityEstimate, side: str, before: Array) -> bool:
    """Whether a bound lies further from the value at its last run's θ than noise explains."""
    bound = estimate.bounds[side]
    then, now = np.log(np.maximum(estimate.values(np.array([before, bound.theta])), 1e-300))
    return bool(abs(now - then) > _SMALL_MOVE + bound.bias + min(bound.noise, _MAX_NOISE_MOVE))


def _typical_failures(
    estimate: ProbabilityEstimate, theta: Array, rng: np.random.Generator
) -> Array:
    """Failures drawn by their weights at θ, from which a run there finds their modes again."""
    quantity = next(iter(estimate.quantity.terms), estimate.quantity)
    log_weights = quantity.weights.at(theta[None])[0]
    order = np.argsort(log_weights + rng.gumbel(size=len(log_weights)))[::-1]
    count = 0 if quantity.offset else _KNOWN_FAILURES  # With an offset, the points are safe ones.
    return quantity.sample.points[order[:count], : estimate.part.sample.points.shape[1]]


def _refine(
    analysis: Analysis,
    problem: Problem,
    record: Record,
    sides: Sequence[str],
    rounds: int,
    max_error: float = np.inf,
) -> Record:
    """Add up to `rounds` local runs at each of these bounds, until it is settled.

    A bound that is still unsettled gets a caveat; but after a single round, none is checked.
    """
    if not record.has_sample or not problem.inputs.space.imprecise or problem.control.reason:
        return record
    last: dict[str, Array] = {}
    caveats: list[Caveat] = []
    sides = sorted(sides, reverse=True)  # If the calls run out, the upper bound matters more.
    for done in range(rounds + 1):
        if not sides or (done == 1 and rounds == 1):
            break
        estimate = ProbabilityEstimate(replace(record, refined={}))
        noisy = [s for s in sides if estimate.bounds[s].noise > _ERROR_MARGIN * max_error]
        if done:
            sides = [s for s in sides if s in noisy or _has_moved(estimate, s, last[s])]
        if done == rounds:
            for side in sides:
                kind = Kind.STILL_NOISY if side in noisy else Kind.STILL_MOVING
                caveats.append(kind(side, rounds=rounds))
            break
        for side in list(sides):
            bound = estimate.bounds[side]
            last[side] = bound.theta if done else problem.bound_thetas.get(side, bound.theta)
            runs = len(record.parts)
            with problem.control.phase((runs - 1) / (runs + 1), runs / (runs + 2)):
                failures = _typical_failures(estimate, last[side], problem.rng)
                aimed = replace(problem, expected=bound.value, failures=failures)
                local = _local_run(analysis, aimed, last[side])
            if local is None:
                sides.remove(side)
                caveats.append(Kind.NOT_REFINED(side))
            else:
                record = combined([record, replace(local, refined={side: 0})])
    # A bound that has its own run no longer depends on the modes that the first one lost.
    kept = [c for c in record.caveats if c.kind != Kind.MODE_LOST or c.side not in record.refined]
    return record.with_caveats(kept + caveats)
