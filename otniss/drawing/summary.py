"""Summaries as plain text and as HTML."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape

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
