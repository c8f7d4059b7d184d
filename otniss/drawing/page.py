"""One HTML page that needs no other file."""

from __future__ import annotations

import base64
import io
import itertools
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
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { margin-bottom: .2em } .byline { color: #555 } .notes { white-space: pre-wrap; margin: 1em 0 }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { margin: .3em 0 } th { border-bottom: 1px solid #999 } td, th { vertical-align: top }
td:first-child { overflow-wrap: anywhere; min-width: 11em } .block > div { margin-bottom: .2em }
h2, .title { break-after: avoid } tr, figure, .short { break-inside: avoid }
.figures { display: grid; grid-template-columns: 1fr 1fr; gap: .5em 1.5em; break-inside: avoid }
figure { margin: .5em 0; min-width: 0 } img { width: 100% } figcaption { color: #555 }
@page { size: A4; margin: 18mm 16mm; @bottom-right { content: counter(page) " / " counter(pages) } }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0 }
  td, th { padding-right: 9px !important } .wide { font-size: 7.5pt }
  .wide td:first-child { min-width: 17em }
}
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


class Heading(NamedTuple):
    title: str
    author: str
    date: str
    notes: str


def _svg(graph: ot.Graph) -> str:
    """On a figure of its own, so that no window opens."""
    import matplotlib
    from matplotlib.figure import Figure as Canvas
    from openturns.viewer import View

    # The size for which legends and names were given room.
    stream, figure = io.BytesIO(), Canvas(figsize=(6.4, 4.8))
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        View(graph, figure=figure, legend_kw={"shadow": False})
        figure.savefig(stream, format="svg", bbox_inches="tight")
    return base64.b64encode(stream.getvalue()).decode()


def _panels(figure: Figure) -> list[Figure]:
    """Those of a grid each stand alone, so that they keep their size and may span pages."""
    if not isinstance(grid := figure.graph, ot.GridLayout):
        return [figure]
    places = itertools.product(range(grid.getNbRows()), range(grid.getNbColumns()))
    graphs = [graph for place in places if len((graph := grid.getGraph(*place)).getDrawables())]
    return [Figure(figure.caption * (not i), graph) for i, graph in enumerate(graphs)]


def _figure(figure: Figure) -> str:
    caption = escape(figure.caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{_svg(figure.graph)}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def page(heading: Heading, sections: Sequence[Section]) -> str:
    title, author, date, notes = map(escape, heading)
    parts = [
        _HEAD,
        f"<title>{title}</title></head><body><h1>{title}</h1>",
        f'<div class="byline">{f"{author}, " * bool(author)}{date}</div>',
        f'<div class="notes">{notes}</div>' * bool(notes),
    ]
    for section in sections:
        if section.blocks or section.figures:
            parts += [f"<h2>{escape(section.title)}</h2>", summary.html(section.blocks)]
            images = [_figure(panel) for figure in section.figures for panel in _panels(figure)]
            pairs = ("".join(images[i : i + 2]) for i in range(0, len(images), 2))
            parts += (f'<div class="figures">{pair}</div>' for pair in pairs)
    return "\n".join([*parts, "</body></html>\n"])
