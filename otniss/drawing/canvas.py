"""The few strokes from which every graph is made."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .._typing import Array, Values

#: Told apart with the common kinds of colour blindness, and in grey.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
BLUE, RED = COLORS[:2]
PALE, GREY = "#C6DDEC", "#888888"


def literal(text: str) -> str:
    """Keep a name as text: Matplotlib reads what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def graph(
    title: str, x: str, y: str, legend: str = "", log_x: bool = False, log_y: bool = False
) -> ot.Graph:
    made = ot.Graph(literal(title))
    made.setXTitle(literal(x))
    made.setYTitle(literal(y))
    made.setAxes(True)
    made.setGrid(True)
    made.setGridColor("#E4E4E4")
    made.setLegendPosition(legend)
    kinds = ot.GraphImplementation
    made.setLogScale([[kinds.NONE, kinds.LOGY], [kinds.LOGX, kinds.LOGXY]][int(log_x)][int(log_y)])
    return made


def titled(made: ot.Graph, title: str) -> ot.Graph:
    made.setTitle(literal(title))
    return made


def spans_decades(values: Values) -> bool:
    values = np.asarray(values)
    return bool(values.size and values.min() > 0 and values.max() > 20 * values.min())


def _xy(x: Values, y: Values) -> ot.Sample:
    return ot.Sample(np.column_stack([x, y]).astype(float))


def _named(drawable: ot.Drawable, color: str, legend: str) -> ot.Drawable:
    drawable.setColor(color)
    # Matplotlib hides a legend that starts with an underscore.
    drawable.setLegend(literal(f" {legend}" if legend.startswith("_") else legend))
    return drawable


def line(
    x: Values,
    y: Values,
    color: str = BLUE,
    legend: str = "",
    style: str = "solid",
    width: float = 2,
) -> ot.Drawable:
    curve = ot.Curve(_xy(x, y))
    curve.setLineStyle(style)
    curve.setLineWidth(width)
    return _named(curve, color, legend)


def dots(
    x: Values, y: Values, color: str = BLUE, legend: str = "", style: str = "fcircle"
) -> ot.Drawable:
    cloud = ot.Cloud(_xy(x, y))
    cloud.setPointStyle(style)
    return _named(cloud, color, legend)


def band(x: Array, low: Array, high: Array, color: str = PALE, legend: str = "") -> ot.Drawable:
    polygon = ot.Polygon(_xy(np.r_[x, x[::-1]], np.r_[low, high[::-1]]))
    polygon.setEdgeColor(color)
    return _named(polygon, color, legend)


def labels(x: Values, y: Values, texts: list[str], side: str, size: float) -> ot.Drawable:
    text = ot.Text(_xy(x, y), [literal(t) for t in texts], side)
    text.setTextSize(size)
    return _named(text, "#000000", "")


def layout(graphs: list[ot.Graph], title: str, columns: int = 3) -> ot.GridLayout:
    columns = 2 if len(graphs) == 4 else min(columns, len(graphs))
    grid = ot.GridLayout(-(-len(graphs) // columns), columns)
    for position, each in enumerate(graphs):
        grid.setGraph(position // columns, position % columns, each)
    grid.setTitle(literal(title))
    return grid
