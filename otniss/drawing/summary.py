"""Blocks of tables and notes, rendered as plain text, as HTML, or as a self-contained page."""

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

#: Width of plain text, in characters.
_WIDTH = 88
#: A table with more rows than this may be split across printed pages.
_MAX_UNSPLIT_ROWS = 15
#: A table with more columns than this is printed in a smaller font.
_MAX_NARROW_COLUMNS = 5

_NUMBER = r"-?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
#: Numerical expressions that a browser would otherwise break across lines.
_UNBREAKABLE = re.compile(
    rf"((?<![\w.])(?:{_NUMBER} (?:\+/-|±) {_NUMBER}|\[{_NUMBER}, {_NUMBER}\]|1 - {_NUMBER}"
    rf"|[\w.]{{1,20}} = {_NUMBER}|{_NUMBER} %"
    rf"|-?\d[\d.]*e[-+]\d+|-\d[\d.]*)(?!\w))"
)

#: Text is left to the browser's fonts, and never to LaTeX, which would read names as commands.
_MATPLOTLIB_SETTINGS: Any = {"svg.fonttype": "none", "text.usetex": False}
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


@dataclass
class Block:
    """A title, an optional table, and notes below it."""

    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: Whether HTML marks the block with a red bar.
    alarming: bool = False
    #: Warnings about this block alone. They follow the notes, as sentences.
    warnings: list[str] = field(default_factory=list)
    #: Last come notes that name Python methods. A report leaves them out.
    hints: list[str] = field(default_factory=list)

    def paragraphs(self, with_hints: bool = True) -> list[str]:
        paragraphs = self.notes + [capitalised(warning) for warning in self.warnings]
        return paragraphs + self.hints if with_hints else paragraphs


class Summarised:
    """An object that prints its blocks as text, or as HTML in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text(self._blocks())

    def _repr_html_(self) -> str:
        return html(self._blocks())


# Numbers and words


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves the other letters as they are."""
    return text[:1].upper() + text[1:]


def _digits(size: float, detail: float) -> int:
    """The significant digits of `size` that it takes to show the first two of `detail`."""
    if not (0 < detail < math.inf and 0 < abs(size) < math.inf):
        return 3
    decades = math.floor(math.log10(abs(size))) - math.floor(math.log10(detail))
    return min(max(decades + 2, 3), 15)


def number(value: float, digits: int) -> str:
    """With that many significant digits, and with an exponent if it is below 0.01."""
    return f"{value:.{digits - 1}e}" if 0 < abs(value) < 0.01 else f"{value:.{digits}g}"


def interval(low: float, high: float) -> str:
    digits = _digits(max(abs(low), abs(high)), high - low)
    return f"[{number(low, digits)}, {number(high, digits)}]"


class Notation(NamedTuple):
    """What is written differently in a console, which may only have ASCII, and in a report."""

    plus_minus: str
    beta: str
    full_sentences: bool

    def estimate(self, value: float, error: float, flagged: bool = False) -> str:
        """A value with its standard error, and with "(!)" if it is flagged as unreliable."""
        text = f"{number(value, _digits(value, error))} {self.plus_minus} {number(error, 2)}"
        return f"{text} (!)" if flagged else text

    def clause(self, text: str) -> str:
        """A short line such as "upper bound at x = 1"."""
        return f"{capitalised(text)}." if self.full_sentences else text


CONSOLE = Notation(plus_minus="+/-", beta="beta", full_sentences=False)
REPORT = Notation(plus_minus="±", beta="β", full_sentences=True)


# Plain text


def _block_as_text(block: Block) -> str:
    lines = [block.title] if block.title else []
    if block.rows:
        table = [block.header, *block.rows]
        widths = [max(map(len, column)) for column in zip(*table)]
        lines += ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    for paragraph in block.paragraphs():
        # Keep "name = value" on one line.
        glued = paragraph.replace(" = ", "\0=\0")
        wrapped = textwrap.fill(glued, _WIDTH, initial_indent="  ", subsequent_indent="    ")
        lines.append(wrapped.replace("\0", " "))
    return "\n".join(lines)


def text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(map(_block_as_text, blocks))


# HTML


def _escaped(text: str) -> str:
    """As HTML in which no line ends within a number, its error or its interval."""
    pieces = [escape(piece) for piece in _UNBREAKABLE.split(text)]
    pieces[1::2] = [f'<span style="white-space:nowrap">{piece}</span>' for piece in pieces[1::2]]
    return "".join(pieces)


def _row_as_html(tag: str, row: Sequence[str]) -> str:
    style = "text-align:left;padding:2px 16px 2px 0"
    cells = "".join(f'<{tag} style="{style}">{_escaped(cell)}</{tag}>' for cell in row)
    return f"<tr>{cells}</tr>"


def _table_as_html(block: Block) -> str:
    classes = "wide" if len(block.header) > _MAX_NARROW_COLUMNS else "narrow"
    if len(block.rows) <= _MAX_UNSPLIT_ROWS:
        classes += " short"
    head = f"<thead>{_row_as_html('th', block.header)}</thead>" if block.header else ""
    body = "".join(_row_as_html("td", row) for row in block.rows)
    return f'<table class="{classes}" style="border-collapse:collapse">{head}{body}</table>'


def _block_as_html(block: Block, with_hints: bool) -> str:
    style = "margin:0 0 12px"
    if block.alarming:
        style += ";border-left:4px solid #D55E00;padding-left:8px"
    title = f'<div class="title"><b>{escape(block.title)}</b></div>' if block.title else ""
    table = _table_as_html(block) if block.rows else ""
    notes = "".join(f"<div>{_escaped(note)}</div>" for note in block.paragraphs(with_hints))
    return f'<div class="block" style="{style}">{title}{table}{notes}</div>'


def html(blocks: Sequence[Block], with_hints: bool = True) -> str:
    body = "".join(_block_as_html(block, with_hints) for block in blocks)
    # These classes keep notebooks from reading dollar signs in names as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


# A whole page


class Figure(NamedTuple):
    caption: str
    graph: ot.Graph | ot.GridLayout


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block] = ()
    figures: Sequence[Figure] = ()


def _svg(graph: ot.Graph) -> str:
    """The graph as SVG in base 64. It is drawn without pyplot, so that no window opens."""
    import matplotlib.figure
    from openturns.viewer import View

    # The size for which legends and names were given room.
    figure = matplotlib.figure.Figure(figsize=(6.4, 4.8))
    stream = io.BytesIO()
    with matplotlib.rc_context(_MATPLOTLIB_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        View(graph, figure=figure, legend_kw={"shadow": False})
        figure.savefig(stream, format="svg", bbox_inches="tight")
    return base64.b64encode(stream.getvalue()).decode()


def _panels(figure: Figure) -> list[Figure]:
    """A grid as separate figures, so that each keeps its size and the grid may span pages."""
    grid = figure.graph
    if not isinstance(grid, ot.GridLayout):
        return [figure]
    places = itertools.product(range(grid.getNbRows()), range(grid.getNbColumns()))
    graphs = [grid.getGraph(*place) for place in places]
    drawn = [graph for graph in graphs if len(graph.getDrawables())]
    return [Figure(figure.caption if i == 0 else "", graph) for i, graph in enumerate(drawn)]


def _figure_as_html(figure: Figure) -> str:
    caption = escape(figure.caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{_svg(figure.graph)}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def page(title: str, byline: str, notes: str | None, sections: Sequence[Section]) -> str:
    """An HTML document that needs no other file. Empty sections are left out."""
    parts = [
        _HEAD,
        f"<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1>",
        f'<div class="byline">{escape(byline)}</div>',
    ]
    if notes:
        parts.append(f'<div class="notes">{escape(notes)}</div>')
    for section in sections:
        if not section.blocks and not section.figures:
            continue
        parts += [f"<h2>{escape(section.title)}</h2>", html(section.blocks, with_hints=False)]
        images = [_figure_as_html(panel) for figure in section.figures for panel in _panels(figure)]
        for first in range(0, len(images), 2):
            parts.append(f'<div class="figures">{"".join(images[first : first + 2])}</div>')
    return "\n".join([*parts, "</body></html>\n"])
