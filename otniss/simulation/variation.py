"""The coefficients of variation that a run may aim at."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._typing import Array
from ..estimation.diagnostics import FEWEST_UNITS, NEGLIGIBLE, support_at
from ..estimation.hdmr.decomposition import decompose
from ..estimation.part import Part
from ..estimation.rival_search import search_of
from ..laws.structure import Structure


def constant_variation(structure: Structure, part: Part) -> float:
    """Infinite while too few points have failed for the error itself to be known."""
    quantity, space = part.probability(structure), structure.space
    theta = space.center if part.expansion is None else part.expansion
    if not quantity.offset and support_at(quantity, theta).effective_size < FEWEST_UNITS:
        return math.inf
    hdmr = decompose(quantity, space, structure.rough, part.expansion, part.relaxation)
    error = quantity.error(hdmr.constant, hdmr.unit_count)[0]
    return float(error / quantity.complete(hdmr.constant.sum()))


def estimate_variation(structure: Structure, part: Part) -> float:
    """The greater of the constant's and the upper bound's, where a result's estimate is that."""
    variation = constant_variation(structure, part)
    if math.isinf(variation) or structure.space.all_random:
        return variation
    return max(variation, float(_at_the_bounds(structure, part)[1][1]))


def bound_variation(structure: Structure, part: Part) -> float:
    values, variations = _at_the_bounds(structure, part)
    return float(variations[values >= NEGLIGIBLE * values[1]].max())


def _at_the_bounds(structure: Structure, part: Part) -> tuple[Array, Array]:
    """The lower and the upper bound, roughly, and their coefficients of variation."""
    quantity = part.probability(structure)
    thinned = replace(
        part, sample=part.sample.take(slice(None, None, len(part.sample) // 5000 + 1))
    )
    coarse = thinned.probability(structure)
    search = search_of(structure, coarse.weights, coarse.objective)
    log_weights = quantity.weights.at(search.rough_extremes())
    errors, values = quantity.standard_error(log_weights), quantity.value(log_weights)
    return values, errors / np.maximum(values, 1e-300)
