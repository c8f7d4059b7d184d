"""Which row of a table is its header, and which rows are its data.

A `separator` is the character between the cells of a text file. It is empty for a sheet or a data
frame, whose cells cannot slip into the next column.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .cells import MISSING, clean_text, parse_number, split_censoring
from .files import Rows

#: Number of rows, from the top, among which the header is looked for.
HEADER_ROWS = 300

#: The apostrophe that `write_csv` puts before what looks like a formula.
_FORMULA_ESCAPE = re.compile(r"'(?=\s*\"?[=+@-])")
#: A unit in brackets, at the end of a column's name.
_UNIT_SUFFIX = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
#: One factor of a unit, such as kN or mm².
_UNIT_FACTOR = (
    r"([GMkhdcm\u03bcun]?(m|g|s|N|Pa|Hz|J|W|V|A|K|l|L|t|bar|rad)|k?(psi|si|ip|ips)|lbf?|in|ft|cfs"
    r"|sec|min|h|d|deg ?[CF]?|°[CF]?|%|-)(\^?-?[1-4²³])?"
)
#: A cell in a row of units: words in brackets, a known unit, an underline, or nothing.
_UNIT_CELL = re.compile(
    rf"[(\[]([^\W\d]|[%°-]|1/)[^()\[\]]*[)\]]|{_UNIT_FACTOR}([/*.· ]?{_UNIT_FACTOR}){{0,3}}|[-=_]*"
)
#: A spreadsheet's error value, such as #DIV/0!, which is not a comment.
_ERROR_VALUE = re.compile(r"#[A-Z][A-Z0-9/]*[!?]|#N/A")
#: The words that label a row of statistics, in English, French and German.
_SUMMARY = re.compile(
    r"\b(mean|average|avg|moy(enne)?|mittelwert|media|total|sum|somme|summe|m[ée]diane?|variance"
    r"|std?\.? ?dev|std|sd|deviation|standardabweichung|[ée]cart[- ]type|c\.?o\.?v|variation"
    r"|characteristic|caract[ée]ristique|quantile|fractile|min(imum)?|max(imum)?|count)\b",
    re.IGNORECASE,
)

Row = Sequence[Any]
#: Rows by their number in the file, from 1.
NumberedRows = dict[int, Row]


class NoHeader(ValueError):
    """No row holds all the names."""


class Candidate(NamedTuple):
    """Rows that may hold the header: a sheet, or the top of a text as one separator splits it.

    `source` is the name of the sheet, or the whole text.
    """

    rows: Rows
    source: str = ""
    separator: str = ""


class Header(NamedTuple):
    """A row that holds all the names. `first_data` is the first row of numbers under it, or
    infinity. Both count from 0."""

    table: Candidate
    row: int
    labels: list[str]
    first_data: float


def _label(cell: Any) -> str:
    return " ".join(_FORMULA_ESCAPE.sub("", clean_text(cell)).lstrip("# ").split())


def _labels(row: Row, separator: str) -> list[str]:
    """Return the names of the columns, if this row is the header."""
    if separator != " ":
        return [_label(cell) for cell in row]
    # Between spaces, a comment's mark is no column, and a unit belongs to the word before it.
    labels: list[str] = []
    for cell in row:
        word = _label(cell.lstrip("%"))
        if labels and _UNIT_SUFFIX.match(word):
            labels[-1] += f" {word}"
        elif word:
            labels.append(word)
    return labels


def _named_width(labels: list[str]) -> int:
    """Return the number of columns up to the last one that has a name."""
    return max((i + 1 for i, label in enumerate(labels) if label), default=0)


def matching_columns(labels: Sequence[str], name: str) -> list[int]:
    """Return the columns that a name may mean.

    Letter case and a unit in brackets only count where they tell two columns apart.
    """
    name = _label(name)
    for spellings in (labels, [_UNIT_SUFFIX.sub("", label) for label in labels]):
        exact = [i for i, label in enumerate(spellings) if label == name]
        any_case = [i for i, label in enumerate(spellings) if label.casefold() == name.casefold()]
        if any_case:
            return exact or any_case
    return []


def _first_data_row(table: Candidate, header: int, labels: list[str], columns: list[int]) -> float:
    """Return the first row that is as wide as the header and has a number in one of the columns."""
    widths = {len(labels), _named_width(labels)}
    for index in range(header + 1, min(len(table.rows), HEADER_ROWS)):
        row = table.rows[index]
        fits = not table.separator or len(row) in widths or (len(row) - 1 in widths and not row[-1])
        if fits and any(parse_number(split_censoring(cell)[1]) for cell in cells_at(row, columns)):
            return index
    return math.inf


def _rank(header: Header) -> tuple[float, int]:
    """A title may hold the names too: the header is the last such row before the numbers begin."""
    if math.isinf(header.first_data):
        return math.inf, 0
    return header.first_data, -header.row


def find_headers(tables: Iterable[Candidate], names: Sequence[str]) -> list[Header]:
    """Return the header of each table that has one, the likeliest first."""
    headers = []
    near_misses: list[tuple[tuple[int, int], list[str], list[str]]] = []
    for table in tables:
        found: list[Header] = []
        for index, row in enumerate(table.rows[:HEADER_ROWS]):
            labels = _labels(row, table.separator)
            matches = [matching_columns(labels, name) for name in names]
            if not all(matches):
                missing = [name for name, match in zip(names, matches) if not match]
                # Spaces split any sentence into many cells, which makes it no likelier a header.
                width = 0 if table.separator == " " else sum(map(bool, labels))
                near_misses.append(((len(missing), -width), missing, labels))
            elif all(labels != earlier.labels for earlier in found):
                start = _first_data_row(table, index, labels, [match[0] for match in matches])
                found.append(Header(table, index, labels, start))
        if found:
            headers.append(min(found, key=_rank))
    if not headers:
        _, missing, labels = min(near_misses, key=lambda miss: miss[0], default=(0, [*names], []))
        raise NoHeader(
            f"no header names {', '.join(map(repr, missing))}; the likeliest is {labels[:20]}"
        )
    return sorted(headers, key=_rank)


def cells_at(row: Row, columns: Iterable[int]) -> list[Any]:
    """Return a row's cells in these columns, with None beyond its end."""
    return [row[i] if i < len(row) else None for i in columns]


def _is_blank(cells: Row) -> bool:
    return not any(map(clean_text, cells))


def _count_numbers(cells: Row) -> int:
    return sum(bool(parse_number(cell)) for cell in cells)


def data_rows(table: Rows, header: Header, columns: Sequence[int]) -> NumberedRows:
    """Return the rows under the header that have something in these columns.

    Units, comments, repeats of the header and closing remarks are left out. A row whose cells may
    have slipped into other columns is refused.
    """
    separator = header.table.separator
    rows: NumberedRows = {}
    for number, row in enumerate(table[header.row + 1 :], header.row + 2):
        if separator:
            _check_quotations(number, row, separator)
        repeats_header = (
            not any(map(parse_number, row)) and _labels(row, separator) == header.labels
        )
        if not (_is_blank(row) or repeats_header or (not rows and _is_units(row, header, columns))):
            rows[number] = row
    rows = _without_comments(rows, separator)
    if separator:
        while rows and _is_remark(rows[next(reversed(rows))], columns):
            rows.popitem()
        if separator != " ":
            rows = _with_empty_notes(rows, len(header.labels), columns)
        _check_widths(rows, header.labels, separator)
    return {number: row for number, row in rows.items() if not _is_blank(cells_at(row, columns))}


def _check_quotations(number: int, row: Row, separator: str) -> None:
    """Refuse a stray quotation mark, which would hide the rows up to the next one in one cell."""
    for cell in row:
        if "\n" in cell and _count_numbers(cell.replace(separator, "\n").split("\n")):
            raise ValueError(
                f"row {number} opens a quotation that runs over rows of numbers; close it, "
                "or remove the quotation mark"
            )


def _is_units(row: Row, header: Header, columns: Sequence[int]) -> bool:
    if _count_numbers(row) or (header.table.separator and len(row) < _named_width(header.labels)):
        return False
    texts = map(clean_text, cells_at(row, columns))
    return all(_UNIT_CELL.fullmatch(text) and not MISSING.fullmatch(text) for text in texts)


def _is_remark(row: Row, columns: Sequence[int]) -> bool:
    """Whether a row has no digit at all, and nothing in the columns that are read."""
    return _is_blank(cells_at(row, columns)) and not re.search(r"\d", "".join(row))


def _is_comment(row: Row) -> bool:
    text = clean_text(row[0])
    return text.startswith(("#", "%")) and not _ERROR_VALUE.fullmatch(text)


def _without_comments(rows: NumberedRows, separator: str) -> NumberedRows:
    """Drop the rows that start with # or %, but refuse one that may be a struck-out measurement."""
    plain = {number: row for number, row in rows.items() if not _is_comment(row)}
    # If every row starts with the mark, it is part of a label such as "#1".
    if len(plain) in (0, len(rows)):
        return rows
    # Between spaces, each word of a comment is a cell. It may hold numbers, but fewer than any row.
    too_many = max(min(map(_count_numbers, plain.values())), 1) if separator == " " else 1
    for number in sorted(rows.keys() - plain.keys()):
        first = clean_text(rows[number][0])
        if _count_numbers([first.strip('#% "'), *rows[number][1:]]) >= too_many:
            raise ValueError(
                f"row {number} starts with {first[0]!r} and others do not, so it may be "
                "struck out; remove the row, or the mark"
            )
    return plain


def _with_empty_notes(rows: NumberedRows, width: int, columns: Sequence[int]) -> NumberedRows:
    """Complete the rows that leave off a last column of notes.

    No cell has slipped if several rows do so, and each ends in a number, as no note does.
    """
    notes = [row[-1] for row in rows.values() if len(row) == width]
    short = {n: row for n, row in rows.items() if len(row) == width - 1 and parse_number(row[-1])}
    if width - 1 in columns or len(short) < 2 or not any(notes) or _count_numbers(notes):
        return rows
    return {**rows, **{number: [*row, ""] for number, row in short.items()}}


def _check_widths(rows: NumberedRows, labels: list[str], separator: str) -> None:
    """Refuse a row with a cell too many or too few. All the rows may end with a separator."""
    widths = Counter(map(len, rows.values()))
    usual = max(widths, key=widths.__getitem__, default=0)
    named = _named_width(labels)
    for number, row in rows.items():
        fits_header = len(row) >= named and _is_blank(row[len(labels) :])
        expected = usual if fits_header else len(labels)
        if len(row) == expected:
            continue
        if separator == " ":
            hint = "; between spaces, no name may hold a space and no cell be empty"
        elif len(row) < expected:
            hint = "; keep the separator of an empty cell"
        else:
            hint = "; are there decimal commas between commas?" if separator == "," else ""
        raise ValueError(
            f"row {number} has {'more' if len(row) > expected else 'fewer'} cells than "
            f"{'the header' if expected == len(labels) else 'other rows'}: "
            f"{len(row)}, not {expected}{hint}"
        )


def refuse_summaries(rows: NumberedRows, first_read: int) -> None:
    """Refuse a row whose label suggests a statistic, such as "mean", and not a measurement.

    To the left of the column `first_read`, a label need only contain such a word, and any word
    counts under the end of a column that numbers the rows. A label that most rows have does not.
    """
    for column in range(max(map(len, rows.values()), default=0)):
        texts = {number: clean_text(cells_at(row, [column])[0]) for number, row in rows.items()}
        occurrences = Counter(texts.values())
        if column < first_read:
            names_statistic = _SUMMARY.search
            last_numbered = _end_of_numbering(texts)
        else:
            names_statistic = _SUMMARY.fullmatch
            last_numbered = math.inf
        for number, text in texts.items():
            is_rare = occurrences[text] <= max(len(rows) / 2, 1)
            if (is_rare and names_statistic(text.strip(" :.="))) or (
                number > last_numbered and _is_word(text)
            ):
                raise ValueError(
                    f"row {number} is labelled {text!r}, so it may be a summary and no "
                    "measurement; remove the row, or that label"
                )


def _end_of_numbering(texts: dict[int, str]) -> float:
    """Return the row of a column's last whole number if three or more rise, or else infinity."""
    counters = {number: int(text) for number, text in texts.items() if text.isdecimal()}
    if len(counters) > 2 and list(counters.values()) == sorted(set(counters.values())):
        return max(counters)
    return math.inf


def _is_word(text: str) -> bool:
    """Whether a text has a letter and no digit, and does not mark a missing value."""
    return bool(re.fullmatch(r"\D*[^\W\d]\D*", text)) and not MISSING.fullmatch(text)
