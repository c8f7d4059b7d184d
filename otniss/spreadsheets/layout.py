"""Which cells of a sheet are its header, and which are its numbers."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


def _pattern(mark: str, grouping: str) -> re.Pattern:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?=[.,]?\d){whole}([{mark}]\d*)?([eEdD][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidied(value: Any) -> str:
    """Without invisible characters, odd spaces, or the marks of text and of a typeset minus."""
    cell = "" if value is None else str(value)
    if not cell.isascii():
        # Superscripts must not turn into digits.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in unicodedata.normalize("NFC", cell)
            if unicodedata.category(c) != "Cf"
        )
        cell = cell.replace("\u2212", "-").replace("\u2019", "'")
    return cell.strip().removeprefix("'").strip()


def readings(value: Any) -> dict[str, float]:
    """The number that a cell is, under each decimal mark that makes it one."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return {} if math.isnan(value) else dict.fromkeys(_PATTERNS, float(value))
    if (cell := tidied(value)).lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_PATTERNS, float(cell))
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", re.sub("[dD]", "e", cell)).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def censoring(value: Any) -> tuple[int, Any]:
    """-1 for a cell such as "<0.5", 1 for ">2e6", else 0; and the cell without that sign."""
    if isinstance(value, str) and (found := re.fullmatch(r"([<>]=?|[≤≥])\s*(.+)", tidied(value))):
        return -1 if found[1][0] in "<≤" else 1, found[2]
    return 0, value


class Number(NamedTuple):
    place: str
    text: str
    readings: dict[str, float]


def decimal_mark(cells: Sequence[Number], separator: str, given: str | None) -> str:
    """The one that every cell allows. A mark is only taken to group thousands on the word of the
    user, or of a cell that holds both."""
    decisive = {next(iter(cell.readings)): cell for cell in cells if len(cell.readings) == 1}
    if given is not None:
        for place, text, _ in (cell for mark, cell in decisive.items() if mark != given):
            raise ValueError(f"{place}: {text!r} is no number with decimal={given!r}")
        return given
    if len(decisive) > 1:
        raise ValueError(
            "{}: {!r} has a decimal point, but {}: {!r} has a decimal comma".format(
                *decisive["."][:2], *decisive[","][:2]
            )
        )
    mark = next(iter(decisive), ".")
    grouping = "," if mark == "." else "."
    if any(grouping in cell.text for cell in cells if len(cell.readings) == 1):
        return mark
    # Between commas or spaces, a point is the mark of every program that writes them.
    known = bool(decisive) or separator in (",", " ", "|")
    for place, text, values in cells:
        if len(set(values.values())) > 1 and (grouping in text or not known):
            raise ValueError(
                f"{place}: {text!r} may be {values['.']:g} or {values[',']:g}; say which with "
                'decimal="." or decimal=","'
            )
    return mark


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
