"""The coefficients of variation that a run may aim at."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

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


def bound_variation(structure: Structure, part: Part) -> float:
    quantity = part.probability(structure)
    thinned = replace(
        part, sample=part.sample.take(slice(None, None, len(part.sample) // 5000 + 1))
    )
    coarse = thinned.probability(structure)
    search = search_of(structure, coarse.weights, coarse.objective)
    log_weights = quantity.weights.at(search.rough_extremes())
    errors, values = quantity.standard_error(log_weights), quantity.value(log_weights)
    return float((errors / np.maximum(values, 1e-300))[values >= NEGLIGIBLE * values[1]].max())
