"""Graphs of one quantity against another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openturns as ot

from .._compat import contour
from .._typing import Array
from . import canvas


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
            Banded(self.name, x + np.array([-0.3, 0.3]), *np.c_[own, own]) for x, *own in table.T
        ]

    @property
    def ends(self) -> Array:
        return self.x[[0, -1]] + np.array([-0.5, 0.5]) * bool(self.labels)


def panels(
    curves: Sequence[Banded], title: str, y: str, allow_log: bool = False, x: str | None = None
) -> ot.GridLayout:
    """One panel for each curve, on a shared vertical scale so that they compare."""
    log = allow_log and canvas.spans_decades(np.concatenate([c.value for c in curves]))
    bottom, top = min(c.low.min() for c in curves), max(c.high.max() for c in curves)
    if log:
        bottom = max(bottom, min(c.value.min() for c in curves) / 10)
    margin = 0.04 * (top - bottom) or 1.0
    ends = (bottom / 1.3, top * 1.3) if log else (bottom - margin, top + margin)
    graphs = []
    for curve in curves:
        graph = canvas.graph("", x or curve.title, y, log_y=log)
        for own in curve.pieces():
            graph.add(canvas.band(own.x, np.maximum(own.low, bottom), own.high))
            graph.add(canvas.line(own.x, own.value))
        graph.setBoundingBox(ot.Interval(*np.c_[curve.ends, ends].tolist()))
        graphs.append(graph)
    return canvas.layout(graphs, f"{title}, with 95 % bands")


def bounded(title: str, y: str, pair: Sequence[Banded], target: float | None = None) -> ot.Graph:
    """A lower and an upper bound. On a logarithmic axis, a curve ends where it is zero."""
    values = np.concatenate([curve.value for curve in pair])
    log = values.min() >= 0 and canvas.spans_decades(values[values > 0])
    side = "bottomleft" if pair[1].value[0] > 0.9 * pair[1].value.max() else "topleft"
    graph = canvas.graph(title, pair[0].title, y, side, log_y=log)
    floor = values[values > 0].min() / 3 if log else -np.inf
    lines: list[ot.Drawable] = []
    styles = (canvas.BLUE, canvas.PALE, "lower bound"), (canvas.RED, "#F6D3B8", "upper bound")
    for curve, (color, pale, legend) in zip(pair, styles):
        for i, own in enumerate(curve.pieces(curve.value > floor)):
            graph.add(canvas.band(own.x, np.maximum(own.low, floor), own.high, pale))
            lines.insert(0, canvas.line(own.x, own.value, color, "" if i else legend))
    if target is not None:
        lines.append(canvas.line(pair[0].ends, [target] * 2, canvas.GREY, "target", "dashed"))
    for line in lines:
        graph.add(line)
    return graph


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


def contours(title: str, names: Sequence[str], axes: Sequence[Array], values: Array) -> ot.Graph:
    """`values[i, j]` belongs to `axes[0][i]` and `axes[1][j]`."""
    low, high = values.min(), values.max()
    graph = canvas.graph(title, names[0], names[1])
    if high > low:
        graph.add(level_lines(axes, values, _round_levels(low, high), canvas.BLUE))
    else:
        x, y = ([axis.mean()] for axis in axes)
        graph.add(canvas.labels(x, y, [f"{low:.3g} everywhere"], "top", 1.0))
    graph.setBoundingBox(ot.Interval([axis[0] for axis in axes], [axis[-1] for axis in axes]))
    return graph


def level_lines(
    axes: Sequence[Array], values: Array, levels: list[float], color: str
) -> ot.Contour:
    x, y = (ot.Sample(axis[:, None]) for axis in axes)
    drawable = contour(x, y, ot.Sample(values.T.reshape(-1, 1)), levels)
    drawable.setColor(color)
    return drawable


def membership(name: str, alphas: Array, low: Array, high: Array) -> ot.Graph:
    x = np.r_[low, high[::-1]]
    graph = canvas.graph(f"Fuzzy {name}", name, "membership", log_x=canvas.spans_decades(x))
    graph.add(canvas.line(x, np.r_[alphas, alphas[::-1]]))
    return graph


def belief_plausibility(name: str, low: Array, high: Array, masses: Array) -> ot.Graph:
    log = canvas.spans_decades(np.r_[low, high])
    graph = canvas.graph(f"Evidence that {name} <= limit", "limit", "mass", "topleft", log_x=log)
    for ends, color, legend in ((low, canvas.RED, "plausibility"), (high, canvas.BLUE, "belief")):
        order = np.argsort(ends)
        x = np.r_[low.min(), np.repeat(ends[order], 2), high.max()]
        graph.add(canvas.line(x, np.repeat(np.r_[0, np.cumsum(masses[order])], 2), color, legend))
    return graph
