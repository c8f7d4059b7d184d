"""How a surrogate's doubt enters a weighted sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from .weighted import WeightedSample, added

#: The posterior paths of a surrogate, and so the most units that can each hold one.
REALISATIONS = 32


def _by_unit(changes: Array, count: int) -> Array:
    """Centred, so that no estimate moves, and scaled so that the spread between units grows by
    just the variance of the changes."""
    return (changes[:count] - changes[:count].mean(axis=0)) / np.sqrt(count)


def _copies(points: WeightedSample, values: Array) -> WeightedSample:
    units, rows = np.nonzero(values)
    chosen = points.take(rows)
    return replace(
        chosen, units=units, unit_count=len(values), sources=rows, values=values[units, rows]
    )


def with_doubt(sample: WeightedSample, points: WeightedSample, changes: Array) -> WeightedSample:
    """Give each unit what one posterior path, a row of `changes`, would change at `points`.

    Every error bar then includes the surrogate's share.
    """
    sample = sample.pooled(REALISATIONS)
    return added([sample, _copies(points, _by_unit(changes, sample.unit_count))])


def split_doubt(sample: WeightedSample) -> tuple[WeightedSample, WeightedSample]:
    """Failed points without what `with_doubt` has added; and that, whose values cancel."""
    added_to = abs(np.bincount(sample.sources, sample.factors)[sample.sources]) < 1e-6
    return replace(sample.take(~added_to), values=None), sample.take(added_to)


def with_variance_doubt(
    sample: WeightedSample, points: WeightedSample, changes: Array, squares: Array, offset: float
) -> WeightedSample:
    """The same for the two sums of a variance, of v and of v² - `offset`. `squares` are the changes
    of v². One point of the right weight and value adds any pair of amounts to those sums."""
    sample = sample.pooled(REALISATIONS)
    first, second = (_by_unit(terms, sample.unit_count) for terms in (changes, squares))
    copies = _copies(points, first)
    ratios = second[np.nonzero(first)] / copies.factors
    larger = (abs(ratios) + np.sqrt(ratios**2 + 4 * offset)) / 2
    sizes = np.where(ratios * copies.factors > 0, larger, offset / larger)
    copies = copies.scaled(np.log(abs(copies.factors) / sizes))
    return added([sample, replace(copies, values=np.sign(copies.factors) * sizes)])
