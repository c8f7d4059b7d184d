"""Graphs of what an algorithm did."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import openturns as ot

from .._typing import Array
from . import canvas
from .curves import level_lines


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
    graph = canvas.graph("Lines and their roots", names[0], names[1], "topleft")
    for index, path in enumerate(paths):
        graph.add(
            canvas.line(path[:, 0], path[:, 1], canvas.GREY, "" if index else "lines", width=0.6)
        )
    if len(roots):
        graph.add(canvas.dots(roots[:, 0], roots[:, 1], canvas.RED, "roots", "bullet"))
    return graph


def training(
    names: Sequence[str], axes: Sequence[Array], margins: Array, points: Array, failed: Array
) -> ot.Graph:
    graph = canvas.graph("Model calls and the learned boundary", names[0], names[1], "bottomleft")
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
    return graph


def convergence(calls: Array, lower: Array, upper: Array) -> ot.Graph:
    graph = canvas.graph(
        "Bounds as the surrogate learns", "model calls", "Pf", "bottomright", log_y=True
    )
    for values, color, legend in (
        (upper, canvas.RED, "upper bound"),
        (lower, canvas.BLUE, "lower bound"),
    ):
        # An early surrogate can be wrong by hundreds of decades, which would flatten the rest.
        shown = values > 1e-8 * values[-1]
        if shown.any():
            graph.add(canvas.line(calls[shown], values[shown], color, legend))
            graph.add(canvas.dots(calls[shown], values[shown], color))
    return graph
