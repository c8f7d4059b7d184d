"""Carrying the sample of an earlier run over to another box.

Its weights c / h do not depend on the box. They only leave out the density of the inputs that no
parameter acts on, and which those are may change.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import FLOOR, effective_size
from .._typing import Array
from ..densities.weighted import WeightedSample
from ..laws.structure import Structure
from .diagnostics import source_totals
from .part import SAMPLES, Part
from .pooling import log_cover, log_worth, pool, shared
from .weights import Weights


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
