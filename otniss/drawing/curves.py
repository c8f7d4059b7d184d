"""Graphs of one quantity against another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openturns as ot

from .._compat import contour, count_along_x
from .._typing import Array
from . import canvas, legends
from .index_axis import with_index_axis


class Banded(NamedTuple):
    """A curve with its 95 % confidence limits."""

    name: str
    x: Array
    value: Array
    low: Array
    high: Array
    #: The names of the values 0, 1, ..., if x is a choice.
    labels: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        named = ", ".join(f"{i} {label}" for i, label in enumerate(self.labels))
        return f"{self.name}: {named}" if named else self.name

    def pieces(self, rows: Array | slice = slice(None)) -> list[Banded]:
        """The curve; or for a choice, a short level stretch at each value."""
        table = np.array([self.x, self.value, self.low, self.high])[:, rows]
        if not self.labels:
            return [Banded(self.name, *table)] * (table.shape[1] > 1)
        return [
            Banded(self.name, x + np.array([-0.3, 0.3]), *np.c_[band, band]) for x, *band in table.T
        ]

    @property
    def ends(self) -> Array:
        return self.x[[0, -1]] + np.array([-0.5, 0.5]) * bool(self.labels)


def _axes(curve: Banded, y: str, log: bool) -> ot.Graph:
    graph = canvas.graph("", curve.title, y, log_y=log)
    if curve.labels:
        count_along_x(graph)
    return graph


def _padded(bottom: float, top: float, log: bool) -> list[float]:
    margin = 0.04 * (top - bottom) or 1.0
    return [bottom / 1.3, top * 1.3] if log else [bottom - margin, top + margin]


def panels(
    curves: Sequence[Banded], title: str, y: str, references: Sequence[float | None] = ()
) -> ot.GridLayout:
    """One panel for each curve, on a shared vertical scale so that they compare. Ratios have
    `references`: the x at which each is 1, if there is one."""
    log = bool(references) and canvas.spans_decades(np.concatenate([c.value for c in curves]))
    bottom, top = min(c.low.min() for c in curves), max(c.high.max() for c in curves)
    if log:
        bottom = max(bottom, min(c.value.min() for c in curves) / 10)
    ends = _padded(*((min(bottom, 1), max(top, 1)) if references else (bottom, top)), log)
    graphs = [_axes(curve, y, log) for curve in curves]
    for curve, graph in zip(curves, graphs):
        for piece in curve.pieces():
            graph.add(canvas.band(piece.x, np.maximum(piece.low, bottom), piece.high))
            graph.add(canvas.line(piece.x, piece.value))
    for curve, graph, x in zip(curves, graphs, references):
        legend = "reference" * (x is None)
        graph.add(canvas.line(curve.ends, [1, 1], canvas.GREY, legend, "dashed", 1))
        if x is not None:
            graph.add(canvas.dots([x], [1], canvas.RED, "reference" * (graph is graphs[0])))
    boxes = [np.c_[curve.ends, ends] for curve in curves]
    return canvas.layout(_level(graphs, boxes), f"{title}, with 95 % bands")


def _level(graphs: list[ot.Graph], boxes: list[Array]) -> list[ot.Graph]:
    """All get the room that a legend needs in any."""
    tops = [
        legends.placed(*pair).getBoundingBox().getUpperBound()[1] for pair in zip(graphs, boxes)
    ]
    for graph, box in zip(graphs, boxes):
        graph.setBoundingBox(ot.Interval(box[0].tolist(), [box[1, 0], max(tops)]))
    return graphs


def bounded(
    y: str, pairs: Sequence[Sequence[Banded]], target: float | None = None, probability: bool = True
) -> list[ot.Graph]:
    """A graph for each lower and upper bound, on one scale, with a legend in the first. That of a
    probability over decades is logarithmic, and a curve ends where it is zero."""
    values = np.concatenate([curve.value for pair in pairs for curve in pair])
    log = probability and values.min() >= 0 < values.max() and (target is None or target > 0)
    shown = np.r_[values[values > 0], target or []]
    log = log and (shown.max() > 10 * shown.min() or not any(pair[0].value.any() for pair in pairs))
    floor = values[values > 0].min() / 3 if log else -np.inf
    styles = (canvas.BLUE, canvas.PALE, "lower bound"), (canvas.RED, "#F6D3B8", "upper bound")
    graphs: list[ot.Graph] = []
    drawn = [np.array([] if target is None else [target])]
    for pair in pairs:
        graph, first = _axes(pair[0], y, log), not graphs
        lines: list[ot.Drawable] = []
        for curve, (color, pale, legend) in zip(pair, styles):
            for i, piece in enumerate(curve.pieces(curve.value > floor)):
                drawn += [low := np.maximum(piece.low, floor), piece.high]
                graph.add(canvas.band(piece.x, low, piece.high, pale))
                lines.insert(
                    0, canvas.line(piece.x, piece.value, color, legend * (first and not i))
                )
        if target is not None:
            lines.append(
                canvas.line(pair[0].ends, [target] * 2, canvas.GREY, "target" * first, "dashed")
            )
        for line in lines:
            graph.add(line)
        graphs.append(graph)
    heights = np.concatenate([*drawn, values[values > floor]])
    ends = _padded(heights.min(), heights.max(), log)
    if log:  # With only one power of ten in sight, Matplotlib adds labels that are too wide.
        ends[0] = min(ends[0], 0.095 * 10 ** np.floor(np.log10(ends[1])))
    spans = [np.concatenate([curve.x for curve in pair] + [pair[1].ends]) for pair in pairs]
    boxes = [np.c_[[x.min(), x.max() + (np.ptp(x) == 0)], ends] for x in spans]
    if probability:
        boxes = [with_index_axis(graph, box, 1, log) for graph, box in zip(graphs, boxes)]
    return _level(graphs, boxes)


def _round_levels(low: float, high: float) -> list[float]:
    """About ten round values between two others: by 1, 2, 5 if those span decades."""
    if canvas.spans_decades([low, high]):
        first, last = np.floor(np.log10([low, high]))
        decades = 10 ** np.arange(first, last + 1, 1 + (last - first) // 12)
        levels = np.outer(decades, [1, 2, 5] if last - first < 5 else [1]).ravel()
    else:
        steps = 10 ** np.floor(np.log10((high - low) / 12)) * np.array([1, 2, 5, 10])
        step = steps[(high - low) / steps <= 12.001][0]
        levels = step * np.arange(np.floor(low / step), high / step + 1)
    return levels[(low < levels) & (levels < high)].tolist() or [(low + high) / 2]


def contours(
    title: str,
    names: Sequence[str],
    axes: Sequence[Array],
    values: Array,
    reference: Array | None = None,
) -> ot.Graph:
    """`values[i, j]` belongs to `axes[0][i]` and `axes[1][j]`."""
    low, high = values.min(), values.max()
    graph = canvas.graph(title, names[0], names[1])
    if high > low:
        graph.add(level_lines(axes, values, _round_levels(low, high), canvas.BLUE))
    else:
        x, y = ([axis.mean()] for axis in axes)
        graph.add(canvas.labels(x, y, [f"{low:.3g} everywhere"], "top", 1.0))
    if reference is not None:
        graph.add(canvas.dots(reference[:1], reference[1:], canvas.RED, "reference"))
    return legends.placed(graph, np.transpose([axis[[0, -1]] for axis in axes]))


def level_lines(
    axes: Sequence[Array], values: Array, levels: list[float], color: str
) -> ot.Contour:
    x, y = (ot.Sample(axis[:, None]) for axis in axes)
    drawable = contour(x, y, ot.Sample(values.T.reshape(-1, 1)), levels)
    drawable.setColor(color)
    return drawable


def _from_zero_to_one(graph: ot.Graph, x: Array, probability: bool) -> ot.Graph:
    log = canvas.spans_decades(x)
    box = np.c_[_padded(x.min(), x.max(), log), [-0.04, 1.04]]
    return legends.placed(graph, with_index_axis(graph, box, 0, log) if probability else box)


def membership(name: str, probability: bool, alphas: Array, low: Array, high: Array) -> ot.Graph:
    x = np.r_[low, high[::-1]]
    graph = canvas.graph(f"Fuzzy {name}", name, "membership", log_x=canvas.spans_decades(x))
    graph.add(canvas.line(x, np.r_[alphas, alphas[::-1]]))
    return _from_zero_to_one(graph, x, probability)


def belief_plausibility(
    name: str, probability: bool, low: Array, high: Array, masses: Array
) -> ot.Graph:
    log = canvas.spans_decades(np.r_[low, high])
    graph = canvas.graph(f"Evidence that {name} <= limit", "limit", "mass", log_x=log)
    for ends, color, legend in ((low, canvas.RED, "plausibility"), (high, canvas.BLUE, "belief")):
        order = np.argsort(ends)
        x = np.r_[low.min(), np.repeat(ends[order], 2), high.max()]
        graph.add(canvas.line(x, np.repeat(np.r_[0, np.cumsum(masses[order])], 2), color, legend))
    return _from_zero_to_one(graph, np.r_[low, high], probability)
