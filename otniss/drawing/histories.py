"""Graphs of what an algorithm did."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from .._typing import Array
from . import canvas, legends
from .curves import Banded, bounded, level_lines


def levels(output: str, thresholds: Array, probabilities: Array, variations: Array) -> ot.Graph:
    title = "Levels of the subset simulation, with 95 % intervals"
    graph = canvas.graph(title, f"threshold of {output}", "probability of passing it", log_y=True)
    seen = (probabilities > 0) & (abs(thresholds) < 1e299)
    x, y, factor = thresholds[seen], probabilities[seen], np.exp(1.96 * variations[seen])
    if seen.any():
        graph.add(canvas.line(x, y, canvas.GREY, style="dashed", width=1))
        for position, value, spread in zip(x, y, factor):
            graph.add(canvas.line([position] * 2, [value / spread, min(value * spread, 1)]))
        graph.add(canvas.dots(x, y))
    return graph


def lines(names: Sequence[str], paths: Array, roots: Array) -> ot.Graph:
    """`paths` is (lines, points, 2)."""
    graph = canvas.graph("Lines and their roots", names[0], names[1])
    for index, path in enumerate(paths):
        graph.add(
            canvas.line(path[:, 0], path[:, 1], canvas.GREY, "" if index else "lines", width=0.6)
        )
    if len(roots):
        graph.add(canvas.dots(roots[:, 0], roots[:, 1], canvas.RED, "roots", "bullet"))
    return legends.placed(graph)


def training(
    names: Sequence[str], axes: Sequence[Array], margins: Array, points: Array, failed: Array
) -> ot.Graph:
    graph = canvas.graph("Model calls and the learned boundary", names[0], names[1])
    if margins.min() < 0 < margins.max():
        boundary = level_lines(axes, margins, [0.0], "#000000")
        boundary.setDrawLabels(False)
        graph.add(boundary)
    kinds = (
        (~failed, canvas.BLUE, "safe", "fcircle"),
        (failed, canvas.RED, "failed", "ftriangleup"),
    )
    for rows, color, legend, style in kinds:
        if rows.any():
            graph.add(canvas.dots(points[rows, 0], points[rows, 1], color, legend, style))
    return legends.placed(graph)


def convergence(calls: Array, lower: Array, upper: Array, *reaches: Array) -> ot.Graph:
    """`reaches` are the half-widths of each bound's band, in its logarithm."""
    pair = []
    for values, reach in zip((lower, upper), reaches or (0 * calls, 0 * calls)):
        # An early surrogate can be wrong by hundreds of decades, which would flatten the rest.
        rows, factor = values > 1e-4 * values[-1:].sum(), np.exp(np.minimum(reach, 5))
        ends = values / factor, np.minimum(values * factor, 1)
        pair.append(Banded("model calls", *(column[rows] for column in (calls, values, *ends))))
    if not len(pair[1].x):
        raise ValueError("the surrogate saw no failure, so its bounds have no history")
    return canvas.titled(
        bounded("Pf", [pair])[0], "Bounds as the surrogate learns, with 95 % bands"
    )


def left_out(processes: Sequence[tuple[Mapping[str, Any], Array]]) -> ot.GridLayout:
    """Each table has the rows (output, prediction, one limit, the other)."""
    graphs = []
    for facts, table in processes:
        name, ends = facts["output"], [table[:, :2].min(), table[:, :2].max()]
        graph = canvas.graph(
            f"Q2 = {facts['score']:.4f}", f"{name} of the model", "predicted from the other calls"
        )
        graph.add(canvas.line(ends, ends, canvas.GREY, style="dashed", width=1))
        for value, _, *limits in table:
            graph.add(canvas.line([value] * 2, limits, canvas.COLORS[5], width=1))
        graph.add(canvas.dots(table[:, 0], table[:, 1], style="bullet"))
        low, high = ends + 0.08 * (ends[1] - ends[0]) * np.array([-1, 1])
        graph.setBoundingBox(ot.Interval([low] * 2, [high] * 2))
        graphs.append(graph)
    return canvas.layout(graphs, "Leave-one-out check, with 95 % intervals")
