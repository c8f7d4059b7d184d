"""How a surrogate's doubt enters a weighted sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from .weighted import WeightedSample, added

#: The posterior paths of a surrogate, and so the most units that can each hold one.
REALISATIONS = 32


def with_doubt(sample: WeightedSample, points: WeightedSample, changes: Array) -> WeightedSample:
    """Give each unit what one posterior path would change.

    The changes are centred, so that no estimate moves, and scaled so that the spread between
    units grows by just their variance. Every error bar then includes the surrogate's share.
    """
    sample = sample.pooled(REALISATIONS)
    count = sample.unit_count
    values = (changes[:count] - changes[:count].mean(axis=0)) / np.sqrt(count)
    units, rows = np.nonzero(values)
    copies = replace(
        points.take(rows), units=units, unit_count=count, sources=rows, values=values[units, rows]
    )
    return added([sample, copies])
