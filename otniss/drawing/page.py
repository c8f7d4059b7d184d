"""One HTML page that needs no other file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import openturns as ot

from . import summary

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62em;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em; break-after: avoid }
table { margin: .3em 0 } th { border-bottom: 1px solid #999 } td { vertical-align: top }
figure { display: inline-block; margin: .5em 1em .5em 0; vertical-align: top; max-width: 100%;
  break-inside: avoid }
.half { width: 29em } img { max-width: 100% } figcaption { color: #555 }
</style>
"""
#: Text is left to the browser's fonts, and never to LaTeX, which would read names as commands.
_STYLE: Any = {"svg.fonttype": "none", "text.usetex": False}


class Figure(NamedTuple):
    caption: str
    graph: Any


class Section(NamedTuple):
    title: str
    blocks: Sequence[summary.Block] = ()
    figures: Sequence[Figure] = ()


def _svg(graph: Any) -> str:
    """On a figure of its own, so that no window opens."""
    import matplotlib
    from matplotlib.figure import Figure as Canvas
    from openturns.viewer import View

    # The size for which legends and names were given room.
    grid = (graph.getNbColumns(), graph.getNbRows()) if isinstance(graph, ot.GridLayout) else (1, 1)
    stream, figure = io.BytesIO(), Canvas(figsize=(6.4 * grid[0], 4.8 * grid[1]))
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        View(graph, figure=figure, legend_kw={"shadow": False})
        figure.savefig(stream, format="svg", bbox_inches="tight")
    return base64.b64encode(stream.getvalue()).decode()


def _figure(figure: Figure) -> str:
    caption = escape(figure.caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{_svg(figure.graph)}">'
    wide = isinstance(figure.graph, ot.GridLayout) and figure.graph.getNbColumns() > 1
    return (
        f"<figure{'' if wide else ' class=half'}>{image}<figcaption>{caption}</figcaption></figure>"
    )


def page(title: str, sections: Sequence[Section]) -> str:
    parts = [_HEAD, f"<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1>"]
    for section in sections:
        if section.blocks or section.figures:
            parts += [f"<h2>{escape(section.title)}</h2>", summary.html(section.blocks)]
            parts += map(_figure, section.figures)
    return "\n".join([*parts, "</body></html>\n"])
