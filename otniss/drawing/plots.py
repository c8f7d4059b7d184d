"""Every graph, from plain numbers."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Optional

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._compat import contour, count_along_x
from . import canvas
from .canvas import LETTER, height_of, placed, with_index_axis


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
    tops = [placed(*pair).getBoundingBox().getUpperBound()[1] for pair in zip(graphs, boxes)]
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
    return placed(graph, np.transpose([axis[[0, -1]] for axis in axes]))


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
    return placed(graph, with_index_axis(graph, box, 0, log) if probability else box)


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
    return placed(graph)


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
    return placed(graph)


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
    return placed(graph, np.array([[x[0] - pad, -0.03], [x[-1] + pad, 1.03]]))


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
    widths = LETTER * np.array([len(n) + _CAPITALS * sum(map(str.isupper, n)) for n in shown])
    size = min(1.0, 20 / max(len(shown), 1), _WIDEST / widths.max(initial=0.01))
    reach = (ends / (0.96 - size * widths)).max(initial=0) or 1.0
    graph.add(canvas.labels(ends + 0.015 * reach, heights, shown, "right", size))
    bottom = 0.6 - (len(shown) + 0.2) / (1 - height_of(len(series)))
    graph.setBoundingBox(ot.Interval([0, bottom], [reach, 0.6]))
    graph.setGrid(False)
    graph.setTickLocation(ot.GraphImplementation.TICKX)
    return graph
