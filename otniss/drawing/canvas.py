"""The parts of a graph: OpenTURNS drawables, the legend's place, and an axis for β.

OpenTURNS neither keeps a legend off the curves nor has a second axis, so both are done here.
A `box` is an array of two rows: the lower and the upper ends of the x and the y axis.
"""

from __future__ import annotations

import math
from typing import Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._arrays import Array, Values

# Okabe and Ito's colours, which stay distinct with colour blindness and in grey.
BLUE = "#0072B2"
RED = "#D55E00"
SKY_BLUE = "#56B4E9"
BLACK = "#000000"
COLORS = [BLUE, RED, "#009E73", "#CC79A7", "#E69F00", SKY_BLUE]
PALE_BLUE = "#C6DDEC"
PALE_RED = "#F6D3B8"
GREY = "#888888"

# Lengths below are fractions of the axes of a default Matplotlib figure.
#: Average width of a letter.
LETTER_WIDTH = 0.0175
#: Width of a legend without its text.
_LEGEND_KEY_WIDTH = 0.14
#: Length of a tick on the axis of β.
_TICK_LENGTH = 0.012
#: Room for the labels of β, if they run along x and along y.
_LABEL_ROOM = (0.1, 0.2)
#: Least distance between two labels of β, along x and along y.
_LABEL_SPACING = (0.19, 0.09)

#: The steps between ticks of β to choose from.
_TICK_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
#: The places of a legend, in order of preference.
_CORNERS = {"topright": (1, 1), "topleft": (0, 1), "bottomleft": (0, 0), "bottomright": (1, 0)}


# Graphs and drawables


def literal(text: str) -> str:
    """Keep a name as text: Matplotlib reads what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def graph(
    title: str, x: str, y: str, legend: str = "", log_x: bool = False, log_y: bool = False
) -> ot.Graph:
    """An empty graph. `x` and `y` name the axes, and `legend` is the legend's corner."""
    empty = ot.Graph(literal(title))
    empty.setXTitle(literal(x))
    empty.setYTitle(literal(y))
    empty.setAxes(True)
    empty.setGrid(True)
    empty.setGridColor("#E4E4E4")
    empty.setLegendPosition(legend)
    scales = ot.GraphImplementation
    if log_x:
        empty.setLogScale(scales.LOGXY if log_y else scales.LOGX)
    elif log_y:
        empty.setLogScale(scales.LOGY)
    return empty


def layout(graphs: list[ot.Graph], title: str) -> ot.GridLayout:
    """A grid of up to three columns."""
    columns = 2 if len(graphs) == 4 else min(3, len(graphs))
    grid = ot.GridLayout(math.ceil(len(graphs) / columns), columns)
    for position, panel in enumerate(graphs):
        grid.setGraph(*divmod(position, columns), panel)
    grid.setTitle(literal(title))
    return grid


def spans_decades(values: Values) -> bool:
    """Whether the values are better shown on a logarithmic axis."""
    values = np.asarray(values)
    return bool(values.size and values.min() > 0 and values.max() > 20 * values.min())


def _xy(x: Values, y: Values) -> ot.Sample:
    return ot.Sample(np.column_stack([x, y]).astype(float))


def _styled(drawable: ot.Drawable, color: str, legend: str) -> ot.Drawable:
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
    return _styled(curve, color, legend)


def dots(
    x: Values, y: Values, color: str = BLUE, legend: str = "", style: str = "fcircle"
) -> ot.Drawable:
    cloud = ot.Cloud(_xy(x, y))
    cloud.setPointStyle(style)
    return _styled(cloud, color, legend)


def band(
    x: Array, low: Array, high: Array, color: str = PALE_BLUE, legend: str = ""
) -> ot.Drawable:
    polygon = ot.Polygon(_xy(np.r_[x, x[::-1]], np.r_[low, high[::-1]]))
    polygon.setEdgeColor(color)
    return _styled(polygon, color, legend)


def labels(x: Values, y: Values, texts: list[str], side: str, size: float) -> ot.Drawable:
    text = ot.Text(_xy(x, y), [literal(text) for text in texts], side)
    text.setTextSize(size)
    return _styled(text, BLACK, "")


# The legend


def legend_height(entries: int) -> float:
    """As a fraction of the axes: a row for each entry, and as much again for the frame."""
    return 0.06 + 0.06 * entries


def _as_plotted(points: Array, is_log: Array) -> Array:
    return np.where(is_log, np.log10(np.maximum(points, 1e-300)), points)


def _contour_points(contour: ot.Drawable) -> Array:
    """The grid points next to which a level is crossed."""
    x, y = np.ravel(contour.getX()), np.ravel(contour.getY())
    values = np.array(contour.getData()).reshape(len(y), len(x))
    bands = np.searchsorted(list(contour.getLevels()), values)
    rows, columns = np.nonzero((np.diff(bands, axis=0)[:, 1:] != 0) | (np.diff(bands)[1:] != 0))
    return np.c_[x[columns], y[rows]]


def _covered_points(drawable: ot.Drawable, is_log: Array) -> Array:
    """Points spread over everything that a drawable paints, in plotted coordinates."""
    kind = drawable.getImplementation().getClassName()
    points = _contour_points(drawable) if kind == "Contour" else np.array(drawable.getData())
    points = _as_plotted(points, is_log)
    if kind not in ("Curve", "Polygon") or len(points) < 2:
        return points
    segments = [(points[:-1], points[1:])]
    if kind == "Polygon":
        # A band's outline goes out along one edge and back along the other, so these cross it.
        segments.append((points, points[::-1]))
    steps = np.linspace(0, 1, 25)[:, None, None]
    return np.vstack([(start + steps * (end - start)).reshape(-1, 2) for start, end in segments])


def _legend_corner(covered: Array, size: Array) -> tuple[str, float | None]:
    """The corner for a legend of this size, given the covered points as fractions of the axes.

    If no corner is empty, it also returns the height up to which the best one is covered.
    """
    for name, corner in _CORNERS.items():
        if not (abs(covered - corner) < size).all(axis=1).any():
            return name, None
    heights = {
        name: covered[abs(covered[:, 0] - x) < size[0], 1].max()
        for name, (x, y) in _CORNERS.items()
        if y == 1
    }
    name = min(heights, key=lambda name: heights[name])
    return name, min(heights[name], 1)


def place_legend(graph: ot.Graph, box: Array | None = None) -> ot.Graph:
    """Set the axes' ends, and put the legend in an empty corner or in room added at the top."""
    scales = ot.GraphImplementation
    is_log = np.array(
        [graph.getLogScale() in (s, scales.LOGXY) for s in (scales.LOGX, scales.LOGY)]
    )
    drawables = list(graph.getDrawables())
    covered = np.vstack([np.empty((0, 2)), *(_covered_points(d, is_log) for d in drawables)])
    if not len(covered):
        return graph
    if box is None:
        low, high = covered.min(axis=0), covered.max(axis=0)
        margin = 0.05 * np.where(high > low, high - low, np.where(low != 0, abs(low), 1))
        low, high = low - margin, high + margin
    else:
        low, high = _as_plotted(box, is_log)
    if legends := [drawable.getLegend() for drawable in drawables if drawable.getLegend()]:
        width = _LEGEND_KEY_WIDTH + LETTER_WIDTH * max(map(len, legends))
        size = np.minimum([width, legend_height(len(legends))], 0.7)
        corner, covered_height = _legend_corner((covered - low) / (high - low), size)
        if covered_height is not None:
            high[1] = low[1] + (high[1] - low[1]) * covered_height / (1 - size[1])
        graph.setLegendPosition(corner)
    ends = np.array([low, high])
    ends[:, is_log] = 10 ** ends[:, is_log]
    graph.setBoundingBox(ot.Interval(*ends.tolist()))
    return graph


# The axis of the reliability index


def _beta_ticks(low: float, high: float, log: bool, spacing: float) -> Array:
    """Round reliability indices between two probabilities, whose labels do not touch."""
    scale: Callable = np.log if log else np.asarray
    length = scale(high) - scale(low)
    least, most = -ndtri(np.clip([high, low], 1e-300 if log else 1e-3 * abs(high), 1 - 1e-9))
    if log and most > 1:
        least = max(least, 0)  # Negative indices would crowd together on this scale.
    step = next((step for step in _TICK_STEPS if most - least <= step / spacing), _TICK_STEPS[-1])
    ticks: list[float] = []
    for beta in step * np.arange(np.ceil(least / step), most / step):
        gap = scale(ndtr(-ticks[-1])) - scale(ndtr(-beta)) if ticks else np.inf
        if gap >= 0.8 * spacing * length:
            ticks.append(beta)
    positions = (scale(ndtr(-np.array(ticks))) - scale(low)) / length
    away_from_the_ends = abs(positions - 0.5) < 0.5 - spacing / 4
    return np.array(ticks)[away_from_the_ends]


def add_beta_axis(graph: ot.Graph, box: Array, along: int, log: bool) -> Array:
    """Draw an axis of β opposite that of the probability, which is x (0) or y (1).

    Returns the box, widened to hold the labels.
    """
    betas = _beta_ticks(box[0, along], box[1, along], log, _LABEL_SPACING[along])
    if not len(betas):
        return box

    def xy(probabilities: Array, offsets: Array) -> tuple[Array, Array]:
        return (probabilities, offsets) if along == 0 else (offsets, probabilities)

    across = 1 - along
    edge = box[1, across]
    span = edge - box[0, across]
    tip = edge + _TICK_LENGTH * span
    places = ndtr(-betas)
    # One line runs along the edge, and goes out and back at each tick.
    path = np.r_[box[1, along], np.repeat(places, 3), box[0, along]]
    offsets = np.r_[edge, np.tile([edge, tip, edge], len(places)), edge]
    graph.add(line(*xy(path, offsets), BLACK, width=0.8))
    anchors = xy(places, np.full(len(places), tip + _TICK_LENGTH * span / 2))
    texts = [f"β = {round(beta, 3) + 0.0:g}" for beta in betas]  # Adding 0.0 turns -0 into 0.
    graph.add(labels(*anchors, texts, "right" if along else "top", 0.9))
    wider = box.copy()
    wider[1, across] += _LABEL_ROOM[along] * span
    return wider
