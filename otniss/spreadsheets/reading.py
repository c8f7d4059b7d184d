"""Named columns of numbers from a file or a data frame. Nothing is guessed silently."""

from __future__ import annotations

import codecs
import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .files import SEPARATORS, decoded, sheets_of, split
from .layout import (
    MISSING,
    PREAMBLE,
    Header,
    NoHeader,
    Number,
    Rows,
    censoring,
    data_rows,
    decimal_mark,
    headers,
    picked,
    places,
    readings,
    refuse_summaries,
    tidied,
)

LARGEST_FILE = 200 << 20
_FAILURE = re.compile(r"[-+]?nan|fail(ed|ure)?|error|crash(ed)?|n/?a|#\S+", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What the user says of a file. None leaves it to the file."""

    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        try:
            "x".encode(codecs.lookup("utf-8" if self.encoding is None else self.encoding).name)
        except (LookupError, TypeError):
            raise ValueError(
                f'encoding must name one, such as "cp1251" or "gbk", got {self.encoding!r}'
            ) from None


class Columns(NamedTuple):
    """`values` are NaN where a cell is `empty` or marks a failure; `rows` count from 1. `sides` are
    as `censoring` gives them."""

    values: Array
    empty: Array
    rows: list[int]
    sides: Array


class _Reader(NamedTuple):
    names: Sequence[str]
    failures: Collection[str] | None
    dialect: Dialect

    def columns(self, table: Rows, header: Header, separator: str = "") -> Columns:
        names, failures = self.names, self.failures
        found = [places(header.labels, name) for name in names]
        for name, own in zip(names, found):
            if len(own) > 1 or found.count(own) > 1:
                raise ValueError(f"row {header.row + 1}: it is not clear which column is {name!r}")
        columns = [i for (i,) in found]
        rows = data_rows(table, header, columns, separator)
        if failures is None:
            refuse_summaries(rows, min(columns, default=0))
        values = np.full((len(rows), len(names)), np.nan)
        cells, empty, sides = {}, np.ones(values.shape, bool), np.zeros(values.shape, int)
        for index, (number, row) in enumerate(rows):
            for column, (name, cell) in enumerate(zip(names, picked(row, columns))):
                sides[index, column], bare = censoring(cell) if failures is None else (0, cell)
                place, text, read = f"row {number}, column {name!r}", tidied(cell), readings(bare)
                if read and (failures is not None or all(map(math.isfinite, read.values()))):
                    cells[index, column] = Number(place, text, read)
                elif name in (failures or ()) and _FAILURE.fullmatch(text):
                    empty[index, column] = False
                elif text and (failures is not None or not MISSING.fullmatch(text)):
                    raise ValueError(f"{place}: {text!r} is not a number; an empty cell is skipped")
        mark = decimal_mark(list(cells.values()), separator, self.dialect.decimal)
        for position, cell in cells.items():
            values[position], empty[position] = cell.readings[mark], False
        return Columns(values, empty, [number for number, _ in rows], sides)

    def from_sheets(self, sheets: Mapping[str, Rows]) -> Columns:
        """Measurements do not pair up by row, so each input may have a sheet of its own."""
        try:
            found = headers(sheets.items(), self.names, False)
        except NoHeader:
            if self.failures is not None or len(self.names) < 2 or len(sheets) < 2:
                raise
            readers = [self._replace(names=[name]) for name in self.names]
            columns = [reader.from_sheets(sheets) for reader in readers]
            values, sides = (
                np.reshape([*zip_longest(*lists, fillvalue=fill)], (-1, len(readers)))
                for lists, fill in (
                    ([c.values[:, 0] for c in columns], np.nan),
                    ([c.sides[:, 0] for c in columns], 0),
                )
            )
            return Columns(values, np.isnan(values), [], sides)
        if len(found := [own for own in found if math.isfinite(own.first)] or found) > 1:
            keys = [own.key for own in found]
            raise ValueError(f"the sheets {keys} all have these columns; keep one")
        try:
            return self.columns(sheets[found[0].key], found[0])
        except ValueError as error:
            raise ValueError(f"in the sheet {found[0].key!r}, {error}") from None

    def from_text(self, data: bytes) -> Columns:
        text, assumed = decoded(data, self.dialect.encoding)
        try:
            header = headers(_beginnings(text), self.names, True)[0]
        except NoHeader as error:
            hint = '. It is no UTF-8, so it was read as cp1252: name another with encoding="..."'
            raise ValueError(f"{error}{hint * assumed}") from None
        return self.columns(list(split(text, header.key)), header, header.key)

    def from_bytes(self, data: bytes) -> Columns:
        if len(data) > LARGEST_FILE:
            raise ValueError(f"it passes the limit of {LARGEST_FILE >> 20} MB")
        if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError(
                "it is an old or locked workbook, or an archive; save it as CSV or xlsx"
            )
        if data.startswith(b"PK\x03\x04"):
            return self.from_sheets(sheets_of(data, LARGEST_FILE))
        return self.from_text(data)


def _beginnings(text: str) -> Iterator[tuple[str, Rows]]:
    for separator in SEPARATORS:
        rows: list[list[str]] = []
        # Under a wrong separator a quotation may never close. The right one reports that later.
        with suppress(ValueError):
            rows.extend(islice(split(text[: 1 << 22], separator), PREAMBLE))
        yield separator, rows


def read_columns(
    path: str | os.PathLike,
    names: Sequence[str],
    failures: Collection[str] | None = (),
    dialect: Dialect | None = None,
) -> Columns:
    """In the columns `failures`, words such as ``nan`` and ``failed`` are allowed. None reads
    measurements: they are finite or censored, ``NA`` is an empty cell, and a row of totals is
    refused."""
    with open(path, "rb") as file:
        data = file.read(LARGEST_FILE + 1)
    try:
        return _Reader(names, failures, dialect or Dialect()).from_bytes(data)
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None


def only_column(table: Any, dialect: Dialect) -> str:
    """The name of the one column of a data frame or of a file."""
    if hasattr(table, "notna"):
        labels = [str(label) for label in table.columns]
    else:
        with open(table, "rb") as file:
            data = file.read(LARGEST_FILE)
        if data.startswith(b"PK\x03\x04"):
            first = [rows[0] for rows in sheets_of(data, LARGEST_FILE).values() if rows]
            labels = [tidied(cell) for row in first for cell in row if tidied(cell)]
        else:
            line = decoded(data, dialect.encoding)[0].lstrip().partition("\n")[0].partition("\r")[0]
            labels = [label.strip(' "') for label in re.split("[;\t,|]", line)]
    if len(labels) != 1 or not labels[0] or readings(censoring(labels[0])[1]):
        raise ValueError(
            f'say which column to read, with column="...": the first row is {labels[:20]}'
        )
    return labels[0]


def read_frame(frame: Any, names: Sequence[str], dialect: Dialect) -> Columns:
    """The measurements of a pandas data frame. Its index counts as a last, unnamed column."""
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    table = [[*frame.columns, None], *([*row, label] for row, label in zip(cells, frame.index))]
    try:
        return _Reader(names, None, dialect).columns(
            table, headers([("", table[:1])], names, False)[0]
        )
    except ValueError as error:
        raise ValueError(f"cannot read the data frame, whose header is row 1: {error}") from None
