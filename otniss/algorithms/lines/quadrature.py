"""Segments of lines as weighted points.

The rule is the trapezoidal one after a change of variable that crowds the nodes towards each
finite end, where the density of some θ may fall very fast. It converges exponentially on a smooth
integrand. Each segment shifts its nodes at random, so that it has no bias on any other: the
error at the end of a support becomes noise, which the spread between units then includes.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from ..._typing import Array
from ...univariate.base import log_normal

_STEP = 0.9
#: The nodes approach an end to within e^-12 of their spacing.
_CROWDING = 12.0


def nodes(ends: Array, bounded: Array, spacing: float, shifts: Array) -> tuple[Array, Array, Array]:
    """The segment of each node, its distance, and the logarithm of its weight times φ.

    `ends` are finite, a row (start, end) for each segment. `bounded` says which of them are
    roots, rather than where the integrand has faded.
    """
    width = spacing / _STEP
    lengths = (ends[:, 1] - ends[:, 0]) / width
    # A faded end needs no crowding: move it out, and stop the nodes short of it.
    extra = np.where(bounded, 0.0, _CROWDING)
    first = np.where(bounded[:, 0], -_CROWDING, _CROWDING)
    spans = lengths + extra.sum(axis=1)
    last = spans + np.where(bounded[:, 1], _CROWDING, -_CROWDING)
    counts = np.ceil((last - first) / _STEP).astype(int)
    segments = np.repeat(np.arange(len(ends)), counts)
    ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    s, span = first[segments] + _STEP * (ranks + shifts[segments]), spans[segments]
    offsets = np.logaddexp(0, s) - np.logaddexp(0, s - span) - extra[segments, 0]
    t = ends[segments, 0] + width * offsets
    slopes = expit(s) * expit(span - s) * -np.expm1(-span)
    return segments, t, np.log(spacing * slopes) + log_normal(t)
