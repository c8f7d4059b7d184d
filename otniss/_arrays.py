"""Array types, and the small array tools that every layer uses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

Array = np.ndarray
#: Anything that converts to an array of floats: a list, an array, an ot.Point or an ot.Sample.
Values = Any

#: Stands for log(0). It is finite, so that a term can be subtracted from a sum of logarithms.
LOG_ZERO = -1e6
#: Maximum size of a temporary table, in floats. It bounds the memory of every query.
_TABLE_SIZE = 1 << 20
#: Number of draws in `resample`: enough to stand for a region, few enough for a covariance matrix.
_RESAMPLED_POINTS = 300


def slices(count: int, width: int) -> list[slice]:
    """Slices that cut `count` rows of `width` floats into tables of bounded size."""
    step = max(1, _TABLE_SIZE // max(width, 1))
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def log_sum(table: Array, factors: Array | None = None) -> Array:
    """log Σ factors · exp(table) along the last axis; several times as fast as SciPy's."""
    top = table.max(axis=-1, keepdims=True, initial=LOG_ZERO)
    terms = np.exp(table - top)
    total = terms.sum(axis=-1) if factors is None else terms @ factors
    return top[..., 0] + np.log(np.maximum(total, 1e-300))


def tensor(axes: Sequence[Array]) -> Array:
    """Every combination of the axes' values, a row each; the last axis moves fastest."""
    combinations = list(itertools.product(*axes))
    return np.array(combinations, dtype=float).reshape(len(combinations), len(axes))


def placed(base: Array, indices: Sequence[int], values: Array) -> Array:
    """A copy of the point `base` for each row of `values`, which goes in at `indices`."""
    thetas = np.repeat(base[None], len(values), axis=0)
    thetas[:, list(indices)] = values
    return thetas


def effective_size(terms: Array) -> float:
    """Kish's effective sample size of a weighted sum: (Σ |term|)² / Σ term²."""
    terms = abs(terms) / np.max(abs(terms), initial=1e-300)
    return float(terms.sum() ** 2 / (terms @ terms)) if terms.any() else 0.0


def reflect(u: Array, axis: Array) -> Array:
    """Householder reflection of the rows of `u` that swaps the first axis with the unit `axis`."""
    normal = axis - np.eye(1, len(axis))[0]
    size = normal @ normal
    return u - np.outer(u @ normal, 2 * normal / size) if size > 1e-24 else u


def resample(weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Systematic resampling. Returns the distinct rows drawn, and each one's share of the draws."""
    edges = np.cumsum(weights) / weights.sum()
    draws = (np.arange(_RESAMPLED_POINTS) + rng.random()) / _RESAMPLED_POINTS
    rows, counts = np.unique(np.searchsorted(edges[:-1], draws, side="right"), return_counts=True)
    return rows, counts / _RESAMPLED_POINTS


def thinned(weights: Array, count: int, offset: float = 0.5) -> tuple[Array, Array]:
    """Keep about `count` rows. Returns them, and the probability with which each was kept.

    Rows above a threshold weight all stay, and the others are drawn in proportion to their weights
    (Fearnhead and Clifford, 2003). That is unbiased if `offset` is uniform in (0, 1).
    """
    order = np.argsort(weights, kind="stable")
    rising = weights[order]
    heavier = np.arange(len(weights))[::-1]
    # The threshold that would keep `count` rows if all the heavier ones stayed.
    cuts = np.where(heavier < count, np.cumsum(rising) / np.maximum(count - heavier, 1), np.inf)
    threshold = max(cuts.min(initial=np.inf), 1e-9 * rising.max(initial=0))
    probabilities = np.minimum(rising / threshold, 1)
    kept = np.diff(np.floor(np.r_[0, np.cumsum(probabilities)] + offset)) > 0
    return order[kept], probabilities[kept]
