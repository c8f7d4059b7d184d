"""Which rows under a header hold data. A row that could be taken two ways is refused."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .headers import Header, Rows, labels_of
from .numbers import readings, tidied

MISSING = re.compile(r"nan|n/?a|#n/a", re.IGNORECASE)
_ERROR_VALUE = re.compile(r"#[A-Z][A-Z0-9/]*[!?]|#N/A")
_SUMMARY = re.compile(
    r"\b(mean|average|avg|moy(enne)?|mittelwert|media|total|sum|somme|summe|m[ée]diane?|variance"
    r"|std?\.? ?dev|std|sd|deviation|standardabweichung|[ée]cart[- ]type|c\.?o\.?v|variation"
    r"|characteristic|caract[ée]ristique|quantile|fractile|min(imum)?|max(imum)?|count)\b",
    re.IGNORECASE,
)
_SYMBOL = (
    r"([GMkhdcm\u03bcun]?(m|g|s|N|Pa|Hz|J|W|V|A|K|l|L|t|bar|rad)|k?(psi|si|ip|ips)|lbf?|in|ft|cfs"
    r"|sec|min|h|d|deg ?[CF]?|°[CF]?|%|-)(\^?-?[1-4²³])?"
)
#: What instruments write under a column's name: a unit, how a logger sampled it, or a rule.
_CAPTION = re.compile(
    rf"[(\[]([^\W\d]|[%°-]|1/)[^()\[\]]*[)\]]|{_SYMBOL}([/*.· ]?{_SYMBOL}){{0,3}}"
    r"|Smp|Avg|Max|Min|Tot|Std|[-=_]*"
)
#: A column's width and type, as in the gauge records of the USGS.
_FORMAT = re.compile(r"\d+[sdn]")

Row = tuple[int, Sequence[Any]]


def picked(row: Sequence[Any], columns: Sequence[int]) -> list[Any]:
    return [row[i] if i < len(row) else None for i in columns]


def _is_caption(row: Sequence[Any], columns: Sequence[int]) -> bool:
    if len(row) > 1 and all(_FORMAT.fullmatch(tidied(cell)) for cell in row):
        return True
    texts = map(tidied, picked(row, columns))
    worded = all(_CAPTION.fullmatch(text) and not MISSING.fullmatch(text) for text in texts)
    return worded and not any(map(readings, row))


def _is_footer(row: Sequence[Any], columns: Sequence[int]) -> bool:
    return not any(map(tidied, picked(row, columns))) and not re.search(r"\d", "".join(row))


def _check_quotations(rows: list[Row], separator: str) -> None:
    for number, row in rows:
        for cell in (cell for cell in row if "\n" in cell):
            if any(map(readings, re.split(f"[\n{re.escape(separator)}]", cell))):
                raise ValueError(
                    f"row {number} opens a quotation that runs over rows of numbers; close it, "
                    "or remove the quotation mark"
                )


def _is_marked(row: Sequence[Any]) -> bool:
    text = tidied(row[0])
    return text.startswith(("#", "%")) and not _ERROR_VALUE.fullmatch(text)


def _without_comments(rows: list[Row], spaced: bool) -> list[Row]:
    """Where every row starts with the mark, it is part of a label. Between spaces, a comment's
    words are cells too: it may then hold numbers, but fewer than any row."""
    plain = [own for own in rows if not _is_marked(own[1])]
    if not 0 < len(plain) < len(rows):
        return rows
    least = max(min(sum(map(bool, map(readings, row))) for _, row in plain), 1) if spaced else 1
    for number, row in (own for own in rows if _is_marked(own[1])):
        if sum(map(bool, map(readings, [tidied(row[0]).strip('#% "'), *row[1:]]))) >= least:
            raise ValueError(
                f"row {number} starts with {tidied(row[0])[0]!r} and others do not, so it may be "
                "struck out; remove the row, or the mark"
            )
    return plain


def _with_empty_notes(rows: list[Row], width: int, columns: Sequence[int]) -> list[Row]:
    """Some leave off a last column of notes where it is empty. Nothing has shifted if several rows
    do, and each ends in a number, as no note does."""
    notes = [row[-1] for _, row in rows if len(row) == width]
    short = {number for number, row in rows if len(row) == width - 1 and readings(row[-1])}
    if width - 1 in columns or len(short) < 2 or not any(notes) or any(map(readings, notes)):
        return rows
    return [(number, [*row, ""] if number in short else row) for number, row in rows]


def _check_shapes(rows: list[Row], header: Header, separator: str) -> None:
    """A cell too many or too few shifts the others. Every row may end with a separator."""
    labels = header.labels
    usual = Counter(len(row) for _, row in rows).most_common(1)
    for number, row in rows:
        fits = len(row) >= header.width and not any(map(tidied, row[len(labels) :]))
        expected = usual[0][0] if fits else len(labels)
        if not fits or len(row) != expected:
            more = len(row) > expected
            hint = {
                ",": "; are there decimal commas between commas?" * more,
                " ": "; between spaces, no name may hold a space and no cell be empty",
            }.get(separator) or "; keep the separator of an empty cell" * (not more)
            others = "the header" if expected == len(labels) else "other rows"
            raise ValueError(
                f"row {number} has {'more' if more else 'fewer'} cells than {others}: "
                f"{len(row)}, not {expected}{hint}"
            )


def data_rows(table: Rows, header: Header, columns: Sequence[int], separator: str) -> list[Row]:
    """Each with its number, from 1. Without a `separator`, the cells were never text."""
    rows = list(enumerate(table, 1))[header.row + 1 :]
    if separator:
        _check_quotations(rows, separator)
    rows = [
        (number, row)
        for number, row in rows
        if any(map(tidied, row))
        and (any(map(readings, row)) or labels_of(row, separator == " ") != header.labels)
    ]
    least = header.width if separator else 0
    while rows and len(rows[0][1]) >= least and _is_caption(rows[0][1], columns):
        del rows[0]
    rows = _without_comments(rows, separator == " ")
    if separator:
        while rows and _is_footer(rows[-1][1], columns):
            del rows[-1]
        if separator != " ":
            rows = _with_empty_notes(rows, len(header.labels), columns)
        _check_shapes(rows, header, separator)
    return [(number, row) for number, row in rows if any(map(tidied, picked(row, columns)))]


def refuse_summaries(rows: list[Row], first: int) -> None:
    """A summary is marked by such a word alone, or anywhere before the `first` column that is read,
    unless most rows have that label; or by any word under a column that counts the rows."""
    for i in range(max((len(row) for _, row in rows), default=0)):
        texts = [tidied(row[i]) if i < len(row) else "" for _, row in rows]
        counted = max((k + 1 for k, text in enumerate(texts) if text.isdecimal()), default=0)
        counts = [int(text) for text in texts if text.isdecimal()]
        counting = i < first and len(counts) > 2 and counts == sorted(set(counts))
        search, often = _SUMMARY.search if i < first else _SUMMARY.fullmatch, Counter(texts)
        for k, text in enumerate(texts):
            word = counting and k >= counted and re.fullmatch(r"\D*[^\W\d]\D*", text)
            if (word and not MISSING.fullmatch(text)) or (
                search(text.strip(" :.=")) and often[text] <= max(len(rows) / 2, 1)
            ):
                raise ValueError(
                    f"row {rows[k][0]} is labelled {text!r}, so it may be a summary and no "
                    "measurement; remove the row, or that label"
                )
