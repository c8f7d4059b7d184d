"""The weighted sample: all that an algorithm hands to a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array

#: The fields of a `WeightedSample` that have a row for each point.
PER_POINT = ("points", "log_weights", "units", "sources", "values", "parameters")
#: The number of posterior paths of a surrogate, and so the most units that can each hold one.
REALISATIONS = 32


@dataclass(frozen=True)
class WeightedSample:
    """Q(θ) ≈ Σ values · exp(log_weights) · f(points | θ).

    Attributes
    ----------
    points
        Physical inputs, a row each.
    log_weights
        log(c / h): the algorithm's coefficient over the sampling density.
    units, unit_count
        The independent, identically distributed unit of each point. A unit may hold no point.
    sources
        The sample, line or first-level ancestor that each point comes from. A unit may hold
        many; diagnostics count these.
    values
        A factor for each point, or a row of model outputs; None stands for 1.
    parameters
        Under joint sampling, the θ that each point was drawn with.
    """

    points: Array
    log_weights: Array
    units: Array
    unit_count: int
    sources: Array
    values: Array | None = None
    parameters: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def factors(self) -> Array:
        return np.ones(len(self)) if self.values is None else self.values

    def take(self, rows: Array | slice) -> WeightedSample:
        columns = {name: getattr(self, name) for name in PER_POINT}
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})

    def scaled(self, log_factor: Array | float) -> WeightedSample:
        return replace(self, log_weights=self.log_weights + log_factor)

    def pooled(self, most: int) -> WeightedSample:
        """Neighbouring units joined into at most `most`, which again share one expectation."""
        if self.unit_count <= most:
            return self
        pools = self.units * most // self.unit_count
        sizes = np.diff(-(-np.arange(most + 1) * self.unit_count // most))
        evened = self.scaled(np.log(self.unit_count / (most * sizes))[pools])
        return replace(evened, units=pools, unit_count=most)


def joined(samples: Sequence[WeightedSample]) -> WeightedSample:
    """The parts of one simulation, which share its units and sources, as one sample."""
    names = [name for name in PER_POINT if getattr(samples[0], name) is not None]
    columns: dict[str, Any] = {
        k: np.concatenate([getattr(sample, k) for sample in samples]) for k in names
    }
    return replace(samples[0], **columns)


def added(samples: Sequence[WeightedSample]) -> WeightedSample:
    """The sample of the sum of independent estimates: unit u joins the unit u of each."""
    if len(samples) == 1:
        return samples[0]
    counts = {sample.unit_count for sample in samples}
    # Among few units, pools of unequal sizes would waste part of the sample.
    count = min(counts) if len(counts) == 1 else min(*counts, 32)
    samples = [sample.pooled(count) for sample in samples]
    offsets = np.cumsum([0] + [sample.sources.max(initial=-1) + 1 for sample in samples])
    valued = any(sample.values is not None for sample in samples)
    drawn = [sample.parameters for sample in samples if sample.parameters is not None]
    return WeightedSample(
        np.concatenate([sample.points for sample in samples]),
        np.concatenate([sample.log_weights for sample in samples]),
        np.concatenate([sample.units for sample in samples]),
        count,
        np.concatenate([sample.sources + offset for sample, offset in zip(samples, offsets)]),
        np.concatenate([sample.factors for sample in samples]) if valued else None,
        np.concatenate(drawn) if len(drawn) == len(samples) else None,
    )


def _by_unit(changes: Array, count: int) -> Array:
    """A row of `changes` for each unit: centred, so that no estimate moves, and scaled so that the
    variance of the estimate grows by just that of the changes."""
    return (changes[:count] - changes[:count].mean(axis=0)) / np.sqrt(count)


def _copies(points: WeightedSample, values: Array) -> WeightedSample:
    """A copy of the points for each unit, with a row of `values` each; zeros are left out."""
    units, rows = np.nonzero(values)
    chosen = points.take(rows)
    return replace(
        chosen, units=units, unit_count=len(values), sources=rows, values=values[units, rows]
    )


def with_surrogate_error(
    sample: WeightedSample, points: WeightedSample, changes: Array
) -> WeightedSample:
    """The sample with a surrogate's error in the spread between its units, and so in error bars.

    Each unit gets what one posterior path, a row of `changes`, would change at `points`.
    """
    sample = sample.pooled(REALISATIONS)
    return added([sample, _copies(points, _by_unit(changes, sample.unit_count))])


def split_surrogate_error(sample: WeightedSample) -> tuple[WeightedSample, WeightedSample]:
    """The failed points; and the copies from `with_surrogate_error`, whose values sum to 0."""
    is_copy = abs(np.bincount(sample.sources, sample.factors)[sample.sources]) < 1e-6
    return replace(sample.take(~is_copy), values=None), sample.take(is_copy)


def with_surrogate_variance_error(
    sample: WeightedSample, points: WeightedSample, changes: Array, squares: Array, offset: float
) -> WeightedSample:
    """As `with_surrogate_error`, for the two sums of a variance: of v and of v² - `offset`.

    `squares` are the changes of v². One point of the right weight and value adds any pair of
    amounts to those sums.
    """
    sample = sample.pooled(REALISATIONS)
    first, second = (_by_unit(terms, sample.unit_count) for terms in (changes, squares))
    copies = _copies(points, first)
    ratios = second[np.nonzero(first)] / copies.factors
    larger = (abs(ratios) + np.sqrt(ratios**2 + 4 * offset)) / 2
    sizes = np.where(ratios * copies.factors > 0, larger, offset / larger)
    copies = copies.scaled(np.log(abs(copies.factors) / sizes))
    return added([sample, replace(copies, values=np.sign(copies.factors) * sizes)])
