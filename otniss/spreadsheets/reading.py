"""Named columns of numbers from a CSV file, a workbook or a data frame.

What could be read in two ways is refused, with its row and its column.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .cells import MISSING, Number, clean_text, decimal_mark, parse_number, split_censoring
from .files import Rows, load, split_rows
from .layout import (
    HEADER_ROWS,
    Candidate,
    Header,
    NoHeader,
    NumberedRows,
    cells_at,
    data_rows,
    find_headers,
    matching_columns,
    refuse_summaries,
)

#: The separators of a text file, in order of preference.
_SEPARATORS = (";", "\t", ",", "|", " ")
#: Length of the start of a text in which the header is looked for, in characters.
_HEADER_CHARACTERS = 1 << 22
#: A cell that says that the solver failed.
_FAILURE = re.compile(r"[-+]?nan|fail(ed|ure)?|error|crash(ed)?|n/?a|#\S+", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """The decimal mark and the encoding that the user gave. None leaves one to the file."""

    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        try:
            "x".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise ValueError(
                f'encoding must name one, such as "cp1251" or "gbk", got {self.encoding!r}'
            ) from None


class Columns(NamedTuple):
    """Numbers by row and column, NaN where a cell is `empty` or marks a failure.

    `rows` are the numbers of the rows in the file, from 1.
    """

    values: Array
    empty: Array
    rows: list[int]


class _Selection(NamedTuple):
    """The data rows of a table, and the column of each name."""

    rows: NumberedRows
    columns: list[int]
    names: Sequence[str]
    separator: str

    def cells(self) -> Iterator[tuple[tuple[int, int], str, Any]]:
        """Yield each cell, after its index in the result and its place for messages."""
        for i, (number, row) in enumerate(self.rows.items()):
            for j, cell in enumerate(cells_at(row, self.columns)):
                yield (i, j), f"row {number}, column {self.names[j]!r}", cell

    def values(self, numbers: Mapping[tuple[int, int], Number], decimal: str | None) -> Array:
        """Return these numbers under their common decimal mark, with NaN elsewhere."""
        mark = decimal_mark(list(numbers.values()), self.separator, decimal)
        values = np.full((len(self.rows), len(self.names)), np.nan)
        for index, number in numbers.items():
            values[index] = number.values[mark]
        return values


@contextmanager
def _errors_begin_with(prefix: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from None


def is_frame(table: Any) -> bool:
    """Whether this is a pandas data frame. pandas itself is not imported."""
    return hasattr(table, "notna") and hasattr(table, "columns")


@contextmanager
def _opened(table: Any, dialect: Dialect) -> Iterator[Mapping[str, Rows] | list[str]]:
    """Give the sheets or the texts of a table, and name the table in any error."""
    if is_frame(table):
        cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
        # The index counts as a last column without a name, as it may label a row "mean".
        rows = [[*row, label] for row, label in zip(cells, table.index)]
        with _errors_begin_with("cannot read the data frame, whose header is row 1: "):
            yield {"": [[*table.columns, None], *rows]}
    else:
        with _errors_begin_with(f"cannot read {os.fspath(table)}: "):
            yield load(table, dialect.encoding)


def _text_header(texts: list[str], names: Sequence[str]) -> Header:
    """Return the header, under the text and the separator that show the names."""
    candidates = []
    for text in texts:
        for separator in _SEPARATORS:
            rows: list[list[str]] = []
            # Under a wrong separator a quotation may never close. The right one reports that later.
            with suppress(ValueError):
                rows.extend(islice(split_rows(text[:_HEADER_CHARACTERS], separator), HEADER_ROWS))
            candidates.append(Candidate(rows, text, separator))
    try:
        return find_headers(candidates, names)[0]
    except NoHeader as error:
        if texts[0].isascii():
            raise
        raise NoHeader(
            f'{error}. If a name is garbled, give the file\'s encoding, such as encoding="gbk"'
        ) from None


def _sheet_header(sheets: Mapping[str, Rows], names: Sequence[str]) -> Header:
    """Return the header of the one sheet that has numbers under the names."""
    headers = find_headers([Candidate(rows, title) for title, rows in sheets.items()], names)
    headers = [header for header in headers if math.isfinite(header.first_data)] or headers
    if len(headers) > 1:
        titles = [header.table.source for header in headers]
        raise ValueError(f"the sheets {titles} all have these columns; keep one")
    return headers[0]


@contextmanager
def _selected(
    content: Mapping[str, Rows] | list[str], names: Sequence[str]
) -> Iterator[_Selection]:
    """Give the data under these names, and name their sheet in any error."""
    prefix = ""
    if isinstance(content, list):
        header = _text_header(content, names)
        table: Rows = list(split_rows(header.table.source, header.table.separator))
    else:
        header = _sheet_header(content, names)
        table = header.table.rows
        if header.table.source:
            prefix = f"in the sheet {header.table.source!r}, "
    with _errors_begin_with(prefix):
        matches = [matching_columns(header.labels, name) for name in names]
        for name, match in zip(names, matches):
            if len(match) > 1 or matches.count(match) > 1:
                raise ValueError(f"row {header.row + 1}: it is not clear which column is {name!r}")
        columns = [match[0] for match in matches]
        yield _Selection(data_rows(table, header, columns), columns, names, header.table.separator)


def _not_a_number(place: str, text: str) -> ValueError:
    return ValueError(f"{place}: {text!r} is not a number; an empty cell is skipped")


def read_columns(
    path: str | os.PathLike,
    names: Sequence[str],
    failures: Collection[str] = (),
    dialect: Dialect | None = None,
) -> Columns:
    """Read a model's inputs and outputs. The columns `failures` may say "nan" or "failed"."""
    dialect = dialect or Dialect()
    with _opened(path, dialect) as content, _selected(content, names) as selection:
        numbers = {}
        empty = np.zeros((len(selection.rows), len(names)), bool)
        for index, place, cell in selection.cells():
            text = clean_text(cell)
            if values := parse_number(cell):
                numbers[index] = Number(place, text, values)
            elif not text:
                empty[index] = True
            elif not (names[index[1]] in failures and _FAILURE.fullmatch(text)):
                raise _not_a_number(place, text)
        return Columns(selection.values(numbers, dialect.decimal), empty, list(selection.rows))


def read_measurements(
    table: Any, names: Sequence[str], dialect: Dialect
) -> list[tuple[Array, Array]]:
    """Read each named column of a file or a data frame, without its empty cells.

    A column comes as its values, and their sides as `split_censoring` gives them.
    """
    if not names:
        return []
    with _opened(table, dialect) as content:
        try:
            return _measurements(content, names, dialect)
        except NoHeader:
            if isinstance(content, list) or len(content) < 2:
                raise
            # Measurements do not pair up by row, so each input may have a sheet of its own.
            return [_measurements(content, [name], dialect)[0] for name in names]


def _measurements(
    content: Mapping[str, Rows] | list[str], names: Sequence[str], dialect: Dialect
) -> list[tuple[Array, Array]]:
    with _selected(content, names) as selection:
        refuse_summaries(selection.rows, min(selection.columns))
        numbers = {}
        sides = np.zeros((len(selection.rows), len(names)), int)
        for index, place, cell in selection.cells():
            text = clean_text(cell)
            sides[index], limit = split_censoring(cell)
            parsed = parse_number(limit)
            if parsed and all(map(math.isfinite, parsed.values())):
                numbers[index] = Number(place, text, parsed)
            elif text and not MISSING.fullmatch(text):
                raise _not_a_number(place, text)
        values = selection.values(numbers, dialect.decimal)
    return [(x[~np.isnan(x)], side[~np.isnan(x)]) for x, side in zip(values.T, sides.T)]


def read_only_column(table: Any, dialect: Dialect) -> tuple[Array, Array]:
    """Read the measurements of a table that has one column, whose name is in its first row."""
    with _opened(table, dialect) as content:
        if isinstance(content, list):
            # Bytes that are wrongly taken for UTF-16 show no line break.
            lines = next((text for text in content if re.search("[\r\n]", text)), content[0])
            first_line = re.split("[\r\n]", lines.lstrip(), maxsplit=1)[0]
            cells = [cell.strip(' "') for cell in re.split("[;\t,|]", first_line)]
        else:
            cells = [cell for rows in content.values() if rows for cell in rows[0]]
        labels = [label for label in map(clean_text, cells) if label]
        if len(labels) != 1 or parse_number(split_censoring(labels[0])[1]):
            raise ValueError(
                f'say which column to read, with column="...": the first row is {labels[:20]}'
            )
        try:
            return _measurements(content, labels, dialect)[0]
        except ValueError as error:
            raise ValueError(
                f'{error}. If {labels[0]!r} is a title, say which column to read, with column="..."'
            ) from None
