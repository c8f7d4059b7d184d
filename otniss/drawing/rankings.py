"""Horizontal bars for ranked parameters, whose names then stay readable however many they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import openturns as ot

from .._typing import Array
from . import canvas, legends

MOST_ROWS = 30
#: The share of the axes that the longest name may take, and how much wider capitals are.
_WIDEST, _CAPITALS = 0.7, 0.45


def bars(
    title: str, axis: str, names: Sequence[str], series: Mapping[str, tuple[Array, ...]]
) -> ot.Graph:
    """Each series is (values,) or (values, low, high), in the order of `names`, from the top."""
    shown = list(names[:MOST_ROWS])
    if len(names) > len(shown):
        title += f" (first {len(shown)} of {len(names)})"
    graph = canvas.graph(title, axis, "", "bottomright")
    heights, thickness = -np.arange(len(shown), dtype=float), 0.8 / len(series)
    ends = np.zeros(len(shown))
    for k, (legend, columns) in enumerate(series.items()):
        values, *limits = (column[: len(shown)] for column in columns)
        ends = np.max([ends, values, *limits], axis=0)
        for row, height in enumerate(heights):
            top = height + 0.4 - k * thickness
            edges = np.full(2, top - thickness), np.full(2, top)
            x = np.array([0, values[row]])
            graph.add(canvas.band(x, *edges, canvas.COLORS[k], "" if row else legend))
            if limits:
                y = [top - thickness / 2] * 2
                graph.add(canvas.line([end[row] for end in limits], y, "#000000", width=1))
    widths = legends.LETTER * np.array(
        [len(n) + _CAPITALS * sum(map(str.isupper, n)) for n in shown]
    )
    size = min(1.0, 20 / max(len(shown), 1), _WIDEST / widths.max(initial=0.01))
    reach = (ends / (0.96 - size * widths)).max(initial=0) or 1.0
    graph.add(canvas.labels(ends + 0.015 * reach, heights, shown, "right", size))
    bottom = 0.6 - (len(shown) + 0.2) / (1 - legends.height_of(len(series)))
    graph.setBoundingBox(ot.Interval([0, bottom], [reach, 0.6]))
    graph.setGrid(False)
    graph.setTickLocation(ot.GraphImplementation.TICKX)
    return graph
