"""Named columns of numbers from a CSV file, however it was saved. Nothing is guessed silently."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .numbers import readings, tidied

LARGEST_FILE = 200 << 20
_SEPARATORS = (";", "\t", ",", "|", " ")
#: The header is looked for among so many first rows.
_PREAMBLE = 100
_FAILURE = re.compile(r"[-+]?nan|fail(ed|ure)?|error|crash(ed)?|n/?a|#\S+", re.IGNORECASE)


class Columns(NamedTuple):
    """`values` are NaN where a cell is `empty` or marks a failure; `rows` count from 1."""

    values: Array
    empty: Array
    rows: list[int]


def _text(data: bytes) -> str:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks.update({codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"})
    for mark, encoding in marks.items():
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 8:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Another code page can only garble a name, which is then not found.
        return data.decode("cp1252", "replace")


def _split(text: str, separator: str) -> list[list[str]]:
    lines = (
        line.strip().lstrip("#% ") if separator == " " else line
        for line in io.StringIO(text, newline=None)
    )
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _places(header: list[str], name: str) -> list[int]:
    """Letter case and spacing only count where they tell two columns apart."""
    cells, name = [tidied(cell).lstrip("# ") for cell in header], tidied(name).lstrip("# ")
    exact = [i for i, cell in enumerate(cells) if cell == name]
    return exact or [
        i for i, cell in enumerate(cells) if cell.casefold().split() == name.casefold().split()
    ]


def _header(text: str, names: Sequence[str]) -> tuple[str, int, list[int]]:
    """The separator, the row of the header, and the column of each name."""
    start, nearest = "\n".join(text[: 1 << 22].splitlines()[:_PREAMBLE]), (-1, [""], list(names))
    for separator in _SEPARATORS:
        for index, row in enumerate(_split(start, separator)):
            places = [_places(row, name) for name in names]
            missing = [name for name, own in zip(names, places) if not own]
            if not missing:
                for name, own in zip(names, places):
                    if len(own) > 1 or places.count(own) > 1:
                        raise ValueError(
                            f"row {index + 1}: it is not clear which column is {name!r}"
                        )
                return separator, index, [own[0] for own in places]
            nearest = max(nearest, (len(names) - len(missing), row, missing), key=lambda t: t[0])
    raise ValueError(
        f"no header names {', '.join(map(repr, nearest[2]))}; the likeliest is {nearest[1][:20]}"
    )


def _decimal_mark(cells: list[tuple[str, str, dict[str, float]]], separator: str) -> str:
    """The one that every cell allows. Each cell comes with its place, and its readings."""
    decisive = {next(iter(own)): (place, cell) for place, cell, own in cells if len(own) == 1}
    if len(decisive) > 1:
        raise ValueError(
            "{}: {!r} has a decimal point, but {}: {!r} has a decimal comma".format(
                *decisive["."], *decisive[","]
            )
        )
    for place, cell, own in [] if decisive else cells:
        # Between commas or spaces, a point is the mark of every program that writes them.
        if own["."] != own[","] and ("," in cell or separator in ";\t"):
            raise ValueError(
                f"{place}: {cell!r} may be {own['.']:g} or {own[',']:g}; write one more "
                "decimal, or no thousands separator"
            )
    return next(iter(decisive), ".")


def _columns(text: str, names: Sequence[str], failures: Collection[str]) -> Columns:
    separator, start, places = _header(text, names)
    table = _split(text, separator)
    header, cells, positions, failed = table[start], [], [], []
    rows: list[int] = []
    for number, row in enumerate(table[start + 1 :], start=start + 2):
        own = [tidied(row[i]) if i < len(row) else "" for i in places]
        if not any(own) or row == header:
            continue
        if any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(
                f"row {number} has more cells than the header; are there decimal commas "
                "between commas?"
            )
        for column, (name, cell) in enumerate(zip(names, own)):
            place = f"row {number}, column {name!r}"
            if found := readings(cell):
                cells.append((place, cell, found))
                positions.append((len(rows), column))
            elif name in failures and _FAILURE.fullmatch(cell):
                failed.append((len(rows), column))
            elif cell:
                raise ValueError(f"{place}: {cell!r} is not a number")
        rows.append(number)
    mark, values = _decimal_mark(cells, separator), np.full((len(rows), len(names)), np.nan)
    for position, (_, _, found) in zip(positions, cells):
        values[position] = found[mark]
    empty = np.isnan(values)
    for position in failed:
        empty[position] = False
    return Columns(values, empty, rows)


def read_columns(
    path: str | os.PathLike, names: Sequence[str], failures: Collection[str] = ()
) -> Columns:
    """In the columns `failures`, words such as ``nan`` and ``failed`` are allowed."""
    with open(path, "rb") as file:
        data = file.read(LARGEST_FILE + 1)
    try:
        if len(data) > LARGEST_FILE:
            raise ValueError(f"it passes the limit of {LARGEST_FILE >> 20} MB")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is a workbook or an archive; save it as CSV")
        return _columns(_text(data).rstrip("\x1a"), names, failures)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None
