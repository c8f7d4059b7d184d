"""Squares without the bias of noise.

The square of a noisy component is too large on average, so a variance is estimated from the
products between different pools of units alone. Every estimate here is an array whose last axis
holds that estimate, and then its value without each pool in turn, for the jackknife.
"""

from __future__ import annotations

import numpy as np

from ..._typing import Array


def cross_products(gram: Array) -> Array:
    """From the inner products (..., pools, pools) of the pools' parts of one function."""
    count = gram.shape[-1]
    rows = gram.sum(axis=-1) - np.einsum("...gg->...g", gram)
    total = rows.sum(axis=-1, keepdims=True)
    without = (total - 2 * rows) * count**2 / ((count - 1) * (count - 2))
    return np.concatenate([total * count / (count - 1), without], axis=-1)


def square(parts: Array, masses: Array) -> Array:
    """The weighted sum of squares of a function whose pools run along the first axis."""
    flat = parts.reshape(len(parts), -1)
    return cross_products((flat * np.broadcast_to(masses, parts.shape[1:]).ravel()) @ flat.T)
