"""Fresh local simulations at the bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Callable

import numpy as np

from .._typing import Array
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.estimate import Estimate
from ..estimation.quantity import Quantity
from ..estimation.record import Record
from ..samplers.job import Job, Outcome
from ..sampling.density import Local

ROUNDS = 3
#: A move of log Pf that is not worth a run, and the most of a move that noise may excuse.
_SLIGHT, _NOISIEST = 0.02, 0.5


def _has_moved(quantity: Quantity, bound: Estimate, before: Array) -> bool:
    """Whether the bound lies further from its value at the last run than noise explains."""
    values = quantity.value(quantity.weights.at(np.array([before, bound.theta])))
    gain = abs(np.diff(np.log(np.maximum(values, 1e-300))))[0]
    return bool(gain > _SLIGHT + bound.bias + min(bound.noise, _NOISIEST))


def refine(
    record: Record,
    job: Job,
    simulate: Callable[[Job], Outcome],
    sides: Sequence[str] = ("upper", "lower"),
    rounds: int = ROUNDS,
) -> tuple[Record, list[str]]:
    """The record with the further runs, which are pooled with the first; and any warnings."""
    parts, refined, warnings = list(record.parts), {}, []
    last: dict[str, Array] = {}
    sides = list(sides) if job.density.structure.space.free else []
    for round_ in range(rounds + 1):
        estimate = ProbabilityEstimate(replace(record, parts=list(parts)))
        bounds, moved = estimate.bounds, partial(_has_moved, estimate.quantity)
        sides = [side for side in sides if side not in last or moved(bounds[side], last[side])]
        if not sides or round_ == rounds:
            break
        for side in list(sides):
            last[side] = bounds[side].theta
            runs = len(parts)
            job.control.phase(runs / (runs + 2), (runs + 1) / (runs + 3))
            local = Local(job.density.structure, last[side])
            outcome = simulate(replace(job, density=local, expected=bounds[side].value))
            if len(outcome.part.sample) and outcome.converged:
                refined[side] = len(parts)
                parts.append(outcome.part)
                warnings += [text for text in outcome.warnings if text not in warnings]
            else:
                sides.remove(side)
                warnings.append(
                    f"the {side} bound could not be refined: the run there found no failure, or "
                    "did not converge."
                )
    warnings += [
        f"the {side} bound still moved after {rounds} refinements." for side in sides if rounds > 1
    ]
    return replace(record, parts=parts, refined=refined), warnings
