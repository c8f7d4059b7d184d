"""The strokes, the legend and the axes from which every graph is made."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._arrays import Array, Values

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


#: In shares of the axes of a default figure: a legend's frame and a row; its keys and a letter.
_FRAME, _ROW, _KEYS, LETTER = 0.06, 0.06, 0.14, 0.0175
_CORNERS = {"topright": (1, 1), "topleft": (0, 1), "bottomleft": (0, 0), "bottomright": (1, 0)}
_ALONG = np.linspace(0, 1, 25)[:, None, None]


def _ink(drawable: ot.Drawable, logs: Array) -> Array:
    kind, points = drawable.getImplementation().getClassName(), np.array(drawable.getData())
    if kind == "Contour":
        x, y, levels = (
            np.ravel(drawable.getX()),
            np.ravel(drawable.getY()),
            list(drawable.getLevels()),
        )
        bands = np.searchsorted(levels, points.reshape(len(y), len(x)))
        rows, columns = np.nonzero((np.diff(bands, axis=0)[:, 1:] != 0) | (np.diff(bands)[1:] != 0))
        points = np.c_[x[columns], y[rows]]
    points = np.where(logs, np.log10(np.maximum(points, 1e-300)), points)
    if kind in ("Curve", "Polygon") and len(points) > 1:
        # Across a band as well: its outline goes out along one edge, and back along the other.
        pairs = [(points[:-1], points[1:])] + [(points, points[::-1])] * (kind == "Polygon")
        return np.vstack([(a + _ALONG * (b - a)).reshape(-1, 2) for a, b in pairs])
    return points


def height_of(entries: int) -> float:
    return _FRAME + _ROW * entries


def placed(graph: ot.Graph, box: Array | None = None) -> ot.Graph:
    """In an empty corner; or else in room that is added at the top. `box` has the rows of the
    lower and the upper ends of the axes."""
    kinds, drawables = ot.GraphImplementation, list(graph.getDrawables())
    logs = np.array(
        [graph.getLogScale() in (scale, kinds.LOGXY) for scale in (kinds.LOGX, kinds.LOGY)]
    )
    ink = np.vstack([np.empty((0, 2)), *(_ink(drawable, logs) for drawable in drawables)])
    if not len(ink):
        return graph
    if box is None:
        low, high = ink.min(axis=0), ink.max(axis=0)
        margin = 0.05 * np.where(high > low, high - low, np.where(low != 0, abs(low), 1))
        low, high = low - margin, high + margin
    else:
        low, high = np.where(logs, np.log10(np.maximum(box, 1e-300)), box)
    if legends := [drawable.getLegend() for drawable in drawables if drawable.getLegend()]:
        size = np.minimum([_KEYS + LETTER * max(map(len, legends)), height_of(len(legends))], 0.7)
        shares = (ink - low) / (high - low)
        empty = [
            k
            for k, corner in _CORNERS.items()
            if not (abs(shares - corner) < size).all(axis=1).any()
        ]
        tops = {
            k: shares[abs(shares[:, 0] - x) < size[0], 1] for k, (x, y) in _CORNERS.items() if y
        }
        corner = empty[0] if empty else min(tops, key=lambda k: tops[k].max())
        if not empty:
            high[1] = low[1] + (high - low)[1] * min(tops[corner].max(), 1) / (1 - size[1])
        graph.setLegendPosition(corner)
    ends = np.array([low, high])
    graph.setBoundingBox(ot.Interval(*np.where(logs, 10 ** (ends * logs), ends).tolist()))
    return graph


#: In shares of the frame: the room for the labels beside an x and a y axis; the length of a tick;
#: and the least distance between two labels along each.
_ROOM, _TICK, _APART = (0.1, 0.2), 0.012, (0.19, 0.09)
_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)


def _ticks(low: float, high: float, log: bool, apart: float) -> Array:
    """Round indices between two probabilities, whose labels do not touch."""
    scale = np.log if log else np.asarray
    least, most = -ndtri(np.clip([high, low], 1e-300 if log else 1e-3 * abs(high), 1 - 1e-9))
    least = max(least, 0) if log and most > 1 else least  # There, the negative ones crowd.
    step = next((step for step in _STEPS if most - least <= step / apart), _STEPS[-1])
    kept: list[float] = []
    for index in step * np.arange(np.ceil(least / step), most / step):
        gap = scale(ndtr(-kept[-1])) - scale(ndtr(-index)) if kept else np.inf
        kept += [index] * bool(gap >= 0.8 * apart * (scale(high) - scale(low)))
    shares = (scale(ndtr(-np.array(kept))) - scale(low)) / (scale(high) - scale(low))
    return np.array(kept)[abs(shares - 0.5) < 0.5 - apart / 4]


def with_index_axis(graph: ot.Graph, box: Array, along: int, log: bool) -> Array:
    """Draws it at the far side of `box`, whose rows are the lower and the upper ends, and whose
    column `along` is the probability. Returns the box with room for its labels."""
    indices, across = _ticks(box[0, along], box[1, along], log, _APART[along]), 1 - along
    if not len(indices):
        return box
    edge, span = box[1, across], box[1, across] - box[0, across]
    order = slice(None, None, 1 if along == 0 else -1)
    places, tip = ndtr(-indices), edge + _TICK * span
    path = np.r_[box[1, along], np.repeat(places, 3), box[0, along]]
    offsets = np.r_[edge, np.tile([edge, tip, edge], len(places)), edge]
    x, y = (path, offsets)[order]
    graph.add(line(x, y, "#000000", width=0.8))
    x, y = (places, np.full(len(places), tip + _TICK * span / 2))[order]
    texts = [f"β = {round(index, 3) + 0.0:g}" for index in indices]
    graph.add(labels(x, y, texts, "right" if along else "top", 0.9))
    wider = box.copy()
    wider[1, across] += _ROOM[along] * span
    return wider
