"""Several simulations as one weighted sample, in the same box or in another.

Several simulations as one weighted sample.

Each point of the input space is shared between the simulations in proportion to how densely
each covers it (the balance heuristic of multiple importance sampling). Any such sharing leaves
the estimate unbiased, and this one follows the best simulation at every θ. Weighting the
estimates by their errors would not: one that misses mass also understates its error.

Carrying the sample of an earlier run over to another box.

Its weights c / h do not depend on the box. They only leave out the density of the inputs that no
parameter acts on, and which those are may change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Callable

import numpy as np

from .._arrays import FLOOR, Array, effective_size, log_sum, slices
from ..densities.density import fixed_points
from ..densities.weighted_sample import WeightedSample, added
from ..laws.structure import Structure
from .estimates import source_totals
from .parts import SAMPLES, Part, joined_periods
from .quantities import Quantity
from .weights import Weights, log_factor


def log_cover(structure: Structure, part: Part, x: Array) -> Array:
    """About the density that a part drew from; truly zero where it could not draw."""
    if part.expansion is not None:
        return structure.log_density(x, part.expansion[None])[0] if len(x) else np.empty(0)
    space, total = structure.space, np.zeros(len(x))
    inside = space.quantiles(fixed_points(32, len(space.imprecise)))
    for block in structure.blocks:
        thetas = np.vstack([inside, space.corners(block.parameters, 16)])
        for rows in slices(len(x), len(thetas)):
            total[rows] += log_sum(log_factor(block, x[rows], thetas).T) - np.log(len(thetas))
    return total


def log_worth(structure: Structure, part: Part, moments: bool) -> float:
    """The number of plain Monte Carlo points from its density that a part is as good as."""
    sample = part.sample
    if moments:
        return np.log(len(sample))
    quantity = Quantity(structure.blocks, sample, tolerance=max(part.tolerance, 1e-6))
    sample = quantity.sample
    thetas = structure.space.probes(16) if part.expansion is None else part.expansion[None]
    covered = log_cover(structure, part, sample.points) + sample.log_weights

    def worth(log_weights: Array) -> Array:
        second_moment = log_sum(2 * log_weights - np.maximum(covered, FLOOR), sample.values)
        with np.errstate(divide="ignore"):
            return second_moment - 2 * np.log(quantity.standard_error(log_weights))

    worths = quantity.weights.evaluate(worth, thetas)
    worths = worths[np.isfinite(worths)]
    return float(np.median(worths)) if len(worths) else -np.log(max(part.resolution, 1e-300))


def pool(structure: Structure, parts: Sequence[Part], moments: bool = False) -> Part:
    if len(parts) == 1:
        return parts[0]
    worths = [log_worth(structure, part, moments) for part in parts]
    one_density = len({None if p.expansion is None else p.expansion.tobytes() for p in parts}) == 1
    covers = [] if one_density else [partial(log_cover, structure, part) for part in parts]
    whole = shared(parts, worths, covers, FLOOR * (len(structure.blocks) + 1))
    given, periods = [p.given for p in parts if p.given], [p.periods for p in parts if p.periods]
    return replace(
        whole,
        given=pool(structure, given) if given else None,
        periods=joined_periods(periods) if periods else None,
    )


def shared(
    parts: Sequence[Part], worths: list[float], covers: Sequence[Callable], floor: float
) -> Part:
    """`covers` give each part's log-density at some points; none are needed if all are alike."""

    def share(index: int, sample: WeightedSample) -> WeightedSample:
        table = np.array(worths)[:, None] + ([cover(sample.points) for cover in covers] or 0)
        table = np.maximum(table, floor)
        return sample.scaled(table[index] - log_sum(table.T))

    def pooled(name: str) -> WeightedSample | None:
        samples = [getattr(part, name) for part in parts]
        if any(sample is None for sample in samples):
            return None
        return added([share(index, sample) for index, sample in enumerate(samples)])

    sample = pooled("sample")
    assert sample is not None
    relaxations = {part.relaxation for part in parts}
    if len(relaxations) > 1:
        sample = replace(sample, parameters=None)
    return Part(
        sample,
        relaxation=max(relaxations),
        complement=pooled("complement"),
        undefined=pooled("undefined"),
        # A part that was only run at a bound says nothing of the rest of the box.
        resolution=parts[0].resolution,
        tolerance=max(part.tolerance for part in parts),
        graded=pooled("graded"),
        graded_to=min(part.graded_to for part in parts),
    )


def _log_gain(old: Structure, new: Structure, x: Array) -> Array:
    return np.fmax(new.log_precise(x), FLOOR) - old.log_precise(x) if len(x) else np.empty(0)


def carried(part: Part, old: Structure, new: Structure) -> Part:
    def converted(sample: WeightedSample | None) -> WeightedSample | None:
        if sample is None:
            return None
        sample = replace(sample.scaled(_log_gain(old, new, sample.points)), parameters=None)
        return sample.take(np.isfinite(sample.log_weights))

    samples: dict[str, Any] = {
        name: converted(getattr(part, name)) for name in SAMPLES if name != "segments"
    }
    return replace(part, expansion=None, relaxation=0.0, segments=None, **samples)


def usefulness(part: Part, old: Structure, new: Structure) -> float:
    """The share of its effective size that a sample keeps, at the worst θ of another box."""

    def least(sample: WeightedSample, structure: Structure) -> float:
        table = Weights(structure.blocks, sample).at(structure.space.probes(16))
        return min(
            effective_size(source_totals(row, sample.sources))
            * (row.max(initial=FLOOR) > FLOOR / 10)
            for row in table
        )

    before = least(part.sample, old)
    return min(least(carried(part, old, new).sample, new) / before, 1.0) if before else 0.0


def pooled_across(
    earlier: list[Part], old: Structure, part: Part, new: Structure, moments: bool
) -> Part:
    """One part for the new box, from those of an old one and a fresh one."""

    def old_cover(earlier_part: Part, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.fmax(log_cover(old, earlier_part, x) - _log_gain(old, new, x), 100 * FLOOR)

    covers = [partial(log_cover, new, part)] + [
        partial(old_cover, earlier_part) for earlier_part in earlier
    ]
    worths = [log_worth(new, part, moments)] + [
        log_worth(old, earlier_part, moments) for earlier_part in earlier
    ]
    return shared(
        [part, *(carried(earlier_part, old, new) for earlier_part in earlier)],
        worths,
        covers,
        100 * FLOOR,
    )


def carried_whole(earlier: list[Part], old: Structure, new: Structure, moments: bool) -> Part:
    return carried(pool(old, earlier, moments), old, new)
