"""A second axis, of the reliability index, beside one of a probability."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._typing import Array
from . import canvas

#: In shares of the frame: the room for the labels beside an x and a y axis; the length of a tick;
#: and the least distance between two labels along each.
_ROOM, _TICK, _APART = (0.1, 0.2), 0.012, (0.19, 0.09)
_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)


def _ticks(low: float, high: float, log: bool, apart: float) -> Array:
    """Round indices between two probabilities, whose labels do not touch."""
    scale = np.log if log else np.asarray
    least, most = -ndtri(np.clip([high, low], 1e-300 if log else 1e-3 * abs(high), 1 - 1e-9))
    least = max(least, 0) if log and most > 1 else least  # There, the negative ones crowd.
    step = next((step for step in _STEPS if most - least <= step / apart), _STEPS[-1])
    kept: list[float] = []
    for index in step * np.arange(np.ceil(least / step), most / step):
        gap = scale(ndtr(-kept[-1])) - scale(ndtr(-index)) if kept else np.inf
        kept += [index] * bool(gap >= 0.8 * apart * (scale(high) - scale(low)))
    shares = (scale(ndtr(-np.array(kept))) - scale(low)) / (scale(high) - scale(low))
    return np.array(kept)[abs(shares - 0.5) < 0.5 - apart / 4]


def with_index_axis(graph: ot.Graph, box: Array, along: int, log: bool) -> Array:
    """Draws it at the far side of `box`, whose rows are the lower and the upper ends, and whose
    column `along` is the probability. Returns the box with room for its labels."""
    indices, across = _ticks(box[0, along], box[1, along], log, _APART[along]), 1 - along
    if not len(indices):
        return box
    edge, span = box[1, across], box[1, across] - box[0, across]
    order = slice(None, None, 1 if along == 0 else -1)
    places, tip = ndtr(-indices), edge + _TICK * span
    path = np.r_[box[1, along], np.repeat(places, 3), box[0, along]]
    offsets = np.r_[edge, np.tile([edge, tip, edge], len(places)), edge]
    x, y = (path, offsets)[order]
    graph.add(canvas.line(x, y, "#000000", width=0.8))
    x, y = (places, np.full(len(places), tip + _TICK * span / 2))[order]
    texts = [f"β = {round(index, 3) + 0.0:g}" for index in indices]
    graph.add(canvas.labels(x, y, texts, "right" if along else "top", 0.9))
    wider = box.copy()
    wider[1, across] += _ROOM[along] * span
    return wider
