"""Graphs of what is known of one input's CDF."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Optional

import numpy as np
import openturns as ot

from .. import _checks
from .._typing import Array
from . import canvas, legends

#: Sorted measurements, and their CDF before the first and after each.
Steps = Optional[tuple[Array, Array]]


def spanned(values: Array, start: float | None, end: float | None) -> Array:
    """Where to draw: over these values, unless the user gives an end."""
    low = values.min() if start is None else _checks.number(start, "xMin")
    high = values.max() if end is None else _checks.number(end, "xMax")
    if not low < high and (start, end) != (None, None):
        raise ValueError(f"the graph needs xMin < xMax, got {low:g} and {high:g}")
    pad = 0.0 if low < high else 0.1 * abs(low) or 1.0
    return np.linspace(low - pad, high + pad, 257)


def _over(data: Steps, name: str, x: Array, strokes: list[ot.Drawable]) -> ot.Graph:
    graph = canvas.graph(f"Probability box of {name}", name, "CDF")
    if data and len(data[0]):
        stairs = np.repeat(data[0], 2), np.repeat(data[1], 2)[1:-1]
        strokes = [*strokes, canvas.line(*stairs, "#000000", "data", width=1)]
    for stroke in strokes:
        graph.add(stroke)
    pad = 0.01 * (x[-1] - x[0])
    return legends.placed(graph, np.array([[x[0] - pad, -0.03], [x[-1] + pad, 1.03]]))


def parametric_box(
    name: str,
    x: Array,
    low: Array,
    high: Array,
    central: Array,
    data: Steps = None,
    label: str = "centre of the box",
) -> ot.Graph:
    strokes = [
        canvas.band(x, low, high),
        canvas.line(x, high, canvas.RED, "upper CDF"),
        canvas.line(x, central, canvas.GREY, label, "dashed", 1),
        canvas.line(x, low, canvas.BLUE, "lower CDF"),
    ]
    return _over(data, name, x, strokes)


def rivals(
    name: str, x: Array, edges: Mapping[str, tuple[Array, Array]], data: Steps, best: Array
) -> ot.Graph:
    table = np.concatenate(list(edges.values()))
    strokes = [canvas.band(x, table.min(axis=0), table.max(axis=0), "#E8EFF4")]
    for (label, (low, high)), color in zip(edges.items(), itertools.cycle(canvas.COLORS[:-1])):
        strokes += [
            canvas.line(x, high, color, label, width=1.5),
            canvas.line(x, low, color, width=1.5),
        ]
    strokes += [canvas.line(x, best, canvas.GREY, "best fit", "dashed", 1)] * bool(data)
    return _over(data, name, x, strokes)


def free_box(
    name: str, x: Array, shares: Array, left: Array, right: Array, data: Steps
) -> ot.Graph:
    nudge = 1e-9 * (x[-1] - x[0]) * np.linspace(-1, 1, len(shares))  # Interpolation needs a rise.
    at = np.sort(np.r_[left + nudge, right + nudge])
    strokes = [
        canvas.band(at, np.interp(at, right + nudge, shares), np.interp(at, left + nudge, shares)),
        canvas.line(left, shares, canvas.RED, "upper CDF"),
        canvas.line(right, shares, canvas.BLUE, "lower CDF"),
    ]
    return _over(data, name, x, strokes)
