"""The assembly of bars, for the truss and the wing box."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .._typing import Array


def bar_stiffness(nodes: Array, bars: Iterable[Sequence[int]]) -> Array:
    """The stiffness matrix of pin-jointed bars with E A = 1, its unknowns ordered node by node."""
    stiffness = np.zeros((nodes.size, nodes.size))
    for start, end in bars:
        span = nodes[end] - nodes[start]
        length = np.linalg.norm(span)
        stretch = np.zeros(nodes.shape)
        stretch[start], stretch[end] = -span / length, span / length
        stiffness += np.outer(stretch, stretch) / length
    return stiffness
