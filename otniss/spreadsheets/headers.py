"""Finding the row that names the columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .numbers import censoring, readings, tidied

#: The header is looked for among so many first rows.
PREAMBLE = 300
_MARKED = re.compile(r"'(?=\s*\"?[=+@-])")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")

Rows = Sequence[Sequence[Any]]


class NoHeader(ValueError):
    """No row holds all the names."""


class Header(NamedTuple):
    """`key` is a sheet's name or a separator. `first` is the first row of numbers under `row`."""

    key: str
    row: int
    labels: list[str]
    first: float

    @property
    def width(self) -> int:
        return _width(self.labels)


def _width(labels: list[str]) -> int:
    """Up to the last column that has a name."""
    return max((i + 1 for i, label in enumerate(labels) if label), default=0)


def _name(cell: Any) -> str:
    return " ".join(_MARKED.sub("", tidied(cell)).lstrip("# ").split())


def places(labels: Sequence[str], name: str) -> list[int]:
    """Letter case, spacing and a unit in brackets only count where they tell two columns apart."""
    name = _name(name)
    for own in (labels, [_UNIT.sub("", label) for label in labels]):
        exact = [i for i, label in enumerate(own) if label == name]
        if found := exact or [
            i for i, label in enumerate(own) if label.casefold() == name.casefold()
        ]:
            return found
    return []


def labels_of(row: Sequence[Any], spaced: bool) -> list[str]:
    """Between spaces, a comment's mark is no column, and a unit belongs to the word before it."""
    if not spaced:
        return [*map(_name, row)]
    labels: list[str] = []
    for word in filter(None, (_name(str(cell).lstrip("%")) for cell in row)):
        if labels and _UNIT.match(word):
            labels[-1] += f" {word}"
        else:
            labels.append(word)
    return labels


def _first_numbers(table: Rows, start: int, labels: list[str], column: int, text: bool) -> float:
    widths = {len(labels), _width(labels)}
    for index, row in enumerate(table[start + 1 :], start + 1):
        shaped = not text or len(row) in widths or (len(row) - 1 in widths and not row[-1])
        if shaped and column < len(row) and readings(censoring(row[column])[1]):
            return index
    return float("inf")


def headers(tables: Iterable[tuple[str, Rows]], names: Sequence[str], text: bool) -> list[Header]:
    """The best of each table that has a row with all the names, the best first. A title may hold
    them too: the header is the last such row before the numbers begin. The tables of a `text` are
    its first rows, as each separator splits them."""

    def rank(header: Header) -> tuple[float, int]:
        return header.first, -header.row if header.first < float("inf") else 0

    found, nearest = [], (-1, [""], list(names))
    for key, table in tables:
        own: list[Header] = []
        spaced, table = text and key == " ", table[:PREAMBLE]
        for index, row in enumerate(table):
            labels = labels_of(row, spaced)
            if missing := [name for name in names if not places(labels, name)]:
                width = min(sum(map(bool, labels)), 999) * (not spaced)
                if (score := 1000 * (len(names) - len(missing)) + width) > nearest[0]:
                    nearest = score, labels, missing
            elif all(labels != earlier.labels for earlier in own):
                columns = [places(labels, name)[0] for name in names]
                starts = [_first_numbers(table, index, labels, i, text) for i in columns]
                own.append(Header(key, index, labels, min(starts, default=index + 1)))
        found += sorted(own, key=rank)[:1]
    if not found:
        raise NoHeader(
            f"no header names {', '.join(map(repr, nearest[2]))}; "
            f"the likeliest is {nearest[1][:20]}"
        )
    return sorted(found, key=rank)
