"""Whether the sample supports the estimate at one θ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .quantity import Quantity

#: With fewer effective units, intervals were seen to miss the truth too often.
FEWEST_UNITS = 20
#: Above this Pareto shape the mean of the weights converges too slowly for its error to hold.
HEAVIEST_TAIL = 0.7
_SMALLEST_FIT = 100


def effective_size(terms: Array) -> float:
    """Kish's effective number of terms."""
    terms = abs(terms) / max(abs(terms).max(initial=0), 1e-300)
    return float(terms.sum() ** 2 / (terms @ terms)) if terms.any() else 0.0


def source_totals(log_weights: Array, sources: Array, factors: Array | float = 1.0) -> Array:
    """What each source adds, up to a common factor."""
    terms = np.exp(log_weights - log_weights.max(initial=-np.inf)) * factors
    return np.bincount(sources, terms) if len(sources) else terms


def tail_shape(terms: Array) -> float:
    """The shape of a generalised Pareto law fitted to the largest terms; NaN if they are few.

    The estimate is the likelihood-weighted mean over a grid of the ratio of shape to scale,
    which needs no iteration and cannot fail.
    """
    terms = np.sort(terms[terms > 0])
    if len(terms) < _SMALLEST_FIT:
        return np.nan
    size = int(min(len(terms) / 5, 3 * np.sqrt(len(terms))))
    excess = terms[-size:] - terms[-size - 1]
    quartile = excess[size // 4]
    if quartile <= 1e-9 * terms[-1]:
        return np.nan
    grid = np.arange(30 + int(np.sqrt(size))) + 0.5
    ratios = (np.sqrt(len(grid) / grid) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(ratios[:, None] * excess).mean(axis=1)
    likelihood = size * (np.log(ratios / shapes) - shapes)
    chances = np.exp(likelihood - likelihood.max())
    return float(np.log1p(chances @ ratios / chances.sum() * excess).mean())


class Support(NamedTuple):
    effective_size: float
    tail_shape: float
    #: The degrees of freedom of the standard error.
    freedom: float
    #: What is wrong, or nothing.
    fault: str


def support_at(quantity: Quantity, theta: Array) -> Support:
    sample = quantity.sample
    log_weights = quantity.weights.at(theta[None])[0]
    factors = sample.factors if quantity.probability else 1.0
    terms = abs(source_totals(log_weights, sample.sources, factors))
    size, shape = effective_size(terms), tail_shape(terms)
    mass = float(np.exp(log_weights).sum())
    fault = ""
    if quantity.probability and quantity.offset:
        pass  # Few safe points behind a probability near 1 leave it near 1.
    elif mass == 0:
        size, fault = 0.0, "no point of the sample counts there, so 0 is only a lower limit"
    elif size < FEWEST_UNITS:
        fault = f"it rests on about {size:.0f} independent unit(s) of the sample"
    elif shape > HEAVIEST_TAIL and size < len(terms[terms > 0]) / 10:
        fault = f"its weights have a heavy tail (Pareto shape {shape:.1f})"
    elif not quantity.probability and abs(mass - 1) > 0.1 + 3 / np.sqrt(size):
        fault = f"its weights add up to {mass:.2f} instead of 1"
    return Support(size, shape, min(sample.unit_count - 1, max(size, 1.0)), fault)
