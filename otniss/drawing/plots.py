"""Every graph of the package, built from plain arrays."""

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
from .canvas import BLACK, BLUE, GREY, RED, add_beta_axis, place_legend

#: The most bars in a ranking.
_MAX_BARS = 30
#: The fraction of the axes that the longest name in a ranking may take.
_MAX_NAME_WIDTH = 0.7
#: How much wider than an average letter a capital is.
_EXTRA_CAPITAL_WIDTH = 0.45

#: An empirical CDF: the sorted data, and the CDF before the first value and after each.
Steps = Optional[tuple[Array, Array]]


# Curves with confidence bands


class Banded(NamedTuple):
    """A curve with its 95 % confidence limits."""

    name: str
    x: Array
    value: Array
    low: Array
    high: Array
    #: The names of the values 0, 1, ..., if x is a choice among families.
    labels: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        named = ", ".join(f"{i} {label}" for i, label in enumerate(self.labels))
        return f"{self.name}: {named}" if named else self.name

    @property
    def ends(self) -> Array:
        """The ends of its x axis."""
        margin = 0.5 if self.labels else 0.0
        return self.x[[0, -1]] + [-margin, margin]

    def pieces(self, rows: Array | slice = slice(None)) -> list[Banded]:
        """What to draw of these rows: one curve, or for a choice a short level line at each."""
        table = np.array([self.x, self.value, self.low, self.high])[:, rows]
        if self.labels:
            reach = np.array([-0.3, 0.3])
            return [Banded(self.name, x + reach, *np.c_[band, band]) for x, *band in table.T]
        return [Banded(self.name, *table)] if table.shape[1] > 1 else []


def _axes(curve: Banded, y: str, log: bool) -> ot.Graph:
    graph = canvas.graph("", curve.title, y, log_y=log)
    if curve.labels:
        count_along_x(graph)
    return graph


def _padded(bottom: float, top: float, log: bool) -> list[float]:
    margin = 0.04 * (top - bottom) or 1.0
    return [bottom / 1.3, top * 1.3] if log else [bottom - margin, top + margin]


def _share_y_axis(graphs: list[ot.Graph], boxes: list[Array]) -> list[ot.Graph]:
    """Place the legends, and give every graph the room that one needs at the top."""
    for graph, box in zip(graphs, boxes):
        place_legend(graph, box)
    top = max(graph.getBoundingBox().getUpperBound()[1] for graph in graphs)
    for graph, box in zip(graphs, boxes):
        graph.setBoundingBox(ot.Interval(box[0].tolist(), [box[1, 0], top]))
    return graphs


def panels(
    curves: Sequence[Banded], title: str, y: str, references: Sequence[float | None] = ()
) -> ot.GridLayout:
    """A panel for each curve, all on one vertical scale.

    Ratios have `references`: for each curve the x at which it is 1, or None if there is none.
    """
    values = np.concatenate([curve.value for curve in curves])
    log = bool(references) and canvas.spans_decades(values)
    bottom = min(curve.low.min() for curve in curves)
    top = max(curve.high.max() for curve in curves)
    if log:
        bottom = max(bottom, values.min() / 10)
    graphs = [_axes(curve, y, log) for curve in curves]
    for curve, graph in zip(curves, graphs):
        for piece in curve.pieces():
            graph.add(canvas.band(piece.x, np.maximum(piece.low, bottom), piece.high))
            graph.add(canvas.line(piece.x, piece.value))
    for curve, graph, x in zip(curves, graphs, references):
        if x is None:
            graph.add(canvas.line(curve.ends, [1, 1], GREY, "reference", "dashed", 1))
        else:
            graph.add(canvas.line(curve.ends, [1, 1], GREY, "", "dashed", 1))
            graph.add(canvas.dots([x], [1], RED, "reference" if graph is graphs[0] else ""))
    if references:
        bottom, top = min(bottom, 1), max(top, 1)
    boxes = [np.c_[curve.ends, _padded(bottom, top, log)] for curve in curves]
    return canvas.layout(_share_y_axis(graphs, boxes), f"{title}, with 95 % bands")


def _needs_log_scale(pairs: Sequence[Sequence[Banded]], target: float | None) -> bool:
    """Whether probabilities span over a decade, or have a lower bound of zero throughout."""
    values = np.concatenate([curve.value for pair in pairs for curve in pair])
    if not values.min() >= 0 < values.max() or (target is not None and target <= 0):
        return False
    shown = np.r_[values[values > 0], target or []]
    return shown.max() > 10 * shown.min() or not any(lower.value.any() for lower, _ in pairs)


def _add_bounds(
    graph: ot.Graph, pair: Sequence[Banded], target: float | None, floor: float, legend: bool
) -> None:
    """Draw the parts of a lower and an upper bound that lie above `floor`, and any target."""
    styles = [(BLUE, canvas.PALE_BLUE, "lower bound"), (RED, canvas.PALE_RED, "upper bound")]
    lines = []
    for curve, (color, pale, name) in zip(pair, styles):
        for i, piece in enumerate(curve.pieces(curve.value > floor)):
            graph.add(canvas.band(piece.x, np.maximum(piece.low, floor), piece.high, pale))
            lines.append(canvas.line(piece.x, piece.value, color, name if legend and not i else ""))
    # The lines lie over both bands, and the upper bound heads the legend.
    for line in reversed(lines):
        graph.add(line)
    if target is not None:
        name = "target" if legend else ""
        graph.add(canvas.line(pair[0].ends, [target, target], GREY, name, "dashed"))


def bound_panels(
    y: str, pairs: Sequence[Sequence[Banded]], target: float | None = None, probability: bool = True
) -> list[ot.Graph]:
    """A graph for each pair of a lower and an upper bound, on one scale.

    The first has the legend. On a logarithmic scale, a curve ends where it is zero.
    """
    curves = [curve for pair in pairs for curve in pair]
    values = np.concatenate([curve.value for curve in curves])
    log = probability and _needs_log_scale(pairs, target)
    floor = values[values > 0].min() / 3 if log else -np.inf

    shown = [values[values > floor], np.array([] if target is None else [target])]
    for curve in curves:
        for piece in curve.pieces(curve.value > floor):
            shown += [np.maximum(piece.low, floor), piece.high]
    heights = np.concatenate(shown)
    bottom, top = _padded(heights.min(), heights.max(), log)
    if log:  # With only one power of ten in sight, Matplotlib adds labels that are too wide.
        bottom = min(bottom, 0.095 * 10 ** np.floor(np.log10(top)))

    graphs: list[ot.Graph] = []
    boxes = []
    for lower, upper in pairs:
        graph = _axes(lower, y, log)
        _add_bounds(graph, (lower, upper), target, floor, legend=not graphs)
        x = np.r_[lower.x, upper.x, upper.ends]
        right = x.max() if np.ptp(x) else x.max() + 1
        box = np.array([[x.min(), bottom], [right, top]])
        boxes.append(add_beta_axis(graph, box, 1, log) if probability else box)
        graphs.append(graph)
    return _share_y_axis(graphs, boxes)


def probability_bounds(
    title: str, y: str, pair: Sequence[Banded], target: float | None = None
) -> ot.Graph:
    """One graph of the lower and the upper bound of a probability."""
    (graph,) = bound_panels(y, [pair], target)
    graph.setTitle(canvas.literal(title))
    return graph


# Contours


def _round_levels(low: float, high: float) -> list[float]:
    """About ten round values between two others: in steps of 1, 2, 5 if those span decades."""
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
        graph.add(_level_lines(axes, values, _round_levels(low, high), BLUE))
    else:
        x, y = ([axis.mean()] for axis in axes)
        graph.add(canvas.labels(x, y, [f"{low:.3g} everywhere"], "top", 1.0))
    if reference is not None:
        graph.add(canvas.dots(reference[:1], reference[1:], RED, "reference"))
    return place_legend(graph, np.transpose([axis[[0, -1]] for axis in axes]))


def _level_lines(
    axes: Sequence[Array], values: Array, levels: list[float], color: str
) -> ot.Contour:
    x, y = (ot.Sample(axis[:, None]) for axis in axes)
    drawable = contour(x, y, ot.Sample(values.T.reshape(-1, 1)), levels)
    drawable.setColor(color)
    return drawable


# Fuzzy numbers and evidence


def _from_zero_to_one(graph: ot.Graph, x: Array, probability: bool) -> ot.Graph:
    """Frame a graph whose y runs from 0 to 1. If x is a probability, it gets an axis of β."""
    log = canvas.spans_decades(x)
    box = np.c_[_padded(x.min(), x.max(), log), [-0.04, 1.04]]
    return place_legend(graph, add_beta_axis(graph, box, 0, log) if probability else box)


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
    for ends, color, legend in ((low, RED, "plausibility"), (high, BLUE, "belief")):
        order = np.argsort(ends)
        x = np.r_[low.min(), np.repeat(ends[order], 2), high.max()]
        graph.add(canvas.line(x, np.repeat(np.r_[0, np.cumsum(masses[order])], 2), color, legend))
    return _from_zero_to_one(graph, np.r_[low, high], probability)


# What an algorithm did


def levels(output: str, thresholds: Array, probabilities: Array, variations: Array) -> ot.Graph:
    title = "Levels of the subset simulation, with 95 % intervals"
    graph = canvas.graph(title, f"threshold of {output}", "probability of passing it", log_y=True)
    seen = (probabilities > 0) & (abs(thresholds) < 1e299)
    x, y = thresholds[seen], probabilities[seen]
    factors = np.exp(1.96 * variations[seen])
    if seen.any():
        graph.add(canvas.line(x, y, GREY, style="dashed", width=1))
        for position, value, factor in zip(x, y, factors):
            graph.add(canvas.line([position] * 2, [value / factor, min(value * factor, 1)]))
        graph.add(canvas.dots(x, y))
    return graph


def lines(names: Sequence[str], paths: Array, roots: Array) -> ot.Graph:
    """The lines of line sampling. `paths` has the shape (lines, points, 2)."""
    graph = canvas.graph("Lines and their roots", names[0], names[1])
    for index, path in enumerate(paths):
        graph.add(canvas.line(path[:, 0], path[:, 1], GREY, "" if index else "lines", width=0.6))
    if len(roots):
        graph.add(canvas.dots(roots[:, 0], roots[:, 1], RED, "roots", "bullet"))
    return place_legend(graph)


def training(
    names: Sequence[str], axes: Sequence[Array], margins: Array, points: Array, failed: Array
) -> ot.Graph:
    """The training points of a surrogate, and where its `margins` on a grid cross zero."""
    graph = canvas.graph("Model calls and the learned boundary", names[0], names[1])
    if margins.min() < 0 < margins.max():
        boundary = _level_lines(axes, margins, [0.0], BLACK)
        boundary.setDrawLabels(False)
        graph.add(boundary)
    kinds = (
        (~failed, BLUE, "safe", "fcircle"),
        (failed, RED, "failed", "ftriangleup"),
    )
    for rows, color, legend, style in kinds:
        if rows.any():
            graph.add(canvas.dots(points[rows, 0], points[rows, 1], color, legend, style))
    return place_legend(graph)


def convergence(calls: Array, lower: Array, upper: Array, *half_widths: Array) -> ot.Graph:
    """Both bounds against the calls. `half_widths` are those of each one's band, in log(Pf)."""
    pair = []
    for values, half_width in zip((lower, upper), half_widths or np.zeros((2, len(calls)))):
        # An early surrogate can be wrong by hundreds of decades, which would flatten the rest.
        shown = values > 1e-4 * values[-1:].sum()
        factor = np.exp(np.minimum(half_width, 5))
        columns = calls, values, values / factor, np.minimum(values * factor, 1)
        pair.append(Banded("model calls", *(column[shown] for column in columns)))
    if not len(pair[1].x):
        raise ValueError("the surrogate saw no failure, so its bounds have no history")
    return probability_bounds("Bounds as the surrogate learns, with 95 % bands", "Pf", pair)


def leave_one_out(checks: Sequence[tuple[Mapping[str, Any], Array]]) -> ot.GridLayout:
    """A panel for each output. A row of its table is a value, its prediction, and two limits."""
    graphs = []
    for validation, table in checks:
        graph = canvas.graph(
            f"Q2 = {validation['score']:.4f}",
            f"{validation['output']} of the model",
            "predicted from the other calls",
        )
        low, high = table[:, :2].min(), table[:, :2].max()
        graph.add(canvas.line([low, high], [low, high], GREY, style="dashed", width=1))
        for value, _, *limits in table:
            graph.add(canvas.line([value, value], limits, canvas.SKY_BLUE, width=1))
        graph.add(canvas.dots(table[:, 0], table[:, 1], style="bullet"))
        margin = 0.08 * (high - low)
        graph.setBoundingBox(ot.Interval([low - margin] * 2, [high + margin] * 2))
        graphs.append(graph)
    return canvas.layout(graphs, "Leave-one-out check, with 95 % intervals")


# Probability boxes


def spanned(values: Array, start: float | None, end: float | None) -> Array:
    """A grid over the range of these values, or between the ends that the user gave."""
    low = values.min() if start is None else _checks.number(start, "xMin")
    high = values.max() if end is None else _checks.number(end, "xMax")
    if not low < high and (start, end) != (None, None):
        raise ValueError(f"the graph needs xMin < xMax, got {low:g} and {high:g}")
    pad = 0.0 if low < high else 0.1 * abs(low) or 1.0
    return np.linspace(low - pad, high + pad, 257)


def _cdf_graph(data: Steps, name: str, x: Array, drawables: list[ot.Drawable]) -> ot.Graph:
    """The drawables, with the empirical CDF of any data on top."""
    graph = canvas.graph(f"Probability box of {name}", name, "CDF")
    if data and len(data[0]):
        stairs = np.repeat(data[0], 2), np.repeat(data[1], 2)[1:-1]
        drawables = [*drawables, canvas.line(*stairs, BLACK, "data", width=1)]
    for drawable in drawables:
        graph.add(drawable)
    pad = 0.01 * (x[-1] - x[0])
    return place_legend(graph, np.array([[x[0] - pad, -0.03], [x[-1] + pad, 1.03]]))


def parametric_box(
    name: str,
    x: Array,
    low: Array,
    high: Array,
    central: Array,
    data: Steps = None,
    label: str = "centre of the box",
) -> ot.Graph:
    """The least, the greatest and the central CDF at each x."""
    drawables = [
        canvas.band(x, low, high),
        canvas.line(x, high, RED, "upper CDF"),
        canvas.line(x, central, GREY, label, "dashed", 1),
        canvas.line(x, low, BLUE, "lower CDF"),
    ]
    return _cdf_graph(data, name, x, drawables)


def rivals(
    name: str, x: Array, edges: Mapping[str, tuple[Array, Array]], data: Steps, best: Array
) -> ot.Graph:
    """The lower and the upper CDF of each rival family, and the best fit to any data."""
    table = np.concatenate(list(edges.values()))
    drawables = [canvas.band(x, table.min(axis=0), table.max(axis=0), "#E8EFF4")]
    for (label, (low, high)), color in zip(edges.items(), itertools.cycle(canvas.COLORS)):
        drawables += [
            canvas.line(x, high, color, label, width=1.5),
            canvas.line(x, low, color, width=1.5),
        ]
    if data:
        drawables.append(canvas.line(x, best, GREY, "best fit", "dashed", 1))
    return _cdf_graph(data, name, x, drawables)


def free_box(
    name: str, x: Array, levels: Array, left: Array, right: Array, data: Steps
) -> ot.Graph:
    """A free probability box, from the `left` and the `right` quantile at each level."""
    nudge = 1e-9 * (x[-1] - x[0]) * np.linspace(-1, 1, len(levels))  # np.interp needs x to rise.
    at = np.sort(np.r_[left + nudge, right + nudge])
    drawables = [
        canvas.band(at, np.interp(at, right + nudge, levels), np.interp(at, left + nudge, levels)),
        canvas.line(left, levels, RED, "upper CDF"),
        canvas.line(right, levels, BLUE, "lower CDF"),
    ]
    return _cdf_graph(data, name, x, drawables)


# Rankings


def bars(
    title: str, axis: str, names: Sequence[str], series: Mapping[str, tuple[Array, ...]]
) -> ot.Graph:
    """Horizontal bars, with the first name at the top.

    `series` maps each legend to (values,), or to (values, low, high) for error bars.
    """
    shown = list(names[:_MAX_BARS])
    if len(names) > len(shown):
        title += f" (first {len(shown)} of {len(names)})"
    graph = canvas.graph(title, axis, "", "bottomright")
    heights = -np.arange(len(shown), dtype=float)
    thickness = 0.8 / len(series)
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
                graph.add(canvas.line([end[row] for end in limits], y, BLACK, width=1))
    # Each name stands to the right of its bars, so the axis must be long enough for both.
    letters = [len(name) + _EXTRA_CAPITAL_WIDTH * sum(map(str.isupper, name)) for name in shown]
    widths = canvas.LETTER_WIDTH * np.array(letters)
    text_size = min(1.0, 20 / max(len(shown), 1), _MAX_NAME_WIDTH / widths.max(initial=0.01))
    right = (ends / (0.96 - text_size * widths)).max(initial=0) or 1.0
    graph.add(canvas.labels(ends + 0.015 * right, heights, shown, "right", text_size))
    # The legend goes below the last bar.
    bottom = 0.6 - (len(shown) + 0.2) / (1 - canvas.legend_height(len(series)))
    graph.setBoundingBox(ot.Interval([0, bottom], [right, 0.6]))
    graph.setGrid(False)
    graph.setTickLocation(ot.GraphImplementation.TICKX)
    return graph
