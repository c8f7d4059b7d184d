"""The coefficients of variation that a run may aim at."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..estimation.estimates import MIN_EFFECTIVE_SIZE, NEGLIGIBLE, support_at
from ..estimation.hdmr.decomposition import decompose
from ..estimation.parts import Part
from ..estimation.search import search_of
from ..laws.structure import Structure


def constant_variation(structure: Structure, part: Part) -> float:
    """The coefficient of variation of the HDMR's constant, as the papers use it. It is infinite
    while too few points have failed for the error itself to be known."""
    quantity = part.probability(structure)
    theta = structure.space.center if part.expansion is None else part.expansion
    if not quantity.offset and support_at(quantity, theta).effective_size < MIN_EFFECTIVE_SIZE:
        return math.inf
    hdmr = decompose(quantity, structure.space, structure.rough, part.expansion, part.relaxation)
    error = quantity.error(hdmr.constant, hdmr.unit_count)[0]
    return float(error / quantity.complete(hdmr.constant.sum()))


def estimate_variation(structure: Structure, part: Part) -> float:
    """The same, or that of the upper bound if it is greater and the result reports that bound."""
    variation = constant_variation(structure, part)
    if math.isinf(variation) or structure.space.all_random:
        return variation
    _, (_, of_upper_bound) = _rough_bounds(structure, part)
    return max(variation, float(of_upper_bound))


def bound_variation(structure: Structure, part: Part) -> float:
    """The greatest coefficient of variation of a bound that is not negligible."""
    values, variations = _rough_bounds(structure, part)
    return float(variations[values >= NEGLIGIBLE * values[1]].max())


def _rough_bounds(structure: Structure, part: Part) -> tuple[Array, Array]:
    """The lower and the upper bound, found on a thinned sample; and their relative errors."""
    thinned = part.sample.take(slice(None, None, len(part.sample) // 5000 + 1))
    coarse = replace(part, sample=thinned).probability(structure)
    thetas = search_of(structure, coarse.weights, coarse.objective).rough_extremes()
    quantity = part.probability(structure)
    log_weights = quantity.weights.at(thetas)
    values = quantity.value(log_weights)
    return values, quantity.standard_error(log_weights) / np.maximum(values, 1e-300)
