"""Several simulations as one weighted sample, in the same box or in another.

Each point is shared between the simulations in proportion to how densely each covers it: the
balance heuristic of multiple importance sampling (Veach and Guibas, 1995). Any such sharing leaves
the estimate unbiased, and this one follows the best simulation at every θ. Weighting the estimates
by their standard errors would not: one that misses probability also understates its error.

A sample can be carried over to another box, because its coefficients do not depend on the box.
They only leave out the density of the precise inputs, and which those are may change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Callable

import numpy as np

from .._arrays import LOG_ZERO, Array, effective_size, log_sum, slices
from ..densities.density import fixed_points
from ..densities.weighted_sample import WeightedSample, added
from ..laws.structure import Structure
from .estimates import source_totals
from .parts import SAMPLES, Part, joined_periods
from .quantities import Quantity
from .weights import Weights, log_factor

#: Stands for the logarithm of zero in a density of several blocks, each of which may be `LOG_ZERO`.
_JOINT_FLOOR = 100 * LOG_ZERO


def log_sampling_density(structure: Structure, part: Part, x: Array) -> Array:
    """About the log-density that a part was drawn from; truly zero where it could not draw."""
    if part.expansion is not None:
        return structure.log_density(x, part.expansion[None])[0] if len(x) else np.empty(0)
    space = structure.space
    inside = space.quantiles(fixed_points(32, len(space.imprecise)))
    total = np.zeros(len(x))
    for block in structure.blocks:
        thetas = np.vstack([inside, space.corners(block.parameters, 16)])
        for rows in slices(len(x), len(thetas)):
            total[rows] += log_sum(log_factor(block, x[rows], thetas).T) - np.log(len(thetas))
    return total


def _log_equivalent_size(structure: Structure, part: Part, moments: bool) -> float:
    """The log of the number of Monte Carlo points from its density that a part is as good as."""
    if moments:
        return np.log(len(part.sample))
    quantity = Quantity(structure.blocks, part.sample, tolerance=max(part.tolerance, 1e-6))
    sample = quantity.sample
    covered = log_sampling_density(structure, part, sample.points) + sample.log_weights

    def log_size(log_weights: Array) -> Array:
        second_moment = log_sum(2 * log_weights - np.maximum(covered, LOG_ZERO), sample.values)
        with np.errstate(divide="ignore"):
            return second_moment - 2 * np.log(quantity.standard_error(log_weights))

    thetas = structure.space.probes(16) if part.expansion is None else part.expansion[None]
    sizes = quantity.weights.evaluate(log_size, thetas)
    sizes = sizes[np.isfinite(sizes)]
    return float(np.median(sizes)) if len(sizes) else -np.log(max(part.resolution, 1e-300))


def pool(structure: Structure, parts: Sequence[Part], moments: bool = False) -> Part:
    """One part from independent simulations in the same box."""
    if len(parts) == 1:
        return parts[0]
    log_sizes = [_log_equivalent_size(structure, part, moments) for part in parts]
    densities = {None if part.expansion is None else part.expansion.tobytes() for part in parts}
    covers = (
        [partial(log_sampling_density, structure, part) for part in parts]
        if len(densities) > 1
        else []
    )
    conditions = [part.given for part in parts if part.given]
    periods = [part.periods for part in parts if part.periods]
    return replace(
        shared(parts, log_sizes, covers, LOG_ZERO * (len(structure.blocks) + 1)),
        given=pool(structure, conditions) if conditions else None,
        periods=joined_periods(periods) if periods else None,
    )


def shared(
    parts: Sequence[Part], log_sizes: list[float], covers: Sequence[Callable], floor: float
) -> Part:
    """One part, by the balance heuristic.

    `covers` give each part's log-density at some points; none are needed if all are alike. `floor`
    stands for the logarithm of zero.
    """

    def share(index: int, sample: WeightedSample) -> WeightedSample:
        table = np.array(log_sizes)[:, None]
        if covers:
            table = table + [cover(sample.points) for cover in covers]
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
        # Later parts may only have been run at a bound, and say nothing of the rest of the box.
        resolution=parts[0].resolution,
        tolerance=max(part.tolerance for part in parts),
        graded=pooled("graded"),
        graded_to=min(part.graded_to for part in parts),
    )


def _log_precise_ratio(old: Structure, new: Structure, x: Array) -> Array:
    """The density of the new box's precise inputs over that of the old box's."""
    return (
        np.fmax(new.log_precise_density(x), LOG_ZERO) - old.log_precise_density(x)
        if len(x)
        else np.empty(0)
    )


def _carried(part: Part, old: Structure, new: Structure) -> Part:
    """The part with coefficients that suit the new box."""

    def converted(sample: WeightedSample | None) -> WeightedSample | None:
        if sample is None:
            return None
        sample = sample.scaled(_log_precise_ratio(old, new, sample.points))
        return replace(sample, parameters=None).take(np.isfinite(sample.log_weights))

    samples: dict[str, Any] = {
        name: converted(getattr(part, name)) for name in SAMPLES if name != "segments"
    }
    return replace(part, expansion=None, relaxation=0.0, segments=None, **samples)


def carried_over(earlier: list[Part], old: Structure, new: Structure, moments: bool) -> Part:
    """One part for the new box, from those of an old one alone."""
    return _carried(pool(old, earlier, moments), old, new)


def kept_effective_share(part: Part, old: Structure, new: Structure) -> float:
    """The share of its effective size that a sample keeps, at the worst θ of another box."""

    def least_size(sample: WeightedSample, structure: Structure) -> float:
        table = Weights(structure.blocks, sample).at(structure.space.probes(16))
        if (table.max(axis=1, initial=LOG_ZERO) <= LOG_ZERO / 10).any():  # No point has any weight.
            return 0.0
        return min(effective_size(source_totals(row, sample.sources)) for row in table)

    before = least_size(part.sample, old)
    return min(least_size(_carried(part, old, new).sample, new) / before, 1.0) if before else 0.0


def pooled_across(
    earlier: list[Part], old: Structure, fresh: Part, new: Structure, moments: bool
) -> Part:
    """One part for the new box, from those of an old box and a fresh one."""

    def old_cover(part: Part, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.fmax(
                log_sampling_density(old, part, x) - _log_precise_ratio(old, new, x), _JOINT_FLOOR
            )

    parts = [fresh, *(_carried(part, old, new) for part in earlier)]
    covers = [
        partial(log_sampling_density, new, fresh),
        *(partial(old_cover, part) for part in earlier),
    ]
    log_sizes = [_log_equivalent_size(new, fresh, moments)]
    log_sizes += [_log_equivalent_size(old, part, moments) for part in earlier]
    return shared(parts, log_sizes, covers, _JOINT_FLOOR)
