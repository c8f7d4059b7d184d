"""Summaries as plain text, as HTML, and as a page that needs no other file."""

from __future__ import annotations

import base64
import io
import itertools
import math
import re
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple

import openturns as ot

_WIDTH = 88
#: A table of up to so many rows is printed on one page.
_MOST_UNSPLIT = 15
_NUMBER = r"-?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
#: Only figures with a place at which a browser might break them.
_FIGURE = re.compile(
    rf"((?<![\w.])(?:{_NUMBER} (?:\+/-|±) {_NUMBER}|\[{_NUMBER}, {_NUMBER}\]|1 - {_NUMBER}"
    rf"|[\w.]{{1,20}} = {_NUMBER}|{_NUMBER} %"
    rf"|-?\d[\d.]*e[-+]\d+|-\d[\d.]*)(?!\w))"
)


@dataclass
class Block:
    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    alarming: bool = False
    #: Its section in a report, unless it is about the bounds.
    role: str = ""
    #: Notes that name methods, which a report leaves out.
    hints: list[str] = field(default_factory=list)


def _digits(size: float, detail: float) -> int:
    """Enough significant digits of `size` to show the first two of `detail`."""
    if not (0 < detail < math.inf and 0 < abs(size) < math.inf):
        return 3
    return min(max(math.floor(math.log10(abs(size))) - math.floor(math.log10(detail)) + 2, 3), 15)


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits - 1}e}" if 0 < abs(value) < 0.01 else f"{value:.{digits}g}"


def figure(value: float, error: float) -> str:
    return f"{_number(value, _digits(value, error))} +/- {_number(error, 2)}"


def span(low: float, high: float) -> str:
    digits = _digits(max(abs(low), abs(high)), high - low)
    return f"[{_number(low, digits)}, {_number(high, digits)}]"


def run_block(method: str, calls: int, converged: bool, notes: Sequence[str] = ()) -> Block:
    state = "converged" if converged else "NOT CONVERGED"
    return Block(
        method,
        notes=[f"{calls:,} model calls, {state}.", *notes],
        alarming=not converged,
        role="run",
    )


def warning_blocks(warnings: Sequence[str]) -> list[Block]:
    notes = [f"- {warning[0].upper()}{warning[1:]}" for warning in warnings]
    return [Block("WARNINGS", notes=notes, alarming=True, role="warnings")] if warnings else []


def text(blocks: Sequence[Block]) -> str:
    sections = []
    for block in blocks:
        lines, table = (
            [block.title] * bool(block.title),
            [block.header, *block.rows] if block.rows else [],
        )
        widths = [max(map(len, column)) for column in zip(*table)]
        lines += ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        for note in block.notes + block.hints:
            # Keep "name = value" on one line.
            wrapped = textwrap.fill(
                note.replace(" = ", "\0=\0"), _WIDTH, initial_indent="  ", subsequent_indent="    "
            )
            lines.append(wrapped.replace("\0", " "))
        sections.append("\n".join(lines))
    return "\n\n".join(sections)


def _unbroken(text: str) -> str:
    """As HTML, in which no line ends within a number, its error or its interval."""
    pieces = _FIGURE.split(text)
    pieces[1::2] = [f'<span style="white-space:nowrap">{escape(x)}</span>' for x in pieces[1::2]]
    pieces[::2] = map(escape, pieces[::2])
    return "".join(pieces)


def _cells(tag: str, row: Sequence[str]) -> str:
    style = "text-align:left;padding:2px 16px 2px 0"
    return "<tr>" + "".join(f'<{tag} style="{style}">{_unbroken(c)}</{tag}>' for c in row) + "</tr>"


def html(blocks: Sequence[Block]) -> str:
    sections = []
    for block in blocks:
        kind = "wide" if len(block.header) > 5 else "narrow"
        kind += " short" * (len(block.rows) <= _MOST_UNSPLIT)
        rows = f"<thead>{_cells('th', block.header)}</thead>" * bool(block.header)
        rows += "".join(_cells("td", row) for row in block.rows)
        table = (
            f'<table class="{kind}" style="border-collapse:collapse">{rows}</table>'
            if block.rows
            else ""
        )
        notes = "".join(f"<div>{_unbroken(note)}</div>" for note in block.notes + block.hints)
        alarm = ";border-left:4px solid #D55E00;padding-left:8px" if block.alarming else ""
        title = f'<div class="title"><b>{escape(block.title)}</b></div>' * bool(block.title)
        sections.append(
            f'<div class="block" style="margin:0 0 12px{alarm}">{title}{table}{notes}</div>'
        )
    # These classes keep notebooks from reading dollar signs in names as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(sections)}</div>'


class Summarised:
    """Prints its blocks as text, and in a notebook as HTML."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text(self._blocks())

    def _repr_html_(self) -> str:
        return html(self._blocks())


def blocks_of(shown: Summarised) -> list[Block]:
    return shown._blocks()  # noqa: SLF001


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
    blocks: Sequence[Block] = ()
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
            parts += [f"<h2>{escape(section.title)}</h2>", html(section.blocks)]
            images = [_figure(panel) for figure in section.figures for panel in _panels(figure)]
            pairs = ("".join(images[i : i + 2]) for i in range(0, len(images), 2))
            parts += (f'<div class="figures">{pair}</div>' for pair in pairs)
    return "\n".join([*parts, "</body></html>\n"])
