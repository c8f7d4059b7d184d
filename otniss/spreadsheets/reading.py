"""Named columns of numbers from a file or a data frame. Nothing is guessed silently."""

from __future__ import annotations

import csv
import math
import numbers
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .numbers import readings, tidied
from .text_files import SEPARATORS, decoded, split
from .workbooks import sheets_of

LARGEST_FILE = 200 << 20
#: The header is looked for among so many first rows.
_PREAMBLE = 100
_FAILURE = re.compile(r"[-+]?nan|fail(ed|ure)?|error|crash(ed)?|n/?a|#\S+", re.IGNORECASE)
_MISSING = re.compile(r"nan|n/?a", re.IGNORECASE)
_MARKED = re.compile(r"'(?=\s*\"?[=+@-])")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_SUMMARY = re.compile(
    r"\b(mean|average|avg|moy(enne)?|mittelwert|media|total|sum|somme|summe|m[ée]diane?|variance"
    r"|std?\.? ?dev|std|sd|deviation|standardabweichung|[ée]cart[- ]type|c\.?o\.?v|variation"
    r"|characteristic|caract[ée]ristique|quantile|fractile|min(imum)?|max(imum)?|count)\b",
    re.IGNORECASE,
)

Rows = Sequence[Sequence[Any]]


class Columns(NamedTuple):
    """`values` are NaN where a cell is `empty` or marks a failure; `rows` count from 1."""

    values: Array
    empty: Array
    rows: list[int]


def _text(cell: Any) -> str:
    return "" if cell is None else tidied(str(cell))


def _places(header: Sequence[Any], name: str) -> list[int]:
    """Letter case, spacing and a unit in brackets only count where they tell two columns apart."""
    name, *cells = (_MARKED.sub("", _text(cell)).lstrip("# ") for cell in (name, *header))
    words, bare = name.casefold().split(), [_UNIT.sub("", cell) for cell in cells]
    for labels in (cells, bare):
        exact = [i for i, cell in enumerate(labels) if cell == name]
        if found := exact or [
            i for i, label in enumerate(labels) if label.casefold().split() == words
        ]:
            return found
    return []


def _header(tables: Iterable[tuple[str, Rows]], names: Sequence[str]) -> list[tuple[str, int]]:
    """The key of each table that has a row with all the names, and that row."""
    found, nearest = [], (-1, [""], list(names))
    for key, table in tables:
        for index, row in enumerate(table[:_PREAMBLE]):
            if not (missing := [name for name in names if not _places(row, name)]):
                found.append((key, index))
                break
            score = 1000 * (len(names) - len(missing)) + min(sum(map(bool, row)), 999) * (
                key != " "
            )
            nearest = max(
                nearest, (score, [*map(_text, row)], missing), key=lambda candidate: candidate[0]
            )
    if not found:
        raise ValueError(
            f"no header names {', '.join(map(repr, nearest[2]))}; "
            f"the likeliest is {nearest[1][:20]}"
        )
    return found


def _decimal_mark(cells: list[tuple[str, str, dict[str, float]]], separator: str) -> str:
    """The one that every cell allows. Each cell comes with its place, and its readings."""
    decisive = {
        next(iter(values)): (place, cell) for place, cell, values in cells if len(values) == 1
    }
    if len(decisive) > 1:
        raise ValueError(
            "{}: {!r} has a decimal point, but {}: {!r} has a decimal comma".format(
                *decisive["."], *decisive[","]
            )
        )
    for place, cell, values in [] if decisive else cells:
        # Between commas or spaces, a point is the mark of every program that writes them.
        if values["."] != values[","] and ("," in cell or separator not in (",", " ", "|")):
            raise ValueError(
                f"{place}: {cell!r} may be {values['.']:g} or {values[',']:g}; write one more "
                "decimal, or no thousands separator"
            )
    return next(iter(decisive), ".")


def _readings(cell: Any) -> dict[str, float]:
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return {} if math.isnan(cell) else dict.fromkeys(".,", float(cell))
    return readings(_text(cell))


def _label(row: Sequence[Any], first: int, numbered: Counter[int]) -> str:
    """What marks a row as a summary: such a word alone, or anywhere before the `first` column that
    is read; or plain words in a column that has `numbered` the rows so far."""
    for i, text in enumerate(map(_text, row)):
        worded = numbered[i] > 2 and re.fullmatch(r"\D*[^\W\d]\D*", text)
        if worded or (_SUMMARY.search if i < first else _SUMMARY.fullmatch)(text.strip(" :.=")):
            return text
    return ""


def _columns(
    table: Rows, start: int, separator: str, names: Sequence[str], failures: Collection[str] | None
) -> Columns:
    """Without a `separator`, the cells were never one line of text."""
    header, cells, positions, failed = table[start], [], [], []
    found = [_places(header, name) for name in names]
    for name, columns in zip(names, found):
        if len(columns) > 1 or found.count(columns) > 1:
            raise ValueError(f"row {start + 1}: it is not clear which column is {name!r}")
    rows: list[int] = []
    numbered: Counter[int] = Counter()
    for number, row in enumerate(table[start + 1 :], start=start + 2):
        picked = [row[i] if i < len(row) else None for (i,) in found]
        if not any(map(_text, picked)) or list(row) == list(header):
            continue
        if separator and any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(
                f"row {number} has more cells than the header; are there decimal commas "
                "between commas?"
            )
        if failures is None and (word := _label(row, min(found)[0], numbered)):
            raise ValueError(
                f"row {number} is labelled {word!r}, so it may be a summary and no measurement; "
                "remove the row, or that label"
            )
        for column, (name, cell) in enumerate(zip(names, picked)):
            place, text, read = f"row {number}, column {name!r}", _text(cell), _readings(cell)
            if read and (failures is not None or all(map(math.isfinite, read.values()))):
                cells.append((place, text, read))
                positions.append((len(rows), column))
            elif name in (failures or ()) and _FAILURE.fullmatch(text):
                failed.append((len(rows), column))
            elif text and (failures is not None or not _MISSING.fullmatch(text)):
                raise ValueError(f"{place}: {text!r} is not a number; an empty cell is skipped")
        rows.append(number)
        numbered.update(i for i, cell in enumerate(row[: min(found)[0]]) if _readings(cell))
    mark, values = _decimal_mark(cells, separator), np.full((len(rows), len(names)), np.nan)
    for position, (_, _, read) in zip(positions, cells):
        values[position] = read[mark]
    empty = np.isnan(values)
    for position in failed:
        empty[position] = False
    return Columns(values, empty, rows)


def _from_sheets(
    sheets: Mapping[str, Rows], names: Sequence[str], failures: Collection[str] | None
) -> Columns:
    """Measurements do not pair up by row, so each input may have a sheet of its own."""
    try:
        found = _header(sheets.items(), names)
    except ValueError:
        if failures is not None or len(names) < 2 or len(sheets) < 2:
            raise
        columns = [_from_sheets(sheets, [name], None).values[:, 0] for name in names]
        values = np.array([*zip_longest(*columns, fillvalue=np.nan)]).reshape(-1, len(names))
        return Columns(values, np.isnan(values), [])
    if len(found) > 1:
        raise ValueError(f"the sheets {[key for key, _ in found]} all have these columns; keep one")
    try:
        return _columns(sheets[found[0][0]], found[0][1], "", names, failures)
    except ValueError as error:
        raise ValueError(f"in the sheet {found[0][0]!r}, {error}") from None


def _from_bytes(data: bytes, names: Sequence[str], failures: Collection[str] | None) -> Columns:
    if len(data) > LARGEST_FILE:
        raise ValueError(f"it passes the limit of {LARGEST_FILE >> 20} MB")
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is an old or locked workbook, or an archive; save it as CSV or xlsx")
    if data.startswith(b"PK\x03\x04"):
        return _from_sheets(sheets_of(data, LARGEST_FILE), names, failures)
    text = decoded(data).rstrip("\x1a")
    first = "\n".join(text[: 1 << 22].splitlines()[:_PREAMBLE])
    separator, start = _header(
        ((separator, split(first, separator)) for separator in SEPARATORS), names
    )[0]
    return _columns(split(text, separator), start, separator, names, failures)


def read_columns(
    path: str | os.PathLike, names: Sequence[str], failures: Collection[str] | None = ()
) -> Columns:
    """In the columns `failures`, words such as ``nan`` and ``failed`` are allowed. None reads
    measurements: they are finite, ``NA`` is an empty cell, and a row of totals is refused."""
    with open(path, "rb") as file:
        data = file.read(LARGEST_FILE + 1)
    try:
        return _from_bytes(data, names, failures)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None


def read_frame(frame: Any, names: Sequence[str]) -> Columns:
    """The measurements of a pandas data frame. Its index counts as a last, unnamed column."""
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    table = [[*frame.columns, None], *([*row, label] for row, label in zip(cells, frame.index))]
    try:
        _header([("", table[:1])], names)
        return _columns(table, 0, "", names, None)
    except ValueError as error:
        raise ValueError(f"cannot read the data frame, whose header is row 1: {error}") from None
