"""Horizontal bars for ranked parameters, whose names then stay readable however many they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import openturns as ot

from .._compat import count_along_y
from .._typing import Array
from . import canvas

MOST_ROWS = 30


def bars(
    title: str, axis: str, names: Sequence[str], series: Mapping[str, tuple[Array, ...]]
) -> ot.Graph:
    """Each series is (values,) or (values, low, high), in the order of `names`."""
    shown = list(names[:MOST_ROWS])
    if len(names) > len(shown):
        title += f" (first {len(shown)} of {len(names)})"
    graph = canvas.graph(title, axis, "rank", "topright")
    ranks, thickness = np.arange(1.0, len(shown) + 1), 0.8 / len(series)
    ends = np.zeros(len(shown))
    for k, (legend, columns) in enumerate(series.items()):
        values, *limits = (column[: len(shown)] for column in columns)
        ends = np.max([ends, values, *limits], axis=0)
        for row, rank in enumerate(ranks):
            top = rank - 0.4 + k * thickness
            edges = np.full(2, top), np.full(2, top + thickness)
            x = np.array([0, values[row]])
            graph.add(canvas.band(x, *edges, canvas.COLORS[k], "" if row else legend))
            if limits:
                y = [top + thickness / 2] * 2
                graph.add(canvas.line([end[row] for end in limits], y, "#000000", width=1))
    reach = ends.max() or 1.0
    size = 1.0 if len(shown) <= 15 else 0.7
    graph.add(canvas.labels(ends + 0.02 * reach, ranks, shown, "right", size))
    graph.setBoundingBox(ot.Interval([0, 0.4], [1.4 * reach, len(shown) + 0.6]))
    graph.setGrid(False)
    count_along_y(graph)
    return graph
