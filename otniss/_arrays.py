"""Array types, and the small array tools that every layer uses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

Array = np.ndarray
#: Anything that converts to an array of floats: a list, an array, an ot.Point or an ot.Sample.
Values = Any


#: Stands for the logarithm of zero, so that one block can be taken out of a sum again.
FLOOR = -1e6


#: The number of floats in one table; it bounds the memory of every query.
TABLE_SIZE = 1 << 20
#: Enough resampled points to stand for a region, and few enough for their covariance matrix.
_DRAWS = 300


def slices(count: int, width: int) -> list[slice]:
    """Cuts `count` rows of `width` floats into tables of bounded size."""
    step = max(1, TABLE_SIZE // max(width, 1))
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def log_sum(table: Array, factors: Array | None = None) -> Array:
    """log Σ factors · exp(table) along the last axis; several times as fast as SciPy's."""
    top = table.max(axis=-1, keepdims=True, initial=FLOOR)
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
    """Kish's effective number of terms."""
    terms = abs(terms) / np.max(abs(terms), initial=1e-300)
    return float(terms.sum() ** 2 / (terms @ terms)) if terms.any() else 0.0


def reflect(u: Array, axis: Array) -> Array:
    """The reflection that swaps the first coordinate axis with a unit vector; its own inverse."""
    normal = axis - np.eye(1, len(axis))[0]
    size = normal @ normal
    return u - np.outer(u @ normal, 2 * normal / size) if size > 1e-24 else u


def resample(risks: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Systematic resampling: distinct rows, and each one's share of the draws."""
    edges = np.cumsum(risks) / risks.sum()
    rows = np.searchsorted(edges[:-1], (np.arange(_DRAWS) + rng.random()) / _DRAWS, side="right")
    rows, counts = np.unique(rows, return_counts=True)
    return rows, counts / _DRAWS


def thinned(weights: Array, count: int, offset: float = 0.5) -> tuple[Array, Array]:
    """About so many rows, and the chance with which each was kept: the heavy ones stay, and the
    light ones are drawn. That has no bias if `offset` is uniform in (0, 1)."""
    order = np.argsort(weights, kind="stable")
    rising, heavy = weights[order], np.arange(len(weights))[::-1]
    cuts = np.where(heavy < count, np.cumsum(rising) / np.maximum(count - heavy, 1), np.inf)
    chances = np.minimum(rising / max(cuts.min(initial=np.inf), 1e-9 * rising.max(initial=0)), 1)
    kept = np.diff(np.floor(np.r_[0, np.cumsum(chances)] + offset)) > 0
    return order[kept], chances[kept]
