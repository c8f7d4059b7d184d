"""A place for a graph's legend where it hides nothing."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .._typing import Array

#: In shares of the axes of a default figure: a legend's frame and a row; its keys and a letter.
_FRAME, _ROW, _KEYS, LETTER = 0.06, 0.06, 0.14, 0.0175
_CORNERS = {"topright": (1, 1), "topleft": (0, 1), "bottomleft": (0, 0), "bottomright": (1, 0)}
_ALONG = np.linspace(0, 1, 25)[:, None, None]


def _ink(drawable: ot.Drawable, logs: Array) -> Array:
    kind, points = drawable.getImplementation().getClassName(), np.array(drawable.getData())
    if kind == "Contour":
        x, y, levels = (
            np.ravel(drawable.getX()),
            np.ravel(drawable.getY()),
            list(drawable.getLevels()),
        )
        bands = np.searchsorted(levels, points.reshape(len(y), len(x)))
        rows, columns = np.nonzero((np.diff(bands, axis=0)[:, 1:] != 0) | (np.diff(bands)[1:] != 0))
        points = np.c_[x[columns], y[rows]]
    points = np.where(logs, np.log10(np.maximum(points, 1e-300)), points)
    if kind in ("Curve", "Polygon") and len(points) > 1:
        # Across a band as well: its outline goes out along one edge, and back along the other.
        pairs = [(points[:-1], points[1:])] + [(points, points[::-1])] * (kind == "Polygon")
        return np.vstack([(a + _ALONG * (b - a)).reshape(-1, 2) for a, b in pairs])
    return points


def height_of(entries: int) -> float:
    return _FRAME + _ROW * entries


def placed(graph: ot.Graph, box: Array | None = None) -> ot.Graph:
    """In an empty corner; or else in room that is added at the top. `box` has the rows of the
    lower and the upper ends of the axes."""
    kinds, drawables = ot.GraphImplementation, list(graph.getDrawables())
    logs = np.array(
        [graph.getLogScale() in (scale, kinds.LOGXY) for scale in (kinds.LOGX, kinds.LOGY)]
    )
    ink = np.vstack([np.empty((0, 2)), *(_ink(drawable, logs) for drawable in drawables)])
    if not len(ink):
        return graph
    if box is None:
        low, high = ink.min(axis=0), ink.max(axis=0)
        margin = 0.05 * np.where(high > low, high - low, np.where(low != 0, abs(low), 1))
        low, high = low - margin, high + margin
    else:
        low, high = np.where(logs, np.log10(np.maximum(box, 1e-300)), box)
    if legends := [drawable.getLegend() for drawable in drawables if drawable.getLegend()]:
        size = np.minimum([_KEYS + LETTER * max(map(len, legends)), height_of(len(legends))], 0.7)
        shares = (ink - low) / (high - low)
        empty = [
            k
            for k, corner in _CORNERS.items()
            if not (abs(shares - corner) < size).all(axis=1).any()
        ]
        tops = {
            k: shares[abs(shares[:, 0] - x) < size[0], 1] for k, (x, y) in _CORNERS.items() if y
        }
        corner = empty[0] if empty else min(tops, key=lambda k: tops[k].max())
        if not empty:
            high[1] = low[1] + (high - low)[1] * min(tops[corner].max(), 1) / (1 - size[1])
        graph.setLegendPosition(corner)
    ends = np.array([low, high])
    graph.setBoundingBox(ot.Interval(*np.where(logs, 10 ** (ends * logs), ends).tolist()))
    return graph
