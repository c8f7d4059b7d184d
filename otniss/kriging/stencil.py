"""Stencils: calls so close together that they must share a mode."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from .features import Features

#: The length of a stencil's steps in scaled inputs, and of one more that shows whether it bends.
_STEP, _ARM = 0.02, 0.1


def stencil(anchor: Array, features: Features) -> Array:
    """Steps towards the centre, where inputs are possible. None follows an axis, since a mode that
    ignores an input would repeat its value, as a sentinel does."""
    size = len(anchor)
    arms = np.random.default_rng(size).random((2, size)) ** 2
    steps = np.vstack([np.eye(size) + np.linspace(0.5, 1, size)[:, None] / size, arms])
    lengths = np.r_[np.full(size, _STEP), _ARM, _ARM / 2] / np.linalg.norm(steps, axis=1)
    inwards = np.where(anchor > features.centre, -1, 1)
    return anchor + lengths[:, None] * steps * inwards * features.spread


def stencils(z: Array) -> Iterator[tuple[Array, Array]]:
    """For each among scaled calls: the rows of its anchor and its steps, and all its rows. They are
    known by their shape, so those of an earlier run serve too."""
    gaps, taken = cdist(z, z), np.zeros(len(z), bool)
    steps = np.triu(abs(gaps / _STEP - 1) < 0.01)
    whole = np.triu(abs(gaps / _ARM - 1) < 0.01).any(axis=1) & (steps.sum(axis=1) >= z.shape[1])
    for anchor in np.flatnonzero(whole):
        if not taken[anchor]:
            taken |= (near := gaps[anchor] < 1.01 * _ARM)
            yield np.r_[anchor, np.flatnonzero(steps[anchor])], np.flatnonzero(near)
